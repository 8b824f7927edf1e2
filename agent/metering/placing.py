"""Placing counted energy in time, by one rule for each state of the clock.

This is the half of `Integrator` that knows when energy was used. The other half decides how much.
"""

from typing import NamedTuple, assert_never

from agent.metering.checks.freeze import FreezeWatch
from agent.metering.checks.power_witness import NEGLIGIBLE_WH
from agent.metering.clock_steps import ClockCheck, ClockState, ClockStepTracker
from agent.metering.interval_cursor import UNTIMED_SHARE, IntervalCursor, Totals
from agent.metering.registers.meter_registers import LateEnergy, MeterRegisters
from agent.metering.registers.span import Span
from agent.metering.site_load import SURPRISE, SiteLoad
from agent.metering.units import wh_from_kw, wh_from_watts
from drivers.model.reading import MIN_GAP_SECONDS, Reading, gap_seconds
from tariffs.model.intervals import Interval
from tariffs.model.time_units import QUARTER_HOUR, quarter_start

# Between polls no further apart than this, the load is taken to have switched at most once.
LONGEST_SWITCH_SECONDS = 30


class CountedReading(NamedTuple):
    """A reading whose counts are believed, with the evidence for placing its energy in time."""

    reading: Reading
    clock: ClockCheck
    span: Span
    totals: Totals
    late: LateEnergy
    counter_restarted: bool
    kw: float | None
    """The meter's own power reading, if it gave one."""
    kw_before: float | None
    known_kw: float
    """The highest load that the site is known to have drawn."""

    @property
    def time(self) -> float:
        return self.clock.now.time


class _UnseenEnergy(NamedTuple):
    """Untimed energy of gaps in the interval at `start`, as far as the site could have drawn it."""

    start: int
    wh: float


class Placer:
    def __init__(self, poll_seconds: float) -> None:
        self.gap_seconds = gap_seconds(poll_seconds)
        self.position: IntervalCursor | None = None
        """The cursor up to which energy has been placed. There is none until the clock has been set."""
        self.closed: list[Interval] = []
        """Intervals for the owner to take away."""
        self.retracted_from: int | None = None
        """Set when intervals given out earlier, from this start on, turn out to carry the wrong time."""
        self.doubts = ClockStepTracker()
        """The steps of the clock that may yet be taken back."""
        self.began: float = 0.0
        """When the very first reading was placed, if that was in this run."""
        self._doubted: list[Interval] = []
        """The intervals that have closed while a step of the clock was in doubt."""
        self._taken_back: list[Interval] = []
        """Those that the latest correction took back, in case it is undone."""
        self.registers = MeterRegisters()
        self._site_load = SiteLoad()
        self._unplaced_opening: Totals | None = None
        """The totals at which counting began, while there is no interval to put the energy in."""
        self._freeze = FreezeWatch()
        self.kw: float | None = None
        self._unseen = _UnseenEnergy(start=0, wh=0.0)

    @property
    def unseen_wh(self) -> float:
        """The open interval's untimed energy that may have been a true load which nobody saw, in a gap.

        It has one witness, so it is no billed demand. But a guard of the peak is safer to count it.
        """
        cursor = self.position
        if not cursor or cursor.start != self._unseen.start:
            return 0.0
        return min(self._unseen.wh, cursor.untimed_wh)

    @property
    def _cursor(self) -> IntervalCursor:
        assert self.position
        return self.position

    def _wh_to_place(self, totals: Totals) -> float:
        return totals.wh - self._cursor.totals.wh

    def _allow_for_counter(self, counted: CountedReading) -> None:
        """Correct the open interval by what the counters have shown of the time before this span."""
        imported = self.registers.imported
        reactive = self.registers.reactive
        self.position = self._cursor.without_varh(counted.late.varh)
        cleared = (imported.witness.take_cleared_wh(), reactive.witness.take_cleared_wh())
        if any(cleared):
            self.position = self._cursor.with_cleared(*cleared)
        is_behind = counted.time <= self._cursor.time  # Then the open interval is not when it was used.
        if (imported.caught_up_wh or reactive.caught_up_wh) and not is_behind:
            self.position = self._cursor.with_caught_up(imported.caught_up_wh, reactive.caught_up_wh)
        if counted.counter_restarted:  # What the old count had reached by then is lost.
            self.position = self._cursor._replace(estimated=True)

    def _too_much_for_stop(self, counted: CountedReading) -> bool:
        """Say whether a stop has just ended with far more energy than its seeming length explains."""
        if not counted.clock.resumed:
            return False
        seconds = counted.time - self._cursor.time
        return self._wh_to_place(counted.totals) > wh_from_kw(SURPRISE * counted.known_kw, seconds)

    def _judge_clock(self, clock: ClockCheck) -> ClockState:
        """Say how the clock stands, and take back or give back the intervals that this calls for."""
        before = self.position
        if clock.now.monotonic >= self.doubts.until:
            self._doubted.clear()
        state, cursor, resume_at = self.doubts.judge(before, clock)
        if not before or not cursor:
            return state
        taken_back = [interval for interval in self._doubted if interval.start >= cursor.start]
        self._roll_back(cursor)
        for register in self.registers:  # What was contradicted was judged by the wrong clock.
            register.witness.contradicted = None
        if resume_at:
            self.position = resume_at
            self.closed += self._taken_back
            self._doubted += self._taken_back
        elif (taken_back[0] if taken_back else before).start != cursor.start:
            self.doubts.correction = None  # Some are no longer in memory, so it cannot be undone.
        self._taken_back = taken_back
        return state

    def _roll_back(self, cursor: IntervalCursor) -> None:
        """Take back what has been placed since `cursor`."""
        self.position = cursor
        self.closed = [interval for interval in self.closed if interval.start < cursor.start]
        self._doubted = [interval for interval in self._doubted if interval.start < cursor.start]
        self.retracted_from = min(cursor.start, self.retracted_from or cursor.start)

    def _take_back_standstill(self) -> None:
        """Go back to where the counts last moved."""
        since = self._freeze.since
        assert since
        if since.start < self._cursor.start:
            self._roll_back(since)
        self.position = since
        self.doubts.went_back(since)

    def _place(self, counted: CountedReading, state: ClockState) -> None:
        before = self.position
        match state:
            case ClockState.STEADY:
                self._place_steadily(counted)
            case ClockState.NOT_SET:
                self._unplaced_opening = self._unplaced_opening or counted.totals
            case ClockState.FIRST_TIME:
                self._begin(counted, self._unplaced_opening or counted.totals)
            case ClockState.FIRST_TIME_CORRECTED:
                self._begin(counted, self._cursor.opening)
            case ClockState.BEHIND:
                self.position = self._cursor.with_untimed(counted.totals)
            case ClockState.STEPPED | ClockState.REBOOTED | ClockState.CORRECTED:
                self._place_after_jump(counted, state)
            case _:
                assert_never(state)
        if before and counted.span.gap:
            self._note_unseen(before, counted.span)

    def _note_unseen(self, before: IntervalCursor, span: Span) -> None:
        cursor = self._cursor
        untimed_wh = cursor.untimed_wh - (before.untimed_wh if before.start == cursor.start else 0.0)
        most_wh = span.most_wh(max(0.0, cursor.time - max(before.time, cursor.start)))
        self._unseen = _UnseenEnergy(cursor.start, self.unseen_wh + min(untimed_wh, most_wh))

    def _begin(self, counted: CountedReading, opening: Totals) -> None:
        """Open the first interval. The energy since `opening` goes into it as untimed."""
        time = counted.time
        totals = counted.totals
        self.position = IntervalCursor(
            time=time,
            totals=totals,
            opening=opening._replace(varh=totals.varh),
            untimed_wh=totals.wh - opening.wh,
            estimated=time - quarter_start(time) > MIN_GAP_SECONDS,
        )
        self.began = time
        self._unplaced_opening = None
        self.doubts.began(self.position, counted.clock.now.monotonic)

    def _place_steadily(self, counted: CountedReading) -> None:
        """Place a reading by a clock that is believed, as nearly all are."""
        misled = self.registers.imported.misled or self.registers.exported.misled
        if misled and self._freeze.since:
            counted = self._take_back_stale_power(counted, self._freeze.since)
        seconds = counted.time - self._cursor.time
        wh = self._wh_to_place(counted.totals)
        most_wh = wh_from_watts(SURPRISE * counted.span.ceiling_w, max(seconds, QUARTER_HOUR))
        timed_wh = min(counted.clock.timed_wh(wh, seconds), most_wh)
        gap = counted.span.gap or counted.counter_restarted
        all_timed = timed_wh == wh and not counted.late.wh
        if all_timed and not gap and (misled or seconds <= LONGEST_SWITCH_SECONDS):
            self._advance_to_load_switch(counted)
        self._advance(counted.time, counted.totals, timed_wh, gap, counted.late.wh)

    def _take_back_stale_power(self, counted: CountedReading, since: IntervalCursor) -> CountedReading:
        """Go back to the last count, since the power was refreshed only with it. Return what to place."""
        self._take_back_standstill()
        held_seconds = max(0.0, counted.span.seconds - counted.span.poll_seconds)
        self.registers.pull_back(since.totals, held_seconds)
        totals = self.registers.levels
        reactive_late = 0.0 if self.registers.reactive.misled else counted.late.varh
        self.position = self._cursor.without_varh(reactive_late)
        return counted._replace(totals=totals, late=LateEnergy(0.0, 0.0), kw_before=self._freeze.kw)

    def _advance_to_load_switch(self, counted: CountedReading) -> None:
        """Find a switch of load next to a boundary. Spread evenly, it would always shave a peak."""
        cursor = self._cursor
        passes_boundary = counted.time >= cursor.start + QUARTER_HOUR
        if not passes_boundary or counted.kw is None or counted.kw_before is None:
            return
        switch = cursor.knee(counted.time, counted.totals, max(counted.kw_before, 0.0), max(counted.kw, 0.0))
        if switch and cursor.time < switch.time < counted.time:
            self._advance(switch.time, switch.totals, self._wh_to_place(counted.totals), gap=False)

    def _place_after_jump(self, counted: CountedReading, state: ClockState) -> None:
        """Place a reading by a wall clock that may not show the time that has really passed."""
        seconds = counted.time - self._cursor.time
        if state is ClockState.STEPPED:  # Its size is known. The energy of any time that it lost is untimed.
            timed_wh = counted.clock.timed_wh(self._wh_to_place(counted.totals), seconds)
        else:  # Nothing checks the clock, so energy beyond the site's known load is untimed.
            timed_wh = self._site_load.credible_wh(seconds, self.kw or 0.0)
        self._advance(counted.time, counted.totals, timed_wh, seconds > self.gap_seconds, counted.late.wh)

    def _counter_is_behind(self, totals: Totals) -> bool:
        """Say whether the open interval lacks much that the power readings showed, as in a short freeze."""
        if self.registers.exported.counted_wh:  # The meter is counting, and the flow has only just turned.
            return False
        wh = totals.wh - self._cursor.opening.wh
        return self.registers.imported.held_wh > NEGLIGIBLE_WH + UNTIMED_SHARE * wh

    def _advance(self, time: float, totals: Totals, timed_wh: float, gap: bool, late_wh: float = 0.0) -> None:
        """Move the cursor on, and close the intervals that it passes.

        At most `timed_wh` of the energy counts as demand. `late_wh` of it is from earlier, or contradicted.
        """
        cursor = self._cursor
        seconds = time - cursor.time
        wh = self._wh_to_place(totals)
        if timed_wh < wh:
            untimed_share = 1 - timed_wh / wh
            cursor = cursor.without_varh((totals.varh - cursor.totals.varh) * untimed_share)
        untimed_wh = max(late_wh, wh - timed_wh)
        if time >= cursor.start + QUARTER_HOUR and self._counter_is_behind(totals):
            cursor = cursor._replace(estimated=True)
        cursor, closed = cursor.advance(time, totals, untimed_wh, gap, self.registers.has_reactive)
        if gap and not self.registers.imported.counted:
            # With no counter the energy of a gap is unknown, which is not the same as none.
            cursor = cursor._replace(estimated=True)
            closed = closed[:1]
        self.position = cursor
        if closed:
            self.closed += closed
            self._doubted += closed
            self._site_load.learn(closed, gap)
            for register in self.registers:
                register.interval_closed(time - cursor.start, seconds)
