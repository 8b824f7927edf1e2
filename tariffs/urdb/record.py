"""One record, under the API's field names, and what must be said about it.

Fields are taken out as they are used, so whatever is left at the end was not billed.
"""

import html
import json
import re
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal, InvalidOperation
from functools import lru_cache
from typing import Any

from tariffs.model.errors import TariffError

Table = dict[str, Any]

_ALABAMA_POWER = "195"
_LARGEST = 10**9
_PLACES = 10
"""Beyond these lies only the noise of binary fractions."""
_OTHER_NAMES = {
    **{"id": "label", "ratename": "name", "utilityname": "utility", "sourcereference": "source"},
    **{"effectivedate": "startdate", "supercedes": "supersedes", "basiccomments": "basicinformationcomments"},
    **{"demandmin": "peakkwcapacitymin", "demandmax": "peakkwcapacitymax", "mindemand": "peakkwcapacitymin"},
    **{"energymin": "peakkwhusagemin", "energymax": "peakkwhusagemax", "maxdemand": "peakkwcapacitymax"},
    **{"demandhist": "peakkwcapacityhistory", "energyhist": "peakkwhusagehistory"},
    **{"servicemin": "voltageminimum", "servicemax": "voltagemaximum"},
    **{"demandreactpwrcharge": "demandreactivepowercharge", "flatdemandunits": "flatdemandunit"},
}
_OTHER_ENDINGS = {"strux": "structure", "sched": "schedule", "keyvals": "attrs", "rateunits": "rateunit"}
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@lru_cache(1024)
def field_name(key: str) -> str:
    """The API's name for a field of the API or of a bulk download."""
    name = re.sub(r"[\s_]", "", key.lower())
    for ending, usual in _OTHER_ENDINGS.items():
        if name.endswith(ending):
            return name.removesuffix(ending) + usual
    return _OTHER_NAMES.get(name, name)


def is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in ("", "null", "none", "nan", "na", "n/a")
    return value is None or value in ([], {})


def unwrapped(value: Any) -> Any:
    """The bulk download writes ids, dates and some numbers as {"$oid": ...} and the like."""
    while isinstance(value, dict) and len(value) == 1 and next(iter(value)).startswith("$"):
        (value,) = value.values()
    return value


def one_line(value: Any, limit: int = 200) -> str:
    """Text that is safe in a comment or on a terminal."""
    value = unwrapped(value)
    text = value if isinstance(value, str) else json.dumps(value, default=float, ensure_ascii=False)
    # A byte that was not UTF-8 is taken as the Windows code page.
    text = re.sub(
        "[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text
    )
    text = re.sub(r"&(#\d{1,7}|#x\w{1,6}|\w+);", lambda entity: html.unescape(entity[0]), text)
    text = " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
    return text if len(text) <= limit else f"{text[: limit - 3].rstrip()}..."


def to_number(value: Any, where: str, endless: bool = False) -> Decimal | None:
    """Read a number. Return None if it is blank or, given `endless`, so large that it means no limit."""
    value = unwrapped(value)
    if is_blank(value):
        return None
    text = str(value).strip().replace("−", "-").replace("$", "")
    if re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text):
        text = text.replace(",", "")
    try:
        number = Decimal(text)
        if number.copy_abs() < _LARGEST:
            return round(number, _PLACES).normalize() + 0
        if endless and number > 0:
            return None
    except InvalidOperation:
        pass
    raise TariffError(f"{where}: {one_line(value, 40)} is not a number that a rate could have")


def to_flag(value: Any, where: str) -> bool:
    flag = False if is_blank(value) else _FLAGS.get(str(value).strip().lower().removesuffix(".0"))
    if flag is None:
        raise TariffError(f"{where}: {one_line(value, 40)} is not true or false")
    return flag


def to_day(value: Any) -> date | None:
    """Read Unix seconds or milliseconds, or an ISO date. Return None for anything else."""
    text = str(unwrapped(value)).strip()
    try:
        if re.match(r"\d{4}-", text):
            moment = datetime.fromisoformat(text)
        else:
            seconds = float(text)
            moment = datetime.fromtimestamp(seconds / 1000 if abs(seconds) > 10**11 else seconds, UTC)
        # It stands for midnight in some zone, and may fall an hour or two short of it.
        day = (moment + timedelta(hours=6)).date()
    except (ValueError, OverflowError, OSError):
        return None
    return day if 1970 < day.year < 2200 else None


class Record:
    def __init__(self, raw: Table) -> None:
        self.fields = {field_name(key): value for key, value in raw.items() if not is_blank(value)}
        self.label, self.utility, self.name = (self.text(key) for key in ("label", "utility", "name"))
        self.start, self.end = (to_day(self.fields.get(key)) for key in ("startdate", "enddate"))
        number = self.text("eiaid").removesuffix(".0")
        self.is_alabama_power = number == _ALABAMA_POWER or self.utility.lower().startswith("alabama power")
        self.has_energy_adj = False
        """Whether any price of energy has an `adj`. It is known once the tiers are read."""
        self.unbilled: list[str] = []
        """The fields that are left out, wholly or in part."""
        self.warnings: list[str] = []
        """What can change the amount of any bill."""
        self.export_warnings: list[str] = []
        self.cautions: list[str] = []
        """Warnings for whoever imports it, which a bill need not repeat."""
        self.notes: list[str] = []

    def __str__(self) -> str:
        dates = f" from {self.start}" * bool(self.start) + f" to {self.end}" * bool(self.end)
        return f"{self.label}  {self.title}{dates}".strip()

    @property
    def title(self) -> str:
        return ", ".join(filter(None, (self.utility, self.name)))

    def last_edited(self) -> date | None:
        """When OpenEI's entry was last changed, which is not when its prices took effect."""
        revisions = self.fields.get("revisions")
        edits = [self.fields.get("latestupdate"), *(revisions if isinstance(revisions, list) else [])]
        days = (to_day(edit.get("date", edit) if isinstance(edit, dict) else edit) for edit in edits)
        return max(filter(None, days), default=None)

    def take(self, key: str) -> Any:
        return self.fields.pop(key, None)

    def text(self, key: str, limit: int = 200) -> str:
        return one_line(self.take(key), limit) if key in self.fields else ""

    def number(self, key: str) -> Decimal | None:
        return to_number(self.take(key), key)

    def array(self, key: str) -> list[Any]:
        """Take a field that holds a list. In a CSV file that is JSON within a cell."""
        value = self.take(key)
        if isinstance(value, str):
            try:
                value = json.loads(value.lower(), parse_float=Decimal)
            except (ValueError, ArithmeticError):
                raise TariffError(f"{key}: {one_line(value, 40)} is not a list") from None
        return value if isinstance(value, list) else [] if value is None else [value]

    def leave_out(self, key: str, what: str) -> None:
        self.unbilled.append(key)
        self.warnings.append(f"Not billed: {what} ({key})")

    def assume(self, what: str) -> None:
        self.warnings.append(f"Assumed: {what}")
