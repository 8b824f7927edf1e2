"""Work out what earlier cycles bring to a bill. This is done once, when the cycle opens.

Say July peaked at 200 kW, and last summer's on-peak use was 10,000 kWh. January's lookback then holds:

    ratchet   180 kW, on a schedule that ratchets to 90%. `billing_demand` applies it.
    summer    10,000 kWh. Where winter's first block is 30% of that, it ends at 3,000 kWh.

`biller.open_cycle` adds what needs earlier bills to be priced: the sum so far towards a yearly minimum,
and the surplus of net metering.
"""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from tariffs.account.cycle_rates import CycleRates, summer_before
from tariffs.engine.billing_demand import Demand, is_well_covered, ratchet
from tariffs.engine.determinants import Determinants
from tariffs.model.field_types import MONTHS_A_YEAR, ZERO
from tariffs.model.intervals import WH_PER_KWH
from tariffs.model.time_units import QUARTER_HOUR, QUARTERS_AN_HOUR
from tariffs.model.tou_calendar import TouPeriod
from tariffs.ratebook.eligibility import MonthOfUse
from tariffs.ratebook.rate_components import SUMMER_SHARE

IMPORT_ADVICE = "; import that usage or "
"""This marks a warning of missing history, for `doctor` to pick out."""


class Summer(NamedTuple):
    """This is the summer that sizes a cycle's first winter block, as far as earlier cycles saw it."""

    start: int
    end: int
    quarters: int
    on_peak_wh: int


class Lookback(NamedTuple):
    """A lookback holds all that a bill needs to know of earlier cycles."""

    ratchet: Demand | None
    summer: Summer | None
    warnings: list[str]
    billed_this_year: Decimal = ZERO
    """The schedule's own charges in the year's earlier bills count towards a yearly minimum."""
    carried_kwh: tuple[tuple[TouPeriod, Decimal], ...] = ()
    """The last bill left this surplus of net metering, listed by the period in which it now counts."""


def month_of_use(tally: Determinants) -> MonthOfUse:
    """Reduce a cycle's determinants to the figures that decide eligibility for a schedule."""
    return MonthOfUse(Decimal(tally.wh) / WH_PER_KWH, tally.demand("max"), tally.quarters // QUARTERS_AN_HOUR)


def look_back(rules: CycleRates, earlier: Sequence[Determinants]) -> Lookback:
    """Find the ratchet, last summer's use and any warnings in the determinants of earlier cycles."""
    held_to, unknown = ratchet(rules, earlier)
    warnings = []
    if unknown:
        warnings.append(
            f"The ratchet lacks the peaks of {', '.join(unknown)}, so billing demand may be too low"
            f"{IMPORT_ADVICE}set past_peaks"
        )
    schedule = rules.main.schedule
    eligibility = schedule.eligibility
    has_ceiling = eligibility.max_kw is not None or eligibility.max_annual_kwh is not None
    # Less than a year can only show that a load is too large.
    if eligibility.limits_size and (has_ceiling or len(earlier) >= MONTHS_A_YEAR):
        year = [
            month_of_use(determinants)
            for determinants in earlier
            if rules.index - determinants.rules.index <= MONTHS_A_YEAR and is_well_covered(determinants)
        ]
        objections = eligibility.size_objections(rules.terms, year)
        warnings += [f"{schedule.code} {objection}; it is billed all the same" for objection in objections]

    summer = None
    if SUMMER_SHARE in rules.main.rates.block_units:
        start, end = summer_before(schedule.calendar, rules.cycle.end, rules.zone)
        seen = [
            determinants
            for determinants in earlier
            if determinants.rules.cycle.start < end and start < determinants.rules.cycle.end
        ]
        quarters = sum(determinants.summer_quarters for determinants in seen)
        summer = Summer(start, end, quarters, sum(determinants.summer_on_peak_wh for determinants in seen))
    return Lookback(held_to, summer, warnings)


def summer_on_peak_kwh(tally: Determinants, past: Lookback) -> Decimal | None:
    """Return last summer's on-peak kWh from the data, or from the settings if the data has gaps.

    `tally` is the cycle's determinants, and `past` its lookback.
    """
    if past.summer:
        start, end, quarters, wh = past.summer
        if tally.rules.cycle.start < end:
            quarters += tally.summer_quarters
            wh += tally.summer_on_peak_wh
        if quarters * QUARTER_HOUR >= end - start:
            return Decimal(wh) / WH_PER_KWH
    return tally.rules.terms.summer_on_peak_kwh
