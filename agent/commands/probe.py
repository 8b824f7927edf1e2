"""`probe`: which meter answers at a URL, or publishes on a topic."""

import argparse
import sys
from collections import Counter
from typing import Any

from agent.commands.common import positive, report, warn
from agent.commands.meter_flags import (
    URL_HELP,
    flagged_keys,
    reading_table,
    settings_from,
    source_arguments,
    unit_list,
)
from drivers import probe as probing
from drivers.model.errors import MeterError
from drivers.registers.profile_loader import load_profile

_MODBUS_TIMEOUT_SECONDS = 0.6


def probe_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--url", help=URL_HELP)
    parser.add_argument(
        "--unit",
        "--units",
        type=unit_list,
        default=[1],
        metavar="IDS",
        help="the Modbus unit ids to try, such as 1, 1-10,126 or all (default 1)",
    )
    parser.add_argument("--scan-serial", action="store_true", help="also try the usual speeds and parities")
    parser.add_argument(
        "--timeout-seconds",
        "--timeout",
        type=positive,
        metavar="SECONDS",
        help="how long to wait for each reply",
    )
    source_arguments(parser)


def probe(args: argparse.Namespace) -> int | None:
    if not (args.url or args.topic):
        raise ValueError("give --url, or --topic for a device that publishes over MQTT")
    keys = {key: value for key, value in flagged_keys(args).items() if key != "unit"}
    if args.topic:
        keys.pop("timeout_seconds", None)  # It is how long to listen, which can be minutes.
    if not settings_from({"profile": "any", **keys}).is_modbus:
        _probe_source(args, keys)
        return None
    for unit in args.unit:
        settings_from({"profile": "any", **keys, "unit": unit})
    seconds = args.timeout_seconds or _MODBUS_TIMEOUT_SECONDS
    bad_replies: list[str] = []
    findings = probing.probe(args.url, args.unit, args.scan_serial, seconds, _show_progress, bad_replies)
    if sys.stderr.isatty():
        _show_progress("")
    if not findings:
        warn(bad_replies[:1])
        raise MeterError(
            f"no meter answers at {args.url}. Try --unit all; on a serial line, --scan-serial or swapping "
            "A and B; on a gateway, the other of tcp:// and rtu-tcp://"
        )
    names = _table_names(findings)
    data = [
        {
            **{key: value for key, value in finding._asdict().items() if key != "reading"},
            "config": finding.config(name) if finding.profile else None,
        }
        for finding, name in zip(findings, names, strict=True)
    ]
    report(args, data, "\n\n".join(map(_describe, findings, names)))
    return None if any(finding.profile for finding in findings) else 1


def _probe_source(args: argparse.Namespace, keys: dict[str, Any]) -> None:
    from agent.commands.flagged_source import find_source  # It loads the tariffs, which Modbus does without.
    from agent.setup.wizard.config_writer import ConfigDraft

    found = find_source(args, keys)
    lines = [f"This {'is' if found.certain else 'may be'} {found.name}.", *found.notes]
    lines += reading_table(found.reading).splitlines() if found.reading else ()
    config = ConfigDraft(found.tables).tables_text
    data = {
        "url": args.url,
        "topic": args.topic,
        "profile": found.tables["meters.main"]["profile"],
        "certainty": "identified" if found.certain else "guess",
        "notes": found.notes,
        "config": config,
    }
    report(args, [data], "".join(f"# {line}\n" for line in lines) + config)


def _table_names(findings: list[probing.ProbeResult]) -> list[str]:
    if len(findings) == 1:
        return ["main"]
    names = []
    positions: Counter[int] = Counter()
    for finding in findings:
        positions[finding.unit] += 1
        suffix = f"-{positions[finding.unit]}" if finding.sunspec_meter else ""
        names.append(f"unit{finding.unit}{suffix}")
    return names


def _describe(finding: probing.ProbeResult, name: str) -> str:
    """All but the config is a comment, so that the whole can be pasted."""
    if finding.profile is None:
        return (
            f"# Cannot tell what unit {finding.unit} is: {finding.reason}.\n"
            "# It needs a profile of its own, or the meter has another unit id."
        )
    profile = load_profile(finding.profile)
    verb = {"identified": "is", "plausible": "looks like", "guess": "may be"}[finding.certainty]
    lines = [f"Unit {finding.unit} {verb} {profile.name}: {finding.reason}."]
    if finding.alternatives:
        lines.append(f"These fit as well: {', '.join(finding.alternatives)}.")
    lines += [profile.note, *(reading_table(finding.reading).splitlines() if finding.reading else ())]
    return "".join(f"# {line}\n" for line in lines if line) + finding.config(name)


def _show_progress(step: str) -> None:
    if sys.stderr.isatty():
        print(f"\r\x1b[K{step}", end="", file=sys.stderr, flush=True)
    else:
        print(step, file=sys.stderr, flush=True)
