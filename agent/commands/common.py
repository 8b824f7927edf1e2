"""What several commands share: printing, the types of flags, and the flags of a fast clock."""

import argparse
import json
import math
import re
import sys
import time
from collections.abc import Iterable
from datetime import datetime, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from agent.times import parse_time
from drivers.model.clock import Clock, FastClock

# The zone of a time given with no offset, where no account supplies one.
DEFAULT_ZONE = "America/Chicago"


def add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that every command takes, before or after its own sub-command."""
    keep = argparse.SUPPRESS  # or a sub-command's default would wipe a flag given ahead of it
    parser.add_argument(
        "--config", type=Path, metavar="PATH", default=keep, help="the config file, if not in the usual place"
    )
    parser.add_argument(
        "--account", metavar="ID", default=keep, help="which account, if the config has several"
    )
    parser.add_argument("--json", action="store_true", default=keep, help="print JSON, for a program to read")


def report(args: argparse.Namespace, data: object, text: str) -> None:
    if args.json or text:
        print(json.dumps(data, indent=2, allow_nan=False) if args.json else text)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def has_terminal() -> bool:
    """Whether there is someone to ask. Python has no `stdin` at all where it was closed."""
    return bool(sys.stdin and sys.stdin.isatty())


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def positive(text: str) -> float:
    number = float(text)
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a number above zero")
    return number


def month(text: str) -> str:
    if not re.fullmatch(r"[12]\d{3}-(0[1-9]|1[0-2])", text):
        raise argparse.ArgumentTypeError(f"{text} is not a billing month such as 2025-07")
    return text


def month_start(billing_month: str, zone: tzinfo) -> float:
    """An instant of the first cycle that is billed in that month."""
    return datetime(int(billing_month[:4]), int(billing_month[5:]), 1, tzinfo=zone).timestamp()


def short_time(stamp: str) -> str:
    """An ISO time of a message, for a person: 2025-07-16 14:00."""
    return stamp[:16].replace("T", " ")


def short_span(message: dict[str, str]) -> str:
    return f"{short_time(message['start'])} to {short_time(message['end'])}"


def clock_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a fast clock, for trials")
    group.add_argument("--start", metavar="TIME", help="what the clock reads at first")
    group.add_argument(
        "--speed", type=positive, metavar="N", help="how many times faster than real time it runs"
    )
    group.add_argument(
        "--anchor",
        type=positive,
        metavar="UNIX_TIME",
        help="when it reads --start; give two processes the same one to keep them in step",
    )


def clock_from(args: argparse.Namespace) -> Clock:
    if args.start is None and args.speed is None:
        return Clock()
    start = parse_time(args.start, ZoneInfo(DEFAULT_ZONE)) if args.start else args.anchor or time.time()
    return FastClock(start, args.speed or 1.0, args.anchor)
