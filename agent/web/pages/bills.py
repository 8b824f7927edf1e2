"""`/bills` lists a year of bills at a time, and `/bills/2026-07` gives one with its explanation."""

from flask import Blueprint, abort, request

from agent.accounts.billing import AccountBilling
from agent.commands.common import month_start
from agent.ledger.tables import Json
from agent.web.history import PAST_BILLS, past_bills, year_before
from agent.web.past.spans import DateKey
from agent.web.snapshot import instant
from agent.web.visit import heavy, visit
from tariffs.model.errors import TariffError
from tariffs.model.field_types import month_index, month_name
from tariffs.model.time_units import DAY

blueprint = Blueprint("bills", __name__)


def _checked(billing_month: str) -> str:
    key = DateKey.parse(billing_month)
    if not key or key.level != "month":
        abort(404, "That is not a billing month such as 2026-07.")
    return billing_month


def _running_bill() -> Json | None:
    bill: Json | None = visit.snapshot.account(visit.account, "bill")
    return bill | {"closed": False, "running": True} if bill else None


def _first_instant(books: AccountBilling) -> float:
    """Return when the account's oldest usage or closed bill begins."""
    span = books.ledger.intervals.span(books.source)
    return min(span[0] if span else visit.now, books.ledger.bills.first_start(books.account) or visit.now)


@blueprint.get("/bills")
@heavy
def bills() -> str:
    before = request.args.get("before")
    running = None if before else _running_bill()
    at = month_start(_checked(before), visit.plan.timezone) if before else visit.now
    with visit.ledger() as ledger:
        books = AccountBilling(ledger, visit.setup)
        # Only the closed bills near this year's are followed, so that more years take no more time.
        since = books.plan.history_start(at - (PAST_BILLS + 1) * 31 * DAY)
        books.follow_closed_bills(at + 62 * DAY, since)
        until = books.plan.cycle_at(at).start
        listed = past_bills(books, until)
        first = books.plan.cycle_at(year_before(books.plan, until))
        earlier = first.billing_month if _first_instant(books) < first.start else None
    return visit.render("bills.html", bills=[running, *listed] if running else listed, earlier=earlier)


@blueprint.get("/bills/<billing_month>")
@heavy
def bill(billing_month: str) -> str:
    from agent.accounts.explanation import wording
    from agent.accounts.explanation.reading import Explanation, explain_month

    index = month_index(_checked(billing_month))
    running = _running_bill()
    with visit.ledger() as ledger:
        books = AccountBilling(ledger, visit.setup)
        try:
            found = explain_month(books, billing_month, visit.now)
        except TariffError as error:
            abort(404, f"That bill cannot be worked out: {error}.")
        first = _first_instant(books)
    if not found and running and running["billing_month"] == billing_month:
        found = [Explanation(running)]  # Its first quarter hour has yet to reach the ledger.
    if not found:
        abort(404, "There is no bill for that month.")
    return visit.render(
        "bill.html",
        billing_month=billing_month,
        explanations=found,
        running=running,
        wording=wording,
        previous=month_name(index - 1) if first < instant(found[0].bill["start"]) else None,
        following=month_name(index + 1) if instant(found[-1].bill["end"]) <= visit.now else None,
    )
