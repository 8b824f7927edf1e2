"""The time zone that a table's headings, columns or preamble name."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from agent.times import ZONE_HOURS
from agent.usage.model.options import Hints, zone_named
from agent.usage.model.vocabulary import says
from agent.usage.table.find import Table
from tariffs.model.time_units import HOUR

_REGIONS = {"e": "New_York", "c": "Chicago", "m": "Denver", "p": "Los_Angeles"}
_AMERICAN = r"(?i:(?:eastern|central|mountain|pacific)\b(?! euro)[a-z ]*)|[ECMP][SDP]?T\b"
_PLACE = r"(?i:africa|america|asia|atlantic|australia|canada|etc|europe|pacific|us)/[\w/+-]+"
_UTC = r"(?i:(?:utc|gmt)(?![a-z])(?:\s*[-+]\d[\d:]*)?)"


def stated_zone(
    table: Table, columns: list[int], own: tzinfo, hints: Hints
) -> tuple[tzinfo | None, list[int | None] | None]:
    """The zone of the times in `columns`, or else an offset for each row. `own` is the account's zone."""
    heading = " ".join(table.headings[index] for index in columns)
    named = re.search(rf"{_PLACE}|(?:(?<![A-Za-z])|(?<=[a-z])(?=[UG])){_UTC}", heading)
    named = named or re.search(rf"(?<![A-Za-z])(?:{_AMERICAN})(?=\W*$|[)\]])", heading)
    name = named[0] if named else None
    for title, cells in zip(table.headings, table.columns, strict=True):
        if not name and says(title, "zone") and len(names := set(cells)) < 5:
            offsets = {cell: _offset(cell.strip()) for cell in names}
            if None not in offsets.values():
                return None, [offsets[cell] for cell in cells]
            if len(names) == 1 and ("/" in cells[0] or re.fullmatch(_AMERICAN, cells[0].strip())):
                name = cells[0].strip()
    for row in table.notes:
        lead = r"(?i:time ?zone|times? (?:are )?(?:shown )?in)\W+"
        if not name and (named := re.search(rf"{lead}({_PLACE}|{_UTC}|{_AMERICAN})\W*$", " ".join(row))):
            name = named[1]
    if not name or hints.file_timezone:
        return None, None
    return _american(table, name.strip(), own) if re.fullmatch(_AMERICAN, name) else zone_named(name), None


def _american(table: Table, name: str, own: tzinfo) -> tzinfo:
    """`Eastern` or `ET` changes with the clocks. So, more often than not, does the account's own `EST`."""
    letter = name[0].lower()
    standard = timezone(timedelta(hours=ZONE_HOURS[f"{letter}st"]))
    winter, summer = (datetime(2025, month, 1, tzinfo=own).utcoffset() for month in (1, 7))
    if winter != standard.utcoffset(None):
        hours = ZONE_HOURS.get(name.lower())
        return timezone(timedelta(hours=hours)) if hours else ZoneInfo(f"America/{_REGIONS[letter]}")
    if summer != winter and re.search("(?i)^.st$|standard", name):
        table.warnings.append(
            f"The file says {name}, but its times were read as local time, with daylight saving. "
            f"If it keeps standard time all year, give --file-timezone {standard}."
        )
    return own


def _offset(name: str) -> int | None:
    if name.lower() in ZONE_HOURS:
        return ZONE_HOURS[name.lower()] * HOUR
    zone = zone_named(name) if re.search(r"[-+]\d", name) else None
    shift = datetime.now(zone).utcoffset() if zone else None
    return None if shift is None else round(shift.total_seconds())
