"""`bill`."""

import argparse
import time
from typing import Any

from agent.commands.common import month, month_start, report, warn
from agent.commands.inputs import billing_arguments, chosen_account, usage_and_market
from agent.config import Config
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import Biller, bill_usage
from tariffs.model.formatting import bill_text
from tariffs.model.market import Market


def bill_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--month", type=month, metavar="YYYY-MM", help="only this billing month")
    billing_arguments(parser)


def bill(args: argparse.Namespace) -> None:
    config, account = chosen_account(args)
    plan = config.plan(account)
    warn(plan.warnings)
    what_if = args.tariff or args.rider or args.events or args.prices
    if not (plan.metered or args.file) and (args.month or not config.ledger_path.exists()):
        at = month_start(args.month, plan.timezone) if args.month else time.time()
        bills = [Biller(plan, Market()).bill(at).to_json()]
    elif args.file or (what_if and config.ledger_path.exists()):
        bills = [each.to_json() for each in bill_usage(plan, *usage_and_market(args, config, account, plan))]
    else:
        bills = _from_ledger(config, account, plan)
    if args.month:
        bills = [each for each in bills if each["billing_month"] == args.month]
    if not bills:
        warn([f"account {account} has no usage {f'in billing month {args.month}' if args.month else 'yet'}"])
    report(args, bills, "\n\n".join(map(bill_text, bills)))


def _from_ledger(config: Config, account: str, plan: RatePlan) -> list[dict[str, Any]]:
    # Imported here, as billing a file has no need of SQLite.
    from agent.accounts.billing import AccountBilling
    from agent.ledger.daemon_requests import ask_for_live_state
    from agent.ledger.database import Ledger

    with Ledger(config.ledger_path, create=False) as ledger:
        ask_for_live_state(ledger)
        books = AccountBilling(ledger, config.account(account, plan))
        books.follow_closed_bills()
        return books.bills(time.time())
