"""Clock changes, steps, gaps and the order of day and month."""

from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest

from agent.usage.model.options import FileError
from tariffs.model.intervals import Quality

CHICAGO = ZoneInfo("America/Chicago")
SPRING, FALL = datetime(2025, 3, 9, tzinfo=CHICAGO), datetime(2025, 11, 2, tzinfo=CHICAGO)


def local(year, month, day, hour=0):
    return datetime(year, month, day, hour, tzinfo=CHICAGO).timestamp()


def readings(midnight, minutes):
    """Start, end and Wh of each reading of a day and the next, by the clock on the wall."""
    first, last = int(midnight.timestamp()), int((midnight + timedelta(days=2)).timestamp())
    return [
        (
            datetime.fromtimestamp(at, midnight.tzinfo),
            datetime.fromtimestamp(at + minutes * 60, midnight.tzinfo),
            400 + 4 * (n * 7 % 300),
        )
        for n, at in enumerate(range(first, last, minutes * 60))
    ]


def old_clock_end(start, end):
    return start.replace(tzinfo=None) + (end.astimezone(UTC) - start.astimezone(UTC))


CLOCKS = {
    "start": ("Start,Wh", lambda s, e: f"{s:%F %R}"),
    "end": ("End,Wh", lambda s, e: f"{e:%F %R}"),
    "end by the old clock": ("End,Wh", lambda s, e: f"{old_clock_end(s, e):%F %R}"),
    "both": ("Start,End,Wh", lambda s, e: f"{s:%F %R},{e:%F %R}"),
    "date and both": ("Date,From,To,Wh", lambda s, e: f"{s:%F,%R},{e:%R}"),
    "offsets": ("Start,End,Wh", lambda s, e: f"{s.isoformat()},{e.isoformat()}"),
}


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("minutes", [15, 30, 60])
@pytest.mark.parametrize("midnight", [SPRING, FALL, datetime(2025, 10, 26, tzinfo=ZoneInfo("Europe/Berlin"))])
@pytest.mark.parametrize("clock", CLOCKS)
def test_every_reading_keeps_its_place_when_the_clocks_change(read, clock, midnight, minutes, direction):
    heading, stamp = CLOCKS[clock]
    rows = readings(midnight, minutes)
    lines = [f"{stamp(start, end)},{wh}" for start, end, wh in rows][::direction]
    usage = read([heading, *lines], zone=midnight.tzinfo.key).usage
    parts = minutes // 15
    assert usage.start == midnight.timestamp()
    assert usage.wh == [wh // parts for _, _, wh in rows for _ in range(parts)]


def test_the_repeated_hour_survives_sorting_by_time(read):
    rows = readings(FALL, 15)
    lines = sorted((f"{start:%F %R},{wh}" for start, _, wh in rows), key=lambda line: line[:16])
    assert read(["Start,Wh", *lines]).usage.wh == [wh for _, _, wh in rows]


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2025-03-09", range(1, 24)),
        ("2025-11-02", range(1, 26)),
        ("2025-03-09", [1, 2, *range(4, 25)]),
        ("2025-11-02", [1, 2, *range(2, 25)]),
    ],
)
def test_numbered_hours_on_short_and_long_days(read, day, hours):
    usage = read(["Date,Hour,Wh", *(f"{day},{hour},{4 * n}" for n, hour in enumerate(hours, 1))]).usage
    assert usage.wh == [n for n in range(1, len(hours) + 1) for _ in range(4)]


@pytest.mark.parametrize("padding", ["0", ""])
def test_rows_that_pad_the_skipped_hour_are_dropped(read, padding):
    lines = [f"2025-03-09 {hour:02}:00,{padding if hour == 2 else 4}" for hour in range(6)]
    assert read(["Start,kWh", *lines]).usage.wh == [1000] * 20


def test_readings_in_the_skipped_hour_mean_standard_time(read):
    lines = ["Start,kWh", *(f"2025-03-09 {hour:02}:00,4" for hour in range(6))]
    file = read(lines)
    assert file.usage.wh == [1000] * 24
    assert "standard time (UTC-06:00)" in file.warnings[0]
    with pytest.raises(FileError, match="line 4: this time does not exist"):
        read(lines, file_timezone=CHICAGO)


def test_the_files_zone_and_edge_can_be_given(read):
    lines = ["Time,kWh", "2025-07-14 06:15,1", "2025-07-14 06:30,2"]
    usage = read(lines, file_timezone=timezone(timedelta(hours=-6)), stamps="end").usage
    assert (usage.start, usage.wh) == (local(2025, 7, 14, 7), [1000, 2000])


def test_a_gap_stays_a_gap_and_is_reported(read):
    file = read(["start,kwh", "2025-07-14T00:00,1", "2025-07-14T00:15,2", "2025-07-14T01:30,3"])
    assert file.usage.wh == [1000, 2000, 0, 0, 0, 0, 3000]
    assert file.to_json()["gaps"] == [
        {"start": "2025-07-14T00:30:00-05:00", "end": "2025-07-14T01:30:00-05:00"}
    ]
    assert file.summary.startswith(
        "3 15-minute readings from 2025-07-14 00:00 to 2025-07-14 01:45 (America/Chicago): "
        "6.000 kWh; 1 gap, 1 h"
    )


def test_scattered_rows_of_a_plain_file_are_quarter_hours(read):
    usage = read(["start,kwh", "2025-07-14T14:00,100", "2025-08-14T14:00,50"]).usage
    assert [interval.kw for interval in usage] == [400, 200]


def test_the_step_may_change_within_a_file(read):
    hours = [f"2025-07-14 {hour:02}:00,4" for hour in range(12)]
    quarters = [f"2025-07-14 {hour}:{minute:02},2" for hour in range(12, 24) for minute in (0, 15, 30, 45)]
    usage = read(["Start,kWh", *hours, *quarters]).usage
    assert usage.wh == [1000] * 48 + [2000] * 48
    assert list(usage.quality) == [Quality.ESTIMATED] * 48 + [Quality.IMPORTED] * 48


def test_ten_minute_readings_are_shared_by_time(read):
    lines = ["Start,Wh", "2025-07-14 00:00,100", "2025-07-14 00:10,200", "2025-07-14 00:20,400"]
    assert read(lines).usage.wh == [200, 500]


@pytest.mark.parametrize(
    ("heading", "times", "minutes"),
    [
        ("End", "{end:%F %T}", 1),
        ("End", "{end:%F %T}", 2),
        ("End", "{last_second:%F %T}", 1),
        ("End", "{last_minute:%F %T}", 5),
        ("Start,End", "{start:%F %T},{last_second:%F %T}", 1),
        ("Start,End", "{start:%F %T},{last_minute:%F %T}", 5),
        ("Start,End", "{start:%F %T},{end:%F %T}", 4),
    ],
)
def test_an_end_at_four_minutes_past_is_moved_only_between_longer_readings(read, heading, times, minutes):
    lines = [f"{heading},Wh"]
    for start, end, _ in readings(datetime(2025, 7, 14, tzinfo=CHICAGO), minutes)[: 60 // minutes]:
        last = {"last_second": end - timedelta(seconds=1), "last_minute": end - timedelta(minutes=1)}
        lines.append(f"{times.format(start=start, end=end, **last)},{10 * minutes}")
    file = read(lines)
    # An hour at 10 Wh a minute is 150 Wh in each quarter.
    assert (file.usage.start, file.usage.wh) == (local(2025, 7, 14), [150] * 4)
    assert file.steps == {60 * minutes: 60 // minutes}


def test_a_quarter_hour_with_a_part_missing_is_estimated(read):
    usage = read(["Start,Wh", *(f"2025-07-14 00:{minute:02},10" for minute in (0, 5, 10, 15, 25))]).usage
    assert (usage.wh, list(usage.quality)) == ([30, 20], [Quality.IMPORTED, Quality.ESTIMATED])


def test_rounding_does_not_build_up(read):
    usage = read(["Start,Wh", *(f"2025-07-14 {hour:02}:00,1.5" for hour in range(24))]).usage
    assert sum(usage.wh) == 36
    assert set(usage.wh) == {0, 1}


def test_uneven_samples_are_refused(read):
    with pytest.raises(FileError, match="not evenly spaced"):
        read(["Time,kW", *(f"2025-07-14 00:{minute:02},1" for minute in (0, 7, 9, 30, 41))])


def test_days_follow_the_calendar(read):
    file = read(["Date,kWh", "2025-11-01,9.6", "2025-11-02,10", "2025-11-03,9.6"])
    assert (file.usage.start, file.usage.wh) == (local(2025, 11, 1), [100] * 292)
    assert "time-of-use charges are only a guess" in file.warnings[0]


@pytest.mark.parametrize(
    "lines",
    [
        [
            "From,To,kWh",
            "2025-01-01 00:00,2025-01-31 23:59:59,2976",
            "2025-02-01 00:00,2025-02-28 23:59,2688",
        ],
        ["Month,kWh", "2025-01,2976", "2025-02,2688"],
        ["Month,kWh", "January 2025,2976", "February 2025,2688"],
        ["Start Date,End Date,kWh", "1/1/2025,1/31/2025,2976", "2/1/2025,2/28/2025,2688"],
        ["Billing period,kWh", "2025-01-01 to 2025-02-01,2976", "2025-02-01 to 2025-03-01,2688"],
    ],
)
def test_months_are_spread_over_their_days(read, lines):
    usage = read(lines).usage
    assert (usage.start, usage.wh) == (local(2025, 1, 1), [1000] * 59 * 96)


def test_a_lone_date_for_each_bill_needs_its_edge(read):
    lines = ["Read Date,kWh", "2025-05-15,2880", "2025-06-14,2880", "2025-07-14,2880"]
    with pytest.raises(FileError, match="--stamps"):
        read(lines)
    usage = read(lines, stamps="end").usage
    assert (usage.end, usage.wh) == (local(2025, 7, 14), [1000] * 90 * 96)


@pytest.mark.parametrize(
    "days", [("02/03/2025", "02/04/2025"), ("03/02/2025", "04/02/2025"), ("25-02-03", "25-02-04")]
)
def test_consecutive_days_settle_the_date_order(read, days):
    usage = read(["Start,kWh", *(f"{day} {hour}:00,1" for day in days for hour in range(24))]).usage
    assert (usage.start, len(usage)) == (local(2025, 2, 3), 192)


@pytest.mark.parametrize("zone", ["America/Sao_Paulo", "America/Toronto", "Europe/Dublin"])
def test_one_ambiguous_day_needs_the_date_order_outside_the_united_states(read, zone):
    lines = ["Start,kWh", "02/03/2025 0:00,1", "02/03/2025 0:15,1"]
    with pytest.raises(FileError, match=r"line 2: in '02/03/2025' .* --date-order mdy or --date-order dmy"):
        read(lines, zone)
    assert read(lines, date_order="dmy").usage.start == local(2025, 3, 2)
    assert read(lines).usage.start == local(2025, 2, 3)
    assert "read as 3 February 2025" in read(lines).warnings[0]


def test_monthly_reads_in_brazil_are_not_taken_for_days_in_july(read):
    lines = ["Time,Reading (kWh)", *(f"07/0{month}/2026 08:00,{9000 + 300 * month}" for month in (1, 2, 3))]
    with pytest.raises(FileError, match="--date-order"):
        read(lines, "America/Sao_Paulo")


def test_days_that_could_be_months_need_the_date_order(read):
    with pytest.raises(FileError, match="--date-order"):
        read(["Date,kWh", "1/1/2025,30", "2/1/2025,31", "3/1/2025,29"])
