"""What `agent.accounts` once offered."""

from typing import NamedTuple

from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.event import event_saving
from agent.config import Config
from agent.ledger.database import Ledger
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import Biller
from tariffs.model.events import Event

MONTHS_LOOKED_BACK = 14


class Books(AccountBilling):
    def __init__(self, ledger: Ledger, config: Config, account: str, plan: RatePlan | None = None) -> None:
        super().__init__(ledger, config.account(account, plan))


class Savings(NamedTuple):
    kwh: float
    baseline_kwh: float | None
    baseline_days: int
    saved: float | None
    saved_if_made_up: float | None


def savings(books: AccountBilling, biller: Biller, event: Event) -> Savings | None:
    found = event_saving(books, biller, event)
    return Savings._make(getattr(found, name) for name in Savings._fields) if found else None
