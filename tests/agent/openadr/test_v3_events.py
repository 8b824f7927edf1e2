"""When an OpenADR 3 event holds, and what it says."""

import re
from decimal import Decimal

import pytest

from tests.agent.openadr.rig import DAY, HOUR
from tests.agent.openadr.vtn3 import T0, event, iso

T1, T2, T3, T4, T5 = (T0 + n * HOUR for n in range(1, 6))
NOW = "0001-01-01T00:00:00"


def price(id, start, values, **more):
    return event(id, start, values, type="PRICE", **more)


def test_intervals_that_count_are_joined(vtn, connect):
    vtn.events = [event("a", T1, [1, 2, 0, 3])]
    assert connect().events() == [("openadr-a", T1, T3), ("openadr-a:3", T4, T5)]
    assert connect(min_level=2).events() == [("openadr-a:1", T2, T3), ("openadr-a:3", T4, T5)]


def test_kind(vtn, connect):
    vtn.events = [event("a", T1)]
    assert connect().poll().events[0].kind == "critical-peak"
    assert connect(event_kind="shed").poll().events[0].kind == "shed"


def test_ids_outlast_the_dropping_of_elapsed_intervals(vtn, connect):
    vtn.events = [event("a", T0, [1, 0, 1])]
    before = connect().events()
    vtn.events[0]["intervalPeriod"]["start"] = iso(T2)
    del vtn.events[0]["intervals"][:2]
    assert connect(T2).events() == before[1:] == [("openadr-a:2", T2, T3)]


def test_awkward_ids_are_safe_distinct_and_stable(vtn, connect):
    names = ["a/b", "a_b", "a b", "é", "x" * 128, "x" * 127 + "y", "a:1", "\ud800", 7]
    vtn.events = [event(name, T0 + n * HOUR) for n, name in enumerate(names)] + [event("a", T0 + DAY, [0, 1])]
    found = connect().events()
    assert len({id for id, *_ in found}) == len(names) + 1
    assert all(re.fullmatch(r"openadr-[A-Za-z0-9._:-]{1,56}", id) for id, *_ in found)
    assert connect(T1).events() == found


def test_intervals_with_periods_of_their_own(vtn, connect):
    vtn.events = [event("a", T0, [1, 1, 1, 1])]
    intervals = vtn.events[0]["intervals"]
    intervals[1]["intervalPeriod"] = {"duration": "PT30M"}
    intervals[2]["intervalPeriod"] = {"start": "2026-07-01T10:00:00-05:00"}
    intervals[3]["intervalPeriod"] = {"start": "0001-01-01", "duration": "PT1H"}
    assert connect().events() == [("openadr-a", T0, T1 + 1800), ("openadr-a:2", T3, T5)]


def test_sub_intervals(vtn, connect):
    vtn.events = [
        event("a", T0, [[0, 1, 1]], each="PT3H"),
        price("p", T0, [[0.17, 0.03, -0.11]], each="PT3H"),
    ]
    listing = connect(prices=True).poll()
    assert [(e.start, e.end) for e in listing.events] == [(T1, T3)]
    assert listing.prices == {T0: Decimal("0.17"), T1: Decimal("0.03"), T2: Decimal("-0.11")}


@pytest.mark.parametrize("start", [NOW, "0001-01-01", "0001-01-01T00:00:00Z", "0000-00-00T00:00:00.000Z"])
def test_now_and_forever(vtn, connect, start):
    vtn.events = [event("a", start, each="P9999Y", createdDateTime=iso(T0 - 90 * DAY))]
    rig = connect(T0 + 10)
    assert rig.events() == rig.events(after=60) == [("openadr-a", T0 + 10, T0 + 2 * DAY)]
    assert rig.events(after=HOUR) == [("openadr-a", T0 + 10, T1 + 2 * DAY)]


def test_an_hour_from_now_ends(vtn, connect):
    vtn.events = [event("a", NOW, modificationDateTime=iso(T0 - 20))]
    for now in T0, T0 + 600, T2:
        assert connect(now).events() == [("openadr-a", T0 - 20, T1 - 20)]


def test_an_undated_hour_from_now_ends(vtn, connect):
    vtn.events = [event("a", NOW, createdDateTime="14:13:26")]
    rig = connect()
    assert rig.events() == rig.events(after=2 * HOUR) == [("openadr-a", T0, T1)]


def test_a_zeroed_event_is_cancelled(vtn, connect):
    vtn.events = [event("a", "0001-01-01", each="PT0S"), event("b", T1, each="PT0S")]
    vtn.events[0]["intervals"][0]["intervalPeriod"] = {"start": iso(T1), "duration": "PT1H"}
    assert connect().events() == []


def test_distant_events_are_listed_whole(vtn, connect):
    vtn.events = [event("a", T0 + 30 * DAY, each="P1W"), event("b", "9999-12-31T23:00:00Z", each="P9999Y")]
    assert connect().events() == [("openadr-a", T0 + 30 * DAY, T0 + 37 * DAY)]


def test_the_events_duration_cuts_or_repeats_its_intervals(vtn, connect):
    vtn.events = [event("a", T0, [1, 1, 1], duration="PT90M")]
    assert connect().events() == [("openadr-a", T0, T1 + 1800)]
    vtn.events = [event("a", T0, [1, 0], duration="PT5H")]
    assert [times for _, *times in connect().events()] == [[T0, T1], [T2, T3], [T4, T5]]


def test_a_daily_event_keeps_its_ids_for_years(vtn, connect):
    # On for two hours either side of the point at which the day's intervals start again.
    vtn.events = [event("a", T0 - 1000 * DAY, [1] * 2 + [0] * 20 + [1] * 2, duration="P9999Y")]
    rig = connect()
    starts = {}
    for _ in range(12):
        for id, start, _ in rig.events(after=7 * HOUR):
            assert (start - T0) % DAY == 22 * HOUR
            assert starts.setdefault(start, id) == id
    assert len(set(starts.values())) == len(starts) >= 6


def test_an_unbroken_repeating_event_keeps_one_id(vtn, connect):
    vtn.events = [event("a", T0, [1, 2], duration="P9999Y")]
    rig = connect()
    for _ in range(4):
        [(id, start, end)] = rig.events(after=17 * HOUR)
        assert id == "openadr-a" and start < rig.now < end


@pytest.mark.parametrize(("low", "high"), [(5, 0), (None, 9)])
def test_the_lower_priority_number_wins(vtn, connect, low, high):
    vtn.events = [event("long", T0, each="PT3H", priority=low), event("relief", T1, [0], priority=high)]
    found = connect().events()
    assert [times for _, *times in found] == [[T0, T1], [T2, T3]]
    assert found[0][0] != found[1][0]
    vtn.events = [event("long", T0, each="PT3H", priority=high), event("relief", T1, [0], priority=low)]
    assert connect().events() == [("openadr-long", T0, T3)]


def test_events_never_overlap(vtn, connect):
    vtn.events = [event("c", T2, each="PT3H"), event("b", T1, [3], priority=0), event("a", T0, each="PT3H")]
    assert connect().events() == [("openadr-a", T0, T3), ("openadr-c", T3, T5)]


def test_prices_are_taken_only_when_asked_for(vtn, connect):
    vtn.events = [price("p", T0, [0.1])]
    assert connect().poll() == ([], {})


def test_an_hours_price_is_its_mean_by_time_and_priority(vtn, connect):
    vtn.events = [
        price("day", T0, [0.10, 0.10], priority=5),
        price("spike", T1 + 2700, [0.50, 0.50], each="PT15M", priority=1),
    ]
    # 45 minutes at 0.10 and 15 at 0.50. The third hour is priced only in part.
    assert connect(prices=True).poll().prices == {T0: Decimal("0.10"), T1: Decimal("0.20")}


def test_the_newer_price_wins(vtn, connect):
    vtn.events = [
        price(id, T0, [value], modificationDateTime=iso(T0 - age))
        for id, value, age in [("a", 0.1, 900), ("b", 0.2, 60), ("c", 0.3, 500)]
    ]
    assert connect(prices=True).poll().prices == {T0: Decimal("0.2")}


def test_a_price_for_ever_is_bounded(vtn, connect):
    vtn.events = [price("p", "1970-01-01T00:00:00Z", [0.1], each="P9999Y")]
    assert sorted(connect(prices=True).poll().prices) == list(range(T0 - 35 * DAY, T0 + 2 * DAY, HOUR))


def test_prices_in_other_units_are_left_out(vtn, connect, caplog):
    def units(units, currency):
        return {"payloadDescriptors": [{"payloadType": "PRICE", "units": units, "currency": currency}]}

    vtn.programs["44"] |= units("KWH", "EUR")
    vtn.events = [
        price("euros", T0, [0.1]),
        price("gas", T1, [0.2], **units("THERMS", "USD")),
        price("ours", T2, [0.3], **units("KWH", "USD")),
    ]
    rig = connect(prices=True)
    assert rig.poll().prices == rig.poll().prices == {T2: Decimal("0.3")}
    assert caplog.text.count("not in USD per kWh") == 2


def test_other_kinds_of_event_are_passed_over(vtn, connect):
    vtn.events = [event("g", "whenever", ["text"], type="GHG"), {"id": "report", "programID": "44"}]
    assert connect(prices=True).poll() == ([], {})


@pytest.mark.parametrize(
    "bad",
    [
        event("a", "tomorrow"),
        event("a", T1, each="1 hour"),
        event("a", T1, each="-PT1H"),
        event("a", T1, each=None),
        event("a", T1, [4]),
        event("a", T1, [None]),
        event("a", T1, priority="high"),
        event("a", T1, intervals="none"),
        event("a", T1, intervals=[{"id": 0, "payloads": [{"type": "SIMPLE"}]}]),
        event("a", T1, intervalPeriod=None),
        event("a", T1, each="PT1S", duration="P9999Y"),
        price("a", T1, [float("nan")]),
        price("a", T1, [1e300]),
    ],
)
def test_an_unreadable_event_cancels_nothing(vtn, connect, bad):
    vtn.events = [event("a", T1)]
    rig = connect(prices=True)
    rig.poll()
    vtn.events = [bad, event("b", T3)]
    assert rig.events() == rig.events() == [("openadr-a", T1, T2), ("openadr-b", T3, T4)]
    assert "event 'a' cannot be read" in rig.client.problem
    restarted = connect(prices=True, stored=rig.listings[-1].events)
    assert restarted.events() == restarted.events() == rig.events()
    fresh = connect(prices=True)
    assert fresh.events() == [("openadr-b", T3, T4)]
    assert "event 'a' cannot be read" in fresh.client.problem


def test_a_long_event_keeps_its_id_and_an_old_one_is_forgotten(vtn, connect):
    vtn.events = [event("old", T0 - 200 * DAY), event("season", T0 - 60 * DAY, [1] * 90, each="P1D")]
    assert connect().events() == [("openadr-season", T0 - 60 * DAY, T0 + 30 * DAY)]


@pytest.mark.parametrize(
    "payloads", [None, [7], [{"type": "PRICE", "values": []}], [{"type": "PRICE", "values": ["dear"]}]]
)
def test_a_bad_interval_spoils_only_itself(vtn, connect, caplog, payloads):
    vtn.events = [price("p", T0, [1, 2, 3])]
    rig = connect(prices=True)
    rig.poll()
    vtn.events = [price("p", T0, [4, 5, 6])]
    vtn.events[0]["intervals"][1]["payloads"] = payloads
    assert rig.poll().prices == rig.poll().prices == {T0: 4, T1: 2, T2: 6}
    assert "event 'p' cannot be read: interval 1" in rig.client.problem
    assert caplog.text.count("interval 1") == 1
    assert connect(prices=True).poll().prices == {T0: 4, T2: 6}


def test_intervals_that_follow_on_from_an_unknown_end_are_not_guessed(vtn, connect):
    vtn.events = [event("a", T0, [1, 1, 1, 1])]
    vtn.events[0]["intervals"][1]["intervalPeriod"] = {"duration": "a while"}
    vtn.events[0]["intervals"][3]["intervalPeriod"] = {"start": iso(T4)}
    assert connect().events() == [("openadr-a", T0, T1), ("openadr-a:3", T4, T5)]


@pytest.mark.parametrize("reply", [(500, {}), (200, []), (200, {"payloadDescriptors": 7})])
def test_a_bad_program_spoils_only_its_prices(vtn, connect, reply):
    vtn.events = [price("p", T0, [1]), price("q", T1, [2]), price("r", T2, [3], programID="45")]
    vtn.events[0]["intervals"][0]["payloads"].append({"type": "SIMPLE", "values": [1]})
    vtn.intercept = lambda request: request.route == "/programs/44" and reply
    rig = connect(prices=True)
    assert rig.events() == [("openadr-p", T0, T1)]
    assert rig.listings[0].prices == {T2: 3}
    assert "event 'p'" in rig.client.problem and "event 'q'" in rig.client.problem
    assert vtn.requests.count("/programs/44") == 1


def test_a_price_per_mwh_is_converted(vtn, connect):
    vtn.events = [price("p", T0, [85.5], payloadDescriptors=[{"payloadType": "PRICE", "units": "MWh"}])]
    assert connect(prices=True).poll().prices == {T0: Decimal("0.0855")}


def test_an_item_without_an_id_spoils_only_itself(vtn, connect):
    vtn.intercept = lambda request: request.route == "/events" and (200, [None, event("a", T0), {"x": 1}])
    rig = connect()
    assert rig.events() == [("openadr-a", T0, T1)]
    assert "no usable id" in rig.client.problem


def test_no_duration_in_3_0_holds_until_it_is_replaced(vtn, connect):
    vtn.version = "3.0"
    vtn.events = [event("a", T0, each="PT0S"), price("p", T0, [1, 2], each="PT0S")]
    vtn.events[1]["intervals"][1]["intervalPeriod"] = {"start": iso(T2)}
    rig = connect(prices=True)
    assert rig.events() == [("openadr-a", T0, T0 + 2 * DAY)]
    assert [rig.listings[0].prices[hour] for hour in (T0, T1, T2, T5)] == [1, 1, 2, 2]


def test_no_duration_in_3_1_is_the_default(vtn, connect):
    vtn.events = [event("a", T0, [1, 1], duration="PT0S"), event("b", T3, each="PT0S", duration="PT1H")]
    assert connect().events() == [("openadr-a", T0, T2), ("openadr-b", T3, T4)]


def test_nothing_is_dropped_without_a_log_line(vtn, connect, caplog):
    vtn.events = [
        event("instant", T1, each="PT0S"),
        event("zeroed", NOW, each="PT0S"),
        event("low", T1, [0]),
        event("far", T0 + 400 * DAY),
        *(event(f"gas{n}", T1, type="GHG") for n in range(12)),
    ]
    rig = connect()
    assert rig.events() == rig.events() == rig.events() == []
    assert [caplog.text.count(repr(each["id"])) for each in vtn.events] == [1] * 16
    assert rig.client.problem is None


@pytest.mark.parametrize(
    "endless", [event("a", T0 - 90 * DAY, each="P9999Y"), event("a", NOW, [1, 2], duration="P9999Y")]
)
def test_an_endless_shed_event_stays_within_three_days(vtn, connect, endless):
    vtn.events = [endless]
    rig = connect(event_kind="shed")
    for _ in range(15):
        [(_, start, end)] = rig.events(after=17 * HOUR)
        assert start <= rig.now < end <= start + 3 * DAY
