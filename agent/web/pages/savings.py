"""`/savings`: what load control saved in each billing month, and what that cost in hours and cycles."""

from flask import Blueprint

from agent.web.visit import heavy, visit

blueprint = Blueprint("savings", __name__)


@blueprint.get("/savings")
@heavy
def show() -> str:
    from agent.accounts.billing import AccountBilling
    from agent.accounts.savings_report.estimate import total
    from agent.accounts.savings_report.totals import monthly_savings

    with visit.ledger() as ledger:
        found = monthly_savings(AccountBilling(ledger, visit.setup))
    return visit.render(
        "savings.html",
        months=found.months[::-1],
        since=found.since,
        in_all=total(month.total for month in found.months),
        unit=visit.plan.demand_unit(visit.now),
    )
