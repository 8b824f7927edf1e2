"""`mark`: take a wrong quarter hour out of the demand, or put it back."""

import argparse
import math
import time
from collections.abc import Iterator
from functools import partial
from zoneinfo import ZoneInfo

from agent.accounts.billing import AccountBilling
from agent.accounts.marking import add_mark, neighbours, undo_marks
from agent.commands.common import report, short_span, short_time, warn
from agent.commands.ledgers import open_ledger
from agent.config import load_config
from agent.ledger.daemon_requests import ask_for_live_state, changing
from agent.ledger.marks import Mark
from agent.ledger.tables import Json
from agent.mqtt.payloads import iso_time
from agent.times import parse_typed_time, split_stamp
from tariffs.account.billing_cycles import day_start
from tariffs.account.rate_plan import RatePlan
from tariffs.model.formatting import money
from tariffs.model.intervals import WH_PER_KW_QUARTER
from tariffs.model.time_units import QUARTER_HOUR, quarter_start
from tariffs.model.tou_calendar import local_text

_FIGURES = ("max_kw", "billing_demand", "billing_demand_reason", "total")
_UNEVEN = 1.5
"""A neighbour with over this many times the other's demand may be part of the same false peak."""


def mark_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("time", nargs="*", metavar="TIME", help="as the bill prints it: 2026-07-14 14:00")
    parser.add_argument("--to", metavar="TIME", help="mark a span, up to and not including this time")
    parser.add_argument("--kw", type=float, metavar="N", help="the true demand; by default the neighbours'")
    parser.add_argument("--reason", default="", metavar="TEXT", help="why it is wrong, for the record")
    verbs = parser.add_mutually_exclusive_group()
    verbs.add_argument("--undo", action="store_true", help="take back the mark at that time")
    verbs.add_argument("--list", action="store_true", help="every mark, with when and why it was made")


def mark(args: argparse.Namespace) -> None:
    _check_flags(args)
    config = load_config(args.config)
    account = config.account(config.account_id(args.account))
    with open_ledger(config) as ledger:
        books = AccountBilling(ledger, account)
        if args.list:
            rows = [_row(each, books.plan.timezone) for each in ledger.marks.of(account.name)]
            report(args, rows, "\n".join(map(_describe_mark, rows)) or "No marks.")
            return
        books.follow_closed_bills()
        start, end = _span(args, books.plan)
        ask_for_live_state(ledger)
        now = time.time()
        before = books.reckon(now)
        with changing(ledger):
            if args.undo:
                marks, revised = undo_marks(books, start, end, now)
            else:
                added, revised = add_mark(books, start, end, args.kw, args.reason, now)
                marks = [added]
            if config.mqtt:
                ledger.intervals.queue(books.source, revised)
        if not args.undo and args.kw is None:
            warn(_doubts_of_estimate(books, marks[0]))
        rows = [_row(each, books.plan.timezone) for each in marks]
        bills = list(_changed_bills(books, {each.start: each.bill for each in before}, now))
    report(args, {"marks": rows, "bills": bills}, "\n".join(_describe(rows, bills, args.account)))


def _check_flags(args: argparse.Namespace) -> None:
    if args.list and (args.time or args.to):
        raise ValueError("--list shows every mark, and takes no time")
    if not (args.list or args.time):
        raise ValueError('give the time as the bill prints it, such as "2026-07-14 14:00", or --list')
    if (args.list or args.undo) and (args.kw is not None or args.reason):
        raise ValueError("--kw and --reason go with a new mark, not with --undo or --list")
    if args.kw is not None and not 0 <= args.kw < math.inf:
        raise ValueError(f"--kw {args.kw:g} is not a demand of zero or more")


def _span(args: argparse.Namespace, plan: RatePlan) -> tuple[int, int]:
    """Without `--to` it runs to the end of the demand interval, which some tariffs make 30 or 60 minutes."""
    text = " ".join(args.time)
    at = parse_typed_time(text, plan.timezone, time.time(), past=True)
    start = quarter_start(at)
    if args.to:
        until = parse_typed_time(args.to, plan.timezone, time.time(), past=True, start=at)
        if until <= at:
            raise ValueError(f"--to is not after {text}")
        return start, math.ceil(until / QUARTER_HOUR) * QUARTER_HOUR
    _, time_of_day = split_stamp(text)
    if time_of_day is None:
        raise ValueError(f"{text!r} has no time of day: add one, or give --to for whole days")
    length = plan.demand_seconds(start)
    elapsed = (start - day_start(start, plan.timezone)) % length
    return start, start - elapsed + length


def _doubts_of_estimate(books: AccountBilling, added: Mark) -> Iterator[str]:
    beside = sorted(neighbours(books, added.start, added.end), key=lambda interval: interval.kw)
    low, high = beside[0], beside[-1]
    if high.kw > _UNEVEN * low.kw:
        yield (
            f"the neighbour at {local_text(high.start, books.plan.timezone)} has {high.kw:g} kW, and the "
            f"other {low.kw:g}. If it is wrong too, undo this mark and cover both with --to"
        )


def _changed_bills(books: AccountBilling, before: dict[int, Json], now: float) -> Iterator[Json]:
    closed = {each.start for each in books.ledger.bills.closed(books.account)}
    for start, _, bill in books.reckon(now):
        old, new = ({key: side[key] for key in _FIGURES} for side in (before.get(start, bill), bill))
        if old != new:
            yield {
                "billing_month": bill["billing_month"],
                "closed": start in closed,
                "demand_unit": bill["demand_unit"],
                "before": old,
                "after": new,
            }


def _row(record: Mark, zone: ZoneInfo) -> Json:
    iso = partial(iso_time, zone=zone)
    state = "replaced" if record.replaced else "lapsed"
    if record.originals:
        state = "marked" if record.in_force else "undone"
    recorded_kw = max((interval.kw for interval in record.originals.values()), default=None)
    kw = record.demand_wh / WH_PER_KW_QUARTER
    return {
        "start": iso(record.start),
        "end": iso(record.end),
        "state": state,
        "recorded_kw": recorded_kw,
        "kw": kw if recorded_kw is None else min(kw, recorded_kw),
        "reason": record.reason,
        "marked_at": iso(record.marked_at),
        "undone_at": None if record.undone_at is None else iso(record.undone_at),
    }


def _describe_mark(row: Json) -> str:
    outcome = {
        "marked": "{recorded_kw:g} kW counts as {kw:g} kW, estimated",
        "undone": "undone on {undone}, so {recorded_kw:g} kW counts again",
        "replaced": "replaced by imported data",
        "lapsed": "lapsed, as the clock that recorded it was wrong",
    }[row["state"]].format(**row, undone=short_time(row["undone_at"] or ""))
    reason = " ".join(row["reason"].split()) or "no reason was given"
    return f"{short_span(row)}: {outcome}\n    marked on {short_time(row['marked_at'])}: {reason}"


def _describe(marks: list[Json], bills: list[Json], account: str | None) -> Iterator[str]:
    yield from map(_describe_mark, marks)
    for bill in bills:
        old, new = bill["before"], bill["after"]
        verb = "would become" if bill["closed"] else "becomes"
        name = f"{bill['billing_month']}{' (closed)' if bill['closed'] else ''}"
        yield f"{name}: {money(old['total'])} {verb} {money(new['total'])}"
        if old["max_kw"] != new["max_kw"]:
            yield f"    Highest demand: {old['max_kw']:g} {verb} {new['max_kw']:g} kW"
        if old["billing_demand"] != new["billing_demand"]:
            yield (
                f"    Billing demand: {old['billing_demand']:g} {verb} {new['billing_demand']:g} "
                f"{bill['demand_unit']} ({new['billing_demand_reason']})"
            )
    if not bills:
        yield "No bill's demand or total changes."
    if closed := [bill["billing_month"] for bill in bills if bill["closed"]]:
        flags = f"--from {closed[0]}{f' --account {account}' if account else ''}"
        yield f"Closed bills stay as they were closed. `meter-agent rebill {flags}` works them out again."
