"""The days that a paper bill covers, when its dates were given a day out.

A period ends at the midnight that begins the day of the later reading. Bills often print the last day
instead, as in "through 2026-11-11", or begin on the day after the earlier reading.
"""

from dataclasses import replace
from datetime import date, datetime, timedelta
from decimal import Decimal

from tariffs.account.rate_plan import RatePlan
from tariffs.analysis.paper_bill import LONGEST_DAYS, PaperBill
from tariffs.model.field_types import ONE
from tariffs.model.intervals import WH_PER_KWH, Usage
from tariffs.model.tou_calendar import midnight

_DAY = timedelta(1)


def kwh_agree(ours: Decimal, paper: Decimal) -> bool:
    """Whether they are within one kWh or half a percent."""
    return abs(ours - paper) <= max(ONE, paper / 200)


def with_right_dates(paper: PaperBill, plan: RatePlan, usage: Usage | None) -> tuple[PaperBill, str | None]:
    """Return the bill on the dates that it most likely has, and a note if those are not the ones given.

    Meters are also read a day early or late, so dates on which our kWh are the paper's come first.
    """
    given = paper.start, paper.end
    cycle = plan.cycle_at(midnight(paper.start + (paper.end - paper.start) / 2, plan.timezone))
    first, last = (datetime.fromtimestamp(edge, plan.timezone).date() for edge in (cycle.start, cycle.end))
    is_near = abs(first - paper.start) <= _DAY and abs(last - paper.end) <= _DAY
    spans = [(first, last)] if is_near else []
    spans += [given, (paper.start, paper.end + _DAY), (paper.start - _DAY, paper.end)]
    spans = [(start, end) for start, end in spans if (end - start).days <= LONGEST_DAYS]
    agreeing = [span for span in spans if usage and kwh_agree(_kwh(usage, plan, *span), paper.kwh)]
    start, end = (agreeing or spans)[0]
    if (start, end) == given:
        return paper, None
    note = (
        f"The dates given are a day out: the readings are taken as {start} and {end}, which is the bill for "
        f"{start} through {end - _DAY}. "
    )
    if agreeing:
        note += "Our kWh for those days are the paper's."
    else:
        note += "That is the account's cycle; if the meter was read on other days, say so (set read_dates)."
    return replace(paper, start=start, end=end), note


def _kwh(usage: Usage, plan: RatePlan, start: date, end: date) -> Decimal:
    places = usage.places(midnight(start, plan.timezone), midnight(end, plan.timezone))
    return Decimal(sum(usage.wh[places])) / WH_PER_KWH
