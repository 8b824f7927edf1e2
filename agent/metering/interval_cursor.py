"""Cutting a meter's running totals into quarter hours."""

from typing import Any, NamedTuple

from tariffs.model.intervals import Interval, Quality
from tariffs.model.time_units import QUARTER_HOUR, quarter_start

Totals = tuple[float, float, float]
"""Import, export and reactive energy so far."""

# An interval with more than this share of untimed energy is not a measurement.
UNTIMED_SHARE = 0.02
# So that a clock which leaps a century cannot fill the memory and the ledger.
LONGEST_SPREAD = 400 * 86400


class IntervalCursor(NamedTuple):
    """How far a meter's energy has been placed in time, and the interval that is open there."""

    time: float
    totals: Totals
    opening: Totals
    """The totals at the start of the open interval. Rounding these, not the differences, loses no Wh."""
    untimed_wh: float = 0.0
    estimated: bool = False

    @property
    def start(self) -> int:
        return quarter_start(self.time)

    def interval(self, reactive: bool) -> Interval:
        """The open interval so far."""
        totals, opening = self.totals, self.opening
        wh = round(totals[0]) - round(opening[0])
        untimed = min(wh, round(self.untimed_wh))
        doubtful = self.estimated or untimed > max(1, UNTIMED_SHARE * wh)
        return Interval(
            self.start,
            wh,
            round(totals[1]) - round(opening[1]),
            round(totals[2]) - round(opening[2]) if reactive else None,
            Quality.ESTIMATED if doubtful else Quality.MEASURED,
            untimed,
        )

    def without_varh(self, varh: float) -> "IntervalCursor":
        """Leave reactive energy out of every interval. It counts only as demand, so it needs a time."""
        (a, b, c), (d, e, f) = self.totals, self.opening
        return self._replace(totals=(a, b, c + varh), opening=(d, e, f + varh)) if varh > 0 else self

    def knee(
        self, time: float, totals: Totals, kw_before: float, kw_after: float
    ) -> tuple[float, Totals] | None:
        """When the load went from one power to the other, if one switch explains the energy to `time`."""
        seconds, wh = time - self.time, totals[0] - self.totals[0]
        if kw_before == kw_after or wh <= 0:
            return None
        before = (3.6 * wh - kw_after * seconds) / (kw_before - kw_after)
        if not 0 < before < seconds:
            return None
        share = kw_before * before / (3.6 * wh)
        (a0, b0, c0), (_, b1, c1) = self.totals, totals
        return self.time + before, (
            a0 + wh * share,
            b0 + (b1 - b0) * before / seconds,
            c0 + (c1 - c0) * share,
        )

    def advance(
        self, time: float, totals: Totals, untimed_wh: float, gap: bool, reactive: bool
    ) -> tuple["IntervalCursor", list[Interval]]:
        """Spread the energy up to `totals` evenly up to `time`; returns the intervals that this closes.

        A gap inside one interval leaves it exact. Only a boundary in a gap makes an estimate.
        """
        if (start := quarter_start(time - LONGEST_SPREAD)) > self.time:
            later, closed = IntervalCursor(start, self.totals, self.totals).advance(
                time, totals, untimed_wh, gap, reactive
            )
            return later, [self._replace(estimated=True).interval(reactive), *closed]
        closed = []
        here, seconds = self, time - self.time
        (a0, b0, c0), (a1, b1, c1) = self.totals, totals
        while (boundary := here.start + QUARTER_HOUR) <= time:
            share = (boundary - self.time) / seconds
            a, b, c = a0 + (a1 - a0) * share, b0 + (b1 - b0) * share, c0 + (c1 - c0) * share
            untimed = here.untimed_wh + untimed_wh * (boundary - here.time) / seconds
            ending = IntervalCursor(here.time, (a, b, c), here.opening, untimed, here.estimated or gap)
            closed.append(ending.interval(reactive))
            here = IntervalCursor(boundary, (a, b, c), (a, b, c), 0.0, gap and boundary < time)
        if closed:
            untimed_wh *= (time - here.time) / seconds
        return IntervalCursor(
            time, totals, here.opening, here.untimed_wh + untimed_wh, here.estimated
        ), closed

    @classmethod
    def restored(cls, saved: list[Any]) -> "IntervalCursor":
        time, totals, opening, untimed_wh, estimated = saved
        return cls(time, tuple(totals), tuple(opening), untimed_wh, estimated)
