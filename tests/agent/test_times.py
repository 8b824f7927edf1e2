from datetime import UTC
from zoneinfo import ZoneInfo

import pytest

from agent.times import date_order, parse_time

CHICAGO = ZoneInfo("America/Chicago")
TWO_PM = 1_752_519_600  # 2025-07-14 19:00 UTC


@pytest.mark.parametrize(
    "text",
    [
        *("2025-07-14T14:00:00-05:00", "2025-07-14t19:00z", "2025-07-14T19:00:00.000Z", " 2025-07-14 14:00 "),
        *("2025-07-14 14:00:00 -0500", "2025-07-14T14:00-05", "20250714T190000Z", "2025-07-14T14"),
        *("2025-07-15T00:30+05:30", "2025/07/14 14:00", "2025-07-14 19:00 UTC", "2025-07-14 14:00 GMT-5"),
        *(
            "7/14/2025 2:00 PM",
            "07/14/25 2pm",
            "7-14-2025 2:00:00 p.m.",
            "14/07/2025 14:00",
            "14.07.2025 14.00",
        ),
        *(
            "July 14, 2025 at 2:00\u202fPM",
            "14-Jul-25 14:00",
            "Monday, 14th July 2025, 14:00",
            "2 PM Jul 14 2025",
        ),
        *("Mon, 14 Jul 2025 14:00:00 -0500", "Mon Jul 14 15:00:00 EDT 2025", "14 juillet 2025 14h00"),
        "2025-07-14T14:00-05:00[America/Chicago]",
    ],
)
def test_spellings_of_one_instant(text):
    assert parse_time(text, CHICAGO) == TWO_PM


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("2025-07-14", -14),
        ("7/14/2025 12:00 AM", -14),
        ("7/14/2025 12:30 pm", -1.5),
        ("July 14 2025 noon", -2),
        ("2025-07-14 24:00", 10),
    ],
)
def test_noon_and_midnight(text, hours):
    assert parse_time(text, CHICAGO) == TWO_PM + hours * 3600


def test_fractions_of_a_second_are_kept():
    assert parse_time("2025-07-14T19:00:00.25Z", UTC) == TWO_PM + 0.25


def test_day_or_month_first():
    july_first, january_seventh = parse_time("2025-07-01", CHICAGO), parse_time("2025-01-07", CHICAGO)
    assert parse_time("07/01/2025", CHICAGO) == july_first
    assert parse_time("07.01.2025", CHICAGO) == january_seventh
    assert parse_time("07/01/2025", CHICAGO, date_order(["07/01/2025", "14/01/2025 9:00"])) == january_seventh
    with pytest.raises(ValueError, match="the day or the month could be first"):
        parse_time("07/01/2025", ZoneInfo("Europe/Dublin"))


@pytest.mark.parametrize("zone", ["America/Sao_Paulo", "America/Mexico_City", "America/St_Johns", "UTC"])
def test_month_first_is_not_assumed_outside_the_united_states(zone):
    with pytest.raises(ValueError, match="write 2026-01-07 or 2026-07-01"):
        parse_time("07/01/2026", ZoneInfo(zone))


@pytest.mark.parametrize(
    "zone", ["America/Indiana/Knox", "America/Indianapolis", "US/Central", "Pacific/Guam"]
)
def test_the_united_states_write_the_month_first(zone):
    assert parse_time("07/01/2026", ZoneInfo(zone)) == parse_time("2026-07-01", ZoneInfo(zone))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2025-11-02 01:30", "ambiguous.*01:30:00-05:00 or 2025-11-02T01:30:00-06:00"),
        ("2025-03-09 02:30", "does not exist"),
        ("2025-02-30 10:00", "day"),
        ("2025-07-14 25:00", "not a time of day"),
        ("2025-07-14 13:00 AM", "no hour 13"),
        ("2025-07-14 14:00 XYZ", "'xyz' is not part of a date"),
        ("2025-07-14T14:00+25:00", "no time zone"),
        ("9999-12-31T23:59", "the year must be"),
        ("14:00", "needs a day, a month and a year"),
        ("July 14", "needs a day, a month and a year"),
        ("", "needs a day"),
    ],
)
def test_bad_times_name_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse_time(text, CHICAGO)
