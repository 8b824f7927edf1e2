"""What the billing commands are given: an account, a usage file, events and hourly prices."""

import argparse
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

from agent.accounts.event_message import EventMessage
from agent.commands.common import warn
from agent.config import Config, find_config, load_config
from agent.config.model import AccountConfig
from agent.config.reader import anchored
from agent.text import read_text
from agent.times import date_order
from agent.usage.model.options import hint_arguments, hints_from
from agent.usage.reader import UsageFile, read_usage
from tariffs.account.rate_plan import RatePlan
from tariffs.account.schedule_set import spelled_out
from tariffs.analysis.candidates import lasting_riders
from tariffs.model.events import Event
from tariffs.model.intervals import Usage
from tariffs.model.market import Market
from tariffs.ratebook import catalog
from tariffs.ratebook.syntax import explain_json

EVENTS_FILE_LIMIT = 1024 * 1024
PROGRESS_AFTER_SECONDS = 1.0


def tariff_arguments(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--tariff", metavar="ID", help="a rate schedule's id from `tariffs list`, or a path")
    parser.add_argument(
        "--rider", action="append", metavar="ID", help="an add-on to the schedule, such as CPP; repeatable"
    )


def pricing_arguments(parser: argparse.ArgumentParser) -> None:
    tariff_arguments(parser)
    parser.add_argument(
        "--events", type=Path, metavar="JSON", help="a file that lists events, each with a start and an end"
    )
    parser.add_argument(
        "--prices", type=Path, metavar="CSV", help="a file of hourly prices, with columns start,price"
    )
    hint_arguments(parser)


def billing_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", type=Path, metavar="FILE", help="a usage file (default: the ledger's usage)"
    )
    pricing_arguments(parser)


def typed_tariff(name: str) -> catalog.TariffName:
    """Read a name from the command line, where a path is relative to the working folder."""
    tariff, riders = catalog.split_name(name)
    return catalog.TariffName(anchored(tariff), tuple(map(anchored, riders)))


def chosen_account(args: argparse.Namespace) -> tuple[Config, str]:
    """The config and the account in it, as `--tariff` and `--rider` change it. `--tariff` needs no config."""
    tariff = None
    riders = [anchored(rider) for name in args.rider or [] for rider in catalog.rider_names(name)]
    if args.tariff:
        tariff, named_riders = typed_tariff(args.tariff)
        riders += named_riders
    if find_config(args.config):
        config = load_config(args.config)
    elif tariff:
        config = Config().located(Path("the command line"))
    else:
        raise ValueError("there is no config here: give --tariff ID or --config PATH")
    if tariff and not config.accounts:
        config = config.model_copy(update={"accounts": {"main": AccountConfig(tariff=tariff)}})
    name = config.account_id(args.account)
    account = spelled_out(config.accounts[name], config.base_dir)
    if tariff:
        own, wanted = (catalog.load(each, config.base_dir) for each in (account.tariff, tariff))
        lasting = lasting_riders(account.riders, wanted, config.base_dir)
        if riders and not args.rider:
            riders += lasting
        if own.id != wanted.id or account.changes:
            # A price shift, and a rider that replaces prices, belong to the account's own schedule.
            account = account.without_price_shifts().model_copy(update={"riders": lasting, "changes": ()})
        account = account.model_copy(update={"tariff": tariff})
    if riders:
        account = account.model_copy(update={"riders": tuple(riders)})
    return config.model_copy(update={"accounts": config.accounts | {name: account}}), name


def usage_file(args: argparse.Namespace, plan: RatePlan) -> UsageFile:
    found = read_usage(args.file, plan.timezone, hints_from(args), progress(f"reading {args.file}"))
    print(f"{args.file}: {found.summary}", file=sys.stderr)
    warn(found.warnings)
    return found


def usage_and_market(
    args: argparse.Namespace, config: Config, account: str, plan: RatePlan
) -> tuple[Usage, Market]:
    usage, market, _ = given_usage(args, config, account, plan)
    return usage, market


def given_usage(
    args: argparse.Namespace, config: Config, account: str, plan: RatePlan, last_seconds: int | None = None
) -> tuple[Usage, Market, int | None]:
    """From the file, or else all that the ledger has; in both cases with `--events` and `--prices`.

    With `last_seconds`, no more of the ledger is read than that.
    The third value is the length in seconds of a file's longest reading, which the ledger does not keep.
    """
    if args.file:
        found = usage_file(args, plan)
        return found.usage, add_to_market(args, plan, Market()), max(found.steps, default=None)
    # Imported here, as a file has no need of SQLite.
    from agent.accounts.billing import AccountBilling
    from agent.commands.ledgers import open_ledger

    with open_ledger(config) as ledger:
        books = AccountBilling(ledger, config.account(account, plan))
        _, end = ledger.intervals.span(books.source) or (0, 0)
        usage = Usage.of(ledger.intervals.between(books.source, end - last_seconds if last_seconds else 0))
        return usage, add_to_market(args, plan, books.market(0)), None


def add_to_market(args: argparse.Namespace, plan: RatePlan, market: Market) -> Market:
    if args.events:
        market.events += [event for event in _read_events(args.events, plan) if event not in market.events]
    if args.prices:
        from agent.usage.price_file import read_prices

        market.prices.update(read_prices(args.prices, plan.timezone, hints_from(args)))
        if not plan.uses_hourly_prices and args.command != "compare":
            warn([f"{plan.terms.tariff} has no hourly prices, so {args.prices} changes nothing"])
    return market


def _read_events(path: Path, plan: RatePlan) -> list[Event]:
    try:
        messages = json.loads(read_text(path, EVENTS_FILE_LIMIT))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not valid JSON: line {error.lineno}: {explain_json(error)}") from None
    except RecursionError:
        raise ValueError(f"{path} is not valid JSON: it is nested too deeply") from None
    messages = messages if isinstance(messages, list) else [messages]
    # One date such as 16/07 settles how all the others are to be read.
    order = date_order(str(value) for raw in messages if isinstance(raw, dict) for value in raw.values())
    events: dict[str, Event] = {}
    for number, raw in enumerate(messages, 1):
        try:
            message = EventMessage.of(raw)
            if message.cancel:
                if not events.pop(message.id or "", None):
                    raise ValueError("it cancels no event that comes before it")
                continue
            event = message.event(plan, order)
            if reason := plan.check_event(event, list(events.values())):
                raise ValueError(reason)
        except ValueError as error:
            hint = " (--rider names a rider)" if "riders" in str(error) else ""
            raise ValueError(f"{path}, event {number}: {error}{hint}") from None
        events[event.id] = event
    return list(events.values())


def progress(label: str) -> Callable[[float], None]:
    """Says how far long work has come, once a second. Quick work says nothing."""
    due = time.monotonic() + PROGRESS_AFTER_SECONDS

    def show(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + PROGRESS_AFTER_SECONDS
            print(f"{label}: {share:.0%}", file=sys.stderr)

    return show
