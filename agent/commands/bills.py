"""`bill`."""

import argparse
import time
from pathlib import Path
from typing import Any

from agent.commands.common import month, month_start, report, warn
from agent.commands.inputs import (
    add_to_market,
    chosen_account,
    market_arguments,
    tariff_arguments,
    usage_file,
)
from agent.config import Config
from agent.usage.hints import hint_arguments
from tariffs.billing import Biller, bill_usage
from tariffs.market import Market
from tariffs.plan import Plan
from tariffs.text import bill_text
from tariffs.usage import Usage


def bill_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="a usage file; else the ledger")
    parser.add_argument("--month", type=month, metavar="YYYY-MM", help="only this billing month")
    tariff_arguments(parser)
    market_arguments(parser)
    hint_arguments(parser)


def bill(args: argparse.Namespace) -> None:
    config, account = chosen_account(args)
    plan = config.plan(account)
    warn(plan.warnings)
    if args.file:
        usage = usage_file(args, plan).usage
        bills = [each.to_json() for each in bill_usage(plan, usage, add_to_market(args, plan, Market()))]
    elif not plan.metered and (args.month or not config.ledger_path.exists()):
        at = month_start(args.month, plan.timezone) if args.month else time.time()
        bills = [Biller(plan, Market()).bill(at).to_json()]
    else:
        bills = _from_ledger(args, config, account, plan)
    if args.month:
        bills = [each for each in bills if each["billing_month"] == args.month]
    if not bills:
        warn([f"account {account} has no usage {f'in billing month {args.month}' if args.month else 'yet'}"])
    report(args, bills, "\n\n".join(map(bill_text, bills)))


def _from_ledger(args: argparse.Namespace, config: Config, account: str, plan: Plan) -> list[dict[str, Any]]:
    # Imported here, as billing a file has no need of SQLite.
    from agent.accounts.books import Books
    from agent.ledger.asking import ask_for_live_state
    from agent.ledger.store import Ledger

    with Ledger(config.ledger_path, create=False) as ledger:
        ask_for_live_state(ledger)
        books = Books(ledger, config, account, plan)
        if args.tariff or args.rider or args.events or args.prices:  # a question of "what if"
            usage, market = Usage.of(ledger.intervals.between(books.source)), books.market(0)
            return [each.to_json() for each in bill_usage(plan, usage, add_to_market(args, plan, market))]
        books.follow_closed_bills()
        return books.bills(time.time())
