"""The shapes in which records come, what is named, and what is refused."""

import csv
import io
import json
import random
import tomllib

import pytest

from tariffs.analysis.schedule_text import schedule_text
from tariffs.model.errors import TariffError
from tariffs.ratebook import catalog
from tariffs.signals.load_profile import LoadProfile
from tariffs.signals.marginal_cost import project_costs
from tariffs.signals.price_forecast import forecast, quote
from tariffs.urdb.convert import holidays
from tests.needs import shared
from tests.tariffs.helpers import biller, bills, last_bill, noisy, steady, warns
from tests.tariffs.urdb.records import by_chance, draft, evenings, grid, imported, record

TWO_PRICES = [{"rate": 0.1, "max": 1000}, {"rate": 0.2}], [{"rate": 0.3}]
SOUND = record(
    *TWO_PRICES,
    energyweekdayschedule=grid(evenings),
    flatdemandstructure=[[{"rate": 5}], [{"rate": 7}]],
    flatdemandmonths=[0] * 6 + [1] * 6,
    flatdemandunit="kVA",
    fixedchargefirstmeter=1200,
    fixedchargeunits="$/year",
    peakkwcapacitymax=50,
)
BULK = {
    "_id": {"$oid": "abc123"},
    "utilityName": "Valley Electric",
    "rateName": "General service",
    "effectiveDate": {"$date": {"$numberLong": "1704096000000"}},
    "endDate": None,
    "energyRateStrux": [{"energyRateTiers": tiers} for tiers in TWO_PRICES],
    "energyWeekdaySched": grid(evenings),
    "energyWeekendSched": grid(),
    "flatDemandStrux": [{"flatDemandTiers": [{"rate": rate}]} for rate in (5, 7)],
    "flatDemandMonths": [0] * 6 + [1] * 6,
    "flatDemandUnits": "kVA",
    "fixedChargeFirstMeter": "$1,200.00",
    "fixedChargeUnits": "$/year",
    "demandMax": 50,
}


def as_csv(delimiter):
    cells = {key: value for key, value in SOUND.items() if not key.endswith(("structure", "months"))}
    cells |= {"startdate": "2023-12-31 23:00:00", "enddate": "", "demandratestructure/period0/tier0rate": ""}
    for key in ("energyratestructure", "flatdemandstructure"):
        for period, tiers in enumerate(SOUND[key]):
            for place, tier in enumerate(tiers):
                cells |= {f"{key}/period{period}/tier{place}{name}": value for name, value in tier.items()}
    months = "jan feb mar apr may jun jul aug sep oct nov dec"
    cells |= {f"flatDemandMonth_{name}": float(place > 5) for place, name in enumerate(months.split())}
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([cells, cells.values()])
    return text.getvalue()


def text_of(raw, **options):
    return draft(raw, **options).text("America/Chicago", {})


@pytest.mark.parametrize(
    "shape",
    [
        {"items": [SOUND]},
        [SOUND],
        {"Scenario": {"ElectricTariff": {"urdb_response": SOUND}}},
        {key.upper(): value for key, value in SOUND.items()},
        json.loads(json.dumps(SOUND), parse_int=str, parse_float=str),
        BULK,
        BULK | {"effectiveDate": {"$date": "2024-01-01T08:00:00Z"}},
        as_csv(","),
        as_csv(";"),
    ],
    ids=lambda shape: type(shape).__name__,
)
def test_every_shape_gives_the_same_file(shape):
    assert text_of(shape) == text_of(SOUND)


def test_one_of_many_is_chosen_by_label_or_words():
    many = [record(label=f"id{number}", name=f"Rate {number}x") for number in range(1500)]
    for text, wanted in (
        (json.dumps(many), "ID1499"),
        ("\n".join(map(json.dumps, many)), "valley 1499x"),
        (json.dumps({"items": many}), "https://apps.openei.org/USURDB/rate/view/id1499"),
    ):
        assert len(text) > 2**21 and draft(text, wanted).record.name == "Rate 1499x"
    with pytest.raises(
        TariffError, match=r"(?s)1,500 records.*id0  Valley Electric, Rate 0x from.*1,475 more"
    ):
        draft(many)
    with pytest.raises(TariffError, match="no record has"):
        draft(many[:2], "hill")


@pytest.mark.parametrize(
    ("raw", "reason"),
    [
        ("", "not the JSON or CSV"),
        ("<html>", "not the JSON or CSV"),
        ('[{"label": "a"},\n{"label', "cut short or too large at line 2"),
        ("[" * 100_000, "nested too deeply"),
        ({"items": []}, "no OpenEI rate record"),
        ({"error": {"code": "API_KEY_MISSING"}}, "API_KEY_MISSING"),
        ({"label": "a", "sector": "Lighting"}, "has no prices"),
        (record([{"rate": "ten"}]), "period 0, rate: ten is not a number"),
        (record([{"rate": float("inf")}]), "Infinity is not a number"),
        (record([{"rate": 0.1, "max": 5, "unit": "therms"}, {"rate": 0.2}]), "'therms' is not known"),
        (record(energyweekdayschedule=grid(evenings)), "no price for period 1"),
        (SOUND | {"energyweekdayschedule": None, "energyweekendschedule": []}, "hours of 2 energy prices"),
        (SOUND | {"energyweekdayschedule": grid()[:11]}, "11 months, not 12"),
        (SOUND | {"energyweekendschedule": [[0] * 23] * 12}, "January gives 23 periods"),
        (SOUND | {"flatdemandmonths": None}, "flatdemandmonths gives 0 periods"),
        (SOUND | {"fixedchargeunits": "$/lamp"}, "not \\$/month"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "record",
)
def test_refusals_give_the_reason(raw, reason):
    with pytest.raises(TariffError, match=reason):
        draft(raw)


@pytest.mark.parametrize("schedule", [None, [], [[0] * 24], [[None] * 24] * 12, [0] * 288])
def test_one_price_needs_no_schedule(schedule):
    assert text_of(record(energyweekdayschedule=schedule, energyweekendschedule=None)) == text_of(record())


@pytest.mark.parametrize(
    "fields",
    [
        {"demandreactivepowercharge": -0.66},
        {"coincidentratestructure": [[{"rate": 4}]]},
        {"demandratchetpercentage": [0.5] * 6 + [0.8] * 6},
        {"lookbackpercent": 0.8},
        {"energyattrs": [{"Bond charge": "0.005"}]},
        {"demandcomments": "The minimum is $2 per kW"},
        {"energyratestructure": [[{"rate": 0.1}], [{"rate": 0.9}]]},
        {"energyratestructure": [[{"rate": 0.1, "rider": 0.01}]]},
        {"fueladjustmentsmonthly": [0.02] * 11},
        {"annualmincharge": 90, "mincharge": 5, "minchargeunits": "$/month"},
        {"stormsurcharge": 3},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_what_is_not_billed_is_named_in_the_file_and_on_each_bill(tmp_path, fields):
    path, key = imported(tmp_path, record(**fields)), next(iter(fields))
    assert any(line.startswith("# Not billed") and key in line for line in path.read_text().splitlines())
    bill = last_bill(path, steady(1, "2024-04-01", "2024-05-01"))
    assert bill.total == 72 and warns(bill, f"({key})")


def test_placeholders_draw_no_warning():
    zeros = {"coincidentratestructure": [[{"rate": 0}]], "coincidentschedule": grid(), "demandrateunit": "hp"}
    zeros |= {"demandratestructure": [[{"rate": 0}]], "demandratchetpercentage": [0] * 12, "mincharge": 0}
    assert text_of(record(**zeros)) == text_of(record())


def test_part_of_a_bill_is_said_to_be_so():
    assert "only part of the bill" in draft(record(servicetype="Delivery")).record.warnings[0]


def test_a_records_text_stays_text():
    words = 'A "B" \\ é 😀\'\'\'"""\r\n[prices.2030-01]\nbase = 9 # \x00\x1b[2J\x7f\u2028\ud800'
    text = text_of(record(name=words, utility=words, description=words, source=words, **{words: words}))
    table = tomllib.loads(text.encode().decode())
    assert table["name"] == 'A "B" \\ é 😀\'\'\'""" [prices.2030-01] base = 9 # [2J'
    assert list(table["prices"]) == ["2024-01"] and "\x1b" not in text


def test_holidays():
    assert len(holidays("Federal")["holidays"]) == 11
    assert holidays("nerc, Jul 4, Dec 24")["holidays"][5:] == ["Dec 25", "Dec 24"]
    with pytest.raises(TariffError, match="'Easter' is not"):
        holidays("Easter")


def runs_like_any_other(path):
    usage = noisy(40, "2024-05-30", "2024-06-03")
    usage.export_wh = usage.wh[::-1]
    fed = biller(path, usage)
    pattern = LoadProfile(fed.plan)
    pattern.add(usage)
    bill = fed.bill(usage.end)
    assert sum(line.amount for line in bill.lines) == bill.total and json.dumps(bill.to_json())
    assert quote(fed, usage.end).price == forecast(fed, usage.end)[0].price is not None
    assert project_costs(fed, pattern, usage.end).marginal_price is not None
    assert schedule_text(catalog.load(path))


JUNK = [
    *(None, "", "x", "0.5", "NaN", True, 0, 1, 2, -1, 0.5, 61, 1e-12, 9e8, 1e38, [], [[]], [None], {}, [{}]),
    *("kWh/kW", "kWh daily", "kWh/hp", "kVA daily", "hp", "$/day", [1] * 12, [[{"rate": 0}]], {"rate": 1}),
]
FURTHER = (
    *(
        "demandwindow",
        "lookbackpercent",
        "lookbackrange",
        "lookbackmonths",
        "demandratchetpercentage",
        "sell",
    ),
    *(
        "fueladjustmentsmonthly",
        "fixedchargeeaaddl",
        "annualmincharge",
        "usenetmetering",
        "energyattrs",
        "max",
    ),
    *("coincidentratestructure", "peakkwcapacitymin", "flatdemandunit", "demandrateunit", "enddate", "unit"),
)


def spoil(value, dice):
    """Change, drop or add one thing, at any depth."""
    keys = list(value) if isinstance(value, dict) else range(len(value))
    key = dice.choice([*keys, *(key for key in keys if "structure" in str(key) for _ in range(5))])
    if isinstance(value[key], dict | list) and value[key] and dice.random() < 0.85:
        spoil(value[key], dice)
    elif dice.random() < 0.25:
        del value[key]
    else:
        key = dice.choice(FURTHER) if isinstance(value, dict) and dice.random() < 0.5 else key
        value[key] = json.loads(json.dumps(dice.choice(JUNK)))


def test_sound_records_all_import_and_bill(tmp_path):
    for seed in range(40):
        runs_like_any_other(imported(tmp_path, by_chance(random.Random(seed))))


def test_net_metering_neither_loses_nor_makes_a_kwh(tmp_path):
    usage = noisy(4, "2024-01-01", "2025-01-01")
    usage.export_wh = [3000 * (place < 20_000 and 36 <= place % 96 < 72) for place in range(len(usage))]
    for seed in range(12):
        path = imported(tmp_path, by_chance(random.Random(seed)), export="net-metering")
        lines = [line for bill in bills(path, usage) for line in bill.lines]
        assert any("carried on" in line.label for line in lines)
        kwh = sum(line.quantity for line in lines if line.kind == "energy" or "settled" in line.label)
        assert float(kwh) == pytest.approx((sum(usage.wh) - sum(usage.export_wh)) / 1000, abs=1e-6)


@pytest.mark.slow
def test_a_spoilt_record_bills_or_is_refused(tmp_path):
    refused = 0
    for seed in range(200):
        dice = random.Random(seed)
        raw = by_chance(dice)
        for _ in range(dice.randint(1, 4)):
            spoil(raw, dice)
        try:
            path = imported(tmp_path, raw)
        except TariffError:
            refused += 1
        else:
            runs_like_any_other(path)
    assert 20 < refused < 150


def test_real_records(tmp_path):
    files = sorted(shared("urdb").glob("*.json"))
    assert files
    for file in files:
        path = imported(tmp_path, file.read_text(), days="nerc")
        runs_like_any_other(path)
        assert "not known, which holds" not in path.read_text()

    faults = shared("urdb-faults")
    assert draft((faults / "fuel-not-included.json").read_text()).not_included == ["fuel_per_kwh"]
    # Both take 100 kW for 600 hours. Georgia: $38 + 70 kW × $7.80, then 25, 2,975, 7,000, 10,000, 20,000
    # and 20,000 kWh for $0.72, $484.85, $1,085.68, $1,423.73, $856.06 and $788.26.
    # Grantville: $50, then 10,000 kWh at 10.5¢ and at 9.5¢, and 20,000 at 5.5¢ and at 5¢.
    for name, total in (("georgia-pls11", "5223.30"), ("grantville-nested-undated", "4150.00")):
        path = imported(tmp_path, (faults / f"{name}.json").read_text())
        assert str(last_bill(path, steady(100, "2024-04-01", "2024-04-26")).total) == total
