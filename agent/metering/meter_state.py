"""A meter as the daemon sees it: whether it answers, and what it has yet to put in the ledger."""

import logging
from typing import Any

from agent.metering.clock_steps import CORRECTION_SECONDS
from agent.metering.integrator import Integrator
from drivers.meter import Meter
from drivers.model.reading import Reading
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
        self._placed_at = monotonic
        self._saved_at = monotonic
        self._placed_in_this_run = False

    @property
    def problem(self) -> str | None:
        """Why the readings look like a wrong set-up."""
        return self._problem

    @property
    def reached(self) -> float:
        """The time up to which this meter's energy is known."""
        cursor = self.integrator.position
        return cursor.time if cursor else 0.0

    def is_settled(self, monotonic: float) -> bool:
        """Say whether its intervals are safe from a correction of the clock."""
        if not self._placed_in_this_run:  # The deadline may be from another boot.
            return monotonic - self._placed_at >= CORRECTION_SECONDS
        return monotonic >= self.integrator.doubts.until

    def is_fresh(self, monotonic: float) -> bool:
        """Say whether its open interval is good enough to switch loads by."""
        recent = monotonic - self._placed_at <= self._fresh_seconds
        return bool(self.online) and self._placed_in_this_run and recent

    def is_away(self, monotonic: float) -> bool:
        """Say whether the account's other meters should stop waiting for it."""
        return monotonic - self._placed_at > self.integrator.gap_seconds

    def committed(self, monotonic: float) -> None:
        """Note that the ledger now has its closed intervals and its state."""
        self.integrator.closed.clear()
        self.integrator.retracted_from = None
        self.must_save = False
        self._saved_at = monotonic

    def take(self, poll: Poll) -> None:
        """Take the result of a poll, whether or not the meter answered."""
        if poll.reading is None:
            self._note_failure(poll.error)
            return
        self._note_answer()
        self._integrate(poll.time, poll.monotonic, poll.reading)
        self._check_setup(poll.monotonic, poll.reading)

    def _note_failure(self, error: str | None) -> None:
        self._failures += 1
        self.error = error
        if self.online is None or (self.online and self._failures >= FAILURES_TO_OFFLINE):
            self.online = False
            log.warning("meter %s is offline: %s", self.name, error)

    def _note_answer(self) -> None:
        if not self.online:
            log.info("meter %s is online", self.name)
        self.online = True
        self.error = None
        self._failures = 0

    def _integrate(self, time: float, monotonic: float, reading: Reading) -> None:
        """Give a reading to the integrator, and work out whether its state must now be saved."""
        integrator = self.integrator
        cursor_before = integrator.position
        restarts_before = integrator.restarts
        self.must_save |= integrator.import_wh is None
        integrator.add(time, monotonic, reading)
        if integrator.position is not cursor_before:
            self._placed_at = monotonic
            self.must_save |= not self._placed_in_this_run
            self._placed_in_this_run = True
        self.must_save |= integrator.retracted_from is not None
        # While the clock is behind no interval closes, and so nothing else would save the count.
        if monotonic - self._saved_at >= LONGEST_UNSAVED_SECONDS:
            self.must_save = True
        if integrator.restarts != restarts_before:
            self.must_save = True
            log.warning("meter %s was reset or replaced; counting goes on from its new count", self.name)

    def _check_setup(self, monotonic: float, reading: Reading) -> None:
        self._check.add(monotonic, reading)
        problem = self._check.problem
        if problem and not self._problem:
            log.warning("meter %s: %s", self.name, problem)
        self._problem = problem
