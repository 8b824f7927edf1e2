"""What a user copies from a paper bill. The page reads it too, so this imports nothing large."""

import re
from datetime import date, datetime, tzinfo
from decimal import Decimal

from agent.times import parse_time

NEEDED_FIGURES = ("start", "end", "kwh", "total")


def parse_day(text: str, zone: tzinfo) -> date:
    return datetime.fromtimestamp(parse_time(text, zone), zone).date()


def parse_figure(text: str) -> Decimal:
    """Read a figure as it is printed: $1,234.56, 1,440 kWh, or a credit as (3.20) or 3.20 CR."""
    bare = re.sub(r"(?i)\s*(kwh|kw|kva|usd|dollars)$|(?<=[$-])\s+", "", text.strip().replace("\u2212", "-"))
    credit = re.fullmatch(r"(?i)\((.+)\)|(.+?)\s*(?:cr|-)", bare)
    digits = (f"-{credit[1] or credit[2]}" if credit else bare).strip().replace("$", "", 1)
    if not re.fullmatch(r"-?(\d+|\d{1,3}(,\d{3})+)?(\.\d+)?", digits) or not re.search(r"\d", digits):
        raise ValueError(f"{text} is not a figure such as 1234.56")
    return Decimal(digits.replace(",", ""))
