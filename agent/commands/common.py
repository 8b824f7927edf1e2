"""What several commands share: printing, and the flags of a fast clock."""

import argparse
import json
import math
import sys
import time
from collections.abc import Iterable
from zoneinfo import ZoneInfo

from agent.text import parse_time
from drivers.clock import Clock, FastClock

# The zone of a time given with no offset, where no account supplies one.
DEFAULT_ZONE = "America/Chicago"


def report(args: argparse.Namespace, data: object, text: str) -> None:
    print(json.dumps(data, indent=2, allow_nan=False) if args.json else text)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def positive(text: str) -> float:
    number = float(text)
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a number above zero")
    return number


def clock_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a fast clock, for trials")
    group.add_argument("--start", metavar="TIME", help="what the clock reads at first")
    group.add_argument("--speed", type=positive, metavar="N", help="its seconds in a real second")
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
