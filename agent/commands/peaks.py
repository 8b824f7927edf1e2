import argparse
import time
from collections.abc import Iterator
from datetime import tzinfo
from decimal import Decimal
from textwrap import fill
from typing import Any
from zoneinfo import ZoneInfo

from agent.accounts.explanation import wording
from agent.accounts.explanation.reading import Explanation, explain_month, latest_month
from agent.commands.common import month, report, warn
from agent.commands.ledgers import current_billing
from agent.config import load_config
from agent.mqtt.payloads import iso_time
from tariffs.model.field_types import plain
from tariffs.model.formatting import WIDTH, bullets, money, table
from tariffs.model.tou_calendar import local_text


def peaks_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--month", type=month, metavar="YYYY-MM", help="a billing month, if not the latest")


def peaks(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    account = config.account_id(args.account)
    untied = (name for name in config.meters if config.account_behind(name) is None)
    warn(f"sub-meter {name} is left out until meters.{name}.part_of names its account" for name in untied)
    with current_billing(config, config.account(account)) as books:
        now = time.time()
        found = explain_month(books, args.month or latest_month(books, now), now)
    if not found:
        warn([f"account {account} has no usage {f'in billing month {args.month}' if args.month else 'yet'}"])
    zone = books.plan.timezone
    text = "\n\n".join("\n".join(_lines(explanation, zone)) for explanation in found)
    report(args, _to_json(found, zone), text)


def _to_json(value: Any, zone: tzinfo, name: str = "") -> Any:
    if hasattr(value, "_asdict"):
        return {key: _to_json(field, zone, key) for key, field in value._asdict().items()}
    if isinstance(value, list | tuple):
        return [_to_json(item, zone) for item in value]
    if name in ("start", "end") and value is not None:
        return iso_time(value, zone)
    return round(float(value), 4) if isinstance(value, Decimal | float) else value


def _lines(explanation: Explanation, zone: ZoneInfo) -> Iterator[str]:
    def when(start: int, end: int) -> str:
        return f"{local_text(start, zone)} to {local_text(end, zone)[-5:]}"

    bill = explanation.bill
    standing = "closed" if bill["closed"] else "not closed"
    yield f"Bill of {bill['billing_month']}, {standing}: {money(bill['total'])}"
    if explanation.total_today is not None:
        yield fill(wording.corrected_text(explanation.total_today), WIDTH)
    for demand, shares, saving in explanation.demands:
        billed = "" if demand.billed is None else f": {plain(demand.billed)} {demand.unit}"
        yield f"\n{demand.label}{billed}"
        yield fill(wording.cause_text(demand, when), WIDTH)
        if demand.peak and len(shares) > 1:
            yield f"The peak of {wording.peak_text(demand.peak, when)} was made up of:"
            rows = [
                (
                    _name(each.meter),
                    wording.peak_share_text(each),
                    "" if each.kw is None else f"{each.percent:.1f}%",
                )
                for each in shares
            ]
            yield from table(rows, (1, 2), "  ")
        if demand.peak and shares:
            yield from bullets(wording.peak_notes(demand.peak, shares))
        if saving:
            yield fill(wording.saving_text(saving), WIDTH)
    if ratchet := explanation.ratchet:
        yield f"\nRatchet\n{fill(wording.ratchet_text(ratchet, when), WIDTH)}"
        if ratchet.months:
            rows = [(each.billing_month, money(each.so_far), money(each.to_come)) for each in ratchet.months]
            yield from table([("Bill", "So far", "To come"), *rows], (1, 2), "  ")
        yield from bullets([wording.HOW_EXPECTED] if ratchet.to_come else [])
    if parts := explanation.sub_meters:
        yield "\nBy sub-meter"
        rows = [(_name(each.meter), money(each.dollars), wording.bill_share_text(each)) for each in parts]
        yield from table(rows, (1,), "  ")
        yield from bullets(wording.bill_share_notes(parts, bill["kwh"]))
    if comparison := explanation.comparison:
        yield f"\nAgainst the last bill\n{wording.change_text(comparison)}"
        changes = wording.change_rows(comparison, bill.get("demand_unit", "kW"))
        yield from table(
            [(row.label, wording.signed(row.dollars), row.detail) for row in changes], (1,), "  "
        )


def _name(meter: str | None) -> str:
    return meter or wording.EVERYTHING_ELSE
