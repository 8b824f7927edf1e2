"""Divide a peak, and a bill, among sub-meters. What they do not account for is everything else.

A bill is shared out as a landlord would do it:

    energy, fuel and other charges by the kWh   by each meter's kWh, at the price of the hours it used them
    each demand charge                          by each meter's share of the interval that set it
    tax and other percentages                   in proportion to those

Fixed charges, credits for exports, and a demand that no interval set stay with everything else.
"""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

from tariffs.analysis.explanation.demands import ChargedDemand, DemandPeak
from tariffs.engine.biller import Biller, CycleState
from tariffs.engine.line_items import Charges, total_of
from tariffs.model.bill import to_cents
from tariffs.model.field_types import ONE, ZERO
from tariffs.model.intervals import WH_PER_KW_QUARTER, WH_PER_KWH, Interval, Quality
from tariffs.model.market import Market
from tariffs.model.time_units import QUARTER_HOUR, QUARTERS_AN_HOUR
from tariffs.signals.price_forecast import timeline

Intervals = Mapping[int, Interval]
"""A meter's quarter hours, by their start."""


class PeakShare(NamedTuple):
    meter: str | None
    """None stands for everything else."""
    kw: Decimal | None
    """This is None if the meter lacks any part of the interval."""
    percent: Decimal
    estimated: bool


class BillShare(NamedTuple):
    meter: str | None
    """None stands for everything else."""
    kwh: Decimal
    dollars: Decimal
    missing_hours: Decimal = ZERO
    """The account has data for these hours and the meter has none."""
    estimated_kwh: Decimal = ZERO


def _fractions(parts: Sequence[Decimal], whole: Decimal) -> list[Decimal]:
    """Parts can come to more than the whole, as behind solar panels. They then share all of it."""
    divisor = max(whole, sum(parts, ZERO))
    return [part / divisor if divisor else ZERO for part in parts]


def peak_shares(peak: DemandPeak, account: Intervals, meters: Mapping[str, Intervals]) -> list[PeakShare]:
    """Return the sub-meters, largest first, and then everything else. kVA do not add up, so it goes by kW."""
    if peak.start is None or peak.end is None or peak.kw is None:
        return []
    starts = range(peak.start, peak.end, QUARTER_HOUR)

    def kw_of(held: Intervals) -> Decimal | None:
        if not all(start in held for start in starts if start in account):
            return None
        wh = sum(held[start].wh - held[start].untimed_wh for start in starts if start in account)
        return Decimal(wh) / WH_PER_KW_QUARTER / len(starts)

    def is_estimated(held: Intervals) -> bool:
        return any(held[start].quality is Quality.ESTIMATED for start in starts if start in held)

    loads = [kw_of(held) for held in meters.values()]
    known = [kw or ZERO for kw in loads]
    shares = [
        PeakShare(name, kw, 100 * fraction, is_estimated(held))
        for (name, held), kw, fraction in zip(meters.items(), loads, _fractions(known, peak.kw), strict=True)
    ]
    shares.sort(key=lambda share: share.percent, reverse=True)
    rest = max(ZERO, peak.kw - sum(known))
    return [*shares, PeakShare(None, rest, 100 * rest / (peak.kw or ONE), is_estimated(account))]


def bill_shares(
    state: CycleState,
    market: Market,
    account: Intervals,
    meters: Mapping[str, Intervals],
    demands: Sequence[tuple[ChargedDemand, Sequence[PeakShare]]],
    total: Decimal,
) -> list[BillShare]:
    """Return the sub-meters, dearest first, and then everything else. They add up to `total`.

    `account` has the cycle's quarter hours, and each of `demands` comes with the shares of its peak.
    """
    charges = Charges(*state)
    lines = [line for line in charges.lines if line.kind != "export"]
    for_energy = max(ZERO, total_of([line for line in lines if line.unit == "kWh"]))
    on_top = total_of([line for line in lines if line.unit == "$"])
    before_tax = total_of(lines) - on_top
    markup = 1 + on_top / before_tax if before_tax > 0 else ONE
    if total > 0 and charges.total > 0:
        markup *= total / charges.total  # A closed bill can differ from today's reckoning.

    prices = _prices(state, market, account)

    def at_prices(held: Intervals) -> Decimal:
        return sum((held[start].wh * price for start, price in prices.items() if start in held), ZERO)

    fractions = _fractions([at_prices(held) for held in meters.values()], at_prices(account))
    shares = []
    for (name, held), fraction in zip(meters.items(), fractions, strict=True):
        dollars = for_energy * fraction
        for demand, of_peak in demands:
            if demand.cause in ("measured", "ratchet"):
                dollars += sum(demand.dollars * each.percent / 100 for each in of_peak if each.meter == name)
        used = [held[start] for start in account if start in held]
        kwh = Decimal(sum(each.wh for each in used)) / WH_PER_KWH
        estimated = Decimal(sum(each.wh for each in used if each.quality is Quality.ESTIMATED)) / WH_PER_KWH
        missing_hours = Decimal(len(account) - len(used)) / QUARTERS_AN_HOUR
        shares.append(BillShare(name, kwh, to_cents(dollars * markup), missing_hours, estimated))
    shares.sort(key=lambda share: share.dollars, reverse=True)
    rest_kwh = max(ZERO, charges.kwh - sum(share.kwh for share in shares))
    return [*shares, BillShare(None, rest_kwh, total - sum(share.dollars for share in shares))]


def _prices(state: CycleState, market: Market, account: Intervals) -> dict[int, Decimal]:
    """Return the price of a kWh in each of the account's quarter hours. One below zero counts as zero."""
    biller = Biller(state.tally.plan, market)
    biller.cycle_states = (state,)
    cycle = state.rules.cycle
    prices = {}
    for slot in timeline(biller, cycle.start, cycle.end):
        first = slot.start + -slot.start % QUARTER_HOUR
        starts = (start for start in range(first, slot.end, QUARTER_HOUR) if start in account)
        prices.update(dict.fromkeys(starts, max(ZERO, slot.price or ZERO)))
    return prices if any(prices.values()) else dict.fromkeys(account, ONE)
