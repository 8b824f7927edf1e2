"""Each kWh is billed once when the time zone is corrected after a bill has closed."""

from datetime import datetime
from itertools import pairwise

import pytest

from agent.accounts.signals import PublishIntervals
from tests.rig import Rig, at, write_config

SELDOM = PublishIntervals(86400, 86400, 86400 * 40)


def check(bills, kwh):
    spans = [[datetime.fromisoformat(bill[key]) for key in ("start", "end")] for bill in bills]
    assert all(one[1] == other[0] for one, other in pairwise(spans))
    assert sum(bill["kwh"] for bill in bills) == pytest.approx(kwh, abs=0.01)


@pytest.mark.parametrize(
    "settings",
    [
        'timezone = "America/Denver"',
        'timezone = "America/New_York"',
        'timezone = "America/St_Johns"\ncycle_day = 20',
    ],
)
def test_a_new_time_zone_bills_each_kwh_once(cli, tmp_path, settings):
    with Rig(write_config(tmp_path, 'tariff = "FD"', poll=300), "2020-06-30 20:00", SELDOM) as rig:
        rig.run("2020-07-01 04:00", kw=10)
        rig.stop()
        write_config(tmp_path, f'tariff = "FD"\n{settings}', poll=300)
        check(cli("bill", "--json").json, 80)
        check(cli("export", "bills", "--json").json, 80)
        assert cli("rebill", "--from", "2020-07", "--json").json["changes"] == []

        rig.start()
        rig.run(300, kw=0)
        running = rig.broker.last("bill")
        assert datetime.fromisoformat(running["start"]).timestamp() == at("2020-07-01")
        assert running["kwh"] == pytest.approx(40, abs=0.01)
        rig.stop()
        rig.run("2020-08-01 02:00", kw=1)
        rig.start()
        rig.run("2020-08-01 04:00", kw=1)
        rig.stop()
    kwh = 80 + 31 * 24 - 5 / 60
    bills = cli("bill", "--json").json
    assert [bill["closed"] for bill in bills] == [True, True, False]
    check(bills, kwh)
    for flags in (["--from", "2020-07"], []):
        assert cli("rebill", "--write", *flags).status == 0
        check(cli("bill", "--json").json, kwh)
    assert cli("rebill", "--json").json["changes"] == []
