"""Users' tariff files: reading them, refusing them, and the charges that only they use."""

import contextlib
import re
import subprocess
import sys
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tariffs.analysis.schedule_text import schedule_text
from tariffs.model.errors import TariffError
from tariffs.model.intervals import Interval, Usage
from tariffs.ratebook import catalog
from tests.needs import ROOT
from tests.tariffs.helpers import amounts, at, biller, bills, last_bill, plan, steady, tariff_file

APRIL = "2024-04-01", "2024-05-01"
PRICES = "[prices.2024-01]\n"
FLAT = PRICES + "energy = [{ cents = 10 }]\n"
SEASON = "[calendar.seasons.year]\n"
EVENINGS = SEASON + 'weekdays.peak = "18:00-20:00"\nweekends.peak = "18:00-20:00"\nother_hours = "base"\n'
FUZZ = settings(
    max_examples=300, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


@pytest.mark.parametrize("name", ["lpm", "Alabama-Power/Lpm", " LPM "])
def test_ids_in_any_case(name):
    assert catalog.load(name).id == "alabama-power/LPM"


def test_a_renamed_schedule_opens_by_both_names():
    assert catalog.load("xlpme").prices == catalog.load("LPME").prices


def test_an_unknown_id_names_the_nearest():
    with pytest.raises(TariffError, match="did you mean XRETL-M"):
        catalog.load("alabama-power/retl-m")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    path = tariff_file(tmp_path, 'name = "Tarif été"\n' + FLAT)
    clean = catalog.load(path)
    path.write_bytes(path.read_text().replace("\n", newline).encode(encoding))
    assert catalog.load(path.name, tmp_path) == clean


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            SEASON + 'weekdays = { a = "00:00-13:00", b = "12:00-24:00" }\n' + FLAT,
            "calendar.seasons.year: weekdays: a and b overlap at 12:00",
        ),
        (
            SEASON + 'weekdays = { a = "00:00-13:00" }\n' + FLAT,
            "calendar.seasons.year: weekdays: no period covers 13:00",
        ),
        (SEASON + 'weekdays = { a = "9:10-13:00" }\n' + FLAT, "not a span of quarter hours"),
        (SEASON + 'dates = "Jan 1 - Nov 30"\nother_hours = "a"\n' + FLAT, "calendar: no season covers Dec 1"),
        (
            EVENINGS + '[calendar.seasons.x]\ndates = "May 1 - May 2"\nother_hours = "a"\n' + FLAT,
            "overlap on May 1",
        ),
        (
            EVENINGS + PRICES + 'energy = [{ period = "peek", cents = 1 }]',
            "prices.2024-01.energy[1].period: unknown period 'peek'; did you mean peak?",
        ),
        (EVENINGS + PRICES + 'energy = [{ period = "peak", cents = 1 }]', "no price for base hours"),
        (
            PRICES + 'energy = [{ cents = 1 }, { months = "Jun", cents = 2 }]',
            "more than one price for flat hours of season all-year in billing month June",
        ),
        (
            PRICES
            + "energy = [{ blocks = [{ up_to = 9, cents = 1 }, { up_to = 5, cents = 1 }, { cents = 1 }] }]",
            "prices.2024-01.energy[1].blocks: blocks are out of order",
        ),
        (PRICES + "energy = [{ blocks = [{ up_to = 9, cents = 1 }] }]", "the last block"),
        (PRICES + "energy = [{ cent = 1 }]", "energy[1].cent: unknown key; did you mean cents?"),
        (PRICES + "energy = [{ cents = nan }]", "energy[1].cents: Input should be a finite number"),
        (FLAT + "demand = [{ dollars = { secondary = 1 } }]", "no figure for primary"),
        ("minimum = { dolars = 3 }\n" + FLAT, "own.toml: minimum.dolars: unknown key"),
        ('calendar.holidays = ["Easter"]\n' + EVENINGS + FLAT, "calendar.holidays[1]"),
        ('extends = "own.toml"\n', "without end"),
        ('extends = "LPM"\nbase = 1\n', "base: in a file that extends another"),
        ('book = "alabama-power"\ninclude = ["time-of-day"]\n' + FLAT, "did you mean time-of-use?"),
        ("", "prices: give the rates"),
        ("base = = 1", "line 3"),
        pytest.param("#" * catalog.MAX_BYTES, "at most 1024 KiB", id="large"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="deep"),
    ],
)
def test_a_broken_file_is_refused_with_its_name_and_key(tmp_path, text, message):
    with pytest.raises(TariffError) as refusal:
        catalog.load(tariff_file(tmp_path, text))
    assert "own.toml: " in str(refusal.value) and message in str(refusal.value)


@pytest.mark.parametrize(
    ("data", "message"), [(b"format = 2", "needs a newer"), (b"", "format = 1"), (b"\xe9\xe9", "UTF-8")]
)
def test_other_formats(tmp_path, data, message):
    (tmp_path / "own.toml").write_bytes(data)
    with pytest.raises(TariffError, match=message):
        catalog.load("own.toml", tmp_path)


@FUZZ
@given(data=st.binary(max_size=200), name=st.text(max_size=300))
def test_any_bytes_and_any_name_raise_only_tariff_errors(tmp_path, data, name):
    (tmp_path / "own.toml").write_bytes(data)
    for source in ("own.toml", "no-such-" + name.replace("/", "")):
        with pytest.raises(TariffError):
            catalog.load(source, tmp_path)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {toml(item)}' for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else str(value).lower()


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


WORDS = st.sampled_from(
    [
        "",
        "on-peak",
        "summer",
        "Jun-Sep",
        "Feb 30",
        "kVA",
        "year",
        "0:00-0:00",
        "LPM",
        "cents",
        "id",
        "extends",
    ]
)
VALUES = st.recursive(
    WORDS | st.booleans() | st.integers(-2, 70) | st.floats() | st.just(10**30),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)


@FUZZ
@given(
    code=st.sampled_from(["BTAL", "XRETL-M", "RTP", "XWP", "PTU", "MTU", "SCH"]), value=VALUES, data=st.data()
)
def test_a_damaged_file_is_refused_or_else_bills(tmp_path, code, value, data):
    table = tomllib.loads((Path(catalog.__file__).parents[1] / f"data/alabama-power/{code}.toml").read_text())
    node, key = data.draw(st.sampled_from(list(places(table))))
    node[data.draw(st.just(key) | WORDS) if isinstance(node, dict) else key] = value
    path = tmp_path / "own.toml"
    path.write_text("\n".join(f'"{key}" = {toml(item)}' for key, item in table.items()))
    with contextlib.suppress(TariffError):
        assert schedule_text(catalog.load(path))
        assert last_bill(path, steady(10, "2024-07-01", "2024-07-02", kvar=9)).total.is_finite()


def test_extending_a_built_in_schedule(tmp_path):
    path = tariff_file(tmp_path, 'extends = "xfdt"\n[prices.2024-07]\nbase = 30\n')
    june, july = bills(path, steady(1, "2024-06-01", "2024-08-01"), riders=["CPP"])
    assert (amounts(june)[0], june.tariff) == ("21.91", "own")
    assert amounts(july) == ["30.00", "23.71", "7.54", "26.88"]  # The rider's 154 h x 15.3961¢


def test_an_interval_that_crosses_a_block_edge(tmp_path):
    path = tariff_file(
        tmp_path, PRICES + "energy = [{ blocks = [{ up_to = 100, cents = 10 }, { cents = 5 }] }]"
    )
    running = biller(path, Usage.of([Interval(at(APRIL[0]), 99_000)]))
    running.add(Usage.of([Interval(running.end, 4000)]))
    assert running.bill(running.end).total == Decimal("10.15")


@pytest.mark.parametrize(("day", "next_day"), [("2026-11-01", "2026-11-02"), ("2027-03-14", "2027-03-15")])
def test_a_period_keeps_its_hours_when_the_clocks_change(tmp_path, day, next_day):
    path = tariff_file(tmp_path, EVENINGS + FLAT)
    runs = plan(path).rules_at(at(day)).main.timetable.runs(at(day), at(next_day))
    assert [start for start, _, _ in runs] == [at(day), at(f"{day} 18:00"), at(f"{day} 20:00")]


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ('base = 0.5\nbase_per = "day"\nenergy = [{ cents = 0 }]', ["15.00", "0.00"]),
        ('base = 120\nbase_per = "year"\nenergy = [{ cents = 0 }]', ["10.00", "0.00"]),
        ('minimum = { dollars = 3, per = "day" }\nenergy = [{ cents = 1 }]', ["72.00", "18.00"]),
        (
            'energy = [{ blocks = [{ up_to = 100, unit = "kWh/day", cents = 1 }, { cents = 2 }] }]',
            ["30.00", "84.00"],
        ),
        (
            'energy = [{ blocks = [{ up_to = 200, unit = "kWh/kW", blocks = [{ up_to = 500, cents = 4 },'
            " { up_to = 3000, cents = 3 }, { cents = 9 }] }, { cents = 1 }] }]",
            ["20.00", "45.00", "52.00"],
        ),
        (  # Half of the month's 7,200 kWh is in the first block, so half of the peak's 600 is.
            'energy = [{ period = "peak", blocks_count = "all", blocks = [{ up_to = 3600, cents = 10 },'
            ' { cents = 20 }] }, { period = "base", cents = 0 }]',
            ["30.00", "60.00", "0.00"],
        ),
        (
            "demand = [{ blocks = [{ up_to = 4, dollars = 0 }, { dollars = 5 }] },"
            ' { period = "peak", dollars = 0.1, per = "day" }]\nenergy = [{ cents = 0 }]',
            ["0.00", "30.00", "30.00", "0.00"],
        ),
    ],
)
def test_charges_from_other_rate_books(tmp_path, rates, expected):
    assert (
        amounts(last_bill(tariff_file(tmp_path, EVENINGS + PRICES + rates), steady(10, *APRIL))) == expected
    )


@pytest.mark.parametrize(("minutes", "kw"), [(15, 100), (30, 55), (60, 47.5)])
def test_longer_demand_intervals(tmp_path, minutes, kw):
    path = tariff_file(tmp_path, f"demand_minutes = {minutes}\n{FLAT}demand = [{{ dollars = 1 }}]")
    usage = steady(10, "2024-04-01", "2024-04-02", peaks={"2024-04-01 12:15": 100, "2024-04-01 12:30": 70})
    running = biller(path)
    for interval in usage:
        running.add(Usage.of([interval]))
    assert running.bill(usage.start).billing_demand == last_bill(path, usage).billing_demand == kw


def test_demand_on_its_own_calendar(tmp_path):
    rates = FLAT + 'demand = [{ period = "peak", dollars = 2 }, { period = "base", dollars = 1 }]'
    usage = steady(10, *APRIL, peaks={"2024-04-02 19:00": 30, "2024-04-02 20:00": 50})
    path = tariff_file(tmp_path, EVENINGS.replace("calendar", "demand_calendar") + rates)
    assert amounts(last_bill(path, usage))[:2] == ["60.00", "50.00"]


@pytest.mark.parametrize(
    ("rule", "export_wh", "expected"),
    [
        ("net-billing", 100, ["72.00", "-8.64"]),
        ("net-metering", 100, ["43.20"]),
        ("net-metering", 300, ["-4.32"]),
    ],
)
def test_export_credit(tmp_path, rule, export_wh, expected):
    path = tariff_file(tmp_path, f'export = "{rule}"\n{PRICES}energy = [{{ cents = 10, export_cents = 3 }}]')
    usage = steady(1, *APRIL)
    usage.export_wh = [export_wh] * len(usage)
    assert amounts(last_bill(path, usage)) == expected


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        ('true_up = "Dec"', 'true_up needs export = "net-metering"'),
        ('billing_demand.period = "peak"', "billing_demand.period: unknown period 'peak'"),
        ("fuel_cents = [1, 2]", "fuel_cents: give 12 values"),
    ],
)
def test_keys_that_do_not_fit_the_rest_are_refused(tmp_path, key, reason):
    with pytest.raises(TariffError, match=reason):
        plan(tariff_file(tmp_path, FLAT + key))


def test_the_engine_imports_no_analysis():
    heavy = "{'tariffs.analysis', 'tariffs.urdb', 'difflib', 'numpy'}"
    modules = "tariffs.signals.marginal_cost, tariffs.signals.price_forecast"
    code = f"import sys, {modules}; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_the_manuals_examples(tmp_path):
    newer, own, adders = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs/tariff-files.md").read_text(), re.DOTALL
    )
    (tmp_path / "newer.toml").write_text(newer)
    (tmp_path / "own.toml").write_text(own)
    (tmp_path / "adders.toml").write_text(own + adders)
    usage = steady(10, "2027-02-01 01:00", "2027-03-01")
    # 6,710 kWh: 2,500 x 14.5¢ and 4,210 x 12.5¢; 560 x 9¢ and 6,150 x 11¢
    added = ["170.38", "4.50", "46.84"]  # fuel at 2.5392¢, the reserve, and 4% of 1,171.03
    assert amounts(last_bill(tmp_path / "newer.toml", usage)) == [
        "60.00",
        "47.40",
        "362.50",
        "526.25",
        *added,
    ]
    assert amounts(last_bill(tmp_path / "own.toml", usage)) == ["12.00", "50.40", "676.50"]
    # 6,710 kWh x 10.237¢; 2.5% of 738.90; 223 night hours x 10 kW x 1.5¢
    assert amounts(last_bill(tmp_path / "adders.toml", usage))[3:] == ["686.90", "18.47", "1.25", "-33.45"]


def test_a_rider_can_be_extended(tmp_path):
    rates = """energy = [
        { period = "critical-peak", cents = 50 }, { season = "summer", period = "on-peak", cents = 10 },
    ]"""
    rider = tariff_file(tmp_path, f'extends = "CPP"\n{PRICES}{rates}')
    assert (
        amounts(last_bill("XFDT", steady(1, "2024-07-01", "2024-08-01"), riders=[str(rider)]))[1] == "15.40"
    )


def test_a_rider_needs_its_schedules_calendar(tmp_path):
    rates = (
        'calendar.seasons.winter.weekends.on-peak = "01:00-02:00"\nprices.2020-01.energy = [{ cents = 1 }]'
    )
    with pytest.raises(TariffError, match="different calendars"):
        plan(tariff_file(tmp_path, f'extends = "XFDT"\n{rates}'), riders=["CPP"])


def test_spans_may_have_a_rate_sheets_dashes(tmp_path):
    text = """
        calendar.seasons.year = { dates = "Jan 1 – Dec 31", weekdays.a = "9:00–21:00", other_hours = "b" }
        prices.2024-01.energy = [{ months = "Jan—Dec", cents = 10 }]
    """
    assert plan(tariff_file(tmp_path, text)).rules_at(at(APRIL[0])).main.timetable.edges[1] == at(
        "2024-04-01 09:00"
    )
