"""One meter's readings to its intervals, whatever the clock does.

`Integrator.add` counts a reading's energy, judges the clock, and then places the energy in time. Energy is
never dropped for want of a time to put it in. What cannot be placed, because the clock went back or the power
readings contradict it, goes into the open interval as untimed: billed, but never counted as demand.

A steady 6 kW is read every ten minutes from noon, so each poll adds 1,000 Wh. The boundary at 12:15 is
halfway between two polls, where the counter stood at 6,500 Wh:

>>> from drivers.model.reading import Count
>>> integrator = Integrator(poll_seconds=600, identity="main")
>>> def read(minute, count):
...     reading = Reading({"kw": 6.0}, {"import_wh": Count(count, resolution=1)})
...     integrator.add(1_800_014_400 + 60 * minute, 60 * minute, reading)
...     return [interval.wh for interval in integrator.closed], integrator.open_interval.wh
>>> read(0, 5000)
([], 0)
>>> read(10, 6000)
([], 1000)
>>> read(20, 7000)
([1500], 500)

A false zero at 12:30 places nothing. The next count covers both polls, so no energy is lost:

>>> read(30, 0)
([1500], 500)
>>> read(40, 9000)
([1500, 1500], 1000)
"""

import math
from typing import Any

from agent.metering.checks.freeze import FreezeWatch
from agent.metering.checks.unsaved_energy import UnsavedEnergy
from agent.metering.clock_steps import (
    STEP_SECONDS,
    ClockCheck,
    ClockReading,
    ClockState,
    ClockStepTracker,
    UncertainStop,
)
from agent.metering.counter import NOT_NET
from agent.metering.energy_register import EnergyRegister
from agent.metering.interval_cursor import IntervalCursor, Totals
from agent.metering.placing import CountedReading, Placer
from agent.metering.registers.counter_slope import SLOPE_SECONDS, CounterSlope
from agent.metering.registers.meter_registers import LateEnergy, MeterRegisters
from agent.metering.registers.net_counts import NetCounts
from agent.metering.registers.netting import PhaseNetter
from agent.metering.registers.span import Span
from agent.metering.site_load import SiteLoad
from agent.metering.units import WATTS_PER_KW
from drivers.model.reading import Reading, gap_seconds
from tariffs.model.intervals import Interval
from tariffs.model.time_units import DAY

# A stop of the daemon may have been this much longer than the clock shows.
LONGEST_UNNOTICED_STOP = 90 * DAY


class Integrator(Placer):
    def __init__(
        self,
        poll_seconds: float,
        identity: str,
        saved: dict[str, Any] | None = None,
        *,
        nets_phases: bool = False,
        net_counter: bool = False,
    ) -> None:
        """`identity` says what the counts mean. Counts saved under another one are not compared.

        With `nets_phases`, import and export of the same moment cancel. `net_counter` says that the two
        counts were split from a single net one.
        """
        super().__init__(poll_seconds)
        self.kvar = 0.0
        self.first_kw: float | None = None
        """The first power that was known in this run."""
        self.power_age_seconds = 0.0
        """For how long a load may have run without the latest power reading showing it."""
        self._identity = identity
        self._slope = CounterSlope()
        self._last_believed: ClockReading | None = None
        self._last_poll_monotonic = -math.inf
        self._believed_in_this_run = False
        self._restarts_placed = 0
        self._uncertain_stop: UncertainStop | None = None
        self._unsaved: UnsavedEnergy | None = None
        """Set after a start, while a total may be below one that was published before a kill."""
        self._awaits_first_reading = bool(saved)
        if saved:
            self._restore(saved)
        self._net = NetCounts(self.registers.imported, self.registers.exported) if net_counter else None
        if nets_phases:
            saved_netter = saved.get("netter") if saved else None
            self.registers.netter = PhaseNetter.restored(saved_netter) if saved_netter else PhaseNetter()

    @property
    def import_wh(self) -> float | None:
        """The lifetime total. It is None while it is unknown, or may be below one given before a kill."""
        return self._sure_total(self.registers.imported) if self.has_counted else None

    @property
    def export_wh(self) -> float | None:
        return self._sure_total(self.registers.exported)

    @property
    def has_counted(self) -> bool:
        return self.registers.imported.counted or self._last_believed is not None

    @property
    def freeze(self) -> FreezeWatch | None:
        """What is known of the freeze, while the counters stand still under load."""
        return self._freeze if self._freeze.frozen else None

    @property
    def may_be_freezing(self) -> bool:
        """Whether closed intervals may yet be taken back for a freeze."""
        return self.position is not None and self._freeze.may_take_back(self.position)

    @property
    def lag_seconds(self) -> float:
        """How long a change of load takes to show in `kw`, which may be only the counter's slope."""
        return SLOPE_SECONDS if self._slope.in_use else 0

    @property
    def restarts(self) -> int:
        """How often in this run the import counter was reset or replaced."""
        return self.registers.imported.counter.restarts

    @property
    def open_interval(self) -> Interval | None:
        return self.position.interval(self.registers.has_reactive) if self.position else None

    def adapt(self, poll_seconds: float, nets_phases: bool, net_counter: bool) -> None:
        """Follow a meter whose pace and counters show only in its readings."""
        self.gap_seconds = gap_seconds(poll_seconds)
        registers = self.registers
        if nets_phases and not registers.netter:
            registers.netter = PhaseNetter()
        if net_counter:
            self._net = self._net or NetCounts(registers.imported, registers.exported)
            self._net.power_shows_export = False

    def watch_clock(self, time: float, monotonic: float) -> bool:
        """Take the time of any poll, answered or not. Say whether the state must be saved for it."""
        if not self.position or not self.doubts.leaps:
            return False
        return self.doubts.watch(self.position, self._check_clock(ClockReading(time, monotonic)))

    def add(self, time: float, monotonic: float, reading: Reading) -> None:
        """Take a reading. Any intervals that it completes are added to `closed`."""
        now = ClockReading(time, monotonic)
        clock = self._check_clock(now)
        if self._awaits_first_reading:
            self._awaits_first_reading = False
            self._unsaved = UnsavedEnergy(self.registers, self.position, now, self._net is not None)
        counted = self._count(reading, clock)
        if self._unsaved and self._unsaved.is_made_up(reading, monotonic):
            self._unsaved = None
        if not counted:
            return
        self._last_believed = now
        self._believed_in_this_run = True
        if counted.kw is None:
            self.kw = self._slope.update(monotonic, self.registers.imported.total, counted.span.gap)
        if self.first_kw is None:
            self.first_kw = self.kw
        if self.position:
            self._allow_for_counter(counted)
            if self._too_much_for_stop(counted):
                clock.assume_reboot()
        state = self._judge_clock(clock)
        wh = self._wh_to_place(counted.totals) - counted.late.wh if self.position else 0.0
        self._place(counted, state)
        if not self._freeze.stands_still(counted.reading):
            self._freeze = self._freeze.after_move(counted.reading, self.position, counted.span, wh)
        elif state not in (ClockState.STEADY, ClockState.REBOOTED):
            self._freeze.since = self.position  # An earlier cursor is by another clock.

    def _check_clock(self, now: ClockReading) -> ClockCheck:
        return ClockCheck(self._last_believed or now, now, resumed=not self._believed_in_this_run)

    def _sure_total(self, register: EnergyRegister) -> float | None:
        return None if self._unsaved and self._unsaved.may_lack(register) else register.total

    def _count(self, reading: Reading, clock: ClockCheck) -> CountedReading | None:
        """Give a reading to the registers. Return None if its counts are missing or not yet believed."""
        kw = reading.values.get("kw")
        kw_before = self.kw
        if kw is not None:
            self.kw = kw
        self.kvar = reading.values.get("kvar") or 0.0

        known_kw = self._site_load.known_kw(kw, kw_before)
        span = self._span(clock, self._site_load.ceiling_w(known_kw, has_power_reading=kw is not None))
        self._last_poll_monotonic = clock.now.monotonic
        registers = self.registers
        registers.imported.peak_watts = WATTS_PER_KW * self._site_load.measured_kw
        for register in registers:
            register.has_begun = self._last_believed is not None
        registers.see_power(reading, span.poll_seconds)
        registers.imported.witness.allow_unseen(span.ceiling_w, self.power_age_seconds)
        net = NOT_NET
        if self._net:
            reading, net = self._net.carry_on(reading, span, self._freeze.owed_export_wh)
        frozen_span = self._watch_for_freeze(reading, span)
        if self._freeze.frozen and not frozen_span:
            return None
        span = frozen_span or span
        # A step back of the clock may call for intervals to be taken back, which a kill would forget.
        late = registers.update(reading, span, net, may_wait=clock.step_seconds >= -STEP_SECONDS)
        if late is None:
            return None
        if frozen_span:
            self._take_back_standstill()
            late = self._late_in_freeze(late, span.seconds, clock.now.time)

        restarted = self.restarts != self._restarts_placed
        self._restarts_placed = self.restarts
        if restarted and self._net:
            self._net.note_restart()
        if restarted and clock.resumed:
            self._uncertain_stop = UncertainStop(span.seconds)
        elif self._uncertain_stop:
            self._claim_for_stop(self._uncertain_stop, clock, span)
        return CountedReading(
            reading, clock, span, registers.levels, late, restarted, kw, kw_before, known_kw
        )

    def _watch_for_freeze(self, reading: Reading, span: Span) -> Span | None:
        """Notice a freeze. If this reading ends one, return the span from its beginning, as a gap."""
        freeze = self._freeze
        if not freeze.since or not self._last_believed:
            return None
        seen_step_wh = self.registers.imported.seen.fixed_step_wh
        if freeze.stands_still(reading):
            if not freeze.frozen:
                freeze.note_still(reading, span, seen_step_wh)
                if freeze.frozen:
                    self._take_back_standstill()
                    self.registers.pull_back(freeze.since.totals)
            return None
        seconds_still = max(0.0, self._last_believed.time - freeze.since.time)
        most_wh = span.most_wh(span.seconds + seconds_still + freeze.gap_seconds + span.unknown_seconds)
        if freeze.frozen and freeze.is_wild_export(reading, most_wh):
            return None
        if not freeze.ends_freeze(reading, span, seconds_still, seen_step_wh):
            return None
        self.registers.forget_standstill(reading)
        return span._replace(seconds=span.seconds + seconds_still, gap=True)

    def _late_in_freeze(self, late: LateEnergy, seconds: float, time: float) -> LateEnergy:
        """Add the energy of a freeze that may have been used in the gap before it."""
        levels = self.registers.levels
        wh = self._wh_to_place(levels)
        if wh <= 0:
            return late
        late_share = 1 - self._freeze.timed_wh(wh, seconds, time) / wh
        varh = levels.varh - self._cursor.totals.varh
        return LateEnergy(max(late.wh, late_share * wh), max(late.varh, late_share * varh))

    def _span(self, clock: ClockCheck, ceiling_w: float) -> Span:
        seconds = clock.longest_seconds(self.position)
        if clock.rebooted and self.doubts.fell_back_to:  # The last reading's time is known to be wrong.
            seconds = max(seconds, clock.now.time - self.doubts.fell_back_to)
        poll_seconds = clock.now.monotonic - self._last_poll_monotonic
        return Span(
            seconds=seconds,
            gap=clock.resumed or seconds > self.gap_seconds,
            ceiling_w=ceiling_w,
            unknown_seconds=LONGEST_UNNOTICED_STOP if clock.resumed else 0.0,
            poll_seconds=poll_seconds if poll_seconds <= self.gap_seconds else 0.0,
            skipped_seconds=seconds - clock.real_seconds if clock.step_seconds > STEP_SECONDS else 0.0,
        )

    def _claim_for_stop(self, stop: UncertainStop, clock: ClockCheck, span: Span) -> None:
        """Add the energy of a restarted counter that fits in the stop, as long as that now seems."""
        stop = stop.extended(clock, self.position, self.registers.imported.level, span.ceiling_w)
        stop_span = span._replace(seconds=stop.seconds)
        for register in self.registers:
            register.claim(span.most_wh(stop.seconds), register.most_from_zero(stop_span))
        if self._net:
            self.registers.exported.claim(0.0, self._net.most_export_wh(stop_span))
        self._uncertain_stop = stop if stop.seconds_left > 0 else None

    def saved(self) -> dict[str, Any]:
        """Return everything that a restart needs, as JSON for the ledger.

        It may gain keys. But so that older ledgers open and an upgrade can be taken back, the keys that it
        has and the order of each named tuple's fields must stay, and no tuple may grow.
        """
        return {
            "identity": self._identity,
            "channels": [register.saved() for register in self.registers],
            "position": self.position,
            "unplaced": self._unplaced_opening,
            "doubts": self.doubts.saved(),
            "fell_back_to": self.doubts.fell_back_to,
            "stop": self._uncertain_stop,
            "last": self._last_believed,
            "reactive": self.registers.has_reactive,
            "peak_kw": self._site_load.peak_kw,
            "recent_kw": self._site_load.recent_kw,
            "intervals_seen": self._site_load.intervals_seen,
            "measured_kw": self._site_load.measured_kw,
            "freeze": self._freeze.saved(),
            "netter": self.registers.netter.saved() if self.registers.netter else None,
        }

    def _restore(self, saved: dict[str, Any]) -> None:
        imported, exported, reactive = map(EnergyRegister.restored, saved["channels"])
        self.registers = MeterRegisters(imported, exported, reactive, has_reactive=saved["reactive"])
        self.position = IntervalCursor.restored(saved["position"]) if saved["position"] else None
        self.doubts = ClockStepTracker.restored(saved["doubts"])
        self.doubts.fell_back_to = saved.get("fell_back_to")
        self._unplaced_opening = Totals(*saved["unplaced"]) if saved["unplaced"] else None
        self._uncertain_stop = UncertainStop(*saved["stop"]) if saved["stop"] else None
        self._last_believed = ClockReading(*saved["last"]) if saved["last"] else None
        if saved["identity"] == self._identity:
            self._site_load = SiteLoad(saved["peak_kw"], saved["recent_kw"], saved["intervals_seen"])
            self._site_load.measured_kw = saved.get("measured_kw", saved["peak_kw"])
            if "freeze" in saved:
                self._freeze = FreezeWatch.restored(saved["freeze"])
        else:
            self.registers.start_over()


def open_interval_of(saved: dict[str, Any] | None) -> Interval | None:
    """Return the interval that was open when `Integrator.saved` was called."""
    if not saved or not saved["position"]:
        return None
    return IntervalCursor.restored(saved["position"]).interval(saved["reactive"])
