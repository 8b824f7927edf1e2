"""A meter as the daemon sees it: whether it answers, and what it has yet to put in the ledger."""

import logging
import math
from typing import Any, NamedTuple

from agent.metering.checks.freeze import FreezeWatch
from agent.metering.checks.power_witness import Move
from agent.metering.clock_steps import CORRECTION_SECONDS
from agent.metering.counter import Counter
from agent.metering.integrator import Integrator
from agent.metering.units import average_kw
from drivers.meter import Meter
from drivers.model.reading import Reading, SourceReading
from drivers.polling import AnyMeter, Poll
from drivers.wiring_check import SetupCheck

log = logging.getLogger(__name__)

# One lost frame is everyday life on RS-485.
FAILURES_TO_OFFLINE = 3
LONGEST_UNSAVED_SECONDS = 1800
# A doubt about one count stays in the health for this long.
NOTICE_SECONDS = 3600
# A load this far above any that was saved is saved too, so that after a kill it can vouch for its energy.
SURGE_FACTOR = 1.25
SURGE_WATTS = 1000
# Neither a surge nor a contradiction is saved more often than this, to spare the SD card.
EXTRA_SAVE_SECONDS = 60


class _Notice(NamedTuple):
    text: str
    until: float


class LiveMeter:
    def __init__(self, name: str, meter: AnyMeter, saved: dict[str, Any] | None, monotonic: float) -> None:
        self.name = name
        self._meter = meter
        self._source_saved: dict[str, Any] | None = saved.get("source") if saved else None
        self._source_revision: int | None = None
        self._source_saved_at = -math.inf
        if self._source_saved and not isinstance(meter, Meter):
            meter.restore(self._source_saved)
        if saved and saved["identity"] != meter.scale_identity:
            log.warning("meter %s has new settings, so counting starts again from its next count", name)
        self.pace_seconds = meter.pace_seconds
        self.integrator = Integrator(
            meter.pace_seconds,
            meter.scale_identity,
            saved,
            nets_phases=meter.nets_phases,
            net_counter=meter.has_net_counter,
        )
        self.online: bool | None = None
        self.error: str | None = None
        self.must_save = False
        """A kill now would lose the count that later ones are measured from."""
        self._check = SetupCheck()
        self._problem: str | None = None
        self._notices: dict[str, _Notice] = {}
        """The latest doubt about each counter's count."""
        self._contradicted: dict[str, Move | None] = {}
        self._saved_high_watts = self._high_watts()
        self._has_unsaved_doubt = False
        """The power readings have contradicted a count, which a kill would leave no evidence of."""
        self._doubt_saved_at = -math.inf
        self._failures = 0
        self._placed_at = monotonic
        self._saved_at = monotonic
        self._placed_in_this_run = False

    @property
    def problem(self) -> str | None:
        """Why the readings are in doubt, or look like a wrong set-up."""
        return self._problem or self._meter.warning

    @property
    def reached(self) -> float:
        """The time up to which this meter's energy is known."""
        cursor = self.integrator.position
        return cursor.time if cursor else 0.0

    def is_settled(self, monotonic: float) -> bool:
        """Say whether its intervals are safe from a correction of the clock, and from a freeze."""
        long_away = monotonic - self._placed_at >= CORRECTION_SECONDS
        if not self._placed_in_this_run:  # The deadline may be from another boot.
            return long_away
        # A meter that is away shows no freeze, and must not hold up a bill for ever.
        may_be_freezing = self.integrator.may_be_freezing and not long_away
        return monotonic >= self.integrator.doubts.until and not may_be_freezing

    def was_read_since(self, monotonic: float) -> bool:
        return self._placed_in_this_run and self._placed_at > monotonic

    def is_fresh(self, monotonic: float) -> bool:
        """Say whether its open interval is good enough to switch loads by."""
        fresh_seconds = max(15.0, 3.5 * self.pace_seconds)
        recent = self._placed_in_this_run and monotonic - self._placed_at <= fresh_seconds
        # While a gap waits for a rare count, the power readings are enough to go by.
        recent |= self.integrator.registers.awaits_refresh and not self._failures
        return bool(self.online) and recent and not self.integrator.freeze

    def is_away(self, monotonic: float) -> bool:
        """Say whether the account's other meters should stop waiting for it."""
        return monotonic - self._placed_at > self.integrator.gap_seconds

    def saved(self) -> dict[str, Any]:
        """Return everything that a restart needs, as JSON."""
        source = {"source": self._source_saved} if self._source_saved else {}
        return self.integrator.saved() | source

    def committed(self, monotonic: float) -> None:
        """Note that the ledger now has its closed intervals and its state."""
        self.integrator.closed.clear()
        self.integrator.retracted_from = None
        self.must_save = False
        self._saved_at = monotonic
        self._saved_high_watts = self._high_watts()
        if self._has_unsaved_doubt:
            self._has_unsaved_doubt = False
            self._doubt_saved_at = monotonic

    def take(self, poll: Poll) -> None:
        """Take the result of a poll, whether or not the meter answered."""
        self.must_save |= self.integrator.watch_clock(poll.time, poll.monotonic)
        if poll.reading is None:
            self._note_failure(poll.error)
            return
        self._note_answer()
        if isinstance(poll.reading, SourceReading):
            self._follow_source(poll.reading, poll.monotonic)
        self._integrate(poll.time, poll.monotonic, poll.reading)
        self._note_contradictions(poll.monotonic)
        self._update_problem(poll.monotonic, poll.reading)

    def _follow_source(self, reading: SourceReading, monotonic: float) -> None:
        """Take what a meter without Modbus has learned of its device."""
        meter = self._meter
        self.pace_seconds = meter.pace_seconds
        self.integrator.adapt(meter.pace_seconds, meter.nets_phases, meter.has_net_counter)
        self.integrator.power_age_seconds = reading.power_age_seconds
        self._source_saved = reading.saved
        is_news = reading.revision != self._source_revision
        if is_news and monotonic - self._source_saved_at >= EXTRA_SAVE_SECONDS:
            self.must_save = True
            self._source_revision = reading.revision
            self._source_saved_at = monotonic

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
        was_frozen = integrator.freeze is not None
        self.must_save |= not integrator.has_counted
        integrator.add(time, monotonic, reading)
        if integrator.freeze:
            self.must_save |= not was_frozen
        elif integrator.position is not cursor_before:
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
            text = _restart_text(integrator.registers.imported.counter)
            self._notices["restart"] = _Notice(text, monotonic + NOTICE_SECONDS)
        if monotonic - self._saved_at >= EXTRA_SAVE_SECONDS and not self.must_save:
            highs = zip(self._high_watts(), self._saved_high_watts, strict=True)
            self.must_save = any(high > SURGE_FACTOR * saved + SURGE_WATTS for high, saved in highs)

    def _high_watts(self) -> list[float]:
        return [register.witness.high_watts for register in self.integrator.registers]

    def _note_contradictions(self, monotonic: float) -> None:
        """Keep a notice for each counter that the power readings have lately contradicted."""
        registers = self.integrator.registers
        for unit, witness in (("kW", registers.imported.witness), ("kvar", registers.reactive.witness)):
            move = witness.contradicted
            if not witness.trusted:
                self._notices[unit] = _Notice(_distrust_text(move, unit), monotonic)
            elif move is None:
                self._notices.pop(unit, None)
            elif move is not self._contradicted.get(unit):
                self._notices[unit] = _Notice(_contradiction_text(move, unit), monotonic + NOTICE_SECONDS)
                self._has_unsaved_doubt = True
            self._contradicted[unit] = move
        if self._has_unsaved_doubt and monotonic - self._doubt_saved_at >= EXTRA_SAVE_SECONDS:
            self.must_save = True

    def _update_problem(self, monotonic: float, reading: Reading) -> None:
        freeze = self.integrator.freeze
        if freeze:
            self._check = SetupCheck()  # Frozen values say nothing of the set-up.
            texts = [_freeze_text(freeze)]
        else:
            self._check.add(monotonic, reading)
            texts = [self._check.problem] if self._check.problem else []
        texts += [notice.text for notice in self._notices.values() if monotonic <= notice.until]
        for text in texts:
            if text not in (self._problem or ""):
                log.warning("meter %s: %s", self.name, text)
        self._problem = "; also, ".join(texts) or None


def _freeze_text(freeze: FreezeWatch) -> str:
    assert freeze.import_count is not None and freeze.kw is not None
    return (
        f"its values stand still: the counter stays at {freeze.import_count / 1000:,.3f} kWh though power "
        f"reads {freeze.kw:,.2f} kW. This is a gap until it moves: "
        "check the meter, its gateway and the profile"
    )


def _contradiction_text(move: Move, unit: str) -> str:
    outcome = "is billed, but is not counted as demand" if unit == "kW" else "is left out"
    return (
        f"the counter moved {move.wh / 1000:,.2f} {unit}h in {move.seconds:,.0f} s, but the power readings "
        f"explain only {move.by_power_wh / 1000:,.2f} {unit}h. The rest {outcome}"
    )


def _distrust_text(move: Move | None, unit: str) -> str:
    figures = ""
    if move and move.seconds:
        by_power = average_kw(move.by_power_wh, move.seconds)
        figures = f" ({by_power:,.2f} {unit} against {average_kw(move.wh, move.seconds):,.2f})"
    return (
        f"the {unit} readings keep showing less than the counter{figures}, so demand is taken from the "
        "counter alone: check the profile and the wiring, or poll more often"
    )


def _restart_text(counter: Counter) -> str:
    assert counter.last_restart
    before, after = counter.last_restart
    facts = f"the counter went from {before / 1000:,.3f} to {after / 1000:,.3f} kWh"
    if counter.was_reset:
        return f"{facts}, which fits a reset. What it has counted from zero is billed"
    return f"{facts}, which fits no reset: it was rolled back or replaced, and is billed from there on"
