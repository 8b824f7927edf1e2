"""Billing demand: the greatest of measured peak, ratchet, contract and floor."""

from collections.abc import Iterable
from decimal import Decimal
from math import hypot
from typing import NamedTuple

from tariffs.account.cycle_rates import CycleRates, ScheduleShare
from tariffs.engine.determinants import Determinants
from tariffs.model.field_types import SERVICE_CLASSES, ZERO, month_name, plain
from tariffs.model.tou_calendar import TouPeriod, local_text

_ENOUGH_DATA = 0.9
"""The share of a cycle that must have data for its peak to be taken as known."""


class Demand(NamedTuple):
    value: Decimal
    reason: str


def greatest(demands: Iterable[Demand]) -> Demand:
    return max(demands, key=lambda demand: demand.value, default=Demand(ZERO, "no usage yet"))


def _billing_band(tally: Determinants, unit: str) -> TouPeriod | None:
    """The band that holds the peak on which billing demand rests, or None if all hours count."""
    bands = tally.rules.main.billing_bands
    return max(bands, key=lambda band: tally.demand(unit, band)) if bands else None


def measured(tally: Determinants, unit: str, band: TouPeriod | None = None) -> Demand:
    """The peak of the whole load."""
    peak = tally.peaks.get((unit, band or _billing_band(tally, unit)))
    if peak is None:
        return greatest([])
    value = tally.kilo(peak.size)
    return Demand(value, f"{plain(value)} {unit} on {local_text(peak.at, tally.rules.zone)}")


def standard_share(tally: Determinants, unit: str, band: TouPeriod | None = None) -> Demand:
    """The part of the peak that the standard schedule under an incremental one bills."""
    rules = tally.rules
    if rules.extra is None:
        return measured(tally, unit, band)
    peak, kw = tally.peaks.get(("kW", band)), tally.demand("kW", band)
    threshold = rules.threshold_for(rules.month, band.period if band else None)
    rule = rules.extra.schedule.incremental
    fixed = rule and rule.standard_demand == "threshold" and band is None
    value = threshold if fixed else min(kw, threshold)
    source = "the threshold" if value == threshold else "the peak below the threshold"
    if unit == "kVA" and peak and kw:
        value = Decimal(hypot(value, tally.kilo(peak.varh) * min(value, kw) / kw))
    return Demand(value, f"{plain(value)} {unit} at {source} of {rules.cycle.billing_month}")


def measured_for(tally: Determinants, part: ScheduleShare, band: TouPeriod | None = None) -> Demand:
    """The peak that one part of the bill answers for."""
    rules = tally.rules
    if part is rules.main:
        return standard_share(tally, part.rates.demand_unit, band)
    peak, threshold = measured(tally, "kW", band), rules.threshold_for(rules.month)
    return Demand(
        max(ZERO, peak.value - threshold), f"{peak.reason}, less the {plain(threshold)} kW threshold"
    )


def counts(rules: CycleRates, index: int) -> bool:
    """Whether the peak of an earlier billing month counts towards this cycle's ratchet."""
    rule = rules.main.rates.ratchet
    if rule is None or not 0 < rules.index - index <= rule.lookback or index % 12 + 1 not in rule.months:
        return False
    return not (rule.except_seasonal_capacity and month_name(index) in rules.terms.seasonal_capacity_months)


def ratchet(rules: CycleRates, history: Iterable[Determinants]) -> tuple[Demand | None, list[str]]:
    """What earlier peaks hold this cycle to, and the billing months that count but are not known."""
    rule, terms, unit = rules.main.rates.ratchet, rules.terms, rules.main.rates.demand_unit
    if rule is None:
        return None, []
    months = [
        month_name(index) for index in range(rules.index - rule.lookback, rules.index) if counts(rules, index)
    ]
    tallies = [tally for tally in history if tally.rules.cycle.billing_month in months]
    given = {month: terms.past_peaks[month] for month in months if month in terms.past_peaks}
    known = {tally.rules.cycle.billing_month for tally in tallies if is_well_covered(tally)}
    unknown = [month for month in months if month not in known and month not in given]

    peaks = [
        Demand(value, f"{plain(value)} {unit} in {month} (past_peaks)") for month, value in given.items()
    ]
    if rules.extra:
        peaks += [standard_share(tally, unit) for tally in tallies]
    elif tallies:
        highest = max(tallies, key=lambda tally: tally.demand(unit, _billing_band(tally, unit)))
        peaks.append(measured(highest, unit))
    if not peaks:
        return None, unknown
    peak = greatest(peaks)
    return Demand(peak.value * rule.percent / 100, f"{plain(rule.percent)}% of {peak.reason}"), unknown


def is_well_covered(tally: Determinants) -> bool:
    return tally.quarters >= _ENOUGH_DATA * (tally.quarters + tally.missing_quarters)


def billing_demand(tally: Determinants, part: ScheduleShare, held_to: Demand | None) -> Demand | None:
    """`held_to` is the ratchet, which binds only the standard part of a two-part bill."""
    rule, rules = part.rates.demand_rule, tally.rules
    if rule is None:
        return None
    terms, peak = rules.terms, measured_for(tally, part)
    demands = [Demand(peak.value, f"measured: {peak.reason}")]
    if held_to and part is rules.main:
        demands.append(held_to)
    contract = terms.contract_capacity if part is rules.main else terms.incremental_capacity
    if rule.contract_percent and contract:
        reason = f"{plain(rule.contract_percent)}% of the {plain(contract)} {rule.unit} contract capacity"
        demands.append(Demand(contract * rule.contract_percent / 100, reason))
    if rule.floor:
        floor = rule.floor[rules.service]
        reason = f"the schedule's floor of {plain(floor)} {rule.unit}"
        if rule.floor_per_account:
            floor, reason = (
                floor * terms.account_count,
                f"{reason} for each of {terms.account_count} accounts",
            )
        elif len(set(rule.floor.values())) > 1:
            reason += f" for {SERVICE_CLASSES[rules.service]} service"
        demands.append(Demand(floor, reason))
    return greatest(demands)


def excess_kva(tally: Determinants, percent: Decimal, at_highest_kvar_too: bool) -> Decimal:
    """The kVA beyond what the peak kW would draw at a power factor of `percent`."""
    measures = ("kW", "kvar") if at_highest_kvar_too else ("kW",)
    peaks = [peak for measure in measures if (peak := tally.peaks.get((measure, None)))]
    kva = tally.kilo(max((hypot(peak.wh, peak.varh) for peak in peaks), default=0))
    return max(ZERO, kva - tally.demand("kW") * 100 / percent)
