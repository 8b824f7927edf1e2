"""`event add`, `event cancel` and `event list`."""

import argparse
import sys
import time
from datetime import datetime, tzinfo

from agent.accounts.billing import AccountBilling
from agent.accounts.events import EventResult, EventStore
from agent.accounts.savings_report.event_list import ListedEvent, list_events
from agent.commands.common import add_shared_arguments, report, short_span
from agent.commands.ledgers import live_state, open_ledger
from agent.config import load_config
from agent.ledger.daemon_requests import changing
from agent.ledger.tables import Json
from agent.mqtt import payloads
from agent.times import parse_typed_time


def event_arguments(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(dest="verb", required=True)
    add = verbs.add_parser("add", help="announce an event, or record a past one")
    add.add_argument(
        "--start", required=True, metavar="TIME", help='such as "tomorrow 2pm" or "2030-07-16 14:00"'
    )
    add.add_argument("--end", required=True, metavar="TIME", help="such as 18:00 or 6pm, or a day and a time")
    add.add_argument(
        "--kind", default="critical-peak", help="critical-peak (the default), suspension, shed or fire"
    )
    add.add_argument("--id", help="a name for it; that of a known event changes that event")
    cancel = verbs.add_parser("cancel", help="call an event off; what has elapsed is still billed")
    which = cancel.add_mutually_exclusive_group(required=True)
    which.add_argument("named", nargs="?", metavar="ID", help="the event's id, from `event list`")
    which.add_argument("--id", help="another way to give the event's id")
    cancel.add_argument("--erase", action="store_true", help="it was a mistake: bill none of it")
    for verb in (add, cancel, verbs.add_parser("list", help="every event, and what the past ones saved")):
        add_shared_arguments(verb)


def event(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    account = config.account_id(args.account)
    plan = config.plan(account)
    with open_ledger(config, create=args.verb == "add") as ledger:
        now = live_state(ledger).get("time", time.time())  # In a trial, the daemon has a clock of its own.
        if args.verb == "list":
            _list(args, AccountBilling(ledger, config.account(account, plan)), now)
            return 0
        store = EventStore(ledger, account, plan)
        understood = ""
        with changing(ledger):
            if args.verb == "add":
                answer, understood = _add(args, store, plan.timezone, now)
            else:
                answer = store.cancel(args.named or args.id, now, args.erase)
    message = payloads.result(now, plan.timezone, answer.accepted, answer.reason, id=answer.id)
    report(args, message, f"{answer.id}: {answer.reason}{understood}" if answer.accepted else "")
    if not answer.accepted:
        print(f"meter-agent: refused: {answer.reason}{understood}", file=sys.stderr)
    return 0 if answer.accepted else 2


def _add(args: argparse.Namespace, store: EventStore, zone: tzinfo, now: float) -> tuple[EventResult, str]:
    """Returns the answer, and how the times were read, to print after it."""
    try:
        start = parse_typed_time(args.start, zone, now)
        end = parse_typed_time(args.end, zone, now, start=start)
    except ValueError as error:
        return EventResult(args.id, False, str(error)), ""
    first, last = (datetime.fromtimestamp(instant, zone) for instant in (start, end))
    message = {"id": args.id, "kind": args.kind, "start": first.isoformat(), "end": last.isoformat()}
    return store.take(message, now), f" (read as {first:%a %Y-%m-%d %H:%M %Z} to {last:%a %Y-%m-%d %H:%M %Z})"


def _list(args: argparse.Namespace, books: AccountBilling, now: float) -> None:
    records = books.ledger.events.records(books.account)
    rows = [_row(books, listed) for listed in list_events(books, records, now)]
    lines = []
    for row in rows:
        lines.append(f"{short_span(row)}  {row['kind']}  {row['state']}  {row['id']}")
        if found := row["report"]:
            lines.append(f"    used {found['kwh']:,.1f} kWh")
            if found["saved"] is not None:
                lines[-1] += (
                    f" against an estimated {found['baseline_kwh']:,.1f}: saved ${found['saved']:,.2f}"
                    f" (${found['saved_low']:,.2f} to ${found['saved_high']:,.2f})"
                )
    hours = books.plan.event_hours_left(now, books.ledger.events.effective(books.account))
    lines += [] if rows else ["No events."]
    lines += [] if hours is None else [f"{hours:g} event hours are left this year."]
    report(args, rows, "\n".join(lines))


def _row(books: AccountBilling, listed: ListedEvent) -> Json:
    return {
        **payloads.event_fields(books.plan.timezone, listed.event),
        "state": listed.state,
        "billed_hours": listed.billed_hours,
        "report": listed.saving._asdict() if listed.saving else None,
    }
