import argparse
import math
import time

from agent.accounts.account_state import LiveAccount
from agent.accounts.billing import AccountBilling
from agent.commands.common import report, short_time, warn
from agent.commands.inputs import add_to_market, chosen_account, pricing_arguments
from agent.commands.ledgers import open_ledger
from agent.mqtt import payloads
from agent.times import parse_typed_time
from tariffs.model.formatting import dollars_per_kwh
from tariffs.signals.price_forecast import quote


def price_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--at", metavar="TIME", help='such as "tomorrow 3pm" or "2030-07-16 15:00" (default: now)'
    )
    parser.add_argument("--kw", type=float, help="the site's load, for schedules whose price depends on it")
    pricing_arguments(parser)


def price(args: argparse.Namespace) -> None:
    if not math.isfinite(args.kw or 0):
        raise ValueError(f"--kw {args.kw} is not a number of kW")
    config, name = chosen_account(args)
    plan = config.plan(name)
    at = parse_typed_time(args.at, plan.timezone, time.time()) if args.at else time.time()
    with open_ledger(config) as ledger:
        account = LiveAccount(AccountBilling(ledger, config.account(name, plan)), [], None, 0)
        account.rebuild(at)
    add_to_market(args, plan, account.market)
    message = payloads.price(at, plan.timezone, quote(account.biller, at, args.kw), account.outlook(at))
    warn([*plan.warnings, *message["warnings"]])
    now, then, marginal = (dollars_per_kwh(message[key]) for key in ("price", "next_price", "marginal_price"))
    lines = [
        f"{short_time(message['time'])}  {message['period']}, {now}",
        f"{short_time(message['valid_until'])}  {message['next_period']}, {then}",
        f"Marginal price, with the effect on this and later bills: {marginal}",
        f"Prices of {message['prices_from']}",
    ]
    report(args, message, "\n".join(lines))
