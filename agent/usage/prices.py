"""A file of hourly prices."""

import csv
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

from agent.text import parse_time, read_text
from agent.usage.hints import NO_HINTS, Hints


def read_prices(path: Path, zone: ZoneInfo, hints: Hints = NO_HINTS) -> dict[int, Decimal]:
    rows = csv.DictReader(read_text(path, 1 << 27).splitlines())
    return {int(parse_time(row["start"], zone)): Decimal(row["price"]) for row in rows}
