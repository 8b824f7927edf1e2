"""The signals of a site that has only just been set up, and the bill after a restart."""

import pytest

from tests.rig import Rig, write_config

LPM = 'tariff = "LPM"'
FAN = '[loads.fan]\nkw = 20\ntopic = "fan/switch"'


def test_a_new_site_goes_by_its_present_load_and_sheds_nothing_for_a_guess(tmp_path):
    with Rig(write_config(tmp_path, LPM, FAN), "2026-07-01 00:14:30") as rig:
        for until in ("2026-07-01 00:14:50", "2026-07-01 00:16", "2026-07-01 00:40"):
            rig.run(until, kw=360)
            demand = rig.broker.last("demand")
            assert demand["target_kw"] == pytest.approx(360, abs=0.1)
            # $4.74, and 250 kWh moved from 11.8772¢ to 13.8435¢, in the tax's 3% tier.
            assert demand["next_kw_cost_this_bill"] == 9.95
            # $50, 360 kW at $4.74, 90,000 kWh at 13.8435¢ and 177,750 at 11.8772¢ make $35,327.
            # Fuel at 2.8792¢ is $7,709, the reserve $4.50, and tax $1,600 + $91.
            assert rig.broker.last("bill")["projected_total"] == pytest.approx(44_732, abs=15)
    assert rig.broker.payloads("fan/switch") == []


def test_a_new_sites_guess_follows_a_change_of_load_within_the_quarter_hour(tmp_path):
    with Rig(write_config(tmp_path, LPM), "2026-07-01 00:00") as rig:
        rig.run(300, kw=360)
        rig.run(300, kw=180)
    # Five minutes at 360 kW and ten at 180 kW average 240 kW.
    assert rig.broker.last("demand")["target_kw"] == pytest.approx(240, abs=0.1)


def test_a_new_site_is_held_to_the_ratchet_of_its_past_peaks_at_once(tmp_path):
    account = LPM + '\npast_peaks = { "2026-07" = 400 }'
    with Rig(write_config(tmp_path, account, FAN), "2026-12-10 12:00") as rig:
        # The guard waits until the 10 kW of excess need 60% of the fan, which is after half a minute.
        rig.run(60, kw=370)
    assert rig.broker.last("demand")["target_kw"] == 360
    assert rig.broker.payloads("fan/switch") == ["OFF"]


def test_the_bill_catches_up_as_soon_as_the_meter_is_read_again(tmp_path):
    with Rig(write_config(tmp_path, poll=1), "2026-07-15 12:00") as rig:
        rig.run(600, kw=6)
        rig.kill()
        rig.start()
        rig.run(1, kw=6)
    assert rig.broker.last("bill")["kwh"] == pytest.approx(1, abs=0.005)


def test_the_last_closed_bill_is_retained_also_after_a_restart(tmp_path):
    with Rig(write_config(tmp_path, 'tariff = "FD"', poll=60), "2020-06-30 23:00") as rig:
        rig.run("2020-07-01 00:30", kw=10)
        rig.stop()
        assert [bill["total"] for bill in rig.broker.payloads("bill/closed")] == [15.51]  # 10 kWh at 10.0511¢
        rig.broker.sent.clear()
        rig.start()
    assert rig.broker.last("bill/closed")["billing_month"] == "2020-06"
