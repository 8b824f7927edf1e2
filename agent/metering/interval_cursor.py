"""Cutting a meter's running totals into quarter hours."""

from typing import Any, NamedTuple

from agent.metering.units import KW_SECONDS_PER_WH
from tariffs.model.intervals import Interval, Quality
from tariffs.model.time_units import DAY, QUARTER_HOUR, quarter_start

# An interval with more than this share of untimed energy is not a measurement.
UNTIMED_SHARE = 0.02
# Energy is spread no further back, so that a clock a century ahead cannot fill the memory and the ledger.
LONGEST_SPREAD = 400 * DAY


class Totals(NamedTuple):
    """Import, export and reactive energy so far. It is saved by field order."""

    wh: float
    export_wh: float
    varh: float


class LoadSwitch(NamedTuple):
    """The moment between two polls at which the load changed, and the totals at that moment."""

    time: float
    totals: Totals


class IntervalCursor(NamedTuple):
    """How far a meter's energy has been placed in time, and the interval that is open there.

    It is saved by field order. Callers may give it plain tuples of three in place of `Totals`.
    """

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
        """Return the open interval so far, with its varh if the meter gives `reactive` energy."""
        totals = Totals(*self.totals)
        opening = Totals(*self.opening)
        wh = round(totals.wh) - round(opening.wh)
        untimed_wh = min(wh, round(self.untimed_wh))
        estimated = self.estimated or untimed_wh > max(1, UNTIMED_SHARE * wh)
        return Interval(
            start=self.start,
            wh=wh,
            export_wh=round(totals.export_wh) - round(opening.export_wh),
            varh=round(totals.varh) - round(opening.varh) if reactive else None,
            quality=Quality.ESTIMATED if estimated else Quality.MEASURED,
            untimed_wh=untimed_wh,
        )

    def without_varh(self, varh: float) -> "IntervalCursor":
        """Leave reactive energy out of every interval. It counts only as demand, so it needs a time."""
        if varh <= 0:
            return self
        return self._replace(totals=_plus_varh(self.totals, varh), opening=_plus_varh(self.opening, varh))

    def with_cleared(self, wh: float, varh: float) -> "IntervalCursor":
        """Count energy of the open interval as demand after all, which had been contradicted."""
        return self._replace(
            opening=_plus_varh(self.opening, -varh), untimed_wh=max(0.0, self.untimed_wh - wh)
        )

    def with_caught_up(self, wh: float, varh: float) -> "IntervalCursor":
        """Add energy that was used in the open interval, before the cursor's time."""
        total_wh, export_wh, total_varh = self.totals
        return self._replace(totals=Totals(total_wh + wh, export_wh, total_varh + varh))

    def with_untimed(self, totals: Totals) -> "IntervalCursor":
        """Put the energy up to `totals` into the open interval as untimed, without moving on in time."""
        start = Totals(*self.totals)
        end = Totals(*totals)
        cursor = self.without_varh(end.varh - start.varh)
        return cursor._replace(totals=end, untimed_wh=self.untimed_wh + end.wh - start.wh)

    def knee(self, time: float, totals: Totals, kw_before: float, kw_after: float) -> LoadSwitch | None:
        """Find when the load went from one power to the other, if one switch explains the energy used.

        If 36 kW became 360 kW and 10 s used 640 Wh, the switch came after 4 s: 40 Wh and then 600 Wh.
        """
        start = Totals(*self.totals)
        end = Totals(*totals)
        seconds = time - self.time
        wh = end.wh - start.wh
        if kw_before == kw_after or wh <= 0:
            return None
        kw_seconds = KW_SECONDS_PER_WH * wh
        seconds_before = (kw_seconds - kw_after * seconds) / (kw_before - kw_after)
        if not 0 < seconds_before < seconds:
            return None
        share_before = kw_before * seconds_before / kw_seconds
        at_switch = Totals(
            wh=start.wh + wh * share_before,
            export_wh=start.export_wh + (end.export_wh - start.export_wh) * seconds_before / seconds,
            varh=start.varh + (end.varh - start.varh) * share_before,
        )
        return LoadSwitch(self.time + seconds_before, at_switch)

    def advance(
        self, time: float, totals: Totals, untimed_wh: float, gap: bool, reactive: bool
    ) -> tuple["IntervalCursor", list[Interval]]:
        """Spread the energy up to `totals` evenly up to `time`. Return the new cursor and what it closed.

        A gap inside one interval leaves it exact. Only a boundary in a gap makes an estimate.
        """
        earliest_start = quarter_start(time - LONGEST_SPREAD)
        if earliest_start > self.time:
            abandoned = self._replace(estimated=True).interval(reactive)
            skipped_to = IntervalCursor(earliest_start, self.totals, self.totals)
            cursor, closed = skipped_to.advance(time, totals, untimed_wh, gap, reactive)
            return cursor, [abandoned, *closed]

        closed = []
        cursor = self
        seconds = time - self.time
        for boundary in range(self.start + QUARTER_HOUR, quarter_start(time) + 1, QUARTER_HOUR):
            at_boundary = _interpolate(self.totals, totals, (boundary - self.time) / seconds)
            untimed_part = untimed_wh * (boundary - cursor.time) / seconds
            estimated = cursor.estimated or gap
            ending = IntervalCursor(
                cursor.time, at_boundary, cursor.opening, cursor.untimed_wh + untimed_part, estimated
            )
            closed.append(ending.interval(reactive))
            cursor = IntervalCursor(boundary, at_boundary, at_boundary, estimated=gap and boundary < time)
        if closed:  # Only the share since the last boundary is left for the open interval.
            untimed_wh *= (time - cursor.time) / seconds
        cursor = IntervalCursor(
            time, totals, cursor.opening, cursor.untimed_wh + untimed_wh, cursor.estimated
        )
        return cursor, closed

    @classmethod
    def restored(cls, saved: list[Any]) -> "IntervalCursor":
        time, totals, opening, untimed_wh, estimated = saved
        return cls(time, Totals(*totals), Totals(*opening), untimed_wh, estimated)


def _plus_varh(totals: Totals, extra_varh: float) -> Totals:
    wh, export_wh, varh = totals
    return Totals(wh, export_wh, varh + extra_varh)


def _interpolate(start: Totals, end: Totals, share: float) -> Totals:
    return Totals(*(first + (last - first) * share for first, last in zip(start, end, strict=True)))
