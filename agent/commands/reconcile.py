"""`reconcile`."""

import argparse
import re
from datetime import date, datetime
from decimal import Decimal

from agent.commands.common import report
from agent.commands.inputs import billing_arguments, chosen_account, usage_and_market
from agent.times import parse_time
from tariffs.account.rate_plan import RatePlan
from tariffs.analysis import reconcile as paper_bills
from tariffs.analysis.paper_bill import PaperBill


def _figure(text: str) -> Decimal:
    """As it is printed on a bill: $1,234.56."""
    plain = text.strip().replace("$", "", 1)
    if not re.fullmatch(r"-?(\d+|\d{1,3}(,\d{3})+)?(\.\d+)?", plain) or not re.search(r"\d", plain):
        raise argparse.ArgumentTypeError(f"{text} is not a figure such as 1234.56")
    return Decimal(plain.replace(",", ""))


def reconcile_arguments(parser: argparse.ArgumentParser) -> None:
    paper = parser.add_argument_group("the paper bill")
    paper.add_argument("--start", required=True, metavar="DATE", help="the earlier meter reading")
    paper.add_argument("--end", required=True, metavar="DATE", help="the later meter reading")
    paper.add_argument("--kwh", required=True, type=_figure)
    paper.add_argument("--total", required=True, type=_figure, metavar="DOLLARS", help="this month's charges")
    paper.add_argument("--demand", type=_figure, metavar="KW", help="the billing demand")
    for amount in ("fuel", "fee", "tax"):
        paper.add_argument(f"--{amount}", type=_figure, metavar="DOLLARS", help="if it is shown apart")
    billing_arguments(parser)


def reconcile(args: argparse.Namespace) -> None:
    config, account = chosen_account(args)
    plan = config.plan(account)
    start, end = _day(args.start, plan), _day(args.end, plan)
    paper = PaperBill(start, end, args.kwh, args.total, args.demand, args.fuel, args.fee, args.tax)
    usage, market = usage_and_market(args, config, account, plan)
    found = paper_bills.reconcile(plan.terms, config.base_dir, paper, usage or None, market)
    report(args, found.to_json(account), found.text(account))


def _day(text: str, plan: RatePlan) -> date:
    return datetime.fromtimestamp(parse_time(text, plan.timezone), plan.timezone).date()
