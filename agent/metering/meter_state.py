"""A meter as the daemon sees it: whether it answers, and what it has yet to put in the ledger."""

import logging
from typing import Any

from agent.metering.clock_steps import CORRECTION_SECONDS
from agent.metering.integrator import Integrator
from drivers.meter import Meter
from drivers.polling import Poll
from drivers.wiring_check import SetupCheck

log = logging.getLogger(__name__)

# One lost frame is everyday life on RS-485.
FAILURES_TO_OFFLINE = 3
LONGEST_UNSAVED_SECONDS = 1800


class LiveMeter:
    def __init__(self, name: str, meter: Meter, saved: dict[str, Any] | None, monotonic: float) -> None:
        self.name = name
        self.integrator = Integrator(meter.settings.poll_seconds, meter.scale_identity, saved)
        self.online: bool | None = None
        self.error: str | None = None
        self.must_save = False
        """A kill now would lose the count that later ones are measured from."""
        self._check = SetupCheck()
        self._problem: str | None = None
        self._failures = 0
        self._fresh_seconds = max(15.0, 3.5 * meter.settings.poll_seconds)
        self._placed_at = self._saved_at = monotonic
        self._placing = False

    @property
    def problem(self) -> str | None:
        """Why the readings look like a wrong set-up."""
        return self._problem

    @property
    def reached(self) -> float:
        """The time up to which this meter's energy is known."""
        position = self.integrator.position
        return position.time if position else 0.0

    def is_settled(self, monotonic: float) -> bool:
        """No recent jump of the clock may yet move its intervals."""
        if not self._placing:  # the deadline may be from another boot
            return monotonic - self._placed_at >= CORRECTION_SECONDS
        return monotonic >= self.integrator.doubts.until

    def is_fresh(self, monotonic: float) -> bool:
        """Its open interval is good enough to switch loads by."""
        return bool(self.online) and self._placing and monotonic - self._placed_at <= self._fresh_seconds

    def is_away(self, monotonic: float) -> bool:
        """The account's other meters should no longer wait for it."""
        return monotonic - self._placed_at > self.integrator.gap_seconds

    def committed(self, monotonic: float) -> None:
        self.integrator.closed.clear()
        self.integrator.retracted_from, self.must_save, self._saved_at = None, False, monotonic

    def take(self, poll: Poll) -> None:
        if poll.reading is None:
            self._failures += 1
            self.error = poll.error
            if self.online is None or (self.online and self._failures >= FAILURES_TO_OFFLINE):
                self.online = False
                log.warning("meter %s is offline: %s", self.name, poll.error)
            return
        if not self.online:
            log.info("meter %s is online", self.name)
        self.online, self.error, self._failures = True, None, 0
        integrator = self.integrator
        before, restarts = integrator.position, integrator.restarts
        self.must_save |= integrator.import_wh is None
        integrator.add(poll.time, poll.monotonic, poll.reading)
        if integrator.position is not before:
            self._placed_at = poll.monotonic
            self.must_save |= not self._placing
            self._placing = True
        self.must_save |= integrator.retracted_from is not None
        # While the clock is behind no interval closes, and so nothing else would save the count.
        if poll.monotonic - self._saved_at >= LONGEST_UNSAVED_SECONDS:
            self.must_save = True
        if integrator.restarts != restarts:
            self.must_save = True
            log.warning("meter %s was reset or replaced; counting goes on from its new count", self.name)
        self._check.add(poll.monotonic, poll.reading)
        if self._check.problem != self._problem:
            if self._check.problem and not self._problem:
                log.warning("meter %s: %s", self.name, self._check.problem)
            self._problem = self._check.problem
