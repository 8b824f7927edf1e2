"""What the bill will come to, and what one more kWh or kW really costs.

Nothing here knows a schedule. The cycle is completed from the site's pattern, and it and the later
cycles that look back on it are billed, unrounded, with and without the extra kWh or kW.
"""

from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from tariffs.engine.biller import Biller
from tariffs.engine.billing_demand import billing_demand
from tariffs.engine.determinants import Determinants, Peak
from tariffs.engine.line_items import Charges
from tariffs.model.field_types import ONE, ZERO, month_name
from tariffs.model.time_units import DAY, HOUR, quarter_start
from tariffs.model.tou_calendar import TouPeriod
from tariffs.signals.load_profile import LoadProfile
from tariffs.signals.ratchet_cost import later_bills

_SURE_TIMES = 3
"""A peak counts as coming anyway if the rest of the cycle should see it this often."""
_KNOWN_DAYS = 7
"""With fewer days than this in the pattern, an earlier month's peak is some guide."""
_EARLIER_PEAK_SHARE = Decimal("0.8")
_MIN_FIRST_TARGET_KW = Decimal(5)
_PLACES = 8


class CostProjection(NamedTuple):
    projected_total: Decimal | None
    """None until there is usage to go by."""
    marginal_price: Decimal | None
    """None in an hour with no price."""
    next_kw_this_bill: Decimal
    next_kw_later_bills: Decimal
    target_kw: float | None
    """In the schedule's unit of demand. None while demand costs nothing, or nothing is known of the load."""
    ratchet: list[tuple[str, float]]


def project_costs(
    biller: Biller, pattern: LoadProfile, at: float, target_kw: float | None = None, sheddable_kw: float = 0
) -> CostProjection:
    """`target_kw` is the user's own, and `sheddable_kw` how far a controller can bring a peak down."""
    if not biller.plan.metered:
        return CostProjection(biller.bill(at).total, None, ZERO, ZERO, None, [])
    future = _Future(biller, pattern, at)
    with_kwh = future.with_one_more_kwh()
    this_bill, later = future.cost_of(future.with_one_more_kw(future.projected, future.windows))
    known = pattern.latest or future.so_far.quarters
    return CostProjection(
        projected_total=Charges(future.projected, future.past).total if known else None,
        marginal_price=sum(future.cost_of(with_kwh), ZERO) if with_kwh else None,
        next_kw_this_bill=this_bill,
        next_kw_later_bills=later,
        target_kw=future.target(target_kw, Decimal(sheddable_kw)),
        ratchet=future.later.floors(future.so_far),
    )


class _Future:
    def __init__(self, biller: Biller, pattern: LoadProfile, at: float) -> None:
        self.biller, self.pattern, self.quarter = biller, pattern, quarter_start(at)
        self.so_far, self.past = biller.cycle_state_at(at)
        self.rules = rules = self.so_far.rules
        self.earlier = [
            page.tally for page in biller.cycle_states if page.tally.rules.cycle.start < rules.cycle.start
        ]
        self.later = later_bills(rules, self.earlier, pattern)
        self.unit = rules.own.rates.demand_unit
        self.days_left = (rules.cycle.end - self.quarter) / DAY

        self.windows: list[TouPeriod | None] = []
        """The peaks that the present quarter hour counts for: of all hours (None), and of its band."""
        if not self.so_far.excluded_from_demand(self.quarter, 1, biller.market):
            band = rules.main.demand_timetable.at(at)
            self.windows = [None, band] if band in rules.main.demand_bands else [None]

        self.usual = self._complete_cycle()
        """The cycle if each day to come is an average one."""
        self.projected = self.usual.copy()
        for (measure, window), usual in self.usual.peaks.items():
            peak = None if window else pattern.peak_within(self.days_left, measure)
            if peak and peak.size > usual.size:
                self.projected.peaks[measure, None] = peak
        self.total = self._exact(self.projected)

    def _exact(self, tally: Determinants) -> Decimal:
        return Charges(tally, self.past, exact=True).total

    def _complete_cycle(self) -> Determinants:
        tally, market = self.so_far.copy(), self.biller.market
        start = self.biller.end if tally.quarters and self.biller.end else self.quarter
        if start < self.rules.cycle.end:
            self.pattern.complete(tally, start, market)
        if self.biller.plan.uses_hourly_prices:
            hour = self.quarter - self.quarter % HOUR
            week = map(market.prices.get, range(hour - 6 * DAY, hour + DAY, HOUR))
            known = [price for price in week if price is not None]
            for energy in tally.energy:
                energy.assume_price(sum(known, ZERO) / (len(known) or 1))
        return tally

    def with_one_more_kwh(self) -> Determinants | None:
        """Spread over the present quarter hour, and making no new peak."""
        latest, tally = self.pattern.latest, self.projected.copy()
        part = self.rules.part_for(self.quarter, latest.kw if latest else None)
        energy = tally.energy[self.rules.parts.index(part)]
        energy.add(part, self.quarter, [1000], None, self.biller.market)
        tally.wh += 1000
        tally.summer_on_peak_wh += 1000 * tally.is_summer_on_peak(self.quarter)
        return None if energy.unpriced_wh else tally

    def with_one_more_kw(
        self, base: Determinants, windows: Iterable[TouPeriod | None], kw: Decimal = ONE
    ) -> Determinants:
        """With those peaks higher by `kw`, and no more energy."""
        tally, wh = base.copy(), round(kw * self.rules.demand_seconds * 1000 / HOUR)
        for key in ((unit, window) for window in windows for unit in ("kW", "kVA")):
            peak = tally.peaks.get(key, Peak(0, self.quarter, 0, 0))
            tally.peaks[key] = Peak(peak.size + wh, peak.at, peak.wh + wh, peak.varh)
        return tally

    def cost_of(self, changed: Determinants) -> tuple[Decimal, Decimal]:
        """What a change to the projected cycle adds to this bill, and to later ones."""
        this_bill, later = self._exact(changed) - self.total, self.later.extra_cost(self.projected, changed)
        return round(this_bill, _PLACES) + 0, round(later, _PLACES) + 0

    def target(self, own_kw: float | None, sheddable: Decimal) -> float | None:
        rules = self.rules
        if (
            own_kw is not None
            and self.windows
            and not any(charge.timed for charge in rules.main.rates.demand)
        ):
            return own_kw
        costly = [window for window in self.windows if self._costs_more_above(window, self._paid_for(window))]
        if own_kw is not None or not costly:
            return own_kw if costly else None
        earlier = self._earlier_peak() if self.pattern.finished_days < _KNOWN_DAYS else ZERO
        seen = self.pattern.latest and self.usual.demand(self.unit)
        if not (earlier or seen or self.past.ratchet or rules.terms.contract_capacity):
            return None
        target = min(
            max(self._paid_for(window), self._coming(window, earlier, sheddable)) for window in costly
        )
        if not (earlier or self.pattern.finished_days):
            target = max(target, sheddable, _MIN_FIRST_TARGET_KW)
        return round(float(target), 3)

    def _paid_for(self, window: TouPeriod | None) -> Decimal:
        rules, peak = self.rules, self.so_far.demand(self.unit, window)
        counts = window in rules.main.billing_bands if rules.main.billing_bands else window is None
        demand = billing_demand(self.so_far, rules.own, self.past.ratchet) if counts else None
        if demand is None:
            return peak
        return demand.value + (rules.threshold_for(rules.month) if rules.extra else ZERO)

    def _costs_more_above(self, window: TouPeriod | None, paid_for: Decimal) -> bool:
        room = paid_for - self.projected.demand(self.unit, window)
        base = self.with_one_more_kw(self.projected, [window], room) if room > 0 else self.projected
        before = self._exact(base) if room > 0 else self.total
        return round(self._exact(self.with_one_more_kw(base, [window])) - before, _PLACES) > 0

    def _earlier_peak(self) -> Decimal:
        """That of this month last year, or else of the latest month known."""
        peaks = {tally.rules.cycle.billing_month: tally.demand(self.unit) for tally in self.earlier}
        peaks |= self.rules.terms.past_peaks
        latest = max((month for month in peaks if month < self.rules.cycle.billing_month), default="")
        return peaks.get(month_name(self.rules.index - 12), peaks.get(latest, ZERO))

    def _coming(self, window: TouPeriod | None, earlier: Decimal, sheddable: Decimal) -> Decimal:
        """The peak that the rest of the cycle will bring whatever is shed.

        It errs low: a low target soon rises to the real peak, while a high one is paid for.
        """
        peak = self.usual.demand(self.unit, window)
        if window is None:
            sure = self.pattern.peak_within(self.days_left, self.unit, _SURE_TIMES)
            sure = sure if self.pattern.finished_days >= _KNOWN_DAYS else None
            # Late in a cycle, the month's peak may well be behind us.
            share = _EARLIER_PEAK_SHARE * min(ONE, 2 * Decimal(self.days_left) / self.rules.cycle.days)
            peak = max(self.usual.kilo(sure.size) if sure else peak, earlier * share)
        # Shed energy is made up later, so loads that are most of the peak cannot all be kept off,
        # and no day can be held below its own average.
        average = Decimal(self.pattern.average_kw) if window is None and self.pattern.finished_days else ZERO
        return max(peak - sheddable, peak / 2, min(peak, average))
