"""Real downloads, containers, encodings, flags of quality, and refusals."""

import argparse
import io
import zipfile
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from agent.usage.formats import detect
from agent.usage.model.options import FileError, Hints, hint_arguments, hints_from
from agent.usage.reader import holds_prices, read_usage
from tariffs.model.intervals import Quality
from tests.needs import shared

CHICAGO = ZoneInfo("America/Chicago")
PLAIN = "start,kwh\n2025-07-14T00:00-05:00,1.25\n2025-07-14T00:15-05:00,0.5\n2025-07-14T00:30-05:00,2\n"
GAS = "TYPE,DATE,USAGE (therms)\nNatural gas usage,2025-07-14,1.02\nNatural gas usage,2025-07-15,0\n"


def zipped(**members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return data.getvalue()


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(data)
    return data.getvalue()


def quarters(*kwh, day=14):
    start = datetime(2025, 7, day, tzinfo=CHICAGO).replace(tzinfo=None)
    return [["Time", "kWh"], *([start + timedelta(minutes=15 * n), value] for n, value in enumerate(kwh))]


@pytest.mark.parametrize("zone", ["America/Chicago", "America/Los_Angeles"])
@pytest.mark.parametrize(
    ("name", "wh", "export_wh"),
    [
        ("export_hourly_tzoffset0.xml", 351_425, 0),
        ("pge_15min.csv", 1_502_300, 0),
        ("pge_hourly_fall_dst_pow-3.xml", 60_657, 0),
        ("pge_hourly_solar.csv", 225_800, 153_110),
        ("pge_hourly_year.csv", 7_874_250, 0),
        ("sce_15min_solar_resaved.csv", 1_168_080, 95_170),
        ("sdge_15min_solar.csv", 679_805, 238_495),
        ("sdk_15min_spring_dst.xml", 1_397_734, 0),
        ("sdk_monthly_pow3.xml", 9_567_000, 0),
        ("smartmetertexas_15min_dst.csv", 500_726, 0),
        ("utilityapi_electric_with_gas_readingtype.xml", 248_530, 0),
        ("utilityapi_pge_hourly.csv", 51_200, 11_160),
    ],
)
def test_real_downloads_give_their_totals(name, wh, export_wh, zone):
    path = shared(f"usage-files/{name}")
    usage = read_usage(path, ZoneInfo(zone)).usage
    assert (sum(usage.wh), sum(usage.export_wh or ())) == (wh, export_wh)
    assert not holds_prices(path)


def test_a_real_gas_download_is_refused_as_gas():
    with pytest.raises(FileError, match="holds gas usage"):
        read_usage(shared("usage-files/enbridge_gas_only.xml"), CHICAGO)


def test_a_real_download_with_three_usage_points():
    path = shared("usage-files/sdk_net_metering_three_usage_points.xml")
    with pytest.raises(FileError, match=r"'4284793' \(166.730 kWh\).*--usage-point"):
        read_usage(path, CHICAGO)
    usage = read_usage(path, CHICAGO, Hints(usage_point="4284792")).usage
    assert (sum(usage.wh), sum(usage.export_wh)) == (14_635, 30_195)


def test_a_real_repeated_hour_that_starts_by_the_old_clock():
    usage = read_usage(shared("usage-files/smartmetertexas_15min_dst.csv"), CHICAGO).usage
    one = (int(datetime(2022, 11, 6, 1, tzinfo=CHICAGO).timestamp()) - usage.start) // 900
    assert usage.wh[one : one + 9] == [41, 34, 44, 44, 34, 42, 44, 41, 35]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends(read, encoding, newline):
    assert read(f"Café\n{PLAIN}".replace("\n", newline).encode(encoding)).usage.wh == [1250, 500, 2000]


def test_a_workbook_with_dates_times_and_other_sheets(read):
    day = datetime(2025, 7, 14, tzinfo=CHICAGO).replace(tzinfo=None)
    rows = [
        ["Account", 42],
        [],
        ["Date", "Time", "Usage (kWh)"],
        [day, time(0), 1.25],
        [day, time(0, 14, 59, 999000), 0.1 + 0.2],
    ]
    assert read(workbook(About=[["Thank you"]], Data=rows)).usage.wh == [1250, 300]


def test_sheets_are_joined_and_may_name_a_direction(read):
    usage = read(
        workbook(Monday=quarters(1, 2), Tuesday=quarters(3, 4, day=15), Received=quarters(5, 6))
    ).usage
    assert [(interval.wh, interval.export_wh) for interval in usage] == [
        (1000, 5000),
        (2000, 6000),
        (3000, 0),
        (4000, 0),
    ]


def test_sheets_that_disagree_need_choosing(read):
    book = workbook(Barn=quarters(1, 2), House=quarters(3, 4))
    with pytest.raises(FileError, match=r"sheet 'House', row 2.*sheet 'Barn', row 2.*--sheet"):
        read(book)
    assert read(book, sheet="house").usage.wh == [3000, 4000]
    with pytest.raises(FileError, match=r"no sheet 'Shed'.*'Barn', 'House'"):
        read(book, sheet="Shed")


def test_an_archive_gives_its_electricity_and_names_the_rest(read):
    file = read(zipped(gas_csv=GAS, electric_csv=PLAIN, style_xslt="<x/>"))
    assert file.usage.wh == [1250, 500, 2000]
    assert "gas.csv holds gas usage" in file.warnings[0]


def test_a_workbook_within_an_archive(read):
    assert read(zipped(usage_xlsx=workbook(Data=quarters(1, 2)))).usage.wh == [1000, 2000]


def test_size_is_limited_packed_and_unpacked(read, monkeypatch):
    monkeypatch.setattr(detect, "MAX_BYTES", 1_000_000)
    with pytest.raises(FileError, match="larger than the limit of 1 MB"):
        read(PLAIN + "\n" * 1_000_000)
    with pytest.raises(FileError, match="unpacked, is larger than the limit"):
        read(zipped(usage_csv=PLAIN + "\n" * 1_000_000))


@pytest.mark.parametrize(
    ("heading", "actual", "estimated"),
    [
        ("Estimated", "No", "Yes"),
        ("Estimated Usage", "0", "1"),
        ("ESTIMATED_ACTUAL", "A", "E"),
        ("NOTES", "", "* This data was estimated"),
    ],
)
def test_estimates_stay_estimates(read, heading, actual, estimated):
    usage = read(
        [f"Start,kWh,{heading}", f"2025-07-14 00:00,1,{actual}", f"2025-07-14 00:15,2,{estimated}"]
    ).usage
    assert (usage.wh, list(usage.quality)) == ([1000, 2000], [Quality.IMPORTED, Quality.ESTIMATED])


def test_blank_and_missing_readings_are_gaps(read):
    rows = ["00:00,1,", "00:15,n/a,", "00:30,0,Missing", "00:45,0,"]
    file = read(["Start,kWh,Quality", *(f"2025-07-14 {row}" for row in rows)])
    assert list(file.usage.quality) == [Quality.IMPORTED, Quality.MISSING, Quality.MISSING, Quality.IMPORTED]
    assert "line 3" in file.warnings[0]


def test_only_lagging_reactive_energy_counts(read):
    lines = ["Start,kWh,Lagging kVARh,Leading kVARh", "2025-07-14 00:00,1,0.4,9", "2025-07-14 00:15,2,-0.1,9"]
    assert read(lines).usage.varh == [400, 0]


def test_a_comma_that_could_be_either_mark(read):
    lines = ["Start,kWh", '2025-07-14 00:00,"1,250"', '2025-07-14 00:15,"2,500"']
    with pytest.raises(FileError, match=r"line 2: '1,250' .* --decimal-mark"):
        read(lines)
    assert read(lines, decimal_mark="comma").usage.wh == [1250, 2500]
    assert read(lines, decimal_mark="point").usage.wh == [1_250_000, 2_500_000]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("start,kwh\n", "no rows with a date and a value"),
        (GAS, "holds gas usage"),
        ("Date,Usage (CCF)\n2025-07-14,1\n2025-07-15,2\n", "holds gas usage"),
        ("Service,Natural Gas\nDate,kWh\n2025-07-14,1\n2025-07-15,2\n", "holds gas usage"),
        ("Date,Gallons\n2025-07-14,1\n2025-07-15,2\n", "holds water usage"),
        ("Month,Peak kW\n2025-06,410\n2025-07,450\n", "not their energy"),
        (PLAIN.replace("kwh", "price"), "holds prices, not usage"),
        (PLAIN.replace("0.5", "lots"), "line 3: 'lots' is not a number"),
        (PLAIN.replace("0.5", "1e30"), "line 3: the reading is too large"),
        (PLAIN.replace("0.5", "0,5"), "line 3: it has more cells than there are headings"),
        (PLAIN.replace("0.5", '"0.5'), "line 3: a quote is not closed"),
        (PLAIN.replace("2025-07-14T00:00-05:00", "soon"), "line 2: .* no date"),
        (PLAIN.replace("2025-07-14T00:15-05:00", ""), "line 3: .* no date"),
        (PLAIN.replace("07-14T00:15", "02-30T00:15"), "line 3: .* is not a date"),
        (PLAIN.replace("T00:15", "T25:15"), "line 3: .* is not a time"),
        (PLAIN.replace("2025-07-14T00:15", "2125-07-14T00:15"), "line 3 are more than the limit of 30 years"),
        (
            "Start,End,kWh\n2025-07-14 00:00,2025-07-14 01:00,1\n2025-07-14 00:30,2025-07-14 01:30,1\n",
            "line 3: .* overlaps",
        ),
        ("Start,End,kWh\n2025-07-14 01:00,2025-07-14 00:45,1\n", "line 2: .* does not end after it starts"),
        ('[{"start": "2025-07-14"', "not valid JSON"),
        (b"%PDF-1.7", "is a PDF"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx or CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"PK\3\4 and no more", "damaged zip"),
        ("<!DOCTYPE html><html></html>", "a web page"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(FileError, match=f"usage.csv.*{message}"):
        read(content)


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(FileError, match="No such file"):
        read_usage(tmp_path / "none.csv", CHICAGO)


def test_progress_rises_to_one(saved):
    shares = []
    read_usage(saved(PLAIN), CHICAGO, progress=shares.append)
    assert shares == sorted(shares)
    assert shares[0] < shares[-1] == 1


def test_flags_become_hints():
    parser = argparse.ArgumentParser()
    hint_arguments(parser)
    hints = hints_from(parser.parse_args(["--file-unit", "kW", "--file-timezone", "america/denver"]))
    assert hints == Hints(file_unit="kw", file_timezone=ZoneInfo("America/Denver"))
    assert str(hints_from(parser.parse_args(["--file-timezone", "UTC-6"])).file_timezone) == "UTC-06:00"
    with pytest.raises(SystemExit):
        parser.parse_args(["--file-timezone", "Mars"])


HEADINGS = [
    "Start",
    "End",
    "Date",
    "Hour",
    "kWh",
    "kW",
    "Export kWh",
    "Net kWh",
    "kvarh",
    "Meter",
    "Reading kWh",
    "",
]
CELLS = [
    "2025-03-09 02:00",
    "2025-11-02 01:00",
    "2025-11-02",
    "3/4/25",
    "0:15",
    "24:00",
    "1",
    "0",
    "-2",
    "1,5",
    "",
    "x",
]


@settings(derandomize=True, max_examples=300, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(st.sampled_from(HEADINGS), max_size=4),
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=5),
)
def test_any_table_is_read_or_refused(read, headings, rows):
    try:
        file = read([";".join(row) for row in (headings, *rows)])
    except FileError as error:
        assert "usage.csv" in str(error)
    else:
        assert min(file.usage.wh) >= 0
        assert file.to_json()["summary"]
