import argparse
import time
from collections.abc import Iterator
from datetime import datetime
from textwrap import fill
from typing import Any

from agent.commands.common import month, month_start, report, warn
from agent.commands.inputs import billing_arguments, chosen_account, given_usage
from agent.config import Config, find_config, load_config
from tariffs.account.cycle_rates import CycleRates
from tariffs.account.rate_plan import RatePlan
from tariffs.analysis.resolution import Resolution
from tariffs.engine.biller import Biller, bill_usage
from tariffs.model.formatting import WIDTH, bill_text
from tariffs.model.intervals import Usage
from tariffs.model.market import Market


def bill_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--month", type=month, metavar="YYYY-MM", help="only this billing month")
    billing_arguments(parser)


def bill(args: argparse.Namespace) -> None:
    config, account = chosen_account(args)
    plan = config.plan(account)
    warn(plan.warnings)
    what_if = args.tariff or args.rider or args.events or args.prices
    usage = Usage.of([])
    longest_reading = None
    if not (plan.metered or args.file) and (args.month or not config.ledger_path.exists()):
        at = month_start(args.month, plan.timezone) if args.month else time.time()
        bills = [Biller(plan, Market()).bill(at).to_json()]
    elif args.file or (what_if and config.ledger_path.exists()):
        usage, market, longest_reading = given_usage(args, config, account, plan)
        bills = [each.to_json() for each in bill_usage(plan, usage, market)]
    else:
        bills, usage = _from_ledger(config, account, plan)
    if args.month:
        bills = [each for each in bills if each["billing_month"] == args.month]
    if not bills:
        warn([f"account {account} has no usage {f'in billing month {args.month}' if args.month else 'yet'}"])

    own_plan = _own_plan(args, account)
    cautions = [list(_cautions(each, plan, own_plan, usage, longest_reading)) for each in bills]
    # People read each caution once, above the bills. Programs find it first among a bill's warnings.
    first = dict.fromkeys(fill(f"{caution}.", WIDTH) for found in cautions for caution in found)
    text = "\n\n".join([*first, *map(bill_text, bills)])
    for each, found in zip(bills, cautions, strict=True):
        each["warnings"] = [*found, *each["warnings"]]
    report(args, bills, text)


def _own_plan(args: argparse.Namespace, account: str) -> RatePlan | None:
    """Return the plan that `--tariff` stands in for, if the config has one."""
    if not (args.tariff and find_config(args.config)):
        return None
    config = load_config(args.config)
    return config.plan(account) if account in config.accounts else None


def _span(bill_json: dict[str, Any]) -> tuple[int, int]:
    start, end = (int(datetime.fromisoformat(bill_json[key]).timestamp()) for key in ("start", "end"))
    return start, end


def _cautions(
    bill_json: dict[str, Any],
    plan: RatePlan,
    own_plan: RatePlan | None,
    usage: Usage,
    longest_reading: int | None,
) -> Iterator[str]:
    """Yield what a reader must know before trusting the bill's total."""
    start, end = _span(bill_json)
    rules = plan.rules_at(start)
    code = rules.own.schedule.code
    if bill_json["estimated_kwh"]:
        for need in Resolution(usage, [(start, end)], longest_reading).unmet_needs([rules]):
            yield f"{need.consequence} where usage is estimated or spread evenly: {code} {need.text}"
    if own_plan:
        own = own_plan.rules_at(start)
        if _prices(own) != _prices(rules):
            yield (
                f"Not like for like: {code} is billed at {_prices(rules)}, but the account's "
                f"{own.own.schedule.code} at {_prices(own)}. `compare` uses a date that they share"
            )


def _prices(rules: CycleRates) -> str:
    return f"prices of {rules.prices_from}{' with a price shift' if rules.own.shift else ''}"


def _from_ledger(config: Config, account: str, plan: RatePlan) -> tuple[list[dict[str, Any]], Usage]:
    """Return the bills, and the usage of those that hold estimates."""
    from agent.commands.ledgers import current_billing  # Billing a file has no need of SQLite.

    with current_billing(config, config.account(account, plan)) as books:
        bills = books.bills(time.time())
        spans = (_span(each) for each in bills if each["estimated_kwh"])
        return bills, Usage.of(
            interval for span in spans for interval in books.ledger.intervals.between(books.source, *span)
        )
