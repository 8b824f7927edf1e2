"""No column of energy goes unread without a word."""

import argparse
from datetime import datetime, timedelta

import pytest

from agent.usage.model.options import FileError, hint_arguments, hints_from
from tariffs.model.intervals import Quality

WH = [400 + 4 * (index * 37 % 350) for index in range(96)]


def table(headings, cells):
    """`cells` is given each quarter hour's number and kWh."""
    first = datetime(2025, 7, 14)  # noqa: DTZ001
    return [
        f"Time,{headings}",
        *(f"{first + timedelta(minutes=15 * n):%F %R},{cells(n, wh / 1000)}" for n, wh in enumerate(WH)),
    ]


def halves(n, kwh):
    return f"{kwh / 2},{kwh / 2}"


def thirds(n, kwh):
    return f"{kwh / 2},{kwh / 4},{kwh / 4}"


def in_turn(n, kwh):
    return f"{kwh},0" if n < 48 else f"0,{kwh}"


def flags(*argv):
    hint_arguments(parser := argparse.ArgumentParser())
    return hints_from(parser.parse_args(argv))._asdict()


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Home-Mains_A (kWhs),Home-Mains_B (kWhs)", halves),
        ("Home-Mains_A (kWhs),Home-Mains_B (kWhs),Home-Mains_C (kWhs)", lambda n, k: f"{halves(n, k)},No CT"),
        ("Phase A (kWh),Phase B (kWh),Phase C (kWh)", thirds),
        ("L1 kW,L2 kW", lambda n, k: f"{k * 2},{k * 2}"),
        ("L1 kWh,L2 kWh,Total kWh", lambda n, k: f"{halves(n, k)},{k}"),
        ("kWh,Barn kWh,House kWh", lambda n, k: f"{k},{halves(n, k)}"),
        ("General Usage (kWh),Controlled Load (kWh)", halves),
        ("Day kWh,Night kWh", in_turn),
        ("Day rate kWh,Night rate kWh", in_turn),
        ("Rate 1 kWh,Rate 2 kWh", in_turn),
        ("Actual kWh,Estimated kWh", in_turn),
        ("Usage (kWh),Billed kWh", lambda n, k: f"{k},{k}"),
        ("kWh,Wh", lambda n, k: f"{k},{k * 1000}"),
        ("kWh,Spare kWh", lambda n, k: f"{k},0"),
        ("kWh,Rate (c/kWh),Charge per kWh", lambda n, k: f"{k},12,0.12"),
    ],
)
def test_parts_are_added_up_and_copies_are_not(read, headings, cells):
    file = read(table(headings, cells))
    assert file.usage.wh == WH
    assert not any("Not read" in warning for warning in file.warnings)


@pytest.mark.parametrize(
    "headings",
    [
        "House kWh,EV kWh",
        "House kWh,EV Charge (kWh)",
        "Main (kWh),EV Usage",
        "Line 1 kWh,Line 2 kWh",
        "Shop Phase A kWh,Barn Phase B kWh",
        "Actual kWh,Estimated kWh",
        "Tier 1 kWh,On-Peak kWh",
    ],
)
def test_columns_that_may_overlap_are_added_only_when_asked(read, headings):
    lines = table(headings, halves)
    first, second = headings.split(",")
    with pytest.raises(FileError, match="--column for each") as refusal:
        read(lines)
    assert f"{first!r}, {second!r}" in str(refusal.value)
    assert read(lines, **flags("--column", first, "--column", second, "--column", "2")).usage.wh == WH


def test_columns_in_different_units_are_not_added(read):
    with pytest.raises(FileError, match="different units"):
        read(table("Barn kWh,House Wh", halves), columns=["2", "3"])


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Vue-Mains_A (kWhs),Vue-Mains_B (kWhs),Vue-Dryer (kWhs)", lambda n, k: f"{halves(n, k)},0.1"),
        ("Usage (kWh),Last year (kWh)", lambda n, k: f"{k},3"),
        ("Delivered kWh,Heat pump kWh", lambda n, k: f"{k},0.1"),
        ("kWh,Total kWh", lambda n, k: f"{k},{sum(WH[: n + 1]) / 1000}"),
    ],
)
def test_energy_that_is_not_read_is_named(read, headings, cells):
    file = read(table(headings, cells))
    assert file.usage.wh == WH
    assert f"Not read: {headings.split(',')[-1]!r}." in file.warnings[0]


def test_a_column_of_estimates_marks_its_rows(read):
    usage = read(table("Actual kWh,Estimated kWh", in_turn)).usage
    assert list(usage.quality) == [Quality.IMPORTED] * 48 + [Quality.ESTIMATED] * 48


def test_a_row_that_lacks_a_phase_is_an_estimate(read):
    file = read(table("L1 kWh,L2 kWh", lambda n, k: f"{k}," if n == 5 else halves(n, k)))
    assert [n for n, quality in enumerate(file.usage.quality) if quality == Quality.ESTIMATED] == [5]
    assert "may be too low" in file.warnings[0]


def test_a_loggers_mark_for_no_reading_is_a_gap(read):
    usage = read(table("kWh", lambda n, k: -999 if n == 5 else k)).usage
    assert (usage.quality[5], usage.export_wh) == (Quality.MISSING, None)


def test_a_large_export_is_not_taken_for_that_mark(read):
    assert read(table("Net Wh", lambda n, k: -999 if n == 5 else k * 1000)).usage.export_wh[5] == 999


def dial(n):
    return f"{5000 + sum(WH[:n]) / 40_000:.4f}"


@pytest.mark.parametrize(
    ("lines", "argv"),
    [
        (table("Register Reading (kWh),Multiplier", lambda n, k: f"{dial(n)},40"), []),
        (table("Register Reading (kWh),CT Ratio", lambda n, k: f"{dial(n)},200:5"), []),
        (["Meter 7,Multiplier:,40", *table("Reading (kWh)", lambda n, k: dial(n))], []),
        (table("Reading (kWh)", lambda n, k: dial(n)), ["--multiplier", "40"]),
        (table("Reading (kWh),Multiplier", lambda n, k: f"{dial(n)},80"), ["--multiplier", "40"]),
    ],
)
def test_a_register_is_multiplied(read, lines, argv):
    file = read(lines, **flags(*argv))
    assert file.usage.wh == WH[:-1]
    assert "times 40" in file.summary


def test_usage_is_taken_to_include_the_multiplier(read):
    file = read(table("Multiplier,Usage kWh", lambda n, k: f"40,{k}"))
    assert file.usage.wh == WH
    assert "--multiplier 40" in file.warnings[0]


def test_a_register_whose_multiplier_changes_is_refused(read):
    with pytest.raises(FileError, match="multiplier changes"):
        read(table("Reading (kWh),Multiplier", lambda n, k: f"{dial(n)},{40 if n < 9 else 80}"))


def test_a_running_total_in_the_plain_file_brings_a_warning(read):
    lines = ["start,kwh", *table("", lambda n, k: dial(n))[1:]]
    assert "running total" in read(lines).warnings[0]


def test_a_unit_in_the_preamble_may_hold_for_other_columns(read):
    assert "Not read: 'Barn'" in read(["Usage in kWh", *table("Usage,Barn", halves)]).warnings[0]


def test_rows_that_contradict_their_headings_unit_bring_a_warning(read):
    assert "--file-unit kWh" in read(table("UN,KW", lambda n, k: f"KWH,{k}")).warnings[0]


def test_tables_side_by_side_are_refused(read):
    with pytest.raises(FileError, match="side by side"):
        read(table("kWh,Time,kWh", lambda n, k: f"{k},2025-07-15 {n // 4}:{n % 4 * 15:02},{k}"))
