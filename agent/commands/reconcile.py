"""`reconcile`."""

import argparse
import re
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

from agent.accounts.books import Books
from agent.commands.common import report
from agent.commands.inputs import (
    add_to_market,
    chosen_account,
    market_arguments,
    tariff_arguments,
    usage_file,
)
from agent.ledger.store import Ledger
from agent.text import parse_time
from agent.usage.hints import hint_arguments
from tariffs import reconcile as paper_bills
from tariffs.paper import PaperBill
from tariffs.plan import Plan
from tariffs.usage import Usage


def _figure(text: str) -> Decimal:
    """As it is printed on a bill: $1,234.56."""
    plain = text.strip().replace("$", "", 1)
    if not re.fullmatch(r"-?(\d+|\d{1,3}(,\d{3})+)?(\.\d+)?", plain) or not re.search(r"\d", plain):
        raise argparse.ArgumentTypeError(f"{text} is not a figure such as 1234.56")
    return Decimal(plain.replace(",", ""))


def reconcile_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="a usage file; else the ledger")
    paper = parser.add_argument_group("the paper bill")
    paper.add_argument("--start", required=True, metavar="DATE", help="the earlier meter reading")
    paper.add_argument("--end", required=True, metavar="DATE", help="the later meter reading")
    paper.add_argument("--kwh", required=True, type=_figure)
    paper.add_argument("--total", required=True, type=_figure, metavar="DOLLARS", help="this month's charges")
    paper.add_argument("--demand", type=_figure, metavar="KW", help="the billing demand")
    for amount in ("fuel", "fee", "tax"):
        paper.add_argument(f"--{amount}", type=_figure, metavar="DOLLARS", help="if it is shown apart")
    tariff_arguments(parser)
    market_arguments(parser)
    hint_arguments(parser)


def reconcile(args: argparse.Namespace) -> None:
    config, account = chosen_account(args)
    plan = config.plan(account)
    start, end = _day(args.start, plan), _day(args.end, plan)
    paper = PaperBill(start, end, args.kwh, args.total, args.demand, args.fuel, args.fee, args.tax)
    with Ledger(config.ledger_path if not args.file and config.ledger_path.exists() else None) as ledger:
        books = Books(ledger, config, account, plan)
        usage = (
            usage_file(args, plan).usage if args.file else Usage.of(ledger.intervals.between(books.source))
        )
        market = add_to_market(args, plan, books.market(0))
    found = paper_bills.reconcile(plan.terms, config.base_dir, paper, usage or None, market)
    report(args, found.to_json(account), found.text(account))


def _day(text: str, plan: Plan) -> date:
    return datetime.fromtimestamp(parse_time(text, plan.timezone), plan.timezone).date()
