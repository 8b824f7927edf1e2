"""What `agent.accounts` once offered."""

from agent.accounts.billing import AccountBilling
from agent.config import Config
from agent.ledger.database import Ledger
from tariffs.account.rate_plan import RatePlan

MONTHS_LOOKED_BACK = 14


class Books(AccountBilling):
    def __init__(self, ledger: Ledger, config: Config, account: str, plan: RatePlan | None = None) -> None:
        super().__init__(ledger, config.account(account, plan))
