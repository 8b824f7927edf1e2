import csv
import io
import json
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from agent.usage.export import bills_workbook, intervals_workbook, write_bills, write_intervals
from tariffs.model.intervals import Interval, Quality, Usage

CHICAGO = ZoneInfo("America/Chicago")
BEFORE_THE_REPEATED_HOUR = 1_762_061_400  # 2025-11-02 00:30 in Chicago
WH = st.integers(0, 50_000_000)
BILL = {
    "billing_month": "2025-07",
    "tariff": "=HYPERLINK(1)",
    "complete": True,
    "billing_demand": None,
    "total": 12.5,
    "warnings": ["@home", "two"],
    "lines": [
        {"label": "Base charge", "quantity": 1, "unit": "month", "rate": 14.5, "amount": 14.5},
        {"label": "-credit", "quantity": 40000, "unit": "kWh", "rate": -0.00005, "amount": -2.0},
    ],
}


def written(write, *arguments):
    out = io.StringIO()
    write(out, *arguments)
    return out.getvalue()


@pytest.mark.parametrize("form", ["csv", "json"])
@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(st.tuples(st.integers(1, 3), WH, WH, WH, st.booleans(), WH), min_size=1, max_size=20),
    reactive=st.booleans(),
)
def test_intervals_read_back_exactly(read, form, rows, reactive):
    intervals, start = [], BEFORE_THE_REPEATED_HOUR
    for skip, wh, export_wh, varh, estimated, untimed in rows:
        start += 900 * skip
        quality = Quality.ESTIMATED if estimated else Quality.IMPORTED
        intervals.append(
            Interval(start, wh, export_wh, varh if reactive else None, quality, min(wh, untimed))
        )
    assert read(written(write_intervals, iter(intervals), CHICAGO, form)).usage == Usage.of(intervals)


@pytest.mark.parametrize("form", ["csv", "json"])
def test_measured_comes_back_as_imported_and_a_steady_rise_is_no_register(read, form):
    intervals = [Interval(BEFORE_THE_REPEATED_HOUR + 900 * n, 90_000 + n) for n in range(50)]
    back = read(written(write_intervals, intervals, CHICAGO, form)).usage
    assert list(back) == [interval._replace(quality=Quality.IMPORTED) for interval in intervals]


def test_the_interval_formats():
    intervals = [Interval(BEFORE_THE_REPEATED_HOUR, 1250, 3)]
    assert written(write_intervals, intervals, CHICAGO, "csv").splitlines() == [
        "start,end,kwh,export_kwh,kvarh,untimed_kwh,quality",
        "2025-11-02T00:30:00-05:00,2025-11-02T00:45:00-05:00,1.25,0.003,,0.0,measured",
    ]
    assert json.loads(written(write_intervals, intervals, CHICAGO, "json"))[0]["kvarh"] is None
    assert json.loads(written(write_intervals, [], CHICAGO, "json")) == []


def test_a_workbook_reads_back_through_the_repeated_hour(read):
    intervals = [
        Interval(BEFORE_THE_REPEATED_HOUR + 900 * n, 1001 + n, n % 3, 7, Quality.IMPORTED, n % 2)
        for n in range(12)
    ]
    assert read(intervals_workbook(intervals, CHICAGO)).usage == Usage.of(intervals)


def test_text_in_a_workbook_is_never_a_formula():
    bill = BILL | {"warnings": ["#N/A"], "billing_demand_reason": "a\x07b", "untimed_kwh": 1.5}
    headings, first, second = openpyxl.load_workbook(io.BytesIO(bills_workbook([bill]))).active
    cells = {
        heading.value: (cell.value, cell.data_type) for heading, cell in zip(headings, first, strict=True)
    }
    assert (cells["tariff"], cells["warnings"]) == (("=HYPERLINK(1)", "s"), ("#N/A", "s"))
    assert (cells["total"], cells["billing_demand_reason"]) == ((12.5, "n"), ("a b", "s"))
    assert [row[-1].value for row in (headings, first, second)] == ["untimed_kwh", 1.5, None]


def test_bills_as_json_are_unchanged():
    assert json.loads(written(write_bills, [BILL], "json")) == [BILL]


def test_bills_as_csv_are_safe_and_their_columns_add_up():
    first, second = csv.DictReader(io.StringIO(written(write_bills, [BILL], "csv")))
    assert (first["tariff"], first["warnings"], second["label"]) == (
        "'=HYPERLINK(1)",
        "'@home; two",
        "'-credit",
    )
    assert (second["billing_month"], second["rate"], second["amount"]) == ("2025-07", "-0.00005", "-2.0")
    assert (first["total"], second["total"], first["billing_demand"]) == ("12.5", "", "")
