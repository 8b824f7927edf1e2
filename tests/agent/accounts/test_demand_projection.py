"""The projection and headroom, as the demand message gives them."""

import pytest

from agent.accounts.demand_projection import Projection
from tests.rig import Rig, iso, write_config

LPM = 'tariff = "LPM"\ndemand_target_kw = 100'
SECOND_METER = '[meters.annex]\nprofile = "eastron-sdm630"\nurl = "tcp://127.0.0.1:2"\naccount = "main"'


def figures(rig):
    demand = rig.broker.last("demand")
    return pytest.approx((demand["projected_kw"], demand["headroom_kw"]), abs=0.02)


@pytest.mark.parametrize(("kw", "expected"), [(90, (80, 30)), (150, (120, -30))])
def test_the_present_load_is_carried_to_the_end_of_the_quarter_hour(tmp_path, kw, expected):
    # 60 kW for 5 minutes leaves (100 × 15 − 60 × 5) / 10 = 120 kW for the other ten.
    with Rig(write_config(tmp_path, LPM), "2026-07-15 10:00") as rig:
        rig.run("2026-07-15 10:04:50", 60)
        rig.run(10, 60)
        rig.run(100, kw)
        demand = rig.broker.last("demand")
        assert demand["interval_end"] == iso("2026-07-15 10:15")
        # Headroom is what may be added from now on: 500 of those 600 seconds are left.
        assert figures(rig) == (expected[0], expected[1] * 600 / 500)


def test_each_quarter_hour_starts_afresh(tmp_path):
    with Rig(write_config(tmp_path, LPM), "2026-07-15 10:00") as rig:
        rig.run("2026-07-15 10:15", 300)
        rig.run("2026-07-15 10:20", 40)
        assert figures(rig) == (40, 90)


def test_the_time_before_the_first_reading_is_taken_at_the_present_load(tmp_path):
    with Rig(write_config(tmp_path, LPM), "2026-07-15 10:09") as rig:
        rig.run("2026-07-15 10:10", 90)
        assert figures(rig) == (90, 30)


def test_what_was_used_during_a_restart_counts(tmp_path):
    with Rig(write_config(tmp_path, LPM), "2026-07-15 09:55") as rig:
        rig.run("2026-07-15 09:58", 110)  # A load that has been seen is the second witness to the stop.
        rig.run("2026-07-15 10:05", 60)
        rig.stop()
        rig.run("2026-07-15 10:08", 110)
        rig.start()
        rig.run("2026-07-15 10:10", 60)
        assert figures(rig) == (70, 90)


def test_meters_are_summed_and_headroom_is_unknown_while_one_is_away(tmp_path):
    with Rig(write_config(tmp_path, LPM, SECOND_METER), "2026-07-15 10:00") as rig:
        rig.run("2026-07-15 10:00:10", 45)
        assert figures(rig) == (90, 10 * 900 / 890)
        rig.away.add("annex")
        rig.run(10, 45)
        assert figures(rig) == (None, None)


def test_headroom_under_a_kva_target_leaves_room_for_the_kvar():
    projection = Projection(end=900, seconds=900, seconds_left=450, present_kw=70, kw=70, kvar=60)
    assert projection.headroom_kw(100, "kW") == 60
    assert projection.headroom_kw(100, "kVA") == 20  # 80 kW with 60 kvar is 100 kVA
    assert projection.headroom_kw(50, "kVA") == -140


def test_headroom_stays_finite_as_the_interval_runs_out():
    assert Projection(900, 900, 0, 99, 99, 0).headroom_kw(100, "kW") == 180
