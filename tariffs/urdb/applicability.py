"""What a record holds besides the prices that are billed: who may take it, and all that must be named."""

import re
from datetime import date
from typing import Any

from tariffs.model.errors import TariffError
from tariffs.model.field_types import plain
from tariffs.urdb.fuel import stated_fuel
from tariffs.urdb.record import Record, Table, one_line, to_number
from tariffs.urdb.tiers import is_priced, read_structure

_BOOKKEEPING = {
    *("uri", "revisions", "supersedes", "isdefault", "latestupdate", "sourceparent", "startdate", "enddate"),
    *("energytoulabels", "demandlabels", "demandtoulabels", "energyrateunit"),
    # These mean nothing without the structure that they belong to.
    *("energyweekdayschedule", "energyweekendschedule", "demandweekdayschedule", "demandweekendschedule"),
    *("demandrateunit", "flatdemandunit", "flatdemandmonths", "coincidentrateunit", "coincidentschedule"),
}
_CONDITIONS = {
    "peakkwcapacityhistory": "The limits of demand are held against {} months",
    "peakkwhusagemin": "At least {} kWh",
    "peakkwhusagemax": "At most {} kWh",
    "peakkwhusagehistory": "The limits of kWh are held against {} months",
    "voltageminimum": "At least {} V",
    "voltagemaximum": "At most {} V",
    "voltagecategory": "{} voltage",
    "phasewiring": "{} wiring",
}
_AMOUNT = re.compile(r"(?i)\$\s?\.?\d|\d\s?(¢|cents?\b|%|percent)|does not fit")
_QUOTED = 300


def included(record: Record, prices: Table) -> list[str]:
    """The account's adjustments that the prices already hold."""
    if record.is_alabama_power:
        record.cautions += [
            "Alabama Power's records already include fuel (Rate ECR) and the disaster reserve (NDR): "
            "do not set fuel_per_kwh or monthly_fee"
        ]
        if not (prices["billing_demand"].get("ratchet") or prices["minimum"]):
            record.warnings.append(
                "Alabama Power's records lack the rate sheets' ratchets and minimum bills, "
                "which the built-in schedules have (`tariffs list`)"
            )
        return ["fuel_per_kwh", "monthly_fee"]
    if prices["fuel_cents"]:
        record.notes.append("Fuel is at the record's monthly prices until the account sets fuel_per_kwh")
    elif stated_fuel(record) == "included":
        record.cautions.append(
            "By its energycomments, the record already includes fuel: do not set fuel_per_kwh"
        )
        return ["fuel_per_kwh"]
    return []


def not_included(record: Record, prices: Table) -> list[str]:
    """The account's adjustments without which a bill is short."""
    if record.is_alabama_power or prices["fuel_cents"] or stated_fuel(record) != "extra":
        return []
    record.cautions.append("By the record's own words, fuel is not included: set fuel_per_kwh from a bill")
    return ["fuel_per_kwh"]


def unknown_date(record: Record) -> str:
    """The warning for a record with no start date, with the other dates that it has."""
    facts = ["The date of these prices is unknown, for the record has no startdate that can be read"]
    if record.end:
        facts.append(f"its enddate is {record.end}")
    if edited := record.last_edited():
        facts.append(f"it was last edited in {edited:%Y-%m}, and the prices may be older")
    return "; ".join(facts)


def eligibility(record: Record) -> Table:
    rule: Table = {}
    sector, unit = record.text("sector"), record.text("demandunits") or "kW"
    conditions = []
    if sector.lower() == "residential":
        rule["classes"] = ["residential"]
    elif sector:
        conditions.append(f"{sector} service")
    for end, words in (("min", "least"), ("max", "most")):
        key = f"peakkwcapacity{end}"
        text = record.text(key)
        try:
            limit = to_number(text, key, endless=True)
        except TariffError:
            conditions.append(f"A demand of at {words} {text}")
            continue
        if limit and limit > 0 and unit.lower() == "kw":
            rule[f"{end}_kw"] = limit
        elif limit:
            conditions.append(f"A demand of at {words} {plain(limit)} {unit}")
    for key, form in _CONDITIONS.items():
        if (text := record.text(key).removesuffix(".0")) not in ("", "0"):
            conditions.append(form.format(text))
    return rule | {"conditions": conditions}


def name_the_rest(record: Record, today: date) -> None:
    """Put each field that is still in the record into a note or a warning."""
    key = "coincidentratestructure"
    if priced := list(filter(is_priced, read_structure(record, key))):
        price = max(tier.price for tiers in priced for tier in tiers)
        unit = record.text("coincidentrateunit") or "kW"
        record.leave_out(
            key, f"${plain(price, 6)} per {unit} at the utility's own peak, whose time is not known"
        )
    _standing(record, today)
    for key, value in sorted(record.fields.items()):
        name = one_line(key, 60)
        if key == "description" or key.endswith("comments"):
            text = one_line(value, 100_000)
            record.notes.append(f"The record's {name}: {one_line(text, _QUOTED)}")
            if found := _AMOUNT.search(text):
                around = text[max(0, found.start() - 40) : found.end() + 40]
                record.leave_out(name, f'any charge that is given only in words, as in "...{around}..."')
        elif key.endswith("attrs"):
            _attributes(record, name, value)
        elif key not in _BOOKKEEPING:
            record.leave_out(name, f"a field that is not known, which holds {one_line(value, 60)}")
    record.fields.clear()


def _standing(record: Record, today: date) -> None:
    service, country = record.text("servicetype"), record.text("country")
    if service and service.lower() not in ("bundled", "delivery with standard offer"):
        record.warnings.append(f"The record's servicetype is {service}, so this is only part of the bill")
    if country.upper() not in ("", "USA", "US", "UNITED STATES"):
        record.warnings.append(f"The record's country is {country}, so $ may stand for another currency")
    if record.text("approved").lower() in ("false", "0"):
        record.cautions.append("OpenEI has not approved this record")
    if record.end and record.end < today:
        record.cautions.append(f"These prices ended on {record.end}: look for a newer record")


def _attributes(record: Record, key: str, value: Any) -> None:
    """Names and values, which may be charges or only the names of periods."""
    pairs: list[tuple[Any, Any]] = []
    for item in value if isinstance(value, list) else [value]:
        if not isinstance(item, dict):
            pairs.append(("", item))
        else:
            pairs += [(item["key"], item.get("val"))] if "key" in item else item.items()
    texts = [f"{one_line(name)} = {one_line(said)}".removeprefix(" = ") for name, said in pairs]
    periods = [text for text in texts if re.fullmatch(r"TOU-.* = \d\d?", text)]
    if periods:
        record.notes.append(f"The record's {key} number its periods: {one_line('; '.join(periods), _QUOTED)}")
    if others := [text for text in texts if text not in periods]:
        record.leave_out(key, one_line("; ".join(others), _QUOTED))
