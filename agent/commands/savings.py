"""`savings`: what load control saved in each billing month, and what it cost."""

import argparse
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime

from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.estimate import Estimate
from agent.accounts.savings_report.totals import MonthSavings, monthly_savings
from agent.commands.common import month, report
from agent.commands.ledgers import open_ledger
from agent.config import load_config
from agent.ledger.tables import Json
from tariffs.model.formatting import money

_HOW = """All of these are estimates, since no meter sees what a shed load would have drawn.
Events: the usual use less the actual, net of making the energy up afterwards.
Price:  the rise in use after each restore, at the difference in price.
Peak:   the bill had the shed loads run flat out, which is the most; the low end is at half their kW."""


def savings_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--month", type=month, metavar="YYYY-MM", help="only this billing month")


def savings(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    account = config.account(config.account_id(args.account))
    with open_ledger(config) as ledger:
        found = monthly_savings(AccountBilling(ledger, account), args.month)
    blocks = ["\n".join(_month_lines(each)) for each in found.months]
    nothing = f"No shed or event is on record{f' for {args.month}' if args.month else ''}."
    nothing += " One counts once its quarter hour is over."
    blocks.append(_HOW if blocks else nothing)
    if found.since:
        blocks.append(
            f"This goes back to {found.since:%Y-%m-%d %H:%M}: the ledger has dropped older actions."
        )
    report(args, asdict(found, dict_factory=_as_json), "\n\n".join(blocks))


def _as_json(fields: list[tuple[str, object]]) -> Json:
    def plain(value: object) -> object:
        if isinstance(value, Estimate):
            return value._asdict()
        return value.isoformat() if isinstance(value, datetime) else value

    return {name: plain(value) for name, value in fields}


def _month_lines(saved: MonthSavings) -> Iterator[str]:
    yield saved.billing_month + ("" if saved.complete else " (part of the month)")
    events = f"{saved.event_count} event{'' if saved.event_count == 1 else 's'}"
    for label, dollars, detail in (
        ("Events", saved.events, f"{saved.event_kwh.value:,.1f} kWh less in {events}"),
        ("Price", saved.price, f"{saved.price_kwh.value:,.1f} kWh moved"),
        ("Peak", saved.peak, f"billing demand {saved.peak_kw.value:,.1f} lower"),
        ("Total", saved.total, ""),
    ):
        span = f"{money(dollars.low)} to {money(dollars.high)}"
        yield f"  {label:<7}{money(dollars.value):>10}  {span:<23} {detail}".rstrip()
    for load in saved.loads:
        causes = ", ".join(f"{cause} {hours:,.1f}" for cause, hours in load.hours_by_cause.items())
        cycles = f"{load.cycles:,} cycle{'' if load.cycles == 1 else 's'}"
        shed = f"shed for {load.hours:,.1f} h" + (f" ({causes})" if causes else "")
        down = f", turned down for {load.hours_turned_down:,.1f} h" if load.hours_turned_down else ""
        yield f"  {load.load}: {cycles}, {shed}{down}"
    for note in saved.notes:
        yield f"  Note: {note}"
