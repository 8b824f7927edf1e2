"""What the user can tell us about a file that the file does not say, and the flags that carry it."""

import argparse
from datetime import UTC, timedelta, timezone, tzinfo
from re import fullmatch
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones


class FileError(ValueError):
    """A file that cannot be read. The message names the cause and any flag that settles it."""


class NotUsageError(FileError):
    """A file or sheet that holds something else. Beside one that holds usage, it is passed over."""


class MissingUnitError(FileError):
    """Readings whose unit nothing gives."""


class OtherCommodityError(NotUsageError):
    def __init__(self, name: str, commodity: str) -> None:
        super().__init__(f"{name} holds {commodity} usage, not electricity: download the electric usage")


class Hints(NamedTuple):
    date_order: str | None = None
    """`mdy`, `dmy` or `ymd`."""
    decimal_mark: str | None = None
    """`point` or `comma`."""
    file_unit: str | None = None
    """In lower case, such as `kwh`, `kw` or `cents/kwh`."""
    file_timezone: tzinfo | None = None
    stamps: str | None = None
    """`start` or `end`."""
    step_minutes: int | None = None
    usage_point: str | None = None
    columns: list[str] | None = None
    multiplier: float | None = None
    sheet: str | None = None
    duplicates: str | None = None
    """`first`, `last` or `sum`."""
    missing_unit: str | None = None
    """Like `file_unit`, but only for readings that have no unit of their own."""


NO_HINTS = Hints()


def hint_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (needed only where a message asks)").add_argument
    add("--date-order", choices=("mdy", "dmy", "ymd"), type=str.lower, help="how to read 01/02/03")
    add("--decimal-mark", choices=("point", "comma"), type=str.lower, help="how to read 1,234")
    add(
        "--file-unit",
        choices=("kwh", "wh", "mwh", "kw", "w", "mw", "usd/kwh", "cents/kwh", "usd/mwh"),
        type=str.lower,
        metavar="UNIT",
        help="the unit of its values: kWh, Wh, MWh, kW, W or MW; for prices usd/kWh, cents/kWh or usd/MWh",
    )
    add(
        "--file-timezone",
        type=_zone_argument,
        metavar="ZONE",
        help="the zone of times with no offset, such as America/Denver or UTC-6 (default: the account's)",
    )
    add("--stamps", choices=("start", "end"), type=str.lower, help="which end of its interval a time marks")
    add("--step-minutes", type=_minutes_argument, metavar="N", help="the length of one reading")
    add("--usage-point", metavar="ID", help="which of several meters to read, or 'all' for their sum")
    add(
        "--column",
        dest="columns",
        action="append",
        metavar="NAME",
        help="the heading or number of the column of values; repeat it to add columns up",
    )
    add("--multiplier", type=_multiplier_argument, metavar="N", help="what to multiply the readings by")
    add("--sheet", metavar="NAME", help="which sheet of a workbook, or which file of a zip archive")
    add(
        "--duplicates",
        choices=("first", "last", "sum"),
        type=str.lower,
        help="what to take where readings for the same time differ",
    )


def hints_from(args: argparse.Namespace) -> Hints:
    return Hints(*(getattr(args, name, None) for name in Hints._fields))


def zone_named(name: str) -> tzinfo | None:
    """The zone called `name`: an IANA name in any letter case, or an offset such as UTC-6."""
    if offset := fullmatch(r"(?i)(?:utc|gmt)?\s*([+-])(0?\d|1[0-4]):?([0-5]\d)?", name):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-shift if offset[1] == "-" else shift)
    if name.lower() in ("utc", "gmt", "z"):
        return UTC
    return next((ZoneInfo(key) for key in available_timezones() if key.lower() == name.lower()), None)


def _zone_argument(name: str) -> tzinfo:
    zone = zone_named(name)
    if zone is None:
        raise argparse.ArgumentTypeError(f"{name!r} is not a time zone such as America/Denver or UTC-6")
    return zone


def _multiplier_argument(text: str) -> float:
    if not fullmatch(r"\d{1,6}(?:\.\d{1,9})?", text) or not float(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a multiplier such as 40")
    return float(text)


def _minutes_argument(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 1440:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of minutes from 1 to 1440")
    return int(text)
