"""A cycle's billing determinants are the quantities that its bill prices: energy by period, and peaks.

Whole slices of the usage columns are summed at a time, and every sum is exact, so a year added at
once and a year added by the quarter hour give the same determinants.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from decimal import Decimal
from itertools import compress
from math import hypot, isqrt
from operator import mul, sub
from typing import NamedTuple, Self, TypeVar

from tariffs.account.cycle_rates import CycleRates, ScheduleShare
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.energy_sums import Energy, Wh, between
from tariffs.model.field_types import ZERO
from tariffs.model.intervals import WH_PER_KW_QUARTER, WH_PER_KWH, Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import HOUR, QUARTER_HOUR, QUARTERS_AN_HOUR
from tariffs.model.tou_calendar import Timetable, TouPeriod
from tariffs.ratebook.rate_components import SUMMER_ON_PEAK

T = TypeVar("T")
_ESTIMATED_ONLY = bytes(quality == Quality.ESTIMATED for quality in range(256))
"""With `translate`, this turns a column of qualities into 1 where estimated and 0 elsewhere."""


class Peak(NamedTuple):
    """A peak is the earliest demand interval in which `size`, its Wh, VAh or varh, was greatest."""

    size: float
    at: int
    wh: int
    varh: int


class UntimedSpan(NamedTuple):
    """Each quarter hour from `start` to `end` holds untimed energy, which comes to `wh`."""

    start: int
    end: int
    wh: int


PeakKey = tuple[str, TouPeriod | None]
"""A peak is filed under its measure and its period, where None stands for all hours.

The measures are "kW", "kVA", "kvar" and "max", which is kW with no event's hours excluded.
"""


class Determinants:
    """The determinants of one cycle grow as usage is added, in any number of pieces."""

    def __init__(self, plan: RatePlan, rules: CycleRates) -> None:
        self.plan = plan
        self.rules = rules
        self.quarters = 0
        """This many quarter hours have data."""
        self.wh = 0
        self.export_wh = 0
        self.varh = 0
        """This is summed only where a charge goes by the average power factor."""
        self.estimated_wh = 0
        self.untimed_wh = 0
        """This much of `wh` is left out of demand."""
        self.untimed_spans: tuple[UntimedSpan, ...] = ()
        self._estimated = b""
        """This has a 1 for each estimated quarter hour since `rules.midnight`, as far as there are any."""
        self.reactive = False
        """This is true once any of the usage has had reactive energy."""
        self.energy = [Energy() for _ in rules.parts]
        self.peaks: dict[PeakKey, Peak] = {}
        self.summer_quarters = 0
        self.summer_on_peak_wh = 0
        self._window = (0, 0, 0)
        """A demand interval longer than a quarter hour has this start, and these Wh and varh so far."""
        self._hour = (0, 0, 0)
        """The hour that is being netted has this number, and these imported and exported Wh so far."""
        self._seasons: Timetable[TouPeriod] | None = None
        """This tells the summer's on-peak hours, where their kWh size a winter block."""
        if plan.step_calendar is rules.main.schedule.calendar:
            self._seasons = rules.main.timetable
        elif plan.step_calendar:
            self._seasons = plan.step_calendar.timetable(rules.midnight, rules.cycle.end, rules.zone)

    def copy(self) -> Self:
        twin = copy(self)
        twin.energy = [energy.copy() for energy in self.energy]
        twin.peaks = self.peaks.copy()
        return twin

    @property
    def missing_quarters(self) -> int:
        cycle = self.rules.cycle
        return (cycle.end - cycle.start) // QUARTER_HOUR - self.quarters

    def scale_energy(self, wh: int) -> None:
        """Make the cycle's energy come to `wh`, with each period keeping its share."""
        factor = Decimal(wh) / self.wh
        self.wh = wh
        self.varh = round(self.varh * factor)
        for energy in self.energy:
            energy.wh = {tou_period: value * factor for tou_period, value in energy.wh.items()}
            energy.within_hours_wh = {key: value * factor for key, value in energy.within_hours_wh.items()}
            energy.hourly_cost = {
                tou_period: cost * factor for tou_period, cost in energy.hourly_cost.items()
            }

    def add(self, usage: Usage, first: int, last: int, market: Market) -> None:
        """Add the quarter hours at those positions of `usage`, which lie in this cycle."""
        start = usage.start + first * QUARTER_HOUR
        wh = usage.wh[first:last]
        quality = usage.quality[first:last]
        self.quarters += len(quality) - quality.count(Quality.MISSING)
        if Quality.ESTIMATED in quality:
            estimated = quality.translate(_ESTIMATED_ONLY)
            self.estimated_wh += sum(compress(wh, estimated))
            self._estimated = self._estimated.ljust(self._place(start), b"\0") + estimated
        exports = usage.export_wh[first:last] if usage.export_wh else None
        self.export_wh += sum(exports or ())
        self._add_energy(start, wh, exports, quality, market)
        self.wh = round(sum([sum(energy.wh.values()) for energy in self.energy]))
        if self._seasons:
            self._add_summer(self._seasons, start, wh, quality)

        timed = self._take_out_untimed(usage, first, last) if usage.untimed_wh else wh
        self.reactive |= usage.varh is not None
        varh = usage.varh[first:last] if usage.varh else None
        if varh and self.plan.uses_kvarh:
            self.varh += sum(varh)
        self._add_demand(start, timed, varh, market)

    def _take_out_untimed(self, usage: Usage, first: int, last: int) -> list[int]:
        """Return the energy that is evidence of demand, and keep count of the rest."""
        timed = usage.wh[first:last]
        spans = list(self.untimed_spans)
        for place, wh in sorted(usage.untimed_wh.items()):
            if not (first <= place < last and wh):
                continue
            timed[place - first] -= wh
            self.untimed_wh += wh
            start = usage.start + place * QUARTER_HOUR
            span = spans.pop() if spans and spans[-1].end == start else UntimedSpan(start, start, 0)
            spans.append(UntimedSpan(span.start, start + QUARTER_HOUR, span.wh + wh))
        self.untimed_spans = tuple(spans)
        return timed

    def _place(self, at: int) -> int:
        """Count the quarter hours from the cycle's first midnight to `at`."""
        return (at - self.rules.midnight) // QUARTER_HOUR

    def _add_energy(
        self, start: int, wh: list[int], exports: list[int] | None, quality: bytearray, market: Market
    ) -> None:
        rules = self.rules
        standard: Sequence[Wh] = wh
        if rules.extra:
            standard, incremental = self._split_at_threshold(start, wh, quality)
            self.energy[1].add(rules.extra, start, incremental, None, market)
        self.energy[0].add(rules.main, start, standard, exports if rules.main.rates.export else None, market)
        if rules.main.rates.export == "hourly-net-billing":
            self._net_by_hour(start, wh, exports or [0] * len(wh), market)

    def _split_at_threshold(self, start: int, wh: list[int], quality: bytearray) -> tuple[list[Wh], list[Wh]]:
        """Divide each quarter hour's energy between the standard schedule and the incremental one."""
        rules = self.rules
        standard: list[Wh] = []
        limits = {kw: _quarter_wh(kw) for kw in set(rules.thresholds.values)}
        slices = _slices(rules.thresholds, start, len(wh))
        if rules.credit_below_threshold:
            for kw, first, last in slices:
                standard += [limits[kw]] * (last - first)
            if Quality.MISSING in quality:
                has_data = map(bool, quality)
                standard = list(map(mul, standard, has_data))
            return standard, list(map(sub, wh, standard))
        incremental: list[Wh] = []
        for kw, first, last in slices:
            limit = limits[kw]
            for used in wh[first:last]:
                if used > limit:
                    standard.append(limit)
                    incremental.append(used - limit)
                else:
                    standard.append(used)
                    incremental.append(0)
        return standard, incremental

    def _net_by_hour(self, start: int, wh: list[int], exports: list[int], market: Market) -> None:
        """Count the imports that exports of the same hour cancel."""
        cancelled = []
        hour, used, exported = self._hour
        first = self._place(start)
        for quarter, (more_used, more_exported) in enumerate(zip(wh, exports, strict=True), first):
            if quarter // QUARTERS_AN_HOUR != hour:
                hour = quarter // QUARTERS_AN_HOUR
                used = 0
                exported = 0
            already_cancelled = min(used, exported)
            used += more_used
            exported += more_exported
            cancelled.append(min(used, exported) - already_cancelled)
        self._hour = (hour, used, exported)
        netted = self.energy[0].netted_wh
        runs = self.rules.main.runs(start, start + len(wh) * QUARTER_HOUR, market.events)
        for begin, end, tou_period in runs:
            piece = between(cancelled, begin - start, end - start)
            netted[tou_period] = netted.get(tou_period, 0) + sum(piece)

    def is_summer_on_peak(self, at: int) -> bool:
        return self._seasons is not None and self._seasons.at(at) == SUMMER_ON_PEAK

    def _add_summer(
        self, seasons: Timetable[TouPeriod], start: int, wh: list[int], quality: bytearray
    ) -> None:
        for tou_period, first, last in _slices(seasons, start, len(wh)):
            if tou_period.season == SUMMER_ON_PEAK.season:
                self.summer_quarters += last - first - quality.count(Quality.MISSING, first, last)
                if tou_period == SUMMER_ON_PEAK:
                    self.summer_on_peak_wh += sum(wh[first:last])

    def _add_demand(self, start: int, wh: list[int], varh: list[int] | None, market: Market) -> None:
        rules = self.rules
        if rules.demand_seconds > QUARTER_HOUR:
            wh, varh = self._window_sums(start, wh, varh)
        highest = self._find_peak(wh, start, wh, varh, 0)
        self._keep_if_higher(("max", None), highest)
        excluded = self.excluded_from_demand(start, len(wh), market)
        if excluded:
            wh = [0 if place in excluded else value for place, value in enumerate(wh)]
            varh = varh and [0 if place in excluded else value for place, value in enumerate(varh)]
            highest = self._find_peak(wh, start, wh, varh, 0)
        self._keep_if_higher(("kW", None), highest)

        if self.plan.uses_kva:
            highest_kva = self._find_kva_peak(start, wh, varh, highest) if varh else highest
            self._keep_if_higher(("kVA", None), highest_kva)
        if varh and self.plan.uses_highest_kvar:
            self._keep_if_higher(("kvar", None), self._find_peak(varh, start, wh, varh, 0))
        for part in rules.parts:
            if part.demand_bands:
                self._add_demand_by_period(part, start, wh, varh)

    def _add_demand_by_period(
        self, share: ScheduleShare, start: int, wh: list[int], varh: list[int] | None
    ) -> None:
        unit = "kW" if self.rules.extra else share.rates.demand_unit
        for tou_period, first, last in _slices(share.demand_timetable, start, len(wh)):
            if tou_period in share.demand_bands:
                sizes: Sequence[float] = wh[first:last]
                if varh and unit == "kVA":
                    sizes = list(map(hypot, sizes, varh[first:last]))
                self._keep_if_higher((unit, tou_period), self._find_peak(sizes, start, wh, varh, first))

    def _find_peak(
        self, sizes: Sequence[float], start: int, wh: list[int], varh: list[int] | None, offset: int
    ) -> Peak:
        """Return the peak among `sizes`, which begin at position `offset` of `wh`."""
        size = max(sizes)
        place = offset + sizes.index(size)
        at = self._window_start(start + place * QUARTER_HOUR)
        return Peak(size, at, wh[place], varh[place] if varh else 0)

    def _find_kva_peak(self, start: int, wh: list[int], varh: list[int], highest: Peak) -> Peak:
        """Return the kVA peak.

        Few intervals have the kW to match the kVA of the `highest` kW, even with the most kvar, so only
        those are tried.
        """
        least = isqrt(max(0, highest.wh**2 + highest.varh**2 - max(varh) ** 2))
        near = [place for place, used in enumerate(wh) if used >= least]
        place = max(near, key=lambda place: wh[place] ** 2 + varh[place] ** 2)
        return self._find_peak([hypot(wh[place], varh[place])], start, wh, varh, place)

    def _keep_if_higher(self, key: PeakKey, peak: Peak) -> None:
        if key not in self.peaks or peak.size > self.peaks[key].size:
            self.peaks[key] = peak

    def _window_start(self, at: int) -> int:
        return at - (at - self.rules.midnight) % self.rules.demand_seconds

    def _window_sums(self, start: int, wh: list[int], varh: list[int] | None) -> tuple[list[int], list[int]]:
        """Return, for each quarter hour, the Wh and varh of its demand interval so far."""
        sums: list[tuple[int, int, int]] = []
        for place, used in enumerate(wh):
            window = self._window_start(start + place * QUARTER_HOUR)
            _, wh_so_far, varh_so_far = self._window if self._window[0] == window else (0, 0, 0)
            self._window = window, wh_so_far + used, varh_so_far + (varh[place] if varh else 0)
            sums.append(self._window)
        return [row[1] for row in sums], [row[2] for row in sums]

    def excluded_from_demand(self, start: int, count: int, market: Market) -> set[int]:
        """Return the positions of the quarter hours in each demand interval that an emergency touches."""
        kinds = [kind for kind, rule in self.rules.main.events.items() if rule.excludes_demand]
        excluded: set[int] = set()
        if not kinds:
            return excluded
        for event in market.events:
            if event.kind in kinds:
                first = (self._window_start(event.start) - start) // QUARTER_HOUR
                last = (self._window_start(event.end - 1) + self.rules.demand_seconds - start) // QUARTER_HOUR
                excluded.update(range(max(0, first), min(count, last)))
        return excluded

    def estimated_peaks(self) -> Iterator[tuple[str, Peak]]:
        """Yield the unit and the peak wherever a kW or kVA peak rests on an estimated quarter hour."""
        if not self._estimated:
            return
        for (measure, _), peak in self.peaks.items():
            quarters = slice(self._place(peak.at), self._place(peak.at + self.rules.demand_seconds))
            if measure != "kvar" and peak.size and any(self._estimated[quarters]):
                yield "kVA" if measure == "kVA" else "kW", peak

    def kilo(self, wh: float) -> Decimal:
        """Turn a demand interval's Wh into kW, or likewise into kVA or kvar."""
        return Decimal(wh) * HOUR / (self.rules.demand_seconds * WH_PER_KWH)

    def demand(self, measure: str, band: TouPeriod | None = None) -> Decimal:
        """Return the peak of that measure in the period `band`, or at all hours if it is None."""
        peak = self.peaks.get((measure, band))
        return self.kilo(peak.size) if peak else ZERO


def _quarter_wh(kw: Decimal) -> Wh:
    exact = kw * WH_PER_KW_QUARTER
    return exact if exact % 1 else int(exact)  # Integers add up faster.


def _slices(table: Timetable[T], start: int, count: int) -> Iterator[tuple[T, int, int]]:
    """Yield each value in `count` quarter hours from `start`, with the positions where it begins and ends."""
    for first, last, value in table.runs(start, start + count * QUARTER_HOUR):
        yield value, (first - start) // QUARTER_HOUR, (last - start) // QUARTER_HOUR
