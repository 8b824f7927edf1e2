"""`import` and `export`."""

import argparse
import io
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC
from pathlib import Path
from typing import TextIO

from agent.accounts.aggregation import post_file
from agent.accounts.billing import AccountBilling
from agent.commands.common import report, warn
from agent.commands.inputs import usage_file
from agent.commands.ledgers import open_ledger, refuse_own_files
from agent.commands.sudo import emptied
from agent.config import Config, load_config
from agent.ledger.daemon_requests import ask_for_live_state, changing
from agent.ledger.database import Ledger
from agent.ledger.intervals import END_OF_TIME, Source
from agent.times import parse_time
from agent.usage.export import Form, write_bills, write_intervals
from agent.usage.model.options import hint_arguments, hints_from
from agent.usage.price_file import read_prices
from agent.usage.reader import holds_prices
from tariffs.account.rate_plan import RatePlan
from tariffs.model.time_units import HOUR


def import_arguments(parser: argparse.ArgumentParser) -> None:
    files = parser.add_mutually_exclusive_group(required=True)
    files.add_argument("file", nargs="?", type=Path, metavar="FILE", help="usage, or hourly prices")
    files.add_argument("--prices", type=Path, metavar="FILE", help="hourly prices, whatever it looks like")
    hint_arguments(parser)


def import_(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    account = config.account_id(args.account)
    plan = config.plan(account)
    if args.prices or holds_prices(args.file):
        _import_prices(args, config, account, plan)
        return
    found = usage_file(args, plan)
    with open_ledger(config, create=True) as ledger:
        with changing(ledger):
            result = post_file(ledger, account, found.usage, detailed=max(found.steps) <= HOUR)
            if config.mqtt:  # subscribers have been sent the estimates that these replace
                ledger.intervals.queue(Source("account", account), result.improved)
        if result.added or result.improved:
            _warn_of_closed_bills(ledger, account, found.usage.start)
    counts = result._asdict() | {"improved": len(result.improved)}
    text = (
        "Quarter hours: {added:,} added, {improved:,} improved, {unchanged:,} there already, "
        "{kept:,} left as the ledger has them."
    )
    report(args, counts | {"file": found.to_json()}, text.format(**counts))


def _import_prices(args: argparse.Namespace, config: Config, account: str, plan: RatePlan) -> None:
    prices = read_prices(args.prices or args.file, plan.timezone, hints_from(args))
    if not plan.uses_hourly_prices:
        warn([f"{plan.terms.tariff} has no hourly prices; they are kept for comparing schedules"])
    with open_ledger(config, create=True) as ledger:
        with changing(ledger):
            changed = ledger.prices.write(account, prices)
        if changed:
            _warn_of_closed_bills(ledger, account, min(changed))
    counts = {"hours": len(prices), "changed": len(changed)}
    report(args, counts, "Hourly prices: {hours:,} read, {changed:,} new or changed.".format(**counts))


def _warn_of_closed_bills(ledger: Ledger, account: str, since: int) -> None:
    if any(bill.end > since for bill in ledger.bills.closed(account, latest=1)):
        warn(["closed bills are left as they were: `rebill` shows what this would change"])


def export_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("what", nargs="?", choices=("intervals", "bills"), default="intervals")
    parser.add_argument("--format", choices=("csv", "json"), help="csv, unless --output ends in .json")
    parser.add_argument("--output", type=Path, metavar="FILE", help="in place of standard output")
    parser.add_argument("--meter", metavar="ID", help="one meter's intervals, not the account's")
    parser.add_argument("--from", dest="since", metavar="TIME")
    parser.add_argument("--to", dest="until", metavar="TIME", help="up to, and not including")


def export_output(args: argparse.Namespace) -> Path | None:
    output: Path | None = args.output and args.output.absolute()
    args.output = output
    return output


def export(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    if args.meter and (args.what == "bills" or args.meter not in config.meters):
        raise ValueError(f"--meter goes with intervals, and is one of: {', '.join(config.meters) or 'none'}")
    if args.meter:
        account = config.meters[args.meter].account or next(iter(config.accounts), None)
    else:
        account = config.account_id(args.account)
    zone = config.plan(account).timezone if account else UTC
    start = int(parse_time(args.since, zone)) if args.since else 0
    end = int(parse_time(args.until, zone)) if args.until else END_OF_TIME
    if end <= start:
        raise ValueError("--to is not after --from")
    as_json = args.json or (args.output and args.output.suffix.lower() == ".json")
    form: Form = args.format or ("json" if as_json else "csv")
    with Ledger(config.ledger_path, create=False) as ledger, _output(args, config) as out:
        if args.what == "intervals":
            source = Source("meter", args.meter) if args.meter else Source("account", account or "")
            write_intervals(out, ledger.intervals.between(source, start, end), zone, form)
            return
        ask_for_live_state(ledger)
        books = AccountBilling(ledger, config.account(account or ""))
        books.follow_closed_bills()
        bills = books.bills(time.time())
        write_bills(out, [b for b in bills if start <= parse_time(b["start"], zone) < end], form)


@contextmanager
def _output(args: argparse.Namespace, config: Config) -> Iterator[TextIO]:
    path: Path | None = args.output
    if path is None:
        yield sys.stdout
        return
    refuse_own_files(path, config)
    opened = getattr(args, "opened_output", None)
    with io.TextIOWrapper(emptied(opened) if opened else path.open("wb"), "utf-8", newline="") as file:
        yield file
