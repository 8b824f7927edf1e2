"""What earlier cycles bring to a bill. It is worked out once, when the cycle opens."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from tariffs.account.cycle_rates import CycleRates, summer_before
from tariffs.engine.billing_demand import Demand, is_well_covered, ratchet
from tariffs.engine.determinants import Determinants
from tariffs.model.field_types import ZERO
from tariffs.model.time_units import QUARTER_HOUR
from tariffs.model.tou_calendar import TouPeriod
from tariffs.ratebook.eligibility import MonthOfUse
from tariffs.ratebook.rate_components import SUMMER_SHARE


class Summer(NamedTuple):
    """The summer that sizes a cycle's winter step, as far as earlier cycles saw it."""

    start: int
    end: int
    quarters: int
    on_peak_wh: int


class Lookback(NamedTuple):
    ratchet: Demand | None
    summer: Summer | None
    warnings: list[str]
    billed_this_year: Decimal = ZERO
    """The schedule's own charges, for a yearly minimum."""
    carried_kwh: tuple[tuple[TouPeriod, Decimal], ...] = ()
    """The surplus of net metering that the last bill left, and where it counts in this one."""


def month_of_use(tally: Determinants) -> MonthOfUse:
    return MonthOfUse(Decimal(tally.wh) / 1000, tally.demand("max"), tally.quarters // 4)


def look_back(rules: CycleRates, earlier: Sequence[Determinants]) -> Lookback:
    held_to, unknown = ratchet(rules, earlier)
    warnings = []
    if unknown:
        warnings.append(
            f"The ratchet lacks the peaks of {', '.join(unknown)}, so billing demand may be too low; "
            "import that usage or set past_peaks"
        )
    schedule = rules.main.schedule
    if schedule.eligibility.limits_size:
        year = [
            month_of_use(tally)
            for tally in earlier
            if rules.index - tally.rules.index <= 12 and is_well_covered(tally)
        ]
        objections = schedule.eligibility.size_objections(rules.terms, year)
        warnings += [f"{schedule.code} {objection}; it is billed all the same" for objection in objections]

    summer = None
    if SUMMER_SHARE in rules.main.rates.block_units:
        start, end = summer_before(schedule.calendar, rules.cycle.end, rules.zone)
        seen = [tally for tally in earlier if tally.rules.cycle.start < end and start < tally.rules.cycle.end]
        quarters = sum(tally.summer_quarters for tally in seen)
        summer = Summer(start, end, quarters, sum(tally.summer_on_peak_wh for tally in seen))
    return Lookback(held_to, summer, warnings)


def summer_on_peak_kwh(tally: Determinants, past: Lookback) -> Decimal | None:
    """From the data if it covers the whole summer, else from the account's setting."""
    if past.summer:
        start, end, quarters, wh = past.summer
        if tally.rules.cycle.start < end:
            quarters, wh = quarters + tally.summer_quarters, wh + tally.summer_on_peak_wh
        if quarters * QUARTER_HOUR >= end - start:
            return Decimal(wh) / 1000
    return tally.rules.terms.summer_on_peak_kwh
