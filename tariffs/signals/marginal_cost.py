"""What the bill will come to, and what one more kWh or kW really costs.

Nothing here knows a schedule. The cycle is completed from the site's load profile, and it and the
later cycles that look back on it are billed, unrounded, with and without the extra kWh or kW.
"""

from collections.abc import Iterable
from decimal import Decimal
from itertools import count, takewhile
from math import ceil
from typing import NamedTuple

from tariffs.engine.biller import Biller
from tariffs.engine.billing_demand import Demand, billing_demand, counts, standard_share
from tariffs.engine.determinants import Determinants, Peak
from tariffs.engine.line_items import Charges
from tariffs.engine.power_factor import demand_multiplier
from tariffs.model.field_types import MONTHS_A_YEAR, ONE, ZERO, month_name
from tariffs.model.intervals import WH_PER_KW_QUARTER, WH_PER_KWH, Interval
from tariffs.model.time_units import DAY, HOUR, quarter_start
from tariffs.model.tou_calendar import TouPeriod
from tariffs.signals.load_profile import LoadProfile
from tariffs.signals.ratchet_cost import known_peaks, later_bills

_SURE_TIMES = 3
"""A peak counts as coming anyway if the rest of the cycle should see it this often."""
_KNOWN_DAYS = 7
"""With fewer days than this in the load profile, an earlier month's peak is some guide."""
_EARLIER_PEAK_SHARE = Decimal("0.8")
_SHED_SHARE = Decimal("0.75")
"""Shedding is counted on for this share of the loads' ratings, as they seldom all run flat out."""
_LEAST_SHARE = Decimal("0.5")
"""Shed energy is made up later, so no peak is expected to come down below this share of itself."""
_GIVE_WAY_SECONDS = 4 * HOUR
"""For this long after a new peak, the target allows for the rest of the day being heavy too."""
_MIN_FIRST_TARGET_KW = Decimal(5)
_PLACES = 8
_PRICE_DAYS = 7
"""An hour with no price is taken to cost the average of this many days, which end a day from now."""


class CostProjection(NamedTuple):
    """A projection says what the bill will come to, and what one more kWh or kW would add to it."""

    projected_total: Decimal | None
    """This is None until there is usage to go by."""
    marginal_price: Decimal | None
    """This is None in an hour with no price."""
    next_kw_this_bill: Decimal
    next_kw_later_bills: Decimal
    target_kw: float | None
    """This is in the schedule's unit of demand. It is None while demand is free or the load is unknown."""
    ratchet: list[tuple[str, float]]
    earns_credit: bool = False
    """Whether the rest of the cycle is expected to lower the bill, as exports or negative prices can."""

    def heading_for(self, so_far: Decimal) -> Decimal | None:
        """Return the projected total, which only an expected credit takes below the bill `so_far`.

        A running bill can hold energy that the projection has not seen, such as part of a quarter hour.
        """
        if self.projected_total is None or self.earns_credit:
            return self.projected_total
        return max(self.projected_total, so_far)


def project_costs(
    biller: Biller,
    pattern: LoadProfile,
    at: float,
    target_kw: float | None = None,
    sheddable_kw: float = 0,
    load: Interval | None = None,
) -> CostProjection:
    """Project the cycle that holds `at`, with `pattern`, the site's load profile, for the days to come.

    `target_kw` is the user's own, and `sheddable_kw` how far a controller can bring a peak down.
    `load` is what the site is taken to draw at `at`, where its latest quarter hour is no guide.
    Today's use is then no guide to the target either.
    """
    if not biller.plan.metered:
        return CostProjection(biller.bill(at).total, None, ZERO, ZERO, None, [])
    future = _Future(biller, pattern, at)
    with_kwh = future.with_one_more_kwh(load or pattern.latest)
    this_bill, later = future.cost_of(future.with_one_more_kw(future.projected, future.windows))
    known = pattern.latest or future.so_far.quarters
    projection = CostProjection(
        projected_total=Charges(future.projected, future.lookback).total if known else None,
        marginal_price=sum(future.cost_of(with_kwh), ZERO) if with_kwh else None,
        next_kw_this_bill=this_bill,
        next_kw_later_bills=later,
        target_kw=future.target(target_kw, Decimal(sheddable_kw), by_today=load is None),
        ratchet=future.later.floors(future.so_far),
        earns_credit=future.earns_credit(),
    )
    so_far = Charges(future.so_far, future.lookback).total
    return projection._replace(projected_total=projection.heading_for(so_far))


def cost_of_peak(biller: Biller, pattern: LoadProfile, at: float, demand: float) -> tuple[Decimal, Decimal]:
    """Return what `demand` in the present interval would add to this bill, and to later ones.

    Only what it has over the peak that the cycle is expected to bring anyway costs anything.
    """
    future = _Future(biller, pattern, at)
    raised = future.projected
    for window in future.windows:
        rise = Decimal(demand) - raised.demand(future.unit, window)
        raised = future.with_one_more_kw(raised, [window], max(rise, ZERO))
    return future.cost_of(raised)


def _held_to(peak: Decimal, sheddable: Decimal) -> Decimal:
    """Return what shedding could bring a peak down to."""
    return max(peak - _SHED_SHARE * sheddable, _LEAST_SHARE * peak)


class _Future:
    """This is the present cycle as it is expected to end, against which changes are weighed."""

    def __init__(self, biller: Biller, load_profile: LoadProfile, at: float) -> None:
        self.biller = biller
        self.load_profile = load_profile
        self.quarter = quarter_start(at)
        self.so_far, self.lookback = biller.cycle_state_at(at)
        rules = self.so_far.rules
        self.rules = rules
        self.earlier = [
            state.tally for state in biller.cycle_states if state.rules.cycle.start < rules.cycle.start
        ]
        self.later = later_bills(rules, self.earlier, load_profile)
        self.unit = rules.own.rates.demand_unit
        self.days_left = (rules.cycle.end - self.quarter) / DAY

        self.windows: list[TouPeriod | None] = []
        """The present quarter hour counts for these peaks: that of all hours (None), and its period's."""
        if not self.so_far.excluded_from_demand(self.quarter, 1, biller.market):
            tou_period = rules.main.demand_timetable.at(at)
            self.windows = [None, tou_period] if tou_period in rules.main.demand_bands else [None]

        self.usual = self._complete_cycle()
        """This is the cycle if each day to come is an average one."""
        self.projected = self.usual.copy()
        for (measure, window), usual in self.usual.peaks.items():
            peak = None if window else load_profile.peak_within(self.days_left, measure)
            if peak and peak.size > usual.size:
                self.projected.peaks[measure, None] = peak
        self.total = self._exact(self.projected)

    def _exact(self, determinants: Determinants) -> Decimal:
        return Charges(determinants, self.lookback, exact=True).total

    def earns_credit(self) -> bool:
        """Tell whether the site's own habits, and not a lack of them or rounding, take the bill down."""
        return self.load_profile.latest is not None and self.total < self._exact(self.so_far)

    def _complete_cycle(self) -> Determinants:
        determinants = self.so_far.copy()
        market = self.biller.market
        start = self.biller.end if determinants.quarters and self.biller.end else self.quarter
        if start < self.rules.cycle.end:
            self.load_profile.complete(determinants, start, market)
        if self.biller.plan.uses_hourly_prices:
            hours = self.rules.price_hours
            end = hours.step_start(self.quarter) + DAY
            known = hours.known(market, end - _PRICE_DAYS * DAY, end)
            for energy in determinants.energy:
                energy.assume_price(sum(known, ZERO) / (len(known) or 1))
        return determinants

    def with_one_more_kwh(self, latest: Interval | None) -> Determinants | None:
        """Add a kWh to the present quarter hour without making a peak. Return None if it has no price."""
        determinants = self.projected.copy()
        main = self.rules.main
        exporting = latest is not None and latest.export_wh > latest.wh
        if exporting and (main.rates.export or self.rules.adjustments.export_price is not None):
            # The kWh comes out of the surplus, so it costs what exporting it would have earned.
            determinants.export_wh -= WH_PER_KWH
            if main.rates.export:
                determinants.energy[0].add(main, self.quarter, [0], [-WH_PER_KWH], self.biller.market)
            return determinants
        part = self.rules.part_for(self.quarter, latest.kw if latest else None)
        energy = determinants.energy[self.rules.parts.index(part)]
        energy.add(part, self.quarter, [WH_PER_KWH], None, self.biller.market)
        determinants.wh += WH_PER_KWH
        if determinants.is_summer_on_peak(self.quarter):
            determinants.summer_on_peak_wh += WH_PER_KWH
        return None if energy.unpriced_wh else determinants

    def with_one_more_kw(
        self, base: Determinants, windows: Iterable[TouPeriod | None], kw: Decimal = ONE
    ) -> Determinants:
        """Return a copy of `base` with those peaks higher by `kw`, and no more energy."""
        determinants = base.copy()
        wh = round(kw * self.rules.demand_seconds * WH_PER_KWH / HOUR)
        for key in ((unit, window) for window in windows for unit in ("kW", "kVA")):
            peak = determinants.peaks.get(key, Peak(0, self.quarter, 0, 0))
            determinants.peaks[key] = Peak(peak.size + wh, peak.at, peak.wh + wh, peak.varh)
        return determinants

    def cost_of(self, changed: Determinants) -> tuple[Decimal, Decimal]:
        """Return what a change to the projected cycle adds to this bill, and to later ones."""
        this_bill = self._exact(changed) - self.total
        later = self.later.extra_cost(self.projected, changed)
        # Adding zero turns -0 into 0.
        return round(this_bill, _PLACES) + 0, round(later, _PLACES) + 0

    def target(self, own_kw: float | None, sheddable: Decimal, by_today: bool = True) -> float | None:
        """Return the demand to stay under now, or None if there is none. `own_kw` is the user's own."""
        rules = self.rules
        demand_by_period = any(charge.timed for charge in rules.main.rates.demand)
        if own_kw is not None and self.windows and not demand_by_period:
            return own_kw
        costly = [window for window in self.windows if self._is_costly(window)]
        if own_kw is not None or not costly:
            return own_kw if costly else None
        earlier = self._earlier_peak()
        seen = self.load_profile.latest and self.usual.demand(self.unit)
        if not (earlier or seen or self.lookback.ratchet or rules.terms.contract_capacity):
            return None
        ratchet = self._harmless_ratchet(sheddable)
        target = min(
            max(self._paid_for(window, ratchet), self._coming(window, earlier, sheddable, by_today))
            for window in costly
        )
        if not (earlier or self.load_profile.finished_days):
            target = max(target, sheddable, _MIN_FIRST_TARGET_KW)
        return round(float(target), 3)

    def _harmless_ratchet(self, sheddable: Decimal) -> Demand | None:
        """Return as much of the ratchet as this cycle can reach without raising the next one.

        Last summer's ratchet pays for a high peak in June, but that peak would set next winter's bills.
        It does no harm up to what this summer has brought, or what last summer's peak could be held to.
        """
        rules, ratchet = self.rules, self.lookback.ratchet
        rule = rules.main.rates.ratchet
        if not (ratchet and ratchet.value and rule):
            return ratchet
        sets_ratchet = counts(self.biller.plan.rules_at(rules.cycle.end), rules.index)
        if not sets_ratchet:
            return ratchet
        season = set(takewhile(lambda index: counts(rules, index), count(rules.index - 1, -1)))
        peaks = [standard_share(each, self.unit).value for each in self.earlier if each.rules.index in season]
        peaks += [rules.terms.past_peaks.get(month_name(index), ZERO) for index in season]
        peaks.append(_held_to(ratchet.value * 100 / rule.percent, sheddable))
        return ratchet._replace(value=min(ratchet.value, max(peaks)))

    def _paid_for(self, window: TouPeriod | None, ratchet: Demand | None) -> Decimal:
        """Return the demand that the bill already charges for, so that reaching it costs nothing."""
        rules = self.rules
        peak = self.so_far.demand(self.unit, window)
        is_billed = window in rules.main.billing_bands if rules.main.billing_bands else window is None
        demand = billing_demand(self.so_far, rules.own, ratchet) if is_billed else None
        if demand is None:
            return peak
        # The target is held against the meter, so it is without any rise for a low power factor.
        metered = demand.value / demand_multiplier(self.so_far, rules.own.rates.power_factor)
        return metered + (rules.threshold_for(rules.month) if rules.extra else ZERO)

    def _is_costly(self, window: TouPeriod | None) -> bool:
        """Tell whether a peak above what is paid for would raise this bill."""
        headroom = self._paid_for(window, self.lookback.ratchet) - self.projected.demand(self.unit, window)
        base = self.with_one_more_kw(self.projected, [window], headroom) if headroom > 0 else self.projected
        before = self._exact(base) if headroom > 0 else self.total
        return round(self._exact(self.with_one_more_kw(base, [window])) - before, _PLACES) > 0

    def _earlier_peak(self) -> Decimal:
        """Return the peak of this month last year. With under a week of data, the latest month's will do."""
        peaks = known_peaks(self.rules, self.earlier)
        latest = max((month for month in peaks if month < self.rules.cycle.billing_month), default="")
        stand_in = peaks.get(latest, ZERO) if self.load_profile.finished_days < _KNOWN_DAYS else ZERO
        return peaks.get(month_name(self.rules.index - MONTHS_A_YEAR), stand_in)

    def _coming(
        self, window: TouPeriod | None, earlier: Decimal, sheddable: Decimal, by_today: bool
    ) -> Decimal:
        """Return the peak that the rest of the cycle will bring whatever is shed.

        It errs low: a low target soon rises to the real peak, while a high one is paid for.
        """
        profile, kilo = self.load_profile, self.usual.kilo

        def held_to(peak: Decimal, plateau: Decimal = ZERO) -> Decimal:
            return max(_held_to(peak, sheddable), plateau)

        usual = self.usual.demand(self.unit, window)
        if window is not None:
            return held_to(usual)
        # Late in a cycle, the month's peak may well be behind us.
        share = _EARLIER_PEAK_SHARE * min(ONE, 2 * Decimal(self.days_left) / self.rules.cycle.days)
        levels = [held_to(earlier * share)]
        days = sorted(held_to(*map(kilo, shape)) for shape in profile.shapes(self.unit))
        rank = ceil(_SURE_TIMES * (len(days) + 1) / self.days_left)
        if len(days) >= max(rank, _KNOWN_DAYS):
            levels.append(days[-rank])
        else:
            # No day can be held below its own average.
            average = Decimal(profile.average_kw) if days else ZERO
            levels.append(held_to(usual, min(usual, average)))
        # A new peak shows that the target could not be held, so the rest of today is allowed for.
        peak = self.so_far.peaks.get((self.unit, None)) if by_today else None
        if peak and self.quarter - peak.at <= _GIVE_WAY_SECONDS and (today := profile.today_if_it_goes_on()):
            per_wh = Decimal(peak.size / peak.wh if peak.wh else 1) / WH_PER_KW_QUARTER  # kVA go with the kW.
            levels.append(held_to(*(Decimal(wh) * per_wh for wh in today)))
        return max(levels)
