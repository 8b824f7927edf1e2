import argparse
import re
import time
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple

from agent.commands.common import explain, report, short_span, short_time
from agent.commands.ledgers import live_state, open_ledger
from agent.commands.running_config import running_config
from agent.config import Config, load_config
from agent.ledger.database import Ledger
from agent.ledger.intervals import Source
from agent.ledger.lock import daemon_is_running
from agent.ledger.tables import RECOVERY, Json
from agent.mqtt import payloads
from tariffs.model.formatting import dollars_per_kwh

ACTIONS_SHOWN = 5


def status(args: argparse.Namespace) -> None:
    running = running_config(args.config)
    fault = None
    try:
        config = load_config(args.config)
        named = [args.account] if args.account in config.accounts else list(config.accounts)
        zone = config.plan(named[0]).timezone if named else UTC
    except (ValueError, OSError) as error:
        if not running or isinstance(error, PermissionError):
            raise
        fault = explain(error)
    if running and (fault or running.ledger_path != config.ledger_path):
        found = _gather_without_config(running, args.account)
        found["problems"].setdefault("config", fault or "it names another ledger than the daemon's")
    else:
        accounts = [config.account_id(args.account)] if args.account else list(config.accounts)
        with open_ledger(config) as ledger:
            names = _Names(list(config.meters), accounts, list(config.loads))
            found = _gather(config, names, zone, ledger, live_state(ledger))
    report(args, found, "\n".join(_describe(found)))


class _Names(NamedTuple):
    meters: list[str]
    accounts: list[str]
    loads: list[str]


def _gather_without_config(running: Config, account: str | None) -> Json:
    """The daemon's own messages say what the site has, and give its offset from UTC."""
    with open_ledger(running) as ledger:
        live = live_state(ledger)
        messages = live.get("messages", {})
        health = messages.get("health", {})
        accounts = [topic.split("/")[1] for topic in messages if re.fullmatch("accounts/[^/]+/price", topic)]
        accounts = [account] if account in accounts else accounts
        names = _Names(list(health.get("meters", ())), accounts, list(health.get("loads", ())))
        stamp = messages[f"accounts/{accounts[0]}/price"]["time"] if accounts else None
        zone = datetime.fromisoformat(stamp).tzinfo if stamp else None
        return _gather(running, names, zone or UTC, ledger, live)


def _gather(config: Config, names: _Names, zone: tzinfo, ledger: Ledger, live: Json) -> Json:
    """The daemon's latest messages or, without it, what the ledger holds."""
    messages, shed = live.get("messages", {}), ledger.state.all("load")
    health = messages.get("health", {})
    meters = {}
    for name in names.meters:
        span = ledger.intervals.span(Source("meter", name))
        meters[name] = {
            "status": messages.get(f"meters/{name}/status"),
            "problem": health.get("meters", {}).get(name),
            "usage": messages.get(f"meters/{name}/usage"),
            "recorded_until": payloads.iso_time(span[1], zone) if span else None,
        }
    return {
        "time": payloads.iso_time(live.get("time", time.time()), zone),
        "site": config.site,
        "running": daemon_is_running(config.ledger_path),
        "live": bool(live),
        "problems": {
            part: health[part]
            for part in ("broker", "home_assistant", "ledger", "clock", "openadr", "notify", "config")
            if health.get(part)
        },
        "recovery": (ledger.state.get("site", RECOVERY) or {}).get("notice"),
        "meters": meters,
        "accounts": {
            name: {topic: messages.get(f"accounts/{name}/{topic}") for topic in ("price", "demand", "event")}
            | {"bill": messages.get(f"accounts/{name}/bill") or ledger.state.get("running_bill", name)}
            for name in names.accounts
        },
        "loads": {
            name: (messages.get(f"loads/{name}/state") or {"state": "shed" if name in shed else "running"})
            | {"problem": health.get("loads", {}).get(name) or health.get("load_warnings", {}).get(name)}
            | ({"plan": plan} if (plan := messages.get(f"loads/{name}/plan")) else {})
            for name in names.loads
        },
        "actions": [
            action._asdict() | {"time": payloads.iso_time(action.time, zone)}
            for action in ledger.actions.latest(ACTIONS_SHOWN)
        ],
    }


def _describe(found: Json) -> Iterator[str]:
    state = "running" if found["running"] or found["live"] else "not running"
    if found["running"] and not found["live"]:
        state += ", but it did not answer"
    yield f"Site {found['site']} at {short_time(found['time'])}: the daemon is {state}"
    yield from (f"  {part}: {problem}" for part, problem in found["problems"].items())
    if found["recovery"]:
        yield f"  {found['recovery']}"
    for name, meter in found["meters"].items():
        parts = [meter["status"] or "not being read"]
        if (usage := meter["usage"]) and meter["status"] == "online" and usage["kw"] is not None:
            parts.append(f"{usage['kw']:,.2f} kW")
        if meter["recorded_until"]:
            parts.append(f"recorded until {short_time(meter['recorded_until'])}")
        yield f"Meter {name}: {', '.join(parts)}" + (f" ({meter['problem']})" if meter["problem"] else "")
    for name, account in found["accounts"].items():
        yield f"Account {name}"
        yield from (f"  {line}" for line in _describe_account(**account))
    for name, load in found["loads"].items():
        until = f" until {short_time(load['until'])}" if load.get("until") else ""
        why = f" ({load['reason']})" if load.get("reason") else ""
        yield f"Load {name}: {load['state']}{until}{why}" + (" (dry run)" if load.get("dry_run") else "")
        if (plan := load.get("plan")) and plan["ready_by"]:
            yield from (f"  {line}" for line in _describe_plan(plan))
        if load["problem"]:
            yield f"  {load['problem']}"
    for action in found["actions"]:
        dry = " (dry run)" if action["dry_run"] else ""
        yield f"  {short_time(action['time'])}  {action['action']} {action['load']}: {action['reason']}{dry}"


def _describe_plan(plan: Json) -> Iterator[str]:
    line = f"Has had {plan['had_kwh']:,.1f} of {plan['needs_kwh']:g} kWh for {short_time(plan['ready_by'])}"
    line += f"; the rest costs ${plan['cost']:,.2f}" if plan["runs"] else ""
    line += f"; {plan['reason']}" if plan["reason"] else ""
    yield line + ("; it cannot be ready in time" if plan["can_meet"] is False else "")
    yield from (f"Run     {short_span(run)}, {run['kwh']:,.1f} kWh" for run in plan["runs"])


def _describe_account(
    price: Json | None, demand: Json | None, event: Json | None, bill: Json | None
) -> Iterator[str]:
    if price:
        until = short_time(price["valid_until"])
        yield f"Price   {price['period']}, {dollars_per_kwh(price['price'])} until {until}"
    if event and event["state"] != "none":
        yield f"Event   {event['kind']} {event['state']}, {short_span(event)}"
    if demand and demand["projected_kw"] is not None:
        line = "Demand  heading for {projected_kw:,.1f} kW; peak {peak_kw:,.1f} kW"
        yield (line + (", target {target_kw:,.1f} {unit}" if demand["target_kw"] else "")).format(**demand)
    if bill:
        line = "Bill    {billing_month}: {kwh:,.1f} kWh, ${total:,.2f} so far"
        line += ", heading for ${projected_total:,.2f}" if bill.get("projected_total") else ""
        yield line.format(**bill)
    else:
        yield "Nothing has been metered yet"
