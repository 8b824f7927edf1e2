"""`compare`."""

import argparse

from agent.commands.common import month, report
from agent.commands.inputs import billing_arguments, chosen_account, usage_and_market
from agent.config.reader import anchored
from tariffs.analysis import rank as schedules


def compare_arguments(parser: argparse.ArgumentParser) -> None:
    billing_arguments(parser)
    parser.add_argument(
        "--with", dest="also", action="append", default=[], metavar="ID", help="also this schedule or file"
    )
    parser.add_argument(
        "--prices-of", type=month, metavar="YYYY-MM", help="the prices in force in that month"
    )
    parser.add_argument("--excluded", action="store_true", help="say why each other schedule is left out")


def compare(args: argparse.Namespace) -> None:
    config, account = chosen_account(args)
    plan = config.plan(account)
    usage, market = usage_and_market(args, config, account, plan)
    also = [anchored(name) for name in args.also]
    found = schedules.compare(plan, config.base_dir, usage, market, also, args.prices_of)
    report(args, found.to_json(), found.text(args.excluded))
