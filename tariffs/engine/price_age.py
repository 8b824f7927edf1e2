"""Say in dollars how far out a bill is likely to be when its schedule's prices are old."""

from decimal import Decimal

from tariffs.engine.line_items import ShareCharges
from tariffs.model.field_types import CENTS_PER_DOLLAR, UNDATED, ZERO, Service, plain
from tariffs.model.formatting import money
from tariffs.ratebook.rate_components import Rates, first_cents


def old_price_note(share: ShareCharges, tax_percent: Decimal) -> str | None:
    """Return a note if the schedule has no price shift, and its prices predate the book's known rise."""
    part = share.part
    schedule = part.schedule
    rise = schedule.price_rise
    if rise is None or part.shift is not None or part.hourly:
        return None
    version = part.versions[schedule.code]
    if version == UNDATED or rise.since not in schedule.prices:
        return None
    if not version < rise.seen_in <= share.rules.cycle.billing_month:
        return None
    dollars_per_cent = share.billed_kwh() / CENTS_PER_DOLLAR * (100 + tax_percent) / 100
    if dollars_per_cent <= 0:
        return None
    service = share.rules.service
    risen = _first_cents(part.rates, service) - _first_cents(schedule.prices[rise.since], service)
    least = (rise.least_cents - risen) * dollars_per_cent
    most = (rise.most_cents - risen) * dollars_per_cent
    if least > 0:
        gap = f"{money(least)} to {money(most)} too low"
    else:
        gap = f"within {money(max(-least, most))} of the real one"
    own = f"these prices include {plain(risen, 1)}¢ of that" if risen else "these prices include none of that"
    return (
        f"This bill is likely to be {gap}, since it uses {schedule.code}'s prices of {version}. Other rates "
        f"have risen {rise.least_cents}¢ to {rise.most_cents}¢ a kWh since {rise.since}, and {own}"
    )


def _first_cents(rates: Rates, service: Service) -> Decimal:
    """All of a schedule's prices per kWh move by one amount, so the first stands for the rest."""
    return first_cents(rates.energy[0], service) if rates.energy else ZERO
