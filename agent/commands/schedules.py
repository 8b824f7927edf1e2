"""`tariffs list` and `tariffs show`."""

import argparse
from pathlib import Path

from agent.cli import add_shared_arguments
from agent.commands.common import report
from agent.config import load_config
from tariffs import catalog
from tariffs.describe import schedule_json, schedule_text, tariffs_json, tariffs_text


def tariffs_arguments(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(dest="verb", required=True)
    show = verbs.add_parser("show", help="one schedule: its periods, prices and rules")
    show.add_argument("id", nargs="?", metavar="ID", help="a built-in id or a path; else the account's")
    for verb in (verbs.add_parser("list", help="the built-in schedules"), show):
        add_shared_arguments(verb)


def tariffs(args: argparse.Namespace) -> None:
    if args.verb == "list":
        report(args, tariffs_json(), tariffs_text())
        return
    if args.id:
        schedule = catalog.load(args.id, Path())
    else:
        config = load_config(args.config)
        schedule = catalog.load(config.accounts[config.account_id(args.account)].tariff, config.base_dir)
    report(args, schedule_json(schedule), schedule_text(schedule))
