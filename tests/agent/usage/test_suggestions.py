"""A flag that a refusal suggests gives the right total. One that would not is never suggested."""

import argparse
import re
import shlex

import pytest

from agent.usage.model.options import FileError, hint_arguments, hints_from


def table(headings, *rows):
    """Each of `rows` is written for four quarter hours."""
    return [f"Start,{headings}", *(f"2026-02-17 00:{15 * n:02},{row}" for n in range(4) for row in rows)]


def follow(read, lines, flags):
    with pytest.raises(FileError, match=re.escape(flags.split()[0])):
        read(lines)
    hint_arguments(parser := argparse.ArgumentParser())
    usage = read(lines, **hints_from(parser.parse_args(shlex.split(flags)))._asdict()).usage
    return sum(usage.wh) / 1000, sum(usage.export_wh or ()) / 1000


@pytest.mark.parametrize(
    ("lines", "flags", "kwh"),
    [
        (table("House kWh,EV kWh,Export kWh", "3,1,2"), "--column 2", (12, 8)),
        (table("House kWh,EV kWh,Export kWh", "3,1,2"), "--column 2 --column 3", (16, 8)),
        (table("Import kWh,Roof export kWh,Barn export kWh", "3,1,2"), "--column 3 --column 4", (12, 12)),
        (table("House kWh,EV kWh,Produced kWh", "3,1,2"), "--column 2", (4, 0)),
        (table("Count", "3"), "--column 2 --file-unit kWh", (12, 0)),
        (table("Usage,Export (kW)", "3000,2"), "--file-unit Wh", (12, 2)),
        (table("load_power,solar_power,grid_power", "900,1900,-1000"), "--file-unit W", (0, 1)),
        (table("Meter,kWh", "A,3", "B,1"), "--usage-point all", (16, 0)),
        (table("Meter,kWh", "A - Peak,3", "A - Off-Peak,1"), "--usage-point all", (16, 0)),
        (table("Circuit,kWh", "Mains_A,3", "Mains_B,2", "Oven,1"), "--usage-point all", (20, 0)),
        (
            table("Meter,Channel,Unit,Value", "A,1,kWh,3", "A,2,kW,12", "B,1,kWh,1", "B,2,kW,4"),
            "--usage-point all",
            (16, 0),
        ),
        (table("kWh", "3", "1"), "--duplicates sum", (16, 0)),
        (table("kWh", "3", "1"), "--duplicates last", (4, 0)),
        (table("kWh", '"1,250"'), "--decimal-mark comma", (5, 0)),
        (["Time,kW", "2026-02-17 09:00,4"], "--step-minutes 30", (2, 0)),
        (["Date,kWh", "2026-01-15,600", "2026-02-14,500"], "--stamps end", (1100, 0)),
        (["Date,kWh", "1/1/2026,30", "2/1/2026,31"], "--date-order dmy", (61, 0)),
    ],
)
def test_the_suggested_flag_gives_the_right_total(read, lines, flags, kwh):
    assert follow(read, lines, flags) == kwh


@pytest.mark.parametrize(
    ("lines", "wrong"),
    [
        (table("Shop kWh,Oven kWh,Lights kWh", "3,2,1"), "add up"),
        (table("Meter,kWh", "Shop,3", "Oven,2", "Lights,1"), "--usage-point all"),
        (table("kWh", "3", "-1"), "--duplicates"),
        ([*table("kWh", "3", "3"), "2026-02-17 00:45,2"], "sum"),
        ([*table("kWh", "3"), "2026-02-17 01:00,99999999999"], "--file-unit"),
        (table("Cost", "3"), "--column"),
        (table("Home kW,Solar kW,Battery kW", "3,2,1"), "--column"),
        (
            ["Time,Cumulative kWh,Multiplier", "2026-02-17 00:00,5,40", "2026-02-17 00:15,6,80"],
            "--multiplier",
        ),
    ],
)
def test_a_flag_that_would_give_a_wrong_total_is_not_suggested(read, lines, wrong):
    with pytest.raises(FileError) as refusal:
        read(lines)
    assert wrong not in str(refusal.value).partition("usage.csv")[2]


def test_a_total_among_meters_is_not_added_to_them(read):
    assert sum(read(table("Meter,kWh", "A,3", "B,1", "Total,4"), usage_point="all").usage.wh) == 16_000
