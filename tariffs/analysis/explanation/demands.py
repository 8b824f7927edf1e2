"""What set each demand that a bill charges for: which interval, or which clause if no interval did."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Literal, NamedTuple

from tariffs.account.cycle_rates import CycleRates
from tariffs.engine.biller import CycleState
from tariffs.engine.billing_demand import charged_peak, ratchet, standard_share
from tariffs.engine.charge_lines import charge_label
from tariffs.engine.determinants import Determinants, PeakKey
from tariffs.engine.line_items import Charges, ShareCharges, total_of
from tariffs.model.field_types import ZERO
from tariffs.model.tou_calendar import TouPeriod

Cause = Literal["measured", "ratchet", "contract", "floor", "threshold"]


class DemandPeak(NamedTuple):
    """A billing month's peak. One from `past_peaks` has no `start`, `end` or `kw`."""

    billing_month: str
    demand: Decimal
    unit: str
    start: int | None = None
    end: int | None = None
    kw: Decimal | None = None


class ChargedDemand(NamedTuple):
    label: str
    billed: Decimal | None
    """This is None where the schedule charges for no demand, and the peak is only of interest."""
    unit: str
    cause: Cause
    percent: Decimal | None
    """The ratchet or the contract holds the demand to this share."""
    peak: DemandPeak | None
    """This is the earlier peak if the ratchet is the cause, and otherwise the cycle's own."""
    own_peak: DemandPeak | None
    periods: tuple[str, ...]
    """The peak is sought in these time-of-use periods, or at all hours if there are none."""
    dollars: Decimal
    """The bill's lines for this demand come to this, before tax."""


def _peak_of(tally: Determinants, unit: str, bands: Sequence[TouPeriod]) -> DemandPeak | None:
    keys: list[PeakKey] = [(unit, band) for band in bands] or [(unit, None)]
    peaks = [tally.peaks[key] for key in keys if key in tally.peaks]
    peak = max(peaks, key=lambda peak: peak.size, default=None)
    if peak is None or not peak.size:
        return None
    rules = tally.rules
    end = peak.at + rules.demand_seconds
    return DemandPeak(
        rules.cycle.billing_month, tally.kilo(peak.size), unit, peak.at, end, tally.kilo(peak.wh)
    )


def ratchet_peak(rules: CycleRates, history: Sequence[Determinants]) -> DemandPeak | None:
    """Return the peak on which a cycle's ratchet rests, whether or not the ratchet binds."""
    held_to, _ = ratchet(rules, history)
    rule = rules.main.rates.ratchet
    if rule is None or held_to is None or not held_to.value:
        return None
    unit = rules.main.rates.demand_unit
    demand = held_to.value * 100 / rule.percent
    if ratchet(rules, [])[0] == held_to:
        given = (month for month in rules.terms.past_peaks if month in held_to.reason)
        return DemandPeak(next(given), demand, unit)
    source = next(tally for tally in history if ratchet(rules, [tally])[0] == held_to)
    peak = _peak_of(source, unit, source.rules.main.billing_bands)
    if peak and (not source.rules.extra or standard_share(source, unit).value == peak.demand):
        return peak
    return DemandPeak(source.rules.cycle.billing_month, demand, unit)  # A two-part bill's threshold.


def charged_demands(state: CycleState, history: Sequence[Determinants]) -> list[ChargedDemand]:
    """List the billing demand and each period's own demand. With neither, list the highest demand."""
    found = [demand for share in Charges(*state).parts for demand in _demands_of(share, history)]
    peak = _peak_of(state.tally, "kW", ())
    if found or peak is None:
        return found
    return [ChargedDemand("Highest demand", None, "kW", "measured", None, peak, peak, (), ZERO)]


def _demands_of(share: ShareCharges, history: Sequence[Determinants]) -> Iterator[ChargedDemand]:
    prefix = f"{share.part.schedule.code}: " if share.rules.extra else ""
    unit = share.rates.demand_unit
    lines = [line for line in share.lines(exact=False) if line.unit in ("kW", "kVA", "kvar")]
    by_period = []
    for charge in share.part.demand_charges:
        label = charge_label(charge, "demand charge")
        own = [line for line in lines if line.kind == "demand" and line.label.startswith(label)]
        if own and not share.rates.is_on_billing_demand(charge):
            lines = [line for line in lines if line not in own]
            bands = sorted(filter(charge.covers, share.part.demand_bands))
            billed = max(charged_peak(share.tally, share.part, band).value for band in bands)
            peak = _peak_of(share.tally, "kW" if share.rules.extra else unit, bands)
            periods = tuple(charge.period)
            by_period.append(
                ChargedDemand(
                    prefix + label, billed, unit, "measured", None, peak, peak, periods, total_of(own)
                )
            )
    if share.demand and share.rates.uses_billing_demand:
        bands = share.part.billing_bands
        cause, percent = _cause(share, share.demand.value)
        own_peak = _peak_of(share.tally, unit, bands)
        yield ChargedDemand(
            f"{prefix}Billing demand",
            share.demand.value,
            unit,
            cause,
            percent,
            ratchet_peak(share.rules, history) if cause == "ratchet" else own_peak,
            own_peak,
            tuple(dict.fromkeys(band.period for band in bands)),
            total_of([line for line in lines if not line.label.startswith("Transformer capacity")]),
        )
    yield from by_period


def _cause(share: ShareCharges, billed: Decimal) -> tuple[Cause, Decimal | None]:
    """A tie goes to the first in the engine's order, as it does in the bill's own reason."""
    rules = share.rules
    is_main = share.part is rules.main
    rule = share.rates.billing_demand
    if rule is None or charged_peak(share.tally, share.part).value == billed:
        load = share.tally.demand("kW")
        at_threshold = rules.extra and is_main and rules.threshold_for(rules.month) <= max(load, billed)
        return "threshold" if at_threshold else "measured", None
    if rule.ratchet and share.demand is share.past.ratchet:
        return "ratchet", rule.ratchet.percent
    capacity = share.terms.contract_capacity if is_main else share.terms.incremental_capacity
    if capacity and rule.contract_percent and capacity * rule.contract_percent / 100 == billed:
        return "contract", rule.contract_percent
    return "floor", None
