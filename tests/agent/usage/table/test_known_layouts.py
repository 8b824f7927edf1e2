"""Makers' layouts, with invented figures, on an ordinary day and on both days when the clocks change."""

import io
import json
from datetime import UTC, datetime, timedelta
from itertools import permutations
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from agent.usage.model.options import FileError
from agent.usage.reader import read_usage
from tests.needs import shared

CHICAGO = ZoneInfo("America/Chicago")


class Day:
    """A solar home's quarter hours, in Wh."""

    def __init__(self, date, count):
        first = datetime.fromisoformat(date).replace(tzinfo=CHICAGO).astimezone(UTC)
        self.times = [(first + timedelta(minutes=15 * n)).astimezone(CHICAGO) for n in range(count + 1)]
        self.used = [200 + 10 * (n * 37 % 50) for n in range(count)]
        self.made = [900 if 40 <= n < 56 else 100 if 30 <= n < 66 else 0 for n in range(count)]
        self.net = [used - made for used, made in zip(self.used, self.made, strict=True)]
        self.bought = [max(net, 0) for net in self.net]
        self.sold = [max(-net, 0) for net in self.net]

    def rows(self, cells):
        return [cells(n, f"{time:%m/%d/%Y %H:%M}") for n, time in enumerate(self.times[:-1])]

    def is_in(self, file):
        usage = file.usage
        return (usage.start, usage.wh, usage.export_wh) == (self.times[0].timestamp(), self.bought, self.sold)


@pytest.fixture(params=[("2026-02-03", 96), ("2026-03-08", 92), ("2026-11-01", 100)], ids=str)
def day(request):
    return Day(*request.param)


def test_the_reference_layouts_give_their_totals():
    folder = shared("usage-layouts")
    for name, right in json.loads((folder / "expected.json").read_text()).items():
        file = read_usage(folder / name, CHICAGO)
        found = file.to_json()
        assert (found["kwh"], found["export_kwh"]) == (right["kwh"], right.get("export_kwh", 0)), name
        assert f"from {right['first']} to {right['end']}" in file.summary, name
        if right["max_kw"]:
            assert max(file.usage.wh) / 250 == pytest.approx(right["max_kw"], abs=0.004), name


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Energy Produced (Wh),Energy Consumed (Wh)", lambda d, n: (d.made[n], d.used[n])),
        ("Consumption (kWh),Production (Wh)", lambda d, n: (d.used[n] / 1000, -d.made[n])),
        ("Home (W),Solar (W)", lambda d, n: (d.used[n] * 4, d.made[n] * 4)),
        ("Use (Wh),Generation (Wh)", lambda d, n: (d.used[n], d.made[n])),
        ("Produced (Wh),Consumed (Wh),Net (Wh)", lambda d, n: (d.made[n], d.used[n], -d.net[n])),
        ("Consumption (Wh),Production (Wh)", lambda d, n: (d.bought[n], d.sold[n])),
        ("Grid (W),Home (W),Solar (W),Powerwall (W)", lambda d, n: (d.net[n] * 4, 3000, 700, 50)),
        ("Home (Wh),Solar Energy (Wh),Grid (Wh)", lambda d, n: (d.used[n], d.made[n], d.net[n])),
    ],
)
def test_what_passed_the_meter_is_read_from_a_solar_monitor(read, day, headings, cells):
    rows = day.rows(lambda n, time: ",".join(map(str, (time, *cells(day, n)))))
    assert day.is_in(read([f"Date/Time,{headings}", *rows]))


def test_use_and_production_beside_a_battery_are_refused(read, day):
    rows = day.rows(lambda n, time: f"{time},{day.made[n]},{day.used[n]},50")
    with pytest.raises(FileError, match=r"with a battery[^-]*$"):
        read(["Time,Produced (Wh),Consumed (Wh),Stored in batteries (Wh)", *rows])


def test_the_mains_and_the_solar_are_read_among_devices(read, day):
    def devices(n, time):
        return f"{time},a1,Oven,90\n{time},mains,Total Usage,{day.used[n]}\n{time},solar,Sun,{-day.made[n]}"

    lines = ["DateTime,Device ID,Name,Wh", *day.rows(devices)]
    assert day.is_in(read(lines))
    assert day.is_in(read(lines, usage_point="all"))
    assert set(read(lines, usage_point="a1").usage.wh) == {90}


def test_one_meter_is_read_under_its_several_names(read, day):
    def names(n, time, meter=71):
        period = "On-Peak" if 60 <= n < 76 else "Super Off-Peak"
        bought = f"{time},Meter #{meter} - {period},{day.bought[n]}"
        return f"{bought}\n{time},Meter #{meter}g - {period},{-day.sold[n]}"

    lines = ["Start,Meter,Wh", *day.rows(names)]
    assert day.is_in(read(lines))
    lines += day.rows(lambda n, time: names(n, time, 72))
    with pytest.raises(FileError, match="--usage-point all"):
        read(lines)
    assert day.is_in(read(lines, usage_point="Meter #72"))
    assert sum(read(lines, usage_point="all").usage.export_wh) == 2 * sum(day.sold)


@pytest.mark.parametrize("columns", [None, ["2"], ["5"], ["2", "5"]])
def test_two_resolutions_side_by_side_give_the_energy_once(read, day, columns):
    def both(n, time):
        hourly = "-,-,-" if n % 4 else f"{sum(day.used[n : n + 4]) / 1000},kwh,60min"
        return f"{time},{hourly},{day.used[n]},Wh,15min"

    lines = ["Start,Usage,Units,Interval,Usage,Units,Interval", *day.rows(both)]
    usage = read(lines, columns=columns).usage
    assert (sum(usage.wh), len(usage)) == (sum(day.used), len(day.used))
    assert usage.wh == day.used or columns == ["2"]


def test_hourly_readings_beside_a_blank_finer_column_stay_hourly(read, day):
    rows = day.rows(lambda n, time: f"{time},{'-,-' if n % 4 else '2,kwh'},-,-")
    assert read(["Start,Usage,Units,Usage,Units", *rows]).usage.wh == [500] * len(rows)


def block(day, values, service=4000123):
    rows = day.rows(lambda n, time: f"{time} to {day.times[n + 1]:%m/%d/%Y %H:%M},{values[n] / 1000},,")
    return [f"For: {service}", "Time period,Usage(Real energy in kilowatt-hours),Events occurred", *rows, ""]


@pytest.mark.parametrize("count", [2, 3])
def test_unlabelled_blocks_are_told_apart_in_any_order(read, day, count):
    for order in permutations([day.bought, [-wh for wh in day.sold], day.net], count):
        assert day.is_in(read([line for values in order for line in block(day, values)]))


def test_blocks_of_two_services_are_two_meters(read, day):
    lines = [
        line for n in (4000123, 4000124) for v in (day.bought, day.sold, day.net) for line in block(day, v, n)
    ]
    with pytest.raises(FileError, match="--usage-point"):
        read(lines)
    assert day.is_in(read(lines, usage_point="4000124"))


def test_blocks_that_nothing_tells_apart_need_titles(read, day):
    with pytest.raises(FileError, match="put a title") as refusal:
        read([*block(day, day.bought), *block(day, day.sold)])
    assert "--duplicates" not in str(refusal.value)
    assert day.is_in(read([*block(day, day.bought), "Energy received", *block(day, day.sold)]))


@pytest.mark.parametrize("titles", list(permutations(["kWH Consumption", "kWH Generation"])))
def test_a_sheet_of_kwh_headed_kw(read, titles):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title in titles:
        unit, kwh = ("kW", 0.25) if "Generation" in title else ("kWH", 1)
        sheet = book.create_sheet(title)
        sheet.append(["Recorder ID", "Date", *(f"{n // 2}:{n % 2 * 30:02} {unit}" for n in range(48))])
        sheet.append(["7", "02/17/2026", *[kwh] * 48])
    book.save(data)
    usage = read(data.getvalue()).usage
    assert (sum(usage.wh), sum(usage.export_wh)) == (48_000, 12_000)


@pytest.mark.parametrize(
    ("dates", "columns"),
    [(("4/2/26", "3/4/26"), None), (("3/4/26", "2/1/26"), None), (("4/2/26", "3/4/26"), ["Usage per Day"])],
)
def test_read_dates_with_their_days(read, dates, columns):
    lines = ["Date,Usage per Day,Billing Days,Usage (kWh)", f"{dates[0]},20,29,580", f"{dates[1]},10,31,310"]
    assert (
        "2026-02-01 00:00 to 2026-04-02 00:00 (America/Chicago): 890.000"
        in read(lines, columns=columns).summary
    )


def feed(*values, more=""):
    readings = "".join(
        f"<IntervalReading><timePeriod><start>{1770098400 + 900 * n}</start></timePeriod>"
        f"<value>{value}</value></IntervalReading>"
        for n, value in enumerate(values)
    )
    return f"<entry>{more}<IntervalBlock>{readings}</IntervalBlock></entry>"


def test_green_button_with_no_unit_is_kwh_only_where_nothing_else_fits(read):
    assert read(feed(0.4, 1, 0.25)).usage.wh == [400, 1000, 250]
    for values in ((4, 1, 2), (400.5, 1000, 250)):
        with pytest.raises(FileError, match="--file-unit"):
            read(feed(*values))
    scaled = feed(4, 1, more="<ReadingType><powerOfTenMultiplier>2</powerOfTenMultiplier></ReadingType>")
    assert read(scaled, file_unit="wh").usage.wh == [400, 100]
