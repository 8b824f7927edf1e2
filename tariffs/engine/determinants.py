"""A cycle's billing determinants, accumulated from usage in any number of pieces.

Whole slices of the usage columns are summed at a time, and every sum is exact, so a year added at
once and a year added by the quarter hour give the same tally.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from decimal import Decimal
from itertools import compress
from math import hypot, isqrt
from operator import add, mul, sub
from typing import NamedTuple, Self, TypeVar

from tariffs.account.cycle_rates import CycleRates, ScheduleShare
from tariffs.account.rate_plan import RatePlan
from tariffs.model.field_types import ZERO
from tariffs.model.intervals import Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import HOUR, QUARTER_HOUR
from tariffs.model.tou_calendar import Timetable, TouPeriod
from tariffs.ratebook.rate_components import SUMMER_ON_PEAK

T = TypeVar("T")
Wh = int | Decimal
"""Whole, except where an event or a threshold divides an interval."""
_MICRO = Decimal("1e-6")
_ESTIMATED_ONLY = bytes(quality == Quality.ESTIMATED for quality in range(256))


class Peak(NamedTuple):
    """The energy of the earliest demand interval in which `size` was greatest."""

    size: float
    at: int
    wh: int
    varh: int


PeakKey = tuple[str, TouPeriod | None]
"""What is measured (kW, kVA, kvar, or "max" for kW with nothing excluded), in a band or at all hours."""


def _share(wh: Wh, seconds: int) -> Decimal:
    return (Decimal(wh) * seconds / QUARTER_HOUR).quantize(_MICRO)


def _piece(series: Sequence[Wh], start: int, end: int) -> Sequence[Wh]:
    """The quarter hours between two offsets in seconds, the end ones shared out by time."""
    if not (start % QUARTER_HOUR or end % QUARTER_HOUR):
        return series[start // QUARTER_HOUR : end // QUARTER_HOUR]
    (first, skipped), (last, into_last) = divmod(start, QUARTER_HOUR), divmod(end, QUARTER_HOUR)
    piece = list(series[first:last])
    if into_last:
        piece.append(_share(series[last], into_last))
    piece[0] -= _share(series[first], skipped)
    return piece


class Energy:
    """One part's energy, by band."""

    def __init__(self) -> None:
        self.wh: dict[TouPeriod, Wh] = {}
        self.export_wh: dict[TouPeriod, Wh] = {}
        self.netted_wh: dict[TouPeriod, Wh] = {}
        """Under hourly net billing, the imports that exports of the same hour cancel."""
        self.hourly_cost: dict[TouPeriod, Decimal] = {}
        """Wh times dollars per kWh."""
        self.unpriced_wh: dict[TouPeriod, Wh] = {}
        self.unpriced_hours: tuple[tuple[int, int], ...] = ()
        """Spans of hours that have energy and no price."""

    def copy(self) -> Self:
        twin = copy(self)
        twin.wh, twin.export_wh = self.wh.copy(), self.export_wh.copy()
        twin.netted_wh = self.netted_wh.copy()
        twin.hourly_cost, twin.unpriced_wh = self.hourly_cost.copy(), self.unpriced_wh.copy()
        return twin

    def add(
        self,
        part: ScheduleShare,
        start: int,
        series: Sequence[Wh],
        exports: Sequence[Wh] | None,
        market: Market,
    ) -> None:
        wh, hourly = self.wh, part.hourly
        runs = part.runs(start, start + len(series) * QUARTER_HOUR, market.events)
        if not (exports or hourly or market.events):  # Most of a year's time goes here, in whole quarters.
            begin = 0
            for _, last, band in runs:
                end = (last - start) // QUARTER_HOUR
                wh[band] = wh.get(band, 0) + sum(series[begin:end])
                begin = end
            return
        for first, last, band in runs:
            piece = _piece(series, first - start, last - start)
            wh[band] = wh.get(band, 0) + sum(piece)
            if exports:
                self.export_wh[band] = self.export_wh.get(band, 0) + sum(
                    _piece(exports, first - start, last - start)
                )
            if hourly and band in hourly:
                self._price_by_hour(band, first, piece, market.prices)

    def assume_price(self, price: Decimal) -> None:
        """Charge the energy of the hours that have no price."""
        for band, wh in self.unpriced_wh.items():
            self.hourly_cost[band] += wh * price
        self.unpriced_wh, self.unpriced_hours = {}, ()

    def _price_by_hour(
        self, band: TouPeriod, start: int, piece: Sequence[Wh], prices: dict[int, Decimal]
    ) -> None:
        quarters = [0] * (start % HOUR // QUARTER_HOUR) + [*piece, 0, 0, 0]
        halves = list(map(add, quarters[::2], quarters[1::2]))
        by_hour = list(map(add, halves[::2], halves[1::2]))
        start -= start % HOUR
        hours = list(compress(range(start, start + len(by_hour) * HOUR, HOUR), by_hour))
        used = list(filter(None, by_hour))
        try:
            cost = sum(map(mul, map(prices.__getitem__, hours), used), ZERO)
        except KeyError:
            cost, spans = ZERO, list(self.unpriced_hours)
            for hour, wh in zip(hours, used, strict=True):
                if hour in prices:
                    cost += prices[hour] * wh
                else:
                    self.unpriced_wh[band] = self.unpriced_wh.get(band, 0) + wh
                    spans.append((spans.pop()[0] if spans and spans[-1][1] >= hour else hour, hour + HOUR))
            self.unpriced_hours = tuple(spans)
        self.hourly_cost[band] = self.hourly_cost.get(band, ZERO) + cost


class Determinants:
    def __init__(self, plan: RatePlan, rules: CycleRates) -> None:
        self.plan, self.rules = plan, rules
        self.quarters = 0
        """How many have data."""
        self.wh = self.export_wh = self.estimated_wh = 0
        self.reactive = False
        self.energy = [Energy() for _ in rules.parts]
        self.peaks: dict[PeakKey, Peak] = {}
        self.summer_quarters = self.summer_on_peak_wh = 0
        self._window = (0, 0, 0)
        """The start, Wh and varh so far of a demand interval that is longer than a quarter hour."""
        self._hour = (0, 0, 0)
        """The number, Wh and exported Wh so far of the hour that is being netted."""
        self._seasons: Timetable[TouPeriod] | None = None
        if plan.step_calendar is rules.main.schedule.calendar:
            self._seasons = rules.main.timetable
        elif plan.step_calendar:
            self._seasons = plan.step_calendar.timetable(rules.cycle.start, rules.cycle.end, rules.zone)

    def copy(self) -> Self:
        twin = copy(self)
        twin.energy, twin.peaks = [energy.copy() for energy in self.energy], self.peaks.copy()
        return twin

    @property
    def missing_quarters(self) -> int:
        cycle = self.rules.cycle
        return (cycle.end - cycle.start) // QUARTER_HOUR - self.quarters

    def scale_energy(self, wh: int) -> None:
        """Make the cycle's energy come to `wh`, with each band keeping its share."""
        factor, self.wh = Decimal(wh) / self.wh, wh
        for energy in self.energy:
            energy.wh = {band: value * factor for band, value in energy.wh.items()}
            energy.hourly_cost = {band: cost * factor for band, cost in energy.hourly_cost.items()}

    def add(self, usage: Usage, first: int, last: int, market: Market) -> None:
        """Add the quarter hours at those positions of `usage`, which lie in this cycle."""
        start, wh, quality = (
            usage.start + first * QUARTER_HOUR,
            usage.wh[first:last],
            usage.quality[first:last],
        )
        self.quarters += len(quality) - quality.count(Quality.MISSING)
        if Quality.ESTIMATED in quality:
            self.estimated_wh += sum(compress(wh, quality.translate(_ESTIMATED_ONLY)))
        exports = usage.export_wh[first:last] if usage.export_wh else None
        self.export_wh += sum(exports or ())
        self._add_energy(start, wh, exports, quality, market)
        self.wh = round(sum([sum(energy.wh.values()) for energy in self.energy]))
        if self._seasons:
            self._add_summer(self._seasons, start, wh, quality)

        timed = wh
        if usage.untimed_wh:
            timed = [value - usage.untimed_wh.get(place, 0) for place, value in enumerate(wh, first)]
        self.reactive |= usage.varh is not None
        self._add_demand(start, timed, usage.varh[first:last] if usage.varh else None, market)

    def _add_energy(
        self, start: int, wh: list[int], exports: list[int] | None, quality: bytearray, market: Market
    ) -> None:
        rules = self.rules
        standard: Sequence[Wh] = wh
        if rules.extra:
            capped: list[Wh] = []
            for kw, first, last in _slices(rules.thresholds, start, len(wh)):
                exact = kw * 250
                limit = exact if exact % 1 else int(exact)
                if rules.credit_below_threshold:
                    capped += [limit] * (last - first)
                else:
                    capped += [used if used < limit else limit for used in wh[first:last]]
            gaps = rules.credit_below_threshold and 0 in quality
            standard = list(map(mul, capped, map(bool, quality))) if gaps else capped
            self.energy[1].add(rules.extra, start, list(map(sub, wh, standard)), None, market)
        self.energy[0].add(rules.main, start, standard, exports if rules.main.rates.export else None, market)
        if rules.main.rates.export == "hourly-net-billing":
            self._net_by_hour(start, wh, exports or [0] * len(wh), market)

    def _net_by_hour(self, start: int, wh: list[int], exports: list[int], market: Market) -> None:
        cancelled, (hour, used, exported) = [], self._hour
        first = (start - self.rules.cycle.start) // QUARTER_HOUR
        for quarter, (more_used, more_exported) in enumerate(zip(wh, exports, strict=True), first):
            if quarter // 4 != hour:
                hour, used, exported = quarter // 4, 0, 0
            before, used, exported = min(used, exported), used + more_used, exported + more_exported
            cancelled.append(min(used, exported) - before)
        self._hour, netted = (hour, used, exported), self.energy[0].netted_wh
        for begin, end, band in self.rules.main.runs(start, start + len(wh) * QUARTER_HOUR, market.events):
            netted[band] = netted.get(band, 0) + sum(_piece(cancelled, begin - start, end - start))

    def is_summer_on_peak(self, at: int) -> bool:
        return self._seasons is not None and self._seasons.at(at) == SUMMER_ON_PEAK

    def _add_summer(
        self, seasons: Timetable[TouPeriod], start: int, wh: list[int], quality: bytearray
    ) -> None:
        for band, first, last in _slices(seasons, start, len(wh)):
            if band.season == SUMMER_ON_PEAK.season:
                self.summer_quarters += last - first - quality.count(0, first, last)
                if band == SUMMER_ON_PEAK:
                    self.summer_on_peak_wh += sum(wh[first:last])

    def _add_demand(self, start: int, wh: list[int], varh: list[int] | None, market: Market) -> None:
        rules = self.rules
        if rules.demand_seconds > QUARTER_HOUR:
            wh, varh = self._window_sums(start, wh, varh)
        highest = self._find(wh, start, wh, varh, 0)
        self._keep(("max", None), highest)
        if excluded := self.excluded_from_demand(start, len(wh), market):
            wh = [0 if place in excluded else value for place, value in enumerate(wh)]
            varh = varh and [0 if place in excluded else value for place, value in enumerate(varh)]
            highest = self._find(wh, start, wh, varh, 0)
        self._keep(("kW", None), highest)

        if self.plan.uses_kva:
            self._keep(("kVA", None), self._find_kva(start, wh, varh, highest) if varh else highest)
        if varh and rules.terms.parallel_generation:
            self._keep(("kvar", None), self._find(varh, start, wh, varh, 0))
        for part in rules.parts:
            if part.demand_bands:
                unit = "kW" if rules.extra else part.rates.demand_unit
                for band, first, last in _slices(part.demand_timetable, start, len(wh)):
                    if band in part.demand_bands:
                        sizes: Sequence[float] = wh[first:last]
                        if varh and unit == "kVA":
                            sizes = list(map(hypot, sizes, varh[first:last]))
                        self._keep((unit, band), self._find(sizes, start, wh, varh, first))

    def _find(
        self, sizes: Sequence[float], start: int, wh: list[int], varh: list[int] | None, offset: int
    ) -> Peak:
        size = max(sizes)
        place = offset + sizes.index(size)
        at = self._window_start(start + place * QUARTER_HOUR)
        return Peak(size, at, wh[place], varh[place] if varh else 0)

    def _find_kva(self, start: int, wh: list[int], varh: list[int], highest: Peak) -> Peak:
        """Few intervals have the kW to match the kVA of the `highest` kW, even with the most kvar."""
        least = isqrt(max(0, highest.wh**2 + highest.varh**2 - max(varh) ** 2))
        near = [place for place, used in enumerate(wh) if used >= least]
        place = max(near, key=lambda place: wh[place] ** 2 + varh[place] ** 2)
        return self._find([hypot(wh[place], varh[place])], start, wh, varh, place)

    def _keep(self, key: PeakKey, peak: Peak) -> None:
        if key not in self.peaks or peak.size > self.peaks[key].size:
            self.peaks[key] = peak

    def _window_start(self, at: int) -> int:
        return at - (at - self.rules.cycle.start) % self.rules.demand_seconds

    def _window_sums(self, start: int, wh: list[int], varh: list[int] | None) -> tuple[list[int], list[int]]:
        """For each quarter hour, the energy of its demand interval so far."""
        sums: list[tuple[int, int, int]] = []
        for place, used in enumerate(wh):
            window = self._window_start(start + place * QUARTER_HOUR)
            _, wh_so_far, varh_so_far = self._window if self._window[0] == window else (0, 0, 0)
            self._window = window, wh_so_far + used, varh_so_far + (varh[place] if varh else 0)
            sums.append(self._window)
        return [row[1] for row in sums], [row[2] for row in sums]

    def excluded_from_demand(self, start: int, count: int, market: Market) -> set[int]:
        """The positions of the quarter hours that an emergency touches."""
        kinds = [kind for kind, rule in self.rules.main.events.items() if rule.excludes_demand]
        return {
            place
            for event in (market.events if kinds else ())
            if event.kind in kinds
            for place in range(
                max(0, (event.start - start) // QUARTER_HOUR),
                min(count, -((start - event.end) // QUARTER_HOUR)),
            )
        }

    def kilo(self, wh: float) -> Decimal:
        """The kW of a demand interval's Wh, or likewise kVA or kvar."""
        return Decimal(wh) * HOUR / (self.rules.demand_seconds * 1000)

    def demand(self, measure: str, band: TouPeriod | None = None) -> Decimal:
        peak = self.peaks.get((measure, band))
        return self.kilo(peak.size) if peak else ZERO


def _slices(table: Timetable[T], start: int, count: int) -> Iterator[tuple[T, int, int]]:
    """Each value in `count` quarter hours from `start`, with the positions at which it begins and ends."""
    for first, last, band in table.runs(start, start + count * QUARTER_HOUR):
        yield band, (first - start) // QUARTER_HOUR, (last - start) // QUARTER_HOUR
