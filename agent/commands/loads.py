"""`override` and `test-load`."""

import argparse

from agent.commands.common import report, short_time
from agent.commands.ledgers import open_ledger
from agent.commands.running_config import running_config
from agent.config import Config, load_config
from agent.control.manual.override import OverrideOutcome, check_minutes, override_load


def override_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("load", metavar="LOAD", help="its id in the config")
    parser.add_argument(
        "--minutes", type=float, required=True, metavar="N", help="how long it may run; 0 ends an override"
    )


def override(args: argparse.Namespace) -> int:
    config = _config_with(args)
    check_minutes(args.minutes, "--minutes")
    with open_ledger(running_config(args.config) or config, create=True) as ledger:
        outcome = override_load(ledger, args.load, args.minutes, by="command")
    data = {"load": args.load, "minutes": args.minutes, **outcome._asdict()}
    report(args, data, _override_text(args.load, args.minutes, outcome))
    return 1 if outcome.restore_owed or (outcome.daemon_running and not outcome.state) else 0


def _override_text(load: str, minutes: float, outcome: OverrideOutcome) -> str:
    state = outcome.state
    if not outcome.daemon_running:
        kept = f"will leave {load} alone until {minutes:g} minutes from now"
        text = f"The daemon is not running. If started, it {kept if minutes else 'will have no override'}."
        owed = f" {load} is still shed: `meter-agent release` restores it."
        return text + (owed if outcome.restore_owed else "")
    if not outcome.taken:
        return "The daemon has not answered. The request waits for it in the ledger."
    if not state:
        return f"The daemon does not report a load {load}. If the load is new, reload the daemon."
    if not state["override"]:
        now = f"shed: {state['reason']}" if state["state"] == "shed" else "not shed"
        return f"{load} has no override, and is {now}."
    text = f"{load} is left alone until {short_time(state['until'])}."
    if outcome.restore_owed:
        return f"{text} It is still shed: its restore is sent as soon as it can be reached."
    return text + (" It is in a dry run, so no command is sent." if state["dry_run"] else "")


def _config_with(args: argparse.Namespace) -> Config:
    config = load_config(args.config)
    if args.load not in config.loads:
        raise ValueError(f"there is no load {args.load!r} (loads: {', '.join(config.loads) or 'none'})")
    return config
