"""From a record to the text of a tariff file.

draft = TariffDraft(record, today)
draft.text("America/Denver", holidays("nerc"))
"""

from datetime import date

import tomlkit

from tariffs.model.errors import TariffError
from tariffs.model.field_types import UNDATED, UNKNOWN_DATE
from tariffs.model.tou_calendar import holiday_in
from tariffs.ratebook.catalog import FORMAT
from tariffs.urdb import applicability
from tariffs.urdb.charges import RecordCharges
from tariffs.urdb.layout import add_comments, add_section
from tariffs.urdb.record import Record, Table, one_line

_NERC = [
    *("Jan 1", "last Monday of May", "Jul 4"),
    *("first Monday of September", "fourth Thursday of November", "Dec 25"),
]
_FEDERAL = [
    *("Jan 1", "third Monday of January", "third Monday of February", "last Monday of May", "Jun 19"),
    *("Jul 4", "first Monday of September", "second Monday of October", "Nov 11"),
    *("fourth Thursday of November", "Dec 25"),
]
_HOLIDAYS: dict[str, Table] = {
    "none": {},
    "nerc": {"holidays": _NERC, "sunday_holiday_moves": True},
    "federal": {"holidays": _FEDERAL, "sunday_holiday_moves": True, "saturday_holiday_moves": True},
}


def holidays(text: str) -> Table:
    """A calendar's keys for "none", "nerc", "federal" or days such as "Jul 4", with commas between."""
    keys: Table = {}
    days: list[str] = []
    for day in filter(None, map(one_line, text.split(","))):
        if (named := _HOLIDAYS.get(day.lower())) is None:
            try:
                holiday_in(2024, day)
            except ValueError:
                raise TariffError(
                    f'{day!r} is not none, nerc, federal, or a day such as "Jul 4" or "last Monday of May"'
                ) from None
            named = {"holidays": [day]}
        keys |= named
        days += named.get("holidays", [])
    return keys | {"holidays": list(dict.fromkeys(days))}


class TariffDraft:
    """All of the file that the record can give. A record that cannot be billed raises TariffError."""

    def __init__(self, record: Record, today: date, export: str | None = None) -> None:
        self.record = record
        try:
            if not record.start:
                record.warnings.append(applicability.unknown_date(record))
            self._prices = RecordCharges(record, export)
            self.included = applicability.included(record, self._prices.version)
            self.not_included = applicability.not_included(record, self._prices.version)
            self._eligibility = applicability.eligibility(record)
            self._source = record.text("source", 400)
            applicability.name_the_rest(record, today)
        except RecursionError:
            raise TariffError("a value is nested too deeply") from None
        self.prices_from = f"{record.start:%Y-%m}" if record.start else UNKNOWN_DATE
        for said in (record.unbilled, record.warnings, record.export_warnings, record.notes):
            said[:] = dict.fromkeys(said)

    @property
    def has_hours(self) -> bool:
        """Whether any price depends on the time of day or the day of the week."""
        return bool(self._prices.calendars)

    @property
    def needs_holidays(self) -> bool:
        seasons = (
            season for calendar in self._prices.calendars.values() for season in calendar["seasons"].values()
        )
        return any(season["weekdays"] != season["weekends"] for season in seasons)

    def text(self, timezone: str, days_off: Table) -> str:
        record, prices = self.record, self._prices
        origin = f"OpenEI Utility Rate Database record {record.label}".strip()
        top = {
            "format": FORMAT,
            "name": record.name,
            "utility": record.utility,
            "source": f"{origin}, from {self._source}" if self._source else origin,
            "timezone": timezone,
            "demand_minutes": prices.demand_minutes,
            "included": self.included,
            "not_included": self.not_included,
            "warnings": record.warnings,
            "export_warnings": record.export_warnings,
        }
        document = tomlkit.document()
        add_comments(
            document, [record.title, "Imported from OpenEI. Check it against the utility's rate sheet."]
        )
        if record.unbilled:
            unbilled = ", ".join(record.unbilled)
            add_comments(document, [f"Not billed, wholly or in part (see the warnings): {unbilled}"])
        add_comments(document, record.cautions, "- ")
        if not record.start:
            advice = (
                f"prices.{UNDATED} stands for {UNKNOWN_DATE}: put in the rate sheet's month, if you find it"
            )
            add_comments(document, [advice], "- ")
        add_section(document, "", top)
        for key, calendar in prices.calendars.items():
            add_section(document, key, days_off if self.needs_holidays else {})
            for name, season in calendar["seasons"].items():
                add_section(document, f"{key}.seasons.{name}", season)
        add_section(document, f"prices.{self.prices_from if record.start else UNDATED}", prices.version)
        add_section(document, "eligibility", self._eligibility)
        if record.notes:
            document.add(tomlkit.nl())
            add_comments(document, record.notes, "- ")
        return document.as_string()
