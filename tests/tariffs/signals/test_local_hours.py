"""Hourly prices in zones whose hours do not start with those of UTC."""

from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from tariffs.model.intervals import Quality, Usage
from tariffs.model.market import Market
from tariffs.signals.price_forecast import forecast, quote
from tests.tariffs.helpers import biller, last_bill, tariff_file
from tests.tariffs.signals.test_marginal_cost import view

TEN, FIFTY = Decimal("0.1"), Decimal("0.5")


@pytest.fixture(params=["America/St_Johns", "Asia/Kolkata", "Asia/Kathmandu", "Australia/Lord_Howe"])
def zone(request):
    return request.param


@pytest.fixture
def path(tmp_path):
    return tariff_file(tmp_path, "[prices.2026-01]\nenergy = [{ hourly = true }]")


def june(zone):
    return int(datetime(2026, 6, 1, tzinfo=ZoneInfo(zone)).timestamp())


def usage(start, wh):
    return Usage(start, wh, bytearray([Quality.MEASURED]) * len(wh))


def test_each_local_hour_takes_its_price(path, zone):
    start = june(zone)
    market = Market([], {start: TEN, start + 3600: FIFTY})
    bill = last_bill(path, usage(start, [1000] * 4 + [2000] * 4), market, timezone=zone)
    assert (bill.total, bill.provisional) == (Decimal("4.40"), False)
    running = biller(path, market=market, timezone=zone)
    now = quote(running, start + 2000)
    assert (now.price, now.valid_until, now.next_price) == (TEN, start + 3600, FIFTY)
    assert [slot.price for slot in forecast(running, start + 900)] == [TEN] * 3 + [FIFTY] * 4
    costs = view(path, usage(start, [1000] * 4), market, timezone=zone)
    # The other 718 hours of 4 kWh take the average of 30 cents.
    assert (costs.marginal_price, costs.projected_total) == (FIFTY, Decimal("864.00"))


def test_an_unpriced_hour_is_named_by_the_local_clock(path, zone):
    start = june(zone)
    bill = last_bill(path, usage(start, [1000] * 8), Market([], {start: TEN}), timezone=zone)
    assert bill.total == Decimal("0.40")
    assert "from 2026-06-01 01:00 to 2026-06-01 02:00" in bill.warnings[0]


def test_prices_stored_by_utc_hours_apply_where_the_local_hour_has_none(path):
    zone = "America/St_Johns"
    start = june(zone)
    market = Market([], {start - 1800: TEN, start + 1800: FIFTY})
    assert last_bill(path, usage(start, [1000] * 4), market, timezone=zone).total == Decimal("1.20")
    market.prices[start] = Decimal(1)
    assert last_bill(path, usage(start, [1000] * 6), market, timezone=zone).total == 4 + 1
