"""`rebill`: the only way that a closed bill changes."""

import argparse
import sys
import time
from collections.abc import Iterator

from agent.accounts.billing import AccountBilling
from agent.commands.common import has_terminal, month, report
from agent.config import load_config
from agent.ledger.daemon_requests import changing
from agent.ledger.database import Ledger
from agent.ledger.tables import ClosedBill, Json


def rebill_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--from", dest="since", type=month, metavar="YYYY-MM", help="leave earlier bills alone"
    )
    parser.add_argument("--write", "--yes", action="store_true", help="replace the bills without asking")


def rebill(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    with Ledger(config.ledger_path, create=False) as ledger:
        books = AccountBilling(ledger, config.account(config.account_id(args.account)))
        closed = ledger.bills.closed(books.account)
        old = [each for each in closed if each.bill["billing_month"] >= (args.since or "")]
        books.follow_closed_bills(until=old[0].start if old else 0)
        new = _work_out_again(books, old, time.time())
        changes = list(_changes(old, new))
        text = "\n".join(line for each in changes for line in _describe(each))
        print(text or "No closed bill would change.", file=sys.stderr if args.json else sys.stdout)
        if written := bool(changes) and (args.write or _confirmed()):
            with changing(ledger):
                _replace(books, old, new)
        if changes:
            print("Written." if written else "Nothing was written: add --write to do so.", file=sys.stderr)
    report(args, {"changes": changes, "written": written}, "")


def _work_out_again(books: AccountBilling, old: list[ClosedBill], now: float) -> list[ClosedBill]:
    """With new read dates, a cycle takes the place of the closed bills if most of it lies among them."""
    if not old:
        return []
    start, end = old[0].start, old[-1].end
    return [
        new
        for new in books.work_out(start, end)
        if new.start + new.end < 2 * end and new.end <= max(now, end)
    ]


def _changes(old: list[ClosedBill], new: list[ClosedBill]) -> Iterator[Json]:
    for billing_month in sorted({each.bill["billing_month"] for each in (*old, *new)}):
        before, after = (
            [each.bill for each in side if each.bill["billing_month"] == billing_month] for side in (old, new)
        )
        if before != after:
            totals = [round(sum(bill["total"] for bill in side), 2) for side in (before, after)]
            amounts = _amounts(before), _amounts(after)
            lines = [
                {"label": label, "before": amounts[0].get(label, 0.0), "after": amounts[1].get(label, 0.0)}
                for label in amounts[0] | amounts[1]
                if amounts[0].get(label) != amounts[1].get(label)
            ]
            yield {
                "billing_month": billing_month,
                "before": totals[0],
                "after": totals[1],
                "difference": round(totals[1] - totals[0], 2),
                "lines": lines,
            }


def _amounts(bills: list[Json]) -> dict[str, float]:
    amounts: dict[str, float] = {}
    for line in (line for bill in bills for line in bill["lines"]):
        amounts[line["label"]] = round(amounts.get(line["label"], 0) + line["amount"], 2)
    return amounts


def _describe(change: Json) -> Iterator[str]:
    yield "{billing_month}: ${before:,.2f} becomes ${after:,.2f} ({difference:+,.2f})".format(**change)
    for line in change["lines"]:
        yield "    {label}: {before:,.2f} becomes {after:,.2f}".format(**line)


def _confirmed() -> bool:
    if not has_terminal():
        return False
    print("Replace these closed bills? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def _replace(books: AccountBilling, old: list[ClosedBill], new: list[ClosedBill]) -> None:
    ledger = books.ledger
    if ledger.bills.closed(books.account, latest=1) != old[-1:]:
        raise ValueError("another bill was closed meanwhile: run rebill again")
    ledger.bills.reopen(books.account, old[0].start)
    for bill in new:
        ledger.bills.close(books.account, bill, time.time())
    ledger.state.put("open_from", books.account, new[-1].end if new else old[0].start)
