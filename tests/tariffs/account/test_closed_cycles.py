"""Cycles around bills that were closed under other settings."""

from itertools import pairwise
from pathlib import Path

import pytest

from tariffs.account.billing_cycles import Cycle
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import bill_usage
from tariffs.model.account_settings import AccountSettings
from tariffs.model.formatting import bill_text
from tariffs.model.market import Market
from tests.tariffs.helpers import at, plan, steady

JUNE = Cycle(at("2026-06-01"), at("2026-07-01"), "2026-06")
ZONES = ["America/Denver", "America/New_York", "America/St_Johns", "Asia/Kathmandu", "Asia/Tokyo"]


def continued(tariff, **settings):
    return RatePlan(AccountSettings(tariff=tariff, **settings), Path(), closed=[JUNE])


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("cycle_day", [1, 2, 10, 20, 30])
def test_bills_adjoin_and_hold_each_kwh_once(zone, cycle_day):
    usage = steady(1, "2026-04-20", "2026-09-10")
    bills = bill_usage(continued("XFDT", timezone=zone, cycle_day=cycle_day), usage, Market())
    spans = [(bill.start.timestamp(), bill.end.timestamp()) for bill in bills]
    assert JUNE[:2] in spans
    assert all(one[1] == other[0] for one, other in pairwise(spans))
    assert min(end - start for start, end in spans) >= 86400
    assert sum(bill.kwh for bill in bills) == 143 * 24


@pytest.mark.parametrize("zone", ZONES)
def test_periods_follow_the_new_zones_clock(zone):
    quarters = range(JUNE.end, JUNE.end + 3 * 86400, 900)
    periods = [
        [each.period_at(quarter, Market()) for quarter in quarters]
        for each in (continued("XFDT", timezone=zone), plan("XFDT", timezone=zone))
    ]
    assert periods[0] == periods[1]
    assert len(set(periods[0])) > 1


@pytest.mark.parametrize("zone", ZONES)
def test_a_change_of_tariff_stays_with_its_month(zone):
    changed = continued("FD", timezone=zone, changes=[{"from": "2026-07", "tariff": "RTAE"}])
    bills = bill_usage(changed, steady(1, "2026-05-20", "2026-07-20"), Market())
    months = [(bill.billing_month, bill.tariff.split("/")[-1]) for bill in bills]
    assert months == [("2026-05", "FD"), ("2026-06", "FD"), ("2026-07", "RTAE")]


def test_the_bill_prints_the_time_at_which_it_begins():
    usage = steady(1, "2026-07-01", "2026-07-02")
    (july,) = bill_usage(continued("FD", timezone="America/Denver"), usage, Market())
    assert "2026-06-30 23:00 to 2026-08-01 00:00, 31 days" in bill_text(july.to_json())
