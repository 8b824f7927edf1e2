import doctest
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.control.planning import planner
from agent.control.planning.planner import CandidateQuarter, make_plan


def quarters(prices, rooms=None, avoid=()):
    rooms = rooms or [math.inf] * len(prices)
    return [
        CandidateQuarter(900 * n, 900 * n + 900, price, rooms[n], n in avoid)
        for n, price in enumerate(prices)
    ]


def test_the_example_in_the_docstring():
    assert doctest.testmod(planner)[:2] == (0, 4)


def test_equal_prices_give_one_run_with_time_to_spare():
    # Two hours of running leave half an hour, half their length and the margin: 105 minutes of ten hours.
    assert make_plan(quarters([0.1] * 40), 8, 4).runs == [(6.25 * 3600, 8.25 * 3600, 8)]


def test_a_run_that_has_begun_goes_on():
    assert make_plan(quarters([0.1] * 40), 8, 4, running=True).runs == [(0, 7200, 8)]


def test_dearer_time_joins_the_cheapest():
    plan = make_plan(quarters([0.2] * 6 + [0.1] * 2 + [0.3] * 8), 3.5, 4)
    assert plan.runs == [(4050, 7200, 3.5)]
    assert plan.cost == pytest.approx(2 * 0.1 + 1.5 * 0.2)


def test_a_dearer_time_is_taken_before_a_peak_or_an_event():
    plan = make_plan(quarters([0.1, 0.1, 0.3, 0.3], [0, 9, 9, 9], avoid={1}), 1, 4)
    assert (plan.kwh, plan.over_kw) == ({2: 1}, 0)


def test_a_peak_that_cannot_be_avoided_is_as_low_as_can_be():
    plan = make_plan(quarters([0.1, 0.2, 0.3, 0.4], [1] * 4), 3, 4)
    assert plan.over_kw == pytest.approx(2, abs=0.01)


def test_it_goes_further_over_the_target_so_as_not_to_end_flat_out():
    # The last 10 minutes are kept, which leaves 1/3 kWh for the last quarter hour and 2.25 for the others.
    plan = make_plan(quarters([0.1] * 4, [1] * 4), 2.25 + 1 / 3, 4, least_margin=600)
    assert plan.over_kw == pytest.approx(2, abs=0.01)


def test_a_plan_with_little_room_to_spare_takes_any_that_the_meter_shows():
    rooms = [0] + [2] * 8
    assert make_plan(quarters([0.1] * 9, rooms), 3, 4).takes_any_room
    assert not make_plan(quarters([0.1] * 9, rooms), 1, 4).takes_any_room
    assert not make_plan(quarters([0.2] + [0.1] * 8, rooms), 3, 4).takes_any_room
    assert not make_plan(quarters([0.1] * 9, rooms, avoid={0}), 3, 4).takes_any_room


def test_a_level_uses_room_that_is_too_small_for_a_minimum_run():
    plan = make_plan(quarters([0.1] * 4 + [0.2] * 2, [1] * 4 + [4] * 2), 1, 4, False, 600, 300, least_kw=1)
    assert plan.runs == [(0, 3600, 1)]


def test_room_too_small_for_a_minimum_run_is_not_counted_on():
    plan = make_plan(quarters([0.1] * 4 + [0.2] * 2, [1] * 4 + [4] * 2), 1, 4, min_run_seconds=600)
    assert plan.kwh == {4: 1}


@settings(max_examples=40, deadline=None)
@given(
    st.lists(st.tuples(st.integers(-2, 5), st.floats(-5, 9), st.booleans()), min_size=1, max_size=20),
    st.floats(0.1, 25),
)
def test_it_plans_all_that_there_is_time_for_and_no_more_of_an_event_than_it_must(rows, kwh):
    prices, rooms, events = zip(*rows, strict=True)
    avoid = {n for n, event in enumerate(events) if event}
    plan = make_plan(quarters(prices, rooms, avoid), kwh, 4, False, 600, 300)
    wanted = min(kwh, len(rows))
    assert sum(plan.kwh.values()) == pytest.approx(wanted, abs=1e-4)
    assert max(plan.kwh.values()) <= 1
    in_events = sum(plan.kwh.get(n, 0) for n in avoid)
    assert in_events == pytest.approx(max(0, wanted - events.count(False)), abs=1e-4)
