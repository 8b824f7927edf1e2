"""One meter's readings to its intervals, whatever the clock does.

Energy is never dropped for want of a time to put it in. What cannot be placed, because the clock went
back or cannot be right, goes into the open interval as untimed: billed, but never counted as demand.
"""

import math
from collections import deque
from typing import Any

from agent.metering.clock_steps import CORRECTION_SECONDS, STEP_SECONDS, ClockStepTracker
from agent.metering.energy_register import EnergyRegister, Span
from agent.metering.interval_cursor import IntervalCursor, Totals
from drivers.model.reading import Reading
from tariffs.model.intervals import Interval, Quality
from tariffs.model.time_units import DAY, QUARTER_HOUR, quarter_start

# A gateway with no real-time clock starts in 1970. Nothing before this is a time of day.
EARLIEST_TIME = 946_684_800
MIN_GAP_SECONDS = 60.0
LONGEST_UNNOTICED_STOP = 90 * DAY
# Assumed of a site until it has shown more: with power readings to go by, and without.
MIN_CEILING_KW = 10
BLIND_CEILING_KW = 1000
# The highest demand seen is forgotten with a half-life of five weeks.
PEAK_DECAY = 0.9998
# Energy at this many times the highest known load was not used in the time that the clock shows.
SURPRISE = 10
SLOPE_SECONDS = 60
# Between polls no further apart than this, the load is taken to have switched at most once.
LONGEST_SWITCH_SECONDS = 30
# The two clocks may part by this much between polls with no step.
SLEW_SECONDS = 0.5


class Integrator:
    def __init__(self, poll_seconds: float, identity: str, saved: dict[str, Any] | None = None) -> None:
        """`identity` says what the counts mean. Counts saved under another one are not compared."""
        self.gap_seconds = max(MIN_GAP_SECONDS, 2.5 * poll_seconds)
        self.position: IntervalCursor | None = None
        self.closed: list[Interval] = []
        """Intervals for the owner to take away."""
        self.retracted_from: int | None = None
        """Set when intervals given out earlier, from this start on, turn out to carry the wrong time."""
        self.kw: float | None = None
        self.kvar = 0.0
        self.doubts = ClockStepTracker()
        self.began: float = 0.0
        """When the very first reading was placed, if that was in this run."""
        self.first_kw: float | None = None
        self._identity = identity
        self._channels = (EnergyRegister(), EnergyRegister(), EnergyRegister())
        self._reactive = self._waited = False
        self._peak_kw = self._late_varh = 0.0
        self._recent_kw = 0.0
        """Like the peak, but it fades through gaps too."""
        self._intervals_seen = self._restarts_placed = 0
        self._last: tuple[float, float] | None = None
        self._running = False
        self._unplaced: Totals | None = None
        self._first: tuple[IntervalCursor, float] | None = None
        """The very first position, and until when the clock that gave it is on trial."""
        self._stop: tuple[float, float] | None = None
        """Of a stop in which the counter started afresh: its seconds, and for how many more that may grow."""
        self._read_at = -math.inf
        self._counts: deque[tuple[float, float]] = deque()
        if saved:
            self._restore(saved)

    @property
    def import_wh(self) -> float | None:
        channel = self._channels[0]
        return channel.total if channel.counted or self._last else None

    @property
    def export_wh(self) -> float:
        return self._channels[1].total

    @property
    def lag_seconds(self) -> float:
        """How long a change of load takes to show in `kw`, which may be only the counter's slope."""
        return SLOPE_SECONDS if self._counts else 0

    @property
    def restarts(self) -> int:
        """How often in this run the import counter was reset or replaced."""
        return self._channels[0].counter.restarts

    @property
    def open_interval(self) -> Interval | None:
        return self.position.interval(self._reactive) if self.position else None

    def add(self, time: float, monotonic: float, reading: Reading) -> None:
        kw, kvar = reading.values.get("kw"), reading.values.get("kvar")
        resumed = not self._running
        last_time, last_monotonic = self._last or (time, monotonic)
        real = monotonic - last_monotonic
        stepped = time - last_time - real
        # Within one boot the monotonic clock says how long it has really been, also across a restart.
        rebooted = resumed and (abs(stepped) > 2 or real < 0)
        if rebooted:
            real = stepped = 0.0
        # A clock that comes back from years ago does not mean that years have passed.
        since = max(last_time, self.position.time - DAY) if self.position else last_time
        seconds = max(0.0, real, time - since if since > EARLIEST_TIME else 0.0)
        unknown = LONGEST_UNNOTICED_STOP if resumed else 0.0
        known_kw = max(self._peak_kw, abs(kw or 0.0), abs(self.kw or 0.0))
        blind = kw is None and not self._intervals_seen
        ceiling_w = 1000 * max(known_kw, BLIND_CEILING_KW if blind else MIN_CEILING_KW)
        poll_seconds, self._read_at = monotonic - self._read_at, monotonic
        gap = resumed or seconds > self.gap_seconds
        span = Span(
            seconds, gap, ceiling_w, unknown, poll_seconds if poll_seconds <= self.gap_seconds else 0.0
        )

        kw_before, self.kvar = self.kw, kvar or 0.0
        if kw is not None:
            self.kw = kw
        earlier = self._count(reading, span)
        if earlier is None:
            return
        restarted, self._restarts_placed = self.restarts != self._restarts_placed, self.restarts
        if self._stop or restarted:
            unwatched = max(0.0, time - max(last_time, self.position.time if self.position else time) - real)
            self._reconsider_stop(span, real, unwatched, resumed and restarted)
        imported, exported, reactive = self._channels
        if kw is None:
            self.kw = self._slope_kw(monotonic, imported.total, span.gap)
        if self.first_kw is None:
            self.first_kw = self.kw

        totals = (imported.level, exported.level, reactive.level)
        self._last, self._running = (time, monotonic), True
        if self._first and abs(stepped) > DAY and monotonic < self._first[1] and time >= EARLIEST_TIME:
            self._retract(self._first[0])
            self.position, self._unplaced, self.doubts = None, self._first[0].opening, ClockStepTracker()
        if not self.position:
            self._begin(time, monotonic, totals)
            return
        self.position = self.position.without_varh(earlier[1])
        if restarted:  # what the old count had reached by then is lost
            self.position, gap = self.position._replace(estimated=True), True
        wall, wh = time - self.position.time, totals[0] - self.position.totals[0]
        rebooted |= resumed and wh > SURPRISE * known_kw * wall / 3.6
        if rebooted or abs(stepped) > STEP_SECONDS or wall <= 0:
            self._place_in_doubt(time, monotonic, totals, None if rebooted else stepped)
            return
        timed_wh = wh * wall / real if real > wall + SLEW_SECONDS else wh
        timed_wh = min(timed_wh, SURPRISE * ceiling_w * max(wall, QUARTER_HOUR) / 3600)
        plain = timed_wh == wh and not (gap or earlier[0]) and wall <= LONGEST_SWITCH_SECONDS
        if plain and kw is not None and kw_before is not None and time >= self.position.start + QUARTER_HOUR:
            # Spreading a switch of load evenly across a boundary would always shave a peak.
            knee = self.position.knee(time, totals, max(kw_before, 0.0), max(kw, 0.0))
            if knee and self.position.time < knee[0] < time:
                self._place(*knee, wh, gap)
        self._place(time, totals, timed_wh, gap, earlier[0])

    def saved(self) -> dict[str, Any]:
        """Everything that a restart needs, as JSON."""
        return {
            "identity": self._identity,
            "channels": [channel.saved() for channel in self._channels],
            "position": self.position,
            "unplaced": self._unplaced,
            "doubts": self.doubts.saved(),
            "stop": self._stop,
            "last": self._last,
            "reactive": self._reactive,
            "peak_kw": self._peak_kw,
            "recent_kw": self._recent_kw,
            "intervals_seen": self._intervals_seen,
        }

    def _restore(self, saved: dict[str, Any]) -> None:
        imported, exported, reactive = map(EnergyRegister.restored, saved["channels"])
        self._channels = (imported, exported, reactive)
        self.position = IntervalCursor.restored(saved["position"]) if saved["position"] else None
        self._unplaced = tuple(saved["unplaced"]) if saved["unplaced"] else None
        self._reactive, self.doubts = saved["reactive"], ClockStepTracker.restored(saved["doubts"])
        self._stop = tuple(saved["stop"]) if saved["stop"] else None
        self._last = tuple(saved["last"]) if saved["last"] else None
        if saved["identity"] == self._identity:
            self._peak_kw, self._intervals_seen = saved["peak_kw"], saved["intervals_seen"]
            self._recent_kw = saved["recent_kw"]
            return
        for channel in self._channels:
            channel.counter.start_over()
            channel.counted = False

    def _count(self, reading: Reading, span: Span) -> tuple[float, float] | None:
        """Update the channels. Returns the Wh and varh that came late, or None if it cannot be placed."""
        kw, kvar, counters = reading.values.get("kw"), reading.values.get("kvar"), reading.counters
        imported, exported, reactive = self._channels
        earlier_wh = imported.update(counters.get("import_wh"), _watts(kw), span)
        in_doubt, late = False, None
        for channel, count, watts in (
            (exported, counters.get("export_wh"), _watts(None if kw is None else -kw)),
            (reactive, counters.get("import_varh"), _watts(kvar)),
        ):
            if count is None and (earlier_wh is None or (watts is None and not channel.counted)):
                continue  # the next span will cover this one, or the meter has no such thing
            late = channel.update(count, watts, span)
            in_doubt |= late is None and count is not None
            self._reactive |= channel is reactive and (count or watts) is not None
        self._late_varh += late or 0.0 if "import_varh" in counters else 0.0
        # A gap's other energies should be spread with the rest, so they get one more reading to settle.
        if earlier_wh is None:
            return None
        self._waited = in_doubt and span.gap and not self._waited
        if self._waited:
            return None
        exported.coast(span, by_power=False)  # it is credited, so it may not run ahead of its counter
        reactive.coast(span, by_power=True)
        late, self._late_varh = self._late_varh, 0.0
        return earlier_wh, late

    def _reconsider_stop(self, span: Span, real: float, unwatched: float, began: bool) -> None:
        """A count that a short stop cannot explain may fit once a slow clock has been put right."""
        if began or not self._stop:
            self._stop = (span.seconds, DAY) if began else None
            return
        # Of a later stop, only a part in which next to nothing was used is time that the clock had missed.
        wh = (
            self._channels[0].level - self.position.totals[0]
            if self.position and span.unknown_seconds
            else 0.0
        )
        seconds = self._stop[0] + max(0.0, unwatched - SURPRISE * 3600 * wh / span.ceiling_w)
        left = self._stop[1] - real
        for channel in self._channels:
            channel.claim(span.most_wh(seconds))
        self._stop = (seconds, left) if left > 0 else None

    def _begin(self, time: float, monotonic: float, totals: Totals) -> None:
        opening = self._unplaced or totals
        if time < EARLIEST_TIME:
            self._unplaced = opening
            return
        partial = time - quarter_start(time) > MIN_GAP_SECONDS
        self.position = IntervalCursor(time, totals, opening, totals[0] - opening[0], partial)
        self.position = self.position._replace(opening=(*opening[:2], totals[2]))
        self.began, self._unplaced, self._first = time, None, (self.position, monotonic + CORRECTION_SECONDS)

    def _retract(self, position: IntervalCursor) -> None:
        self.position = position
        self.closed = [interval for interval in self.closed if interval.start < position.start]
        self.retracted_from = min(position.start, self.retracted_from or position.start)

    def _place_in_doubt(self, time: float, monotonic: float, totals: Totals, stepped: float | None) -> None:
        """Place a reading that lies in the past, or follows a step of the clock or (None) a reboot."""
        assert self.position
        position = self.position
        if earlier := self.doubts.disproved(position, time, monotonic, stepped or 0.0):
            position, stepped = earlier, None
            self._retract(position)
        elif time <= position.time:
            if stepped is None or position.time - time > STEP_SECONDS:
                self.doubts.behind(position, monotonic)
            untimed_wh = position.untimed_wh + totals[0] - position.totals[0]
            position = position.without_varh(totals[2] - position.totals[2])
            self.position = position._replace(totals=totals, untimed_wh=untimed_wh)
            return
        else:
            self.doubts.jumped(position, monotonic, stepped or 0.0)
        wh, wall = totals[0] - position.totals[0], time - position.time
        self.doubts.moved(position, time)
        timed_wh = self._credible_wh(wall) if stepped is None else wh * wall / (wall + max(0.0, -stepped))
        self._place(time, totals, timed_wh, wall > self.gap_seconds)

    def _credible_wh(self, seconds: float) -> float:
        """More than this in a stop of `seconds` suggests that the clock missed part of the stop."""
        if self._intervals_seen >= DAY // QUARTER_HOUR:
            return min(self._peak_kw, max(self._recent_kw, self.kw or 0.0)) * seconds / 3.6
        # Of a site that we hardly know, a long stop is simply believed.
        return (
            math.inf if seconds >= CORRECTION_SECONDS else max(self._peak_kw, self.kw or 0.0) * seconds / 3.6
        )

    def _place(self, time: float, totals: Totals, timed_wh: float, gap: bool, late_wh: float = 0.0) -> None:
        """`timed_wh` is the most that the clock has room for; `late_wh` is what the counter held back."""
        assert self.position
        position, wh = self.position, totals[0] - self.position.totals[0]
        if timed_wh < wh:
            position = position.without_varh((totals[2] - position.totals[2]) * (1 - timed_wh / wh))
        untimed_wh = max(late_wh, wh - timed_wh)
        self.position, closed = position.advance(time, totals, untimed_wh, gap, self._reactive)
        if gap and not self._channels[0].counted:
            # With no counter the energy of a gap is unknown, which is not the same as none.
            self.position, closed = self.position._replace(estimated=True), closed[:1]
        if not closed:
            return
        self.closed += closed
        for channel in self._channels:
            channel.interval_closed()
        for interval in closed:
            self._recent_kw = max(self._recent_kw * PEAK_DECAY, interval.kw)
            if interval.quality is Quality.MEASURED or not gap:
                self._peak_kw = max(self._peak_kw * PEAK_DECAY, interval.kw)
                self._intervals_seen += 1
        self._peak_kw = max(self._peak_kw, closed[-1].kw)

    def _slope_kw(self, monotonic: float, total: float, gap: bool) -> float | None:
        """Power from the counter alone, over a minute or at least its last two counts."""
        counts = self._counts
        if gap:
            counts.clear()
        if not counts or total != counts[-1][1]:
            counts.append((monotonic, total))
        while len(counts) > 2 and monotonic - counts[1][0] >= SLOPE_SECONDS:
            counts.popleft()
        if len(counts) < 2:
            return 0.0 if monotonic - counts[0][0] >= SLOPE_SECONDS else None
        # Once a count is overdue, the load can be no more than would have brought it by now.
        seconds = max(counts[-1][0] - counts[0][0], (monotonic - counts[-1][0]) * (len(counts) - 1))
        return 3.6 * (total - counts[0][1]) / seconds if seconds else None


def _watts(kw: float | None) -> float | None:
    """The flow in a channel's own direction."""
    return None if kw is None else max(kw, 0.0) * 1000


def open_interval_of(saved: dict[str, Any] | None) -> Interval | None:
    """The interval that was open when `Integrator.saved` was called."""
    if not saved or not saved["position"]:
        return None
    return IntervalCursor.restored(saved["position"]).interval(saved["reactive"])
