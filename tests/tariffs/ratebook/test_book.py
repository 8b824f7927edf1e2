"""The built-in tariff files, held against the rate sheets."""

import json
import re
from decimal import Decimal

import pytest

from tariffs.analysis.schedule_text import schedule_json, schedule_text, tariffs_json, tariffs_text
from tariffs.ratebook import catalog
from tests.needs import shared

IDS = catalog.builtin_ids()
WITH_SHEETS = [builtin_id for builtin_id in IDS if "2020-01" in catalog.load(builtin_id).prices]
"""The figures of 2026 come from no sheet that we hold."""
LAMPS = {"hps": "Sodium", "mh": "Halide", "mv": "Vapor|Watt", "incandescent": "Incandescent|Watt"}


def sheet(schedule, version):
    code = "XLPME" if (schedule.code, version) == ("LPME", "2024-01") else schedule.code
    text = shared(f"rate-book/{code}.{version}.md").read_text()
    return " ".join(re.sub(r"</?[bu]>|[*#\\]|(?<=\d),(?=\d)", "", text).split())


def figures(pattern, text):
    return [Decimal(figure) for figure in re.findall(pattern, text)]


def cents(charges):
    for charge in charges:
        yield from dict.fromkeys((charge.cents or {}).values())
        yield from cents(charge.blocks)


def in_order(values):
    return list(dict.fromkeys(values))


def test_every_sheet_has_its_version():
    sheets = {path.stem.replace("XLPME", "LPME") for path in shared("rate-book").glob("*-*.md")}
    schedules = (catalog.load(builtin_id, updates=False) for builtin_id in WITH_SHEETS)
    assert sheets == {f"{s.code}.{version}" for s in schedules for version in s.prices}


@pytest.mark.parametrize(
    ("code", "prices"),
    [
        ("FD", "13.4851 13.7380 12.2851"),
        ("RTA", "25.6092 12.6092 10.6092"),
        ("RTAE", "30.2554 12.2554 10.2554"),
        ("XFDT", "23.0028 11.3228 8.1128"),
        ("CPP", "35.6541 18.1541"),
        ("XFDE", "12.3244 9.3744"),
    ],
)
def test_the_prices_of_2026_are_the_published_ones(code, prices):
    schedule = catalog.load(code)
    assert in_order(cents(schedule.prices["2026-01"].energy)) == list(map(Decimal, prices.split()))
    assert schedule.source


@pytest.mark.parametrize("builtin_id", WITH_SHEETS)
def test_prices_are_those_of_the_sheet(builtin_id):
    """Both ways: each price is on the sheet, and the sheet has none that the file lacks."""
    schedule = catalog.load(builtin_id, updates=False)
    for version, rates in schedule.prices.items():
        text = sheet(schedule, version)
        ours = [*cents(rates.energy)]
        ours += [
            price for item in rates.items.values() if (price := item.cents_per_kwh or item.cents_per_watt)
        ]
        theirs = figures(r"(?<!is )(?<![\d.])(\d+(?:\.\d+)?)¢\)? per (?:kWh|billing watt)", text)
        assert set(ours) == set(theirs)
        if not any(not c.season and c.period for c in rates.energy):
            assert in_order(ours) == in_order(theirs)

        dollars = {*rates.base, *(price for charge in rates.demand for price in charge.dollars.values())}
        dollars |= {abs(price) for price in rates.transformation.values()}
        dollars |= {item.dollars for item in rates.items.values()}
        if rates.minimum:
            dollars |= {rates.minimum.dollars, rates.minimum.dollars_per_kw}
            dollars |= set(rates.minimum.dollars_per_kw_with_rider.values())
        dollars |= {
            rates.motors and rates.motors.dollars_per_hp,
            rates.facilities and rates.facilities.at_least,
        }
        dollars.add(rates.power_factor and rates.power_factor.dollars_per_kva)
        small = {price / 100 for price in figures(r"\((\d+)¢\) per (?:kW\b|month)", text)}
        assert dollars - {None, 0} == set(figures(r"\$(\d+(?:\.\d+)?)", text)) | small


@pytest.mark.parametrize("code", ["FPL", "SLM"])
def test_lighting_tables_row_by_row(code):
    schedule = catalog.load(code)
    text, items = sheet(schedule, "2020-01"), schedule.prices["2020-01"].items
    rows = re.findall(r"(?:(\d+) (W[A-Za-z.() ]+) \d+ (\d+)|(\d+)' ([A-Za-z ]+)) \$([\d.]+)", text)
    assert len(rows) > 120
    for (name, item), (watts, lamp, kwh, feet, pole, dollars) in zip(items.items(), rows, strict=True):
        assert (item.dollars, item.kwh) == (Decimal(dollars), int(kwh or 0))
        if watts:
            assert f"-{watts}w-" in name and re.search(LAMPS[name.rpartition("-")[2]], lamp)
        else:
            assert name.endswith(f"-{feet}ft-{pole.lower().replace(' ', '-')}")


@pytest.mark.parametrize("builtin_id", WITH_SHEETS)
def test_closed_schedules_are_those_whose_sheets_say_so(builtin_id):
    schedule = catalog.load(builtin_id)
    assert schedule.eligibility.closed == ("No new or additional" in sheet(schedule, "2020-01"))


def test_the_list_names_all_54_and_two_riders():
    assert len(IDS) == len(tariffs_json()) == len(tariffs_text().splitlines()) - 1 == 56


@pytest.mark.parametrize("builtin_id", IDS)
def test_every_schedule_can_be_shown(builtin_id):
    schedule = catalog.load(builtin_id)
    assert json.loads(json.dumps(schedule_json(schedule)))["id"] == builtin_id
    assert f"Prices from {min(schedule.prices)}" in schedule_text(schedule)


@pytest.mark.parametrize(
    ("code", "phrase"),
    [
        ("XRETL-M", "12:00-19:00 on-peak off-peak"),
        ("XRETL-M", "Closed to new accounts"),
        ("LPME", "Capacity charge, bills of Oct-May $3.64 per kW"),
        ("LPM", "At least 90% of the highest in the bills of Jun-Sep of the 11 months before"),
        ("LPL", "$5.43 secondary, $4.75 primary, $4.26 transmission per kVA"),
        ("CPP", "wholly on-peak, at least 1 h, at most 5 h, 120 h a calendar year"),
        ("SLM", "open-bottom-70w-hps $61.75 a year, 36 kWh a month"),
    ],
)
def test_show_reads_like_the_sheet(code, phrase):
    assert phrase in " ".join(schedule_text(catalog.load(code)).split())
