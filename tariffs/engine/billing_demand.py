"""Billing demand is the greatest of the measured peak, the ratchet, the contract capacity and the floor.

The ratchet is applied here. `ratchet` works it out from earlier peaks when a cycle opens, and
`billing_demand` holds the cycle to it.

Say a schedule ratchets to 90% of the summer's peak, and July peaked at 200 kW. In November:

    measured peak                        120 kW
    ratchet, 90% of 200 kW               180 kW   <- the billing demand
    75% of a 160 kW contract capacity    120 kW
    the schedule's floor                  50 kW
"""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from math import hypot
from typing import NamedTuple

from tariffs.account.cycle_rates import CycleRates, ScheduleShare
from tariffs.engine.determinants import Determinants, Peak
from tariffs.engine.power_factor import actual_percent, demand_multiplier
from tariffs.model.field_types import MONTHS_A_YEAR, ONE, SERVICE_CLASSES, ZERO, month_name, plain
from tariffs.model.tou_calendar import TouPeriod, local_text

_ENOUGH_DATA = 0.9
"""A cycle's peak is taken as known if this share of the cycle has data."""


class Demand(NamedTuple):
    """A demand in kW or kVA comes with the reason for it that the bill gives."""

    value: Decimal
    reason: str


_NO_DEMAND = Demand(ZERO, "no usage yet")


def greatest(demands: Iterable[Demand]) -> Demand:
    return max(demands, key=lambda demand: demand.value, default=_NO_DEMAND)


def _billing_tou_period(determinants: Determinants, unit: str) -> TouPeriod | None:
    """Return the period that holds the peak behind billing demand, or None if all hours count."""
    tou_periods = determinants.rules.main.billing_bands
    return max(tou_periods, key=lambda tou_period: determinants.demand(unit, tou_period), default=None)


def measured(tally: Determinants, unit: str, band: TouPeriod | None = None) -> Demand:
    """Return the whole load's peak among the determinants `tally`, within the period `band` if given."""
    peak = tally.peaks.get((unit, band or _billing_tou_period(tally, unit)))
    return _NO_DEMAND if peak is None else peak_demand(tally, unit, peak)


def peak_demand(tally: Determinants, unit: str, peak: Peak) -> Demand:
    value = tally.kilo(peak.size)
    return Demand(value, f"{plain(value)} {unit} on {local_text(peak.at, tally.rules.zone)}")


def standard_share(tally: Determinants, unit: str, band: TouPeriod | None = None) -> Demand:
    """Return the part of the peak that the standard schedule bills.

    That is all of it, unless an incremental schedule bills the load above a threshold.
    """
    rules = tally.rules
    if rules.extra is None:
        return measured(tally, unit, band)
    peak = tally.peaks.get(("kW", band))
    kw = tally.demand("kW", band)
    threshold = rules.threshold_for(rules.month, band.period if band else None)
    rule = rules.extra.schedule.incremental
    always_threshold = rule and rule.standard_demand == "threshold" and band is None
    value = threshold if always_threshold else min(kw, threshold)
    source = "the threshold" if value == threshold else "the peak below the threshold"
    if unit == "kVA" and peak and kw:
        kvar = tally.kilo(peak.varh) * min(value, kw) / kw  # It is shared out as the kW are.
        value = Decimal(hypot(value, kvar))
    return Demand(value, f"{plain(value)} {unit} at {source} of {rules.cycle.billing_month}")


def measured_for(tally: Determinants, part: ScheduleShare, band: TouPeriod | None = None) -> Demand:
    """Return the peak that one schedule's share of the bill, `part`, answers for."""
    rules = tally.rules
    if part is rules.main:
        return standard_share(tally, part.rates.demand_unit, band)
    peak = measured(tally, "kW", band)
    threshold = rules.threshold_for(rules.month)
    return Demand(
        max(ZERO, peak.value - threshold), f"{peak.reason}, less the {plain(threshold)} kW threshold"
    )


def charged_peak(tally: Determinants, part: ScheduleShare, band: TouPeriod | None = None) -> Demand:
    """Return the peak that `part` answers for, raised if its power factor clause says so."""
    peak = measured_for(tally, part, band)
    rule = part.rates.power_factor
    multiplier = demand_multiplier(tally, rule)
    if rule is None or multiplier == ONE:
        return peak
    actual = plain(actual_percent(tally, rule), 1)
    return Demand(peak.value * multiplier, f"{peak.reason}, raised for a power factor of {actual}%")


def counts(rules: CycleRates, index: int) -> bool:
    """Tell whether the peak of the billing month `index` counts towards this cycle's ratchet."""
    rule = rules.main.rates.ratchet
    if rule is None:
        return False
    months_ago = rules.index - index
    if not 0 < months_ago <= rule.lookback:
        return False
    if index % MONTHS_A_YEAR + 1 not in rule.months:
        return False
    exempt = rule.except_seasonal_capacity and month_name(index) in rules.terms.seasonal_capacity_months
    return not exempt


def ratchet(rules: CycleRates, history: Iterable[Determinants]) -> tuple[Demand | None, list[str]]:
    """Return the least demand that earlier peaks allow, and the months that count but are not known."""
    rule = rules.main.rates.ratchet
    terms = rules.terms
    unit = rules.main.rates.demand_unit
    if rule is None:
        return None, []
    months = [
        month_name(index) for index in range(rules.index - rule.lookback, rules.index) if counts(rules, index)
    ]
    counted = [determinants for determinants in history if determinants.rules.cycle.billing_month in months]
    given = {month: terms.past_peaks[month] for month in months if month in terms.past_peaks}
    known = {each.rules.cycle.billing_month for each in counted if is_well_covered(each)}
    unknown = [month for month in months if month not in known and month not in given]

    peaks = [
        Demand(value, f"{plain(value)} {unit} in {month} (past_peaks)") for month, value in given.items()
    ]
    if rules.extra:
        peaks += [standard_share(determinants, unit) for determinants in counted]
    elif counted:
        highest = max(counted, key=lambda each: each.demand(unit, _billing_tou_period(each, unit)))
        peaks.append(measured(highest, unit))
    if not peaks:
        return None, unknown
    peak = greatest(peaks)
    return Demand(peak.value * rule.percent / 100, f"{plain(rule.percent)}% of {peak.reason}"), unknown


def is_well_covered(tally: Determinants) -> bool:
    """Tell whether a cycle's determinants rest on enough data for its peak to be trusted."""
    return tally.quarters >= _ENOUGH_DATA * (tally.quarters + tally.missing_quarters)


def billing_demand(tally: Determinants, part: ScheduleShare, held_to: Demand | None) -> Demand | None:
    """Return the demand that a schedule charges for, or None if it has no billing demand.

    `tally` is the cycle's determinants. `held_to` is the ratchet, which binds only the standard part of a
    two-part bill.
    """
    if part.rates.demand_rule is None:
        return None
    peak = charged_peak(tally, part)
    return greatest([Demand(peak.value, f"measured: {peak.reason}"), *floors(tally.rules, part, held_to)])


def floors(rules: CycleRates, part: ScheduleShare, held_to: Demand | None) -> Iterator[Demand]:
    """Yield each demand below which the billing demand cannot fall, whatever was measured."""
    rule = part.rates.billing_demand
    if rule is None:
        return
    terms = rules.terms
    if held_to and part is rules.main:
        yield held_to  # This applies the ratchet.
    capacity = terms.contract_capacity if part is rules.main else terms.incremental_capacity
    if rule.contract_percent and capacity:
        reason = f"{plain(rule.contract_percent)}% of the {plain(capacity)} {rule.unit} contract capacity"
        yield Demand(capacity * rule.contract_percent / 100, reason)
    if rule.floor:
        floor = rule.floor[rules.service]
        reason = f"the schedule's floor of {plain(floor)} {rule.unit}"
        if rule.floor_per_account:
            floor *= terms.account_count
            reason += f" for each of {terms.account_count} accounts"
        elif len(set(rule.floor.values())) > 1:
            reason += f" for {SERVICE_CLASSES[rules.service]} service"
        yield Demand(floor, reason)


def excess_kva(tally: Determinants, percent: Decimal, at_highest_kvar_too: bool) -> Decimal:
    """Return the kVA beyond what the peak kW would draw at a power factor of `percent`."""
    measures = ("kW", "kvar") if at_highest_kvar_too else ("kW",)
    peaks = [tally.peaks[measure, None] for measure in measures if (measure, None) in tally.peaks]
    kva = tally.kilo(max((hypot(peak.wh, peak.varh) for peak in peaks), default=0))
    return max(ZERO, kva - tally.demand("kW") * 100 / percent)
