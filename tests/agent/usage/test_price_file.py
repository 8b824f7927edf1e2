import json
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.usage.model.options import FileError, Hints
from agent.usage.price_file import read_prices
from agent.usage.price_slots import MAX_SLOTS, prices_from_slots
from agent.usage.reader import holds_prices

CHICAGO = ZoneInfo("America/Chicago")
TWO = 1_752_519_600  # 2025-07-14 14:00 in Chicago
PRICES = {TWO: Decimal("0.03125"), TWO + 3600: Decimal("-0.004")}


def slot(start, end, value):
    return {"start": f"2025-07-14T{start}-05:00", "end": f"2025-07-14T{end}-05:00", "value": value}


SLOTS = [slot("14:00", "15:00", 0.03125), slot("15:00", "16:00", -0.004)]


@pytest.mark.parametrize(
    "content",
    [
        "start,price\n2025-07-14T14:00-05:00,0.03125\n2025-07-14T15:00-05:00,-0.004\n",
        "START;PRICE\r\n14.07.2025 15:00;-0,004\r\n14.07.2025 14:00;0,03125\r\n".encode("utf-16"),
        "Date,Hour Ending,Price (¢/kWh)\n7/14/2025,15,3.125\n7/14/2025,16,-0.4\n7/14/2025,17,\n",
        "Time,LMP ($/MWh)\n7/14/25 2:00 PM,$31.25\n7/14/25 3:00 PM,($4.00)\n",
        "Start,Cost per kWh\n2025-07-14 14:00,0.03125\n2025-07-14 15:00,-0.004\n",
        json.dumps(SLOTS),
    ],
)
def test_price_files(saved, content):
    assert read_prices(saved(content), CHICAGO) == PRICES
    assert holds_prices(saved(content))


def test_usage_with_a_price_column_is_usage(saved):
    assert not holds_prices(saved("start,kwh,price\n2025-07-14 14:00,1,0.1\n2025-07-14 15:00,1,0.1\n"))


def test_scattered_rows_are_single_hours(saved):
    path = saved("start,price\n2025-07-14 14:00,0.1\n2025-07-15 14:00,0.2\n")
    assert list(read_prices(path, CHICAGO)) == [TWO, TWO + 86400]


def test_the_repeated_hour_has_two_prices(saved):
    path = saved(["start,price", *(f"2025-11-02 0{hour}:00,0.{n}" for n, hour in enumerate((0, 1, 1, 2), 1))])
    assert [float(price) for _, price in sorted(read_prices(path, CHICAGO).items())] == [0.1, 0.2, 0.3, 0.4]


@pytest.mark.parametrize(
    ("lines", "flag", "hints"),
    [
        (
            ["start,price", "2025-07-14 14:00,31.25", "2025-07-14 15:00,-4"],
            "--file-unit",
            Hints(file_unit="usd/mwh"),
        ),
        (
            [
                "start,day-ahead price,real-time price",
                "2025-07-14 14:00,1,.03125",
                "2025-07-14 15:00,1,-.004",
            ],
            "--column",
            Hints(columns=["3"]),
        ),
        (
            [
                "start,node,price",
                "2025-07-14 14:00,A,1",
                "2025-07-14 14:00,B,.03125",
                "2025-07-14 15:00,B,-.004",
            ],
            "--usage-point",
            Hints(usage_point="B"),
        ),
        (
            ["start,price", "2025-07-14 14:00,1", "2025-07-14 14:00,.03125", "2025-07-14 15:00,-.004"],
            "--duplicates",
            Hints(duplicates="last"),
        ),
    ],
)
def test_an_ambiguity_names_its_flag(saved, lines, flag, hints):
    with pytest.raises(FileError, match=flag):
        read_prices(saved(lines), CHICAGO)
    assert read_prices(saved(lines), CHICAGO, hints) == PRICES


def test_a_usage_file_is_not_taken_for_prices(saved):
    with pytest.raises(FileError, match="no column of prices"):
        read_prices(saved("start,kwh\n2025-07-14 14:00,0.1\n"), CHICAGO)


def test_slots_of_an_hour_or_longer():
    assert prices_from_slots(SLOTS, CHICAGO) == PRICES
    assert prices_from_slots([slot("14:00", "17:00", 1), slot("17:00", "18:00", None)], CHICAGO) == {
        TWO + 3600 * hour: 1 for hour in range(3)
    }


def test_parts_of_an_hour_are_averaged_by_time():
    slots = [slot("14:00", "14:15", 0.08), slot("14:15", "15:00", 0.04)]
    assert prices_from_slots(slots, CHICAGO) == {TWO: Decimal("0.05")}


def test_an_hour_that_finer_prices_cover_in_part_is_left_out():
    slots = [slot("13:45", "14:00", 9), slot("14:00", "14:15", 0.08), slot("14:15", "15:00", 0.04)]
    assert prices_from_slots([*slots, slot("15:00", "15:15", 9)], CHICAGO) == {TWO: Decimal("0.05")}


def test_a_forecast_may_start_within_an_hour():
    assert prices_from_slots([slot("14:30", "15:00", 0.03125), SLOTS[1]], CHICAGO) == PRICES


@pytest.mark.parametrize(
    ("slots", "message"),
    [
        ({"prices": SLOTS}, "must be a list"),
        ([], "no prices"),
        ([SLOTS[0], {"start": "2025-07-14"}], "slot 2: it has no end"),
        ([slot("15:00", "14:00", 1)], "not after its start"),
        *(([slot("14:00", "15:00", value)], "not a number") for value in (True, "x", [1], float("nan"))),
        ([slot("14:00", "15:00", 1e300)], "not believable"),
        ([SLOTS[0], slot("14:00", "15:00", 1)], "two prices for 2025-07-14T14:00"),
        ([slot("14:00", "14:15", 1), SLOTS[1]], "only part of the hour"),
        ([slot("14:15", "14:30", 1)], "no whole hour"),
        ([slot("14:45", "15:00", 1), slot("15:00", "15:15", 2)], "no whole hour"),
        ([slot("14:07", "15:00", 1)], "round time"),
        ([{"start": "2025-01-01", "end": "2125-01-01", "value": 1}], "limit of 400 days"),
        (SLOTS * MAX_SLOTS, "more than the limit"),
    ],
)
def test_bad_slots(slots, message):
    with pytest.raises(ValueError, match=message):
        prices_from_slots(slots, CHICAGO)


ANY = (
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text(max_size=20)
    | st.lists(st.integers(), max_size=1)
)
TIMES = ANY | st.datetimes().map(str) | st.just(SLOTS[0]["start"]) | st.just(SLOTS[1]["end"])


@pytest.mark.slow
@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(ANY | st.fixed_dictionaries({"start": TIMES, "end": TIMES, "value": ANY}), max_size=2))
def test_any_message_gives_prices_or_a_value_error(slots):
    try:
        prices = prices_from_slots(slots, CHICAGO)
    except ValueError as error:
        assert str(error)
    else:
        assert all(hour % 3600 == 0 and abs(price) <= 50 for hour, price in prices.items())
