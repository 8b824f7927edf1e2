"""An explanation in a customer's words, which name no config key and no command."""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from agent.accounts.explanation.reading import BillFigures, MonthComparison
from tariffs.analysis.explanation.demands import ChargedDemand, DemandPeak
from tariffs.analysis.explanation.peak_costs import LESS_PERCENT, PeakCost
from tariffs.analysis.explanation.shares import BillShare, PeakShare
from tariffs.model.field_types import MONTHS, plain
from tariffs.model.formatting import money

When = Callable[[int, int], str]
"""It writes the span of time between two instants."""

EVERYTHING_ELSE = "Everything else"
HOW_SHARED = (
    "Each sub-meter pays for its own kWh at the price of the hours in which it used them, for its share of "
    "the peak, and for the tax on both. Fixed charges and credits are in everything else."
)
HOW_EXPECTED = (
    "Months to come are taken to be as they were a year before, or else like the last four weeks, at the "
    "prices known today."
)


class ChangeRow(NamedTuple):
    label: str
    detail: str
    dollars: Decimal


def _month(billing_month: str) -> str:
    return f"{MONTHS[int(billing_month[5:]) - 1]} {billing_month[:4]}"


def _number(value: Decimal | float) -> str:
    return plain(Decimal(value), 2 if value < 10 else 1)


def signed(dollars: Decimal) -> str:
    return f"{'+' if dollars > 0 else ''}{money(dollars)}"


def about(dollars: Decimal) -> str:
    """Write an estimate, without cents unless it is small."""
    return f"about {money(dollars) if abs(dollars) < 10 else money(round(dollars))[:-3]}"


def peak_text(peak: DemandPeak, when: When) -> str:
    size = f"{_number(peak.demand)} {peak.unit}"
    if peak.start is None or peak.end is None:
        return f"{size} in {_month(peak.billing_month)}"
    return f"{size} on {when(peak.start, peak.end)}"


def cause_text(demand: ChargedDemand, when: When) -> str:
    peak = demand.peak
    highest = " ".join(filter(None, ["highest", " or ".join(demand.periods), "demand"]))
    if demand.cause == "measured":
        if peak is None:
            return "There has been no demand yet."
        text = f"This bill's {highest} was {peak_text(peak, when)}."
        if demand.billed is None:
            return f"{text} Your rate has no charge for it."
        if demand.billed > peak.demand:
            return f"{text} It is raised for a low power factor."
        return f"{text} This part is what lies above your threshold." if demand.billed < peak.demand else text
    percent = plain(demand.percent or 0)
    if demand.cause == "ratchet" and peak:
        text = f"Your rate's ratchet bills at least {percent}% of an earlier peak: {peak_text(peak, when)}."
        if peak.start is None:
            text += " That figure comes from your settings, and has no time of day."
    elif demand.cause == "contract":
        text = f"No peak set it: it is {percent}% of the capacity in your contract."
    elif demand.cause == "threshold":
        text = "No peak set it: it is the threshold in your contract."
    else:
        text = "No peak set it: it is the least that your rate bills."
    if demand.own_peak:
        text += f" This bill's own {highest} was {peak_text(demand.own_peak, when)}."
    return text


def peak_share_text(share: PeakShare) -> str:
    if share.kw is None:
        return "no data"
    return f"{_number(share.kw)} kW{', estimated' if share.estimated else ''}"


def peak_notes(peak: DemandPeak, shares: Sequence[PeakShare]) -> Iterator[str]:
    *meters, rest = shares
    if rest.estimated:
        yield "This peak is an estimate, not a measurement."
    if meters and peak.unit == "kVA":
        yield f"The shares are of the {_number(peak.kw or 0)} kW drawn then, as kVA cannot be divided up."
    if any(share.kw is None for share in meters):
        yield "What a sub-meter with no data drew is in everything else."
    if sum(share.kw or 0 for share in meters) > (peak.kw or 0):
        yield "The sub-meters come to more than the main meter, so the shares are of their sum."


def _sums(cost: PeakCost, so_far: str, to_come: str) -> str:
    text = f"{so_far} {money(cost.so_far) if cost.so_far else 'nothing'} so far"
    return f"{text}, and {to_come.format(about(cost.to_come))}." if cost.to_come > 0 else f"{text}."


def saving_text(saving: PeakCost) -> str:
    peak = saving.peak
    limit = _number(peak.demand * (100 - LESS_PERCENT) / 100)
    month = _month(peak.billing_month)
    held = f"Staying {LESS_PERCENT}% lower, at {limit} {peak.unit}, for all of the {month} bill"
    return _sums(saving, f"{held} would have saved", "{} in bills to come")


def ratchet_text(cost: PeakCost, when: When) -> str:
    opening = f"The peak of {peak_text(cost.peak, when)} sets the least demand that later bills charge for."
    return f"{opening} {_sums(cost, 'That has cost', 'will cost {} more')}"


def bill_share_text(share: BillShare) -> str:
    text = f"{_number(share.kwh)} kWh"
    if share.estimated_kwh:
        text += f", of which {_number(share.estimated_kwh)} estimated"
    return f"{text}, no data for {_number(share.missing_hours)} h" if share.missing_hours else text


def bill_share_notes(shares: Sequence[BillShare], kwh: float) -> Iterator[str]:
    yield HOW_SHARED
    if any(share.missing_hours for share in shares):
        yield "So is what a sub-meter used while it had no data."
    if float(sum(share.kwh for share in shares)) > kwh:
        yield "The sub-meters come to more kWh than the main meter, so the shares are of their sum."


def change_text(comparison: MonthComparison) -> str:
    before, difference = comparison.before, comparison.difference
    how = (
        f"{money(abs(difference))} {'more' if difference > 0 else 'less'} than"
        if difference
        else "the same as"
    )
    last = f"{_month(before.billing_month)}'s {money(before.total)}"
    if comparison.to_date:
        return f"So far this bill is {how} {last} at the same point of its cycle."
    return f"This bill is {how} {last}."


def change_rows(comparison: MonthComparison, unit: str) -> Iterator[ChangeRow]:
    before, after, parts = comparison.before, comparison.after, comparison.parts

    def daily(figures: BillFigures) -> str:
        return _number(figures.kwh / figures.days)

    use = f"{daily(after)} kWh a day against {daily(before)}, and the hours of use"
    yield ChangeRow("Use", use, parts.use)
    if before.billing_demand is not None and after.billing_demand is not None:
        demands = f"{_number(after.billing_demand)} {unit} against {_number(before.billing_demand)}"
        yield ChangeRow("Peak", f"billing demand of {demands}", parts.peak)
    elif parts.peak:
        yield ChangeRow("Peak", "", parts.peak)
    yield ChangeRow("Prices", "with the season, fuel and events", parts.prices)
    yield ChangeRow("Days", f"{_number(after.days)} with data against {_number(before.days)}", parts.days)
    if comparison.corrections:
        yield ChangeRow("Corrections", "data or settings changed after a bill closed", comparison.corrections)


def corrected_text(total_today: Decimal) -> str:
    return (
        f"Data or settings have changed since this bill closed, and today it would be {money(total_today)}. "
        "The bill stands as it was closed, and the explanations use today's data."
    )
