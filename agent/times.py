"""Dates and times of day, in the spellings that people and utilities use."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from typing import NamedTuple

FIRST_YEAR, LAST_YEAR = 1970, 2199

# Patterns are left to `re` to compile on first use, so that reading a config pays for none of them.
MONTHS = (
    *("jan|ene", "feb|f[eé]v", "mar|mär|mrz|mrt", "apr|avr|abr", "ma[yij]|mei", "jun|juin"),
    *("jul|juil", "aug|ao[uû]|ago", "sep", "o[ck]t", "nov", "d[eé][cz]|dic"),
)
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "hst": -10},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"ast": -4, "adt": -3, "akst": -9, "akdt": -8},
}
CLOCK = (
    r"(?i)(?<![\d:])(?P<hour>\d\d?)(?=[:h]\d\d|\s*[ap]\.?\s?m\b)"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>[.,]\d+)?)?)?(?!\d)"
    r"(?:\s*(?P<half>[ap])(?:\.?\s?m\b\.?|\b))?"
    rf"(?:\s*\(?(?P<zone>{'|'.join(ZONE_HOURS)})\b\)?)?"
    r"(?:\s*(?P<sign>[-+−])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?(?![\d/.-]))?"
    r"(?:\s*(?:\([a-z ]+\)|\[[\w/]+\]))?"
)
PADDING = " \t\xa0\ufeff'\"="
"""What a spreadsheet may put round a cell's text."""
_DAYS_AHEAD = {"yesterday": -1, "": 0, "today": 0, "tomorrow": 1}
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY_NAME = r"(?:mon|tues?|wed(?:nes|s)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?"
_MONTH_FIRST_COUNTRIES = ("US", "PR", "VI", "GU", "AS", "MP", "UM")
"""The United States and its territories. Canada writes dates both ways."""
_OLD_US_ZONES = r"US/.+|America/(?:Indianapolis|Fort_Wayne|Knox_IN|Louisville|Shiprock|Atka|Virgin)"
"""Names that still work, and that the table of countries leaves out."""


class TimeOfDay(NamedTuple):
    seconds: int
    """Since midnight; 24:00 is 86,400."""
    offset: int | None = None
    """Seconds east of UTC, where the text says."""
    fraction: float = 0


def parse_time(text: str, zone: tzinfo, order: str | None = None) -> float:
    """One instant as epoch seconds. Without an offset it is local time in `zone`.

    07/01/2026 is read in `order` (see `date_order`), or else month first if `zone` is in the United States.
    """
    try:
        if len(text) > 100:
            raise ValueError("it is too long")
        day_text, clock = split_stamp(text)
        if not (order := order or date_order([text])) and len(_readings(day_text)) > 1:
            if not is_month_first(zone):
                choices = " or ".join(map(str, sorted(_readings(day_text))))
                raise ValueError(f"the day or the month could be first: write {choices}")
            order = "mdy"
        day = parse_date(day_text, order or "mdy")
    except ValueError as error:
        raise ValueError(f"{text!r:.60} is not a time such as 2026-07-01T14:00-05:00: {error}") from None
    return _instant(text, day, clock, zone)


def parse_typed_time(
    text: str, zone: tzinfo, now: float, past: bool = False, start: float | None = None
) -> float:
    """As `parse_time`, but the day may also be `tomorrow`, `friday`, `July 16` or left out.

    A weekday is the coming one, or with `past` the latest. The end of a span follows its `start`.
    """
    try:
        return parse_time(text, zone)
    except ValueError:
        has_year = re.search(r"\d{4}|\d([-/.])\w+\1\d", text)
        if len(text) > 100 or (has_year and not re.search(r"\s\d$", text)):
            raise  # That error says best what is wrong with a whole date.
    typed = re.sub(r"\b(?:at|on|this)\b|,", " ", text.lower()).strip()
    if typed == "now":
        return now
    day_text, clock = split_stamp(re.sub(r"(?<=\d)\.(?=\d\d\s*[ap])", ":", typed))
    today = datetime.fromtimestamp(now, zone).date()
    if start is not None and clock and not day_text:
        return _end_after(start, typed, clock, zone)
    base = today if start is None else datetime.fromtimestamp(start, zone).date()
    day = _named_day(day_text, today, base, past and start is None, zone) if typed else None
    # Few people mean the small hours by 2:30, and a bare 2 could be anything.
    hour = re.search(r"(?:^|\s)([1-7]:\d\d)(?![\d:]|\s*[ap])" if day else r"(?:^|\s)(\d\d?)$", typed)
    if hour and (day or not clock):
        raise ValueError(
            f"{text!r} is not clear about the hour: add am or pm, as in 2pm, or write it as 14:00"
        )
    if not day:
        raise ValueError(
            f"{text!r} is not a time such as 'tomorrow 2pm', 'friday noon' or '2026-07-01 14:00'"
        )
    if day_text and "midnight" in typed:
        raise ValueError(f"{text!r} could be either end of that day: write 00:00 for its start, or 24:00")
    instant = _instant(text, day, clock, zone)
    if clock and instant < now and not past and day == today and re.fullmatch(_DAY_NAME, day_text):
        raise ValueError(f"{text!r} has passed today: write 'today' or {today + timedelta(7)} for the day")
    return instant


def _named_day(text: str, today: date, base: date, past: bool, zone: tzinfo) -> date | None:
    """A weekday, or a date with no year, is looked for from `base`."""
    if text in _DAYS_AHEAD:
        return today + timedelta(_DAYS_AHEAD[text])
    if named := re.fullmatch(rf"(?:(last|next)\s+)?({_DAY_NAME})", text):
        weekday = _WEEKDAYS.index(named[2][:3])
        if named[1] == "last":
            return today - timedelta((today.weekday() - weekday) % 7 or 7)
        if named[1] == "next":
            day = today + timedelta(7 + weekday - today.weekday())
            if weekday > today.weekday():
                raise ValueError(f"{text!r} could be either week: write {day - timedelta(7)} or {day}")
            return day
        back = (base.weekday() - weekday) % 7
        return base - timedelta(back) if past else base + timedelta(-back % 7)
    years = [_readings(f"{text} {base.year + shift}") for shift in (-1, 0, 1)]
    # Without a figure it is a month alone, and one figure is no date without a month's name.
    if not any(years) or not re.search(r"\d", text) or text.isdecimal():
        return None
    if max(map(len, years)) > 1:
        if not is_month_first(zone):
            raise ValueError(f"in {text!r} the day or the month could be first: name the month")
        years = [{parse_date(f"{text} {base.year + shift}", "mdy")} for shift in (-1, 0, 1)]
    days = [day for year in years for day in year if day <= base or not past]
    return min(days, key=lambda day: abs(day - base), default=None)


def _end_after(start: float, text: str, clock: TimeOfDay, zone: tzinfo) -> float:
    """A time of day on the day of `start`, or on the next where the span plainly runs overnight."""
    if clock.offset is not None:
        zone = timezone(timedelta(seconds=clock.offset))
    began = datetime.fromtimestamp(start, zone)
    hours = clock.seconds / 3600 - began.hour - began.minute / 60
    if hours > 0:
        return _instant(text, began.date(), clock, zone)
    # After 2pm, 6:00 is more likely a slip for 6pm than 06:00 or 6am is.
    longest = 16 if re.search(r"^0|\d\s*a", text) else 12
    if clock.seconds and hours + 24 > longest:
        raise ValueError(
            f"the end {text!r} is not after the start at {began:%H:%M}: add am or pm, or its day"
        )
    return _instant(text, began.date() + timedelta(1), clock, zone)


def _instant(text: str, day: date, clock: TimeOfDay | None, zone: tzinfo) -> float:
    """Refuses a time that the clocks skip or repeat. `text` is for the message."""
    seconds, offset, fraction = clock or TimeOfDay(0)
    wall = datetime.combine(day, time()) + timedelta(seconds=seconds + fraction)
    if offset is not None:
        return wall.replace(tzinfo=UTC).timestamp() - offset
    first, second = wall.replace(tzinfo=zone), wall.replace(tzinfo=zone, fold=1)
    if first.timestamp() > second.timestamp():
        raise ValueError(f"{text!r} does not exist in {zone}: the clocks go forward over it")
    if first.timestamp() < second.timestamp():
        raise ValueError(
            f"{text!r} is ambiguous in {zone}, where it comes twice as the clocks go back: "
            f"write {first.isoformat()} or {second.isoformat()}"
        )
    return first.timestamp()


def date_order(stamps: Iterable[str]) -> str | None:
    """`mdy` or `dmy`, if one of these times from a single source shows which is meant."""
    for stamp in stamps:
        try:
            day_text = split_stamp(stamp[:100])[0]
        except ValueError:
            continue
        orders = [order for order in ("dmy", "mdy") if is_date(day_text, order)]
        if len(orders) == 1 or (orders and is_dotted(day_text)):
            return orders[0]
    return None


@cache
def is_month_first(zone: tzinfo) -> bool:
    """Whether the zone's country always writes 1 July as 07/01."""
    from importlib.resources import files  # It is slow to import, and few dates need it.

    lines = files("tzdata").joinpath("zoneinfo/zone.tab").read_text(encoding="utf-8").splitlines()
    zones = {line.split("\t")[2] for line in lines if line.startswith(_MONTH_FIRST_COUNTRIES)}
    return str(zone) in zones or bool(re.fullmatch(_OLD_US_ZONES, str(zone)))


def is_dotted(day_text: str) -> bool:
    """Whether the date is written as 01.02.2026, which is day first wherever it is usual."""
    return bool(re.search(r"(?<!\d)\d\d?\. ?\d\d?\. ?\d\d", day_text))


def is_date(day_text: str, order: str) -> bool:
    try:
        parse_date(day_text, order)
    except ValueError:
        return False
    return True


def split_stamp(text: str) -> tuple[str, TimeOfDay | None]:
    """The part of `text` that is not the time of day, and the time of day if it has one."""
    text = text.strip(PADDING + "\n")
    # ISO's short forms (20260701T1400, 2026-07-01T14), and 14.00 after a date.
    if short := re.fullmatch(
        r"(?i)(\d{8}|\d[-/.\d]{5,}\d)[t\s]+(\d\d|\d(?=\.))(?:\.?(\d\d))?(?:\.?(\d\d))?(\s*[-+a-z].*)?", text
    ):
        text = f"{short[1]} {short[2]}:{short[3] or '00'}:{short[4] or '00'}{short[5] or ''}"
    # Oracle's 13-JUL-26 12.00.00 AM, and minutes without their zero: 12:0 AM, 13:5:0.
    text = re.sub(r"^(\w+\W+\w+\W+\d+,?\s+\d\d?)\.(\d\d)(?:\.(\d\d))?(?!\d)", _with_colons, text)
    text = re.sub(r"(?i)(?<=\d:)(?=\d(?::\d|\s*[ap]\.?m))|(?<=:\d:)(?=\d\b)|(?<=:\d\d:)(?=\d\b)", "0", text)
    text = re.sub(r"(?i)(?:12(?::00)?\s*)?\b(noon|midnight)\b", _twelve, text)
    found = re.search(CLOCK, text)
    if not found:
        return text, None
    return f"{text[: found.start()]} {text[found.end() :]}".strip(), _clock(found)


def parse_clock(text: str) -> TimeOfDay | None:
    """The time of day, if that is all that `text` holds."""
    found = re.fullmatch(CLOCK, text.strip(PADDING))
    return _clock(found) if found else None


def parse_date(text: str, order: str) -> date:
    """A date in figures or words. `order` matters only for figures that do not start with the year.

    A month alone stands for its first day.
    """
    text = text.strip(PADDING).lower()
    named = []
    for word in re.findall(r"[^\W\d_]+", text):
        if not re.fullmatch(rf"{WEEKDAY}|t|at|of|de|st|nd|rd|th|uhr|kl|klo", word):
            named.append(next((n for n, name in enumerate(MONTHS, 1) if re.match(name, word)), 0))
            if not named[-1]:
                raise ValueError(f"{word!r:.30} is not part of a date")
    figures = re.findall(r"\d+", text)
    if named:
        figures.insert(1, str(named[0]))
        order = "dmy"
    elif len(figures) == 1 and len(figures[0]) == 8:
        figures = [figures[0][:4], figures[0][4:6], figures[0][6:]]
    if len(figures) == 2 and text[-1].isalnum() and 4 in map(len, figures):
        figures = [*sorted(figures, key=len, reverse=True), "1"]
    if len(figures) != 3 or len(named) > 1 or max(map(len, figures)) > 4:
        raise ValueError("it needs a day, a month and a year")
    fields = dict(zip("ymd" if len(figures[0]) == 4 else order, figures, strict=True))
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < 70 else 1900
    if not FIRST_YEAR <= year <= LAST_YEAR:
        raise ValueError(f"the year must be from {FIRST_YEAR} to {LAST_YEAR}")
    return date(year, int(fields["m"]), int(fields["d"]))


def _readings(day_text: str) -> set[date]:
    return {parse_date(day_text, order) for order in ("mdy", "dmy") if is_date(day_text, order)}


def _with_colons(parts: re.Match[str]) -> str:
    return ":".join(filter(None, parts.groups()))


def _twelve(word: re.Match[str]) -> str:
    return "12:00 pm" if word[1].lower() == "noon" else "12:00 am"


def _clock(found: re.Match[str]) -> TimeOfDay:
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
    if half := (found["half"] or "").lower():
        if hour > 12 and half == "a":
            raise ValueError(f"there is no hour {hour} in the morning")
        hour = hour if hour > 12 else hour % 12 + (12 if half == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    fraction = float(f"0.{found['fraction'][1:]}") if found["fraction"] else 0
    if minute > 59 or second > 59 or seconds > 86400:
        raise ValueError(f"{found[0].strip()} is not a time of day")
    if not found["sign"]:
        return TimeOfDay(
            seconds, ZONE_HOURS[found["zone"].lower()] * 3600 if found["zone"] else None, fraction
        )
    offset = int(found["hours"]) * 3600 + int(found["minutes"] or 0) * 60
    if offset > 14 * 3600:
        raise ValueError("no time zone is that far from UTC")
    return TimeOfDay(seconds, offset if found["sign"] == "+" else -offset, fraction)
