import argparse
import time

from agent.commands.common import month, report
from agent.commands.inputs import billing_arguments, chosen_account, given_usage, typed_tariff
from tariffs.analysis import rank as schedules


def compare_arguments(parser: argparse.ArgumentParser) -> None:
    billing_arguments(parser)
    parser.add_argument(
        "--with",
        dest="also",
        action="append",
        default=[],
        metavar="ID",
        help="also this schedule or file, with any riders, as in FD+PEV",
    )
    parser.add_argument(
        "--all-trades", action="store_true", help="also rank the schedules for special trades"
    )
    parser.add_argument(
        "--prices-of", type=month, metavar="YYYY-MM", help="compare at the prices of that month"
    )
    parser.add_argument("--excluded", action="store_true", help="say why each other schedule is left out")


def compare(args: argparse.Namespace) -> None:
    config, account = chosen_account(args)
    plan = config.plan(account)
    usage, market, longest_reading = given_usage(args, config, account, plan, schedules.LOOK_BACK)
    found = schedules.compare(
        plan,
        config.base_dir,
        usage,
        market,
        [typed_tariff(name) for name in args.also],
        args.prices_of,
        this_month=time.strftime("%Y-%m"),
        all_trades=args.all_trades,
        longest_reading=longest_reading,
    )
    report(args, found.to_json(), found.text(args.excluded))
