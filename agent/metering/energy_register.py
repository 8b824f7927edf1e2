"""One kind of energy (import, export or reactive), followed more finely than its counter counts.

The counter is the truth, but one that steps by 1 kWh would show a steady 6 kW as 4 kW and 8 kW in turn.
So power readings carry the level on between counts, and each count pulls it back into line.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from agent.metering.counter import Bounds, Counter, Unclaimed
from drivers.model.reading import Count
from tariffs.model.time_units import DAY

# Some meters refresh their counters only about once a minute.
LONGEST_REFRESH_SECONDS = 120


class Span(NamedTuple):
    """The time since the last reading that was believed."""

    seconds: float
    gap: bool
    """Too long for the power readings at its ends to say what happened within it."""
    ceiling_w: float
    """The most that the site is known to draw."""
    unknown_seconds: float
    """How much longer it may really have been, where the clock cannot be checked."""
    poll_seconds: float
    """Since the last reading of any kind, believed or not. Zero if that was a gap."""

    def most_wh(self, seconds: float) -> float:
        return 2 * self.ceiling_w * seconds / 3600

    def after(self, earlier: "Span") -> "Span":
        return self._replace(
            seconds=self.seconds + earlier.seconds,
            gap=self.gap or earlier.gap,
            unknown_seconds=max(self.unknown_seconds, earlier.unknown_seconds),
        )


@dataclass
class EnergyRegister:
    counter: Counter = field(default_factory=Counter)
    counted: bool = False
    """The meter has this counter. Otherwise power readings are all there is."""
    level: float = 0.0
    """Wh so far. It never falls, and is within one count of the counter's total."""
    _estimate: float = field(default=0.0, init=False)
    _watts: float | None = field(default=None, init=False)
    _uncounted_wh: float = field(default=0.0, init=False)
    _missed: Span | None = field(default=None, init=False)
    """The time that has been placed without a count of this channel's."""
    _has_count: bool = field(default=False, init=False)
    _in_step: bool = field(default=False, init=False)
    _step_wh: float = field(default=0.0, init=False)
    _refresh_seconds: float = field(default=0.0, init=False)
    # Since the counter last moved: the time, the energy by the power readings, and how much of
    # that the level could not follow, in this interval and in closed ones.
    _still_seconds: float = field(default=0.0, init=False)
    _drawn_wh: float = field(default=0.0, init=False)
    _held_wh: float = field(default=0.0, init=False)
    _overdue_wh: float = field(default=0.0, init=False)

    def __post_init__(self) -> None:
        self._estimate = self.level

    @property
    def total(self) -> float:
        """Wh so far, as far as the meter has counted."""
        return self.counter.total if self.counted else self.level

    def update(self, count: Count | None, watts: float | None, span: Span) -> float | None:
        """Take a reading. Returns the Wh that it added but that were used earlier; None if it is no use."""
        before, self._watts = self._watts, watts
        drawn = 0.0
        if watts is not None and before is not None and not span.gap:
            drawn = (watts + before) * span.seconds / 7200
        self._uncounted_wh = drawn if self.counted else 0.0
        had_count, self._has_count = self._has_count, False
        if count is None:
            if self.counted or watts is None:
                return None
            self.level += drawn
            return 0.0
        if not self.counted:
            self.counted = True
            self.counter.offset = self.level
        first, previous, missed = self.counter.raw is None, self.counter.total, self._missed
        bounds = self._bounds(count, drawn, span.after(missed) if missed else span)
        if had_count and span.gap:  # this counter is over the gap, and waits for another
            bounds = bounds._replace(likely=bounds.onward)
        if not self.counter.update(count, bounds):
            return None
        self._uncounted_wh, self._has_count, self._missed = 0.0, True, None
        total = self.counter.total
        if first or missed or span.gap or watts is None:
            late = max(0.0, total - self.level - drawn) if missed else 0.0
            self._estimate = self.level = max(self.level, total)
            self._counter_moved(in_step=False)
            return late
        if total == previous:
            self._carry_on(drawn, max(count.resolution, self._step_wh, watts * self._refresh_seconds / 3600))
            self._still_seconds += span.seconds
            return 0.0
        return self._line_up(total - previous, drawn, count.resolution)

    def coast(self, span: Span, by_power: bool) -> None:
        """The span is being placed, though this channel's last count may be missing or in doubt."""
        if self._has_count or not self.counted:
            return
        self._missed = span.after(self._missed) if self._missed else span
        if by_power:
            self._estimate += self._uncounted_wh
            self.level = max(self.level, self._estimate)

    def claim(self, plausible: float) -> None:
        wh = self.counter.claim(plausible)
        self.level += wh
        self._estimate += wh

    def interval_closed(self) -> None:
        self._overdue_wh += self._held_wh
        self._held_wh = 0.0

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
        former = (saved["former"][0], saved["former"][1]) if saved["former"] else None
        unclaimed = saved["unclaimed"] and Unclaimed(*saved["unclaimed"])
        counter = Counter(saved["raw"], saved["offset"], former, unclaimed, saved["suspects"])
        channel = cls(counter, saved["counted"], saved["level"])
        channel._missed = saved["missed"] and Span(*saved["missed"])
        return channel

    def _bounds(self, count: Count, drawn: float, span: Span) -> Bounds:
        slack = 2 * max(count.resolution, self._step_wh)
        slack += 1.5 * (self._drawn_wh + drawn)
        plausible = span.most_wh(span.seconds) + slack
        longest = span.seconds + self._still_seconds + span.unknown_seconds + DAY
        # After a gap almost any count is plausible, so even a likely one waits for a second.
        return Bounds(
            0.0 if span.gap else plausible,
            plausible,
            plausible + span.ceiling_w * longest / 3600,
            plausible + span.ceiling_w * min(span.unknown_seconds, DAY) / 3600,
            span.most_wh(span.poll_seconds) + slack if span.poll_seconds else 0.0,
        )

    def _carry_on(self, drawn: float, room: float) -> None:
        """The counter stands still: follow the power readings, up to where its next count must be."""
        wanted = self._estimate + drawn
        self._estimate = min(wanted, self.counter.total + (room if room > 1 else 0))
        self._held_wh += min(drawn, wanted - self._estimate)
        self._drawn_wh += drawn
        self.level = max(self.level, self._estimate)

    def _line_up(self, moved: float, drawn: float, resolution: float) -> float:
        """The counter has just moved, so the truth is no more than one poll's energy beyond it."""
        total = self.counter.total
        self._learn_step(moved, self._drawn_wh + drawn, stood_still=self._drawn_wh > resolution)
        step = max(resolution, self._step_wh)
        behind = max(0.0, total - max(self.level, self._estimate + drawn))
        # Until it first moves, nobody knows how much of a count had been used already.
        earlier = self._overdue_wh if self._in_step or step <= 1 else max(self._overdue_wh, step)
        self._estimate = min(
            max(self._estimate + drawn, total), total + (min(drawn, step) if step > 1 else 0)
        )
        self.level = max(self.level, self._estimate)
        self._counter_moved(in_step=True)
        return min(behind, earlier)

    def _learn_step(self, moved: float, drawn: float, stood_still: bool) -> None:
        """Notice a counter that moves in larger steps, or more rarely, than its profile says."""
        round_step = moved >= 10 and math.isclose(math.log10(moved), round(math.log10(moved)), abs_tol=1e-3)
        agrees = math.isclose(moved, drawn, rel_tol=0.3) or (round_step and drawn > 0 and not self._in_step)
        stepped = stood_still and agrees
        self._step_wh = moved if stepped else 0.0
        self._refresh_seconds = min(1.2 * self._still_seconds, LONGEST_REFRESH_SECONDS) if stepped else 0.0

    def _counter_moved(self, in_step: bool) -> None:
        self._in_step = in_step
        self._still_seconds = self._drawn_wh = self._held_wh = self._overdue_wh = 0.0
