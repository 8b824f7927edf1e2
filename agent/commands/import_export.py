"""`import` and `export`."""

import argparse
import io
import sys
import time
from contextlib import AbstractContextManager, nullcontext
from datetime import UTC, datetime, tzinfo
from functools import partial
from pathlib import Path
from typing import Literal, TextIO

from agent.accounts.aggregation import Imported, post_staged, stage_usage
from agent.commands.common import report, warn
from agent.commands.inputs import usage_file
from agent.commands.ledgers import current_billing, open_ledger, refuse_own_files
from agent.commands.sudo import emptied
from agent.config import Config, load_config
from agent.ledger.daemon_requests import changing
from agent.ledger.database import Ledger
from agent.ledger.intervals import END_OF_TIME, Source
from agent.times import parse_time, parse_typed_time
from agent.usage.export import Form, bills_workbook, intervals_workbook, write_bills, write_intervals
from agent.usage.model.options import hint_arguments, hints_from
from agent.usage.price_file import read_prices
from agent.usage.reader import UsageFile, holds_prices
from tariffs.account.rate_plan import RatePlan
from tariffs.model.time_units import HOUR

_OTHER_FORMATS = (
    *(".xls", ".xlsm", ".xlsb", ".xltx", ".ods", ".fods", ".numbers", ".tsv"),
    *(".pdf", ".doc", ".docx", ".odt", ".xml", ".htm", ".html"),
    *(".parquet", ".db", ".sqlite", ".zip", ".gz", ".bz2", ".xz", ".7z"),
)
"""Endings that promise a kind of file that `export` does not write."""


def import_arguments(parser: argparse.ArgumentParser) -> None:
    files = parser.add_mutually_exclusive_group(required=True)
    files.add_argument(
        "file", nargs="?", type=Path, metavar="FILE", help="a file of usage, or of hourly prices"
    )
    files.add_argument("--prices", type=Path, metavar="FILE", help="read this file as hourly prices")
    parser.add_argument("--meter", metavar="ID", help="add it to this sub-meter's history; no bill changes")
    hint_arguments(parser)


def import_(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    _check_sub_meter(args.meter, config)
    # A sub-meter needs an account too, for the time zone of a file that names none.
    account = (args.meter and config.account_behind(args.meter)) or config.account_id(args.account)
    plan = config.plan(account)
    if args.prices or holds_prices(args.file):
        if args.meter:
            raise ValueError("--meter goes with usage, and this file holds prices")
        _import_prices(args, config, account, plan)
        return
    found = usage_file(args, plan)
    source = Source("meter", args.meter) if args.meter else Source("account", account)
    with open_ledger(config, create=True) as ledger:
        result = _post(ledger, source, found, resend=bool(config.mqtt) and not args.meter)
        if not args.meter and (result.added or result.improved):
            _warn_of_closed_bills(ledger, account, found.usage.start)
    counts = result._asdict() | {"improved": len(result.improved)}
    text = (
        "Quarter hours: {added:,} added, {improved:,} improved, {unchanged:,} there already, "
        "{kept:,} left as the ledger has them."
    )
    report(args, counts | {"file": found.to_json()}, text.format(**counts))


def _check_sub_meter(name: str | None, config: Config) -> None:
    sub_meters = config.meters_of(None)
    if name is not None and name not in sub_meters:
        billed = f"{name} is billed, so its history is imported without --meter. "
        raise ValueError(
            f"{billed if name in config.meters else ''}"
            f"--meter takes a sub-meter, one of: {', '.join(sub_meters) or 'none'}"
        )


def _post(ledger: Ledger, source: Source, found: UsageFile, resend: bool) -> Imported:
    """All or nothing. The slow work comes first, as the daemon waits only half a second for the ledger."""
    result = stage_usage(ledger, source, found.usage, detailed=max(found.steps) <= HOUR)
    with changing(ledger):
        post_staged(ledger, source, result.improved)
        if resend:  # subscribers have been sent the estimates that these replace
            ledger.intervals.queue(source, result.improved)
    return result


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
    parser.add_argument(
        "what",
        nargs="?",
        choices=("intervals", "bills"),
        default="intervals",
        help="what to write (default: intervals, the quarter hours)",
    )
    parser.add_argument(
        "--format", choices=("csv", "json", "xlsx"), help="csv, unless --output ends in .json or .xlsx"
    )
    parser.add_argument("--output", type=Path, metavar="FILE", help="the file to write, in place of printing")
    parser.add_argument("--meter", metavar="ID", help="one meter's intervals, not the account's")
    parser.add_argument(
        "--from", dest="since", metavar="TIME", help="where to begin, such as 2026-07-01 or yesterday"
    )
    parser.add_argument("--to", dest="until", metavar="TIME", help="where to stop; this time is left out")


def export_output(args: argparse.Namespace) -> Path | None:
    _form(args)  # A name that is refused must not be created first.
    output: Path | None = args.output and args.output.absolute()
    args.output = output
    return output


def export(args: argparse.Namespace) -> None:
    form = _form(args)
    config = load_config(args.config)
    if args.meter and (args.what == "bills" or args.meter not in config.meters):
        raise ValueError(f"--meter goes with intervals, and is one of: {', '.join(config.meters) or 'none'}")
    if args.meter:
        account = config.account_behind(args.meter) or next(iter(config.accounts), None)
    else:
        account = config.account_id(args.account)
    zone = config.plan(account).timezone if account else UTC
    typed = partial(parse_typed_time, zone=zone, now=time.time(), past=True)
    start = int(typed(args.since)) if args.since else 0
    end = int(typed(args.until, start=start or None)) if args.until else END_OF_TIME
    if end <= start:
        raise ValueError("--to is not after --from")
    if args.what == "bills":
        with current_billing(config, config.account(config.account_id(account))) as books:
            bills = books.bills(time.time())
        bills = [bill for bill in bills if start <= _first_day(bill["start"], zone) < end]
        if form == "xlsx":
            _save(args, config, bills_workbook(bills))
        else:
            with _output(args, config) as out:
                write_bills(out, bills, form)
        return
    source = Source("meter", args.meter) if args.meter else Source("account", config.account_id(account))
    with Ledger(config.ledger_path, create=False) as ledger:
        intervals = ledger.intervals.between(source, start, end)
        if form == "xlsx":
            _save(args, config, intervals_workbook(intervals, zone))
        else:
            with _output(args, config) as out:
                write_intervals(out, intervals, zone, form)


def _form(args: argparse.Namespace) -> Form | Literal["xlsx"]:
    ending = args.output.suffix.lower() if args.output else ""
    asked: Form | Literal["xlsx"] | None = args.format or ("json" if args.json else None)
    if ending in _OTHER_FORMATS:
        raise ValueError(f"{ending} files cannot be written: end --output in .xlsx, .csv or .json")
    if ending == ".xlsx" and asked in (None, "xlsx"):
        return "xlsx"
    if ending == ".xlsx" or asked == "xlsx":
        raise ValueError("a workbook needs an --output that ends in .xlsx, and no other --format or --json")
    return asked or ("json" if ending == ".json" else "csv")


def _first_day(start: str, zone: tzinfo) -> float:
    """When a bill counts as beginning. After a change of time zone, July's can begin late on 30 June."""
    instant = parse_time(start, zone)
    nearest_midnight = datetime.fromtimestamp(instant + 12 * HOUR, zone).replace(hour=0, minute=0, second=0)
    return max(instant, nearest_midnight.timestamp())


def _save(args: argparse.Namespace, config: Config, content: bytes) -> None:
    with _output(args, config) as out:
        out.buffer.write(content)


def _output(args: argparse.Namespace, config: Config) -> AbstractContextManager[TextIO]:
    if args.output is None:
        return nullcontext(sys.stdout)
    refuse_own_files(args.output, config)
    opened = getattr(args, "opened_output", None)
    return io.TextIOWrapper(emptied(opened) if opened else args.output.open("wb"), "utf-8", newline="")
