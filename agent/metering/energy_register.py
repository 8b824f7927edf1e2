"""One kind of energy (import, export or reactive), followed more finely than its counter counts.

The counter is the truth, but one that steps by 1 kWh would show a steady 6 kW as 4 kW and 8 kW in turn.
So power readings carry the level on between counts, and each count corrects it.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from agent.metering.counter import Bounds, Counter, CounterState, Unclaimed
from agent.metering.units import trapezoid_wh, wh_from_watts
from drivers.model.reading import Count
from tariffs.model.time_units import DAY

# Some meters refresh their counters only about once a minute.
LONGEST_REFRESH_SECONDS = 120
# A counter that steps by no more than this needs no help from the power readings.
FINE_STEP_WH = 1


class Span(NamedTuple):
    """The time since the last reading that was believed. It is saved by field order."""

    seconds: float
    gap: bool
    """It is too long for the power readings at its ends to say what happened within it."""
    ceiling_w: float
    """The most that the site is known to draw."""
    unknown_seconds: float
    """How much longer it may really have been, where the clock cannot be checked."""
    poll_seconds: float
    """The time since the last reading of any kind, believed or not. It is zero if that was a gap."""

    def most_wh(self, seconds: float) -> float:
        """Return the energy of `seconds` at twice the most that the site is known to draw."""
        return wh_from_watts(2 * self.ceiling_w, seconds)

    def after(self, earlier: "Span") -> "Span":
        """Return this span joined to the one before it."""
        return self._replace(
            seconds=self.seconds + earlier.seconds,
            gap=self.gap or earlier.gap,
            unknown_seconds=max(self.unknown_seconds, earlier.unknown_seconds),
        )


@dataclass
class _Standstill:
    """What has happened since the counter last moved."""

    from_step: bool = False
    """It began at a step of the counter, and not at a first count or the end of a gap."""
    seconds: float = 0.0
    drawn_wh: float = 0.0
    """The energy according to the power readings."""
    held_wh: float = 0.0
    """The part of `drawn_wh` that the level could not follow, in the open interval."""
    overdue_wh: float = 0.0
    """The part of `drawn_wh` that the level could not follow, in intervals that have closed."""


@dataclass
class EnergyRegister:
    counter: Counter = field(default_factory=Counter)
    counted: bool = False
    """The meter has this counter. Otherwise power readings are all there is."""
    level: float = 0.0
    """The Wh so far. It never falls, and is within one count of the counter's total."""
    _estimate: float = field(default=0.0, init=False)
    """The best guess at the Wh so far. Unlike the level, a count can pull it back."""
    _last_watts: float | None = field(default=None, init=False)
    _count_believed: bool = field(default=False, init=False)
    """The latest reading had a count for this register, and it was believed."""
    _uncounted_wh: float = field(default=0.0, init=False)
    """The energy of the latest span according to the power readings, if no count covers it."""
    _missed: Span | None = field(default=None, init=False)
    """The time that has been placed without a count for this register."""
    _standstill: _Standstill = field(default_factory=_Standstill, init=False)
    # These are zero unless the counter has been seen to move in larger steps than its profile says.
    _seen_step_wh: float = field(default=0.0, init=False)
    _seen_refresh_seconds: float = field(default=0.0, init=False)

    def __post_init__(self) -> None:
        self._estimate = self.level

    @property
    def total(self) -> float:
        """The Wh so far, as far as the meter has counted."""
        return self.counter.total if self.counted else self.level

    def update(self, count: Count | None, watts: float | None, span: Span) -> float | None:
        """Take a reading. Return the Wh that it added but that were used earlier, or None if it is no use."""
        drawn_wh = self._drawn_wh(watts, span)
        had_count = self._count_believed
        self._last_watts = watts
        self._count_believed = False
        self._uncounted_wh = drawn_wh if self.counted else 0.0
        if count is None:
            if self.counted or watts is None:
                return None
            self.level += drawn_wh
            return 0.0
        if not self.counted:
            self.counted = True
            self.counter.offset = self.level

        first_count = self.counter.state is CounterState.UNREAD
        total_before = self.counter.total
        missed = self._missed
        bounds = self._bounds(count, drawn_wh, span.after(missed) if missed else span)
        if had_count and span.gap:  # This counter is over the gap already, and waits for another.
            bounds = bounds._replace(likely=bounds.onward)
        if not self.counter.update(count, bounds):
            return None
        self._count_believed = True
        self._uncounted_wh = 0.0
        self._missed = None

        if first_count or missed or span.gap or watts is None:
            late_wh = max(0.0, self.counter.total - self.level - drawn_wh) if missed else 0.0
            self._follow_counter_alone()
            return late_wh
        if self.counter.total == total_before:
            self._follow_power(drawn_wh, watts, span.seconds, count.resolution)
            return 0.0
        return self._align_with_counter(self.counter.total - total_before, drawn_wh, count.resolution)

    def coast(self, span: Span, by_power: bool) -> None:
        """Note that the span is being placed, though this register's count may be missing or suspect."""
        if self._count_believed or not self.counted:
            return
        self._missed = span.after(self._missed) if self._missed else span
        if by_power:
            self._estimate += self._uncounted_wh
            self.level = max(self.level, self._estimate)

    def claim(self, plausible: float) -> None:
        """Add the energy of the counter's last restart, if that is no more than `plausible` Wh."""
        wh = self.counter.claim(plausible)
        self.level += wh
        self._estimate += wh

    def interval_closed(self) -> None:
        """Note that the energy which the counter has held back so far belongs to a closed interval."""
        self._standstill.overdue_wh += self._standstill.held_wh
        self._standstill.held_wh = 0.0

    def saved(self) -> dict[str, Any]:
        counter = self.counter
        return {
            "raw": counter.raw,
            "offset": counter.offset,
            "former": counter.former,
            "unclaimed": counter.unclaimed,
            "suspects": counter.suspects,
            "missed": self._missed,
            "counted": self.counted,
            "level": self.level,
        }

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "EnergyRegister":
        unclaimed = Unclaimed(*saved["unclaimed"]) if saved["unclaimed"] else None
        counter = Counter(saved["raw"], saved["offset"], saved["former"], unclaimed, saved["suspects"])
        register = cls(counter, saved["counted"], saved["level"])
        register._missed = Span(*saved["missed"]) if saved["missed"] else None
        return register

    def _drawn_wh(self, watts: float | None, span: Span) -> float:
        """Return the span's energy according to the power readings, or zero if they cannot say."""
        if watts is None or self._last_watts is None or span.gap:
            return 0.0
        return trapezoid_wh(self._last_watts, watts, span.seconds)

    def _bounds(self, count: Count, drawn_wh: float, span: Span) -> Bounds:
        """Work out how far the counter may have moved in the span."""
        # The counter may also catch up on two steps, and on 1.5 times what the power readings show.
        slack_wh = 2 * max(count.resolution, self._seen_step_wh)
        slack_wh += 1.5 * (self._standstill.drawn_wh + drawn_wh)
        plausible = span.most_wh(span.seconds) + slack_wh
        longest_seconds = span.seconds + self._standstill.seconds + span.unknown_seconds + DAY
        return Bounds(
            # After a gap almost any count is plausible, so even a likely one waits for a second.
            likely=0.0 if span.gap else plausible,
            plausible=plausible,
            possible=plausible + wh_from_watts(span.ceiling_w, longest_seconds),
            since_reset=plausible + wh_from_watts(span.ceiling_w, min(span.unknown_seconds, DAY)),
            onward=span.most_wh(span.poll_seconds) + slack_wh if span.poll_seconds else 0.0,
        )

    def _follow_counter_alone(self) -> None:
        """Raise the level to the counter's total, where no power readings lead up to this count."""
        self.level = max(self.level, self.counter.total)
        self._estimate = self.level
        self._standstill = _Standstill()

    def _follow_power(self, drawn_wh: float, watts: float, seconds: float, resolution: float) -> None:
        """Follow the power readings while the counter stands still, up to where its next count must be."""
        step_wh = max(resolution, self._seen_step_wh, wh_from_watts(watts, self._seen_refresh_seconds))
        lead_wh = step_wh if step_wh > FINE_STEP_WH else 0
        by_power = self._estimate + drawn_wh
        self._estimate = min(by_power, self.counter.total + lead_wh)
        self.level = max(self.level, self._estimate)
        self._standstill.held_wh += min(drawn_wh, by_power - self._estimate)
        self._standstill.drawn_wh += drawn_wh
        self._standstill.seconds += seconds

    def _align_with_counter(self, moved_wh: float, drawn_wh: float, resolution: float) -> float:
        """Correct the level by a counter that has just moved. Return the Wh added that were used earlier."""
        self._learn_step(moved_wh, drawn_wh, resolution)
        total = self.counter.total
        step_wh = max(resolution, self._seen_step_wh)
        coarse = step_wh > FINE_STEP_WH
        by_power = self._estimate + drawn_wh
        shortfall_wh = max(0.0, total - max(self.level, by_power))
        earlier_wh = self._standstill.overdue_wh
        if coarse and not self._standstill.from_step:
            # Until it first moves, nobody knows how much of a count had been used already.
            earlier_wh = max(earlier_wh, step_wh)

        # The counter moved within this poll, so the truth is no more than one poll's energy beyond it.
        lead_wh = min(drawn_wh, step_wh) if coarse else 0
        self._estimate = min(max(by_power, total), total + lead_wh)
        self.level = max(self.level, self._estimate)
        self._standstill = _Standstill(from_step=True)
        return min(shortfall_wh, earlier_wh)

    def _learn_step(self, moved_wh: float, drawn_wh: float, resolution: float) -> None:
        """Notice a counter that moves in larger steps, or more rarely, than its profile says."""
        standstill = self._standstill
        self._seen_step_wh = 0.0
        self._seen_refresh_seconds = 0.0
        if standstill.drawn_wh <= resolution:  # The profile explains why it stood still.
            return
        by_power_wh = standstill.drawn_wh + drawn_wh
        matches_power = math.isclose(moved_wh, by_power_wh, rel_tol=0.3)
        # The first step seen was partly used before, so only its round size can show that it is one.
        first_round_step = not standstill.from_step and by_power_wh > 0 and _is_round_step(moved_wh)
        if matches_power or first_round_step:
            self._seen_step_wh = moved_wh
            self._seen_refresh_seconds = min(1.2 * standstill.seconds, LONGEST_REFRESH_SECONDS)


def _is_round_step(wh: float) -> bool:
    """Say whether `wh` is 10, 100, 1,000 or a higher power of ten."""
    if wh < 10:
        return False
    exponent = math.log10(wh)
    return math.isclose(exponent, round(exponent), abs_tol=1e-3)
