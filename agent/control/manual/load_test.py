"""A test of one load: shed it for a moment, and see what its relay and its meter make of that."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from agent.accounts.demand_projection import time_to_settle
from agent.control.actuator import LoadActuator
from agent.control.load import Load, Mode
from agent.control.manual.requests import LoadRequest
from agent.metering.meter_state import LiveMeter

LONGEST_TEST_SECONDS = 900
# Nobody is waiting for a request that is this old.
STALE_SECONDS = 30
# How long to wait for a connection, a state and a first reading.
READY_SECONDS = 10
# A shed or a restore that nothing has seen is watched for up to this many times the settling time.
WATCH_FACTOR = 3
# The meter has seen the load if its power changes by between these shares of the load's kW.
LEAST_SHARE, MOST_SHARE = 0.5, 1.5


@dataclass
class LoadTestResult:
    """A finding is None where there is nothing to tell it: no state topic, no meter, or no reading."""

    refused: str | None = None
    cut_short: str | None = None
    """Once this is set, the next step restores the load and ends the test."""
    seconds: float = 0.0
    expected_kw: float = 0.0
    relay_shed: bool | None = None
    relay_restored: bool | None = None
    meters: Sequence[str] = ()
    drop_kw: float | None = None
    return_kw: float | None = None
    restored: bool = True
    """The broker or Home Assistant has taken the restore."""

    def is_about_right(self, kw: float | None) -> bool:
        return kw is not None and LEAST_SHARE <= kw / self.expected_kw <= MOST_SHARE

    @property
    def passed(self) -> bool:
        findings = [found for found in (self.relay_shed, self.relay_restored) if found is not None]
        if self.meters:
            findings += map(self.is_about_right, (self.drop_kw, self.return_kw))
        return bool(findings) and all(findings) and self.restored and not self.cut_short


class LoadTest:
    """It never waits: the controller calls `step` until the test is over."""

    def __init__(
        self,
        request: LoadRequest,
        load: Load,
        meters: Sequence[LiveMeter],
        actuator: LoadActuator,
        switch: Callable[[Load, Mode, float, float], None],
    ) -> None:
        self.request, self.load = request, load
        self.result = LoadTestResult(meters=[meter.name for meter in meters])
        self._meters, self._actuator, self._switch = meters, actuator, switch
        self._now = self._monotonic = 0.0
        self._stages = self._run()

    @property
    def longest_seconds(self) -> float:
        """No test lasts longer than this, with its waits for the relay and the meter."""
        length = max(self.request.seconds or 0, 60 * self.load.settings.min_shed_minutes)
        return READY_SECONDS + 2 * length + (1 + 2 * WATCH_FACTOR) * self._settle_seconds()

    def step(self, now: float, monotonic: float) -> bool:
        """Says whether the test goes on."""
        self._now, self._monotonic = now, monotonic
        return next(self._stages, False)

    def _run(self) -> Iterator[bool]:
        load, result = self.load, self.result
        if not load.dry_run:
            yield from self._wait(READY_SECONDS + self._settle_seconds(), self._is_ready)
        result.refused = result.cut_short or self._refusal()
        if result.refused:
            return
        load.testing, result.expected_kw = True, load.kw
        before_kw = self._kw()
        self._switch(load, "shed", self._now, self._monotonic)
        if load.mode == "shed":
            yield from self._watch_shed(before_kw)
            yield from self._watch_restore()
        else:
            result.refused = "its shed could not be put on record, or would change nothing"
        load.testing = False

    def _watch_shed(self, before_kw: float | None) -> Iterator[bool]:
        load, result, settings = self.load, self.result, self.load.settings

        def is_seen() -> bool:
            result.relay_shed = bool(load.obeyed) if settings.reports_state else None
            result.drop_kw = _difference(before_kw, self._kw())
            return result.relay_shed is not False and self._meter_agrees(result.drop_kw)

        longest = min(load.longest_shed_seconds, self.request.seconds or math.inf)
        usual = self.request.seconds or max(self._settle_seconds(), 60 * settings.min_shed_minutes)
        yield from self._wait(min(usual, longest))
        most = min(WATCH_FACTOR * self._settle_seconds(), longest)
        yield from self._wait(load.shed_at + most - self._monotonic, is_seen)
        result.seconds = round(self._monotonic - load.shed_at, 1)

    def _watch_restore(self) -> Iterator[bool]:
        load, result, shed_kw = self.load, self.result, self._kw()

        def is_seen() -> bool:
            result.restored = load.name not in self._actuator.pending_restores
            if load.settings.reports_state:
                answered = load.settings.entity or load.unanswered_restore_at is None
                result.relay_restored = bool(answered and load.is_on and result.restored)
            result.return_kw = _difference(self._kw(), shed_kw)
            return (
                result.restored
                and result.relay_restored is not False
                and self._meter_agrees(result.return_kw)
            )

        self._switch(load, "running", self._now, self._monotonic)
        yield from self._wait(max(WATCH_FACTOR * self._settle_seconds(), self.request.seconds or 0), is_seen)

    def _wait(self, seconds: float, done: Callable[[], bool] = lambda: False) -> Iterator[bool]:
        deadline = self._monotonic + seconds
        while not done() and self._monotonic < deadline and not self.result.cut_short:
            yield True

    def _refusal(self) -> str | None:
        load, monotonic = self.load, self._monotonic
        run_ends = load.run_ends("event")  # As for an event, only a minimum that the load sets holds.
        if load.dry_run:
            return "it is in a dry run, which sends no command"
        if load.mode != "running":
            return f"it is already {load.mode}: {load.reason}"
        if not self._actuator.can_reach(load.settings):
            return f"{'Home Assistant' if load.settings.entity else 'the broker'} cannot be reached"
        if load.name in self._actuator.pending_restores:
            return "it has yet to be restored from its last shed"
        if load.link.offline:
            return "it is offline"
        if not load.is_on:
            return "it is off" if load.state else load.unreadable or "it has not reported its state"
        if monotonic < load.override_until:
            return "it has an override"
        if monotonic < run_ends:
            return f"its minimum run has {math.ceil(run_ends - monotonic)} seconds to go"
        return None

    def _is_ready(self) -> bool:
        load = self.load
        state_known = load.state is not None or not load.settings.reports_state
        meters_read = not self._meters or self._kw() is not None
        return self._actuator.can_reach(load.settings) and state_known and meters_read

    def _meter_agrees(self, kw: float | None) -> bool:
        return not self._meters or self.result.is_about_right(kw)

    def _settle_seconds(self) -> float:
        """How long a change takes to show in the readings."""
        delays = (time_to_settle(meter.pace_seconds) + meter.integrator.lag_seconds for meter in self._meters)
        return max(delays, default=time_to_settle(1))

    def _kw(self) -> float | None:
        """The meters' power, or None unless each has been read since the load was last switched."""
        readings = [
            meter.integrator.kw
            for meter in self._meters
            if meter.is_fresh(self._monotonic) and meter.was_read_since(self.load.switched_at)
        ]
        known = [kw for kw in readings if kw is not None]
        return sum(known) if known and len(known) == len(self._meters) else None


def _difference(more: float | None, less: float | None) -> float | None:
    return None if more is None or less is None else round(more - less, 3)
