"""Every schedule on a load made by formula, against the model-computed totals of formula_cases.toml."""

import tomllib
from datetime import datetime
from decimal import Decimal
from functools import cache
from pathlib import Path

import pytest

from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import bill_usage
from tariffs.model.account_settings import AccountSettings
from tariffs.model.events import Event
from tariffs.model.intervals import Quality, Usage
from tariffs.model.market import Market

CASES = tomllib.loads(Path(__file__).with_name("formula_cases.toml").read_text())
QUARTERS = 425 * 96


def instant(text):
    return int(datetime.fromisoformat(text).timestamp())


START = instant("2024-01-01T00:00-06:00")


@cache
def unscaled_load():
    """Wh and varh of each quarter hour: noise, on a peak at midday and a peak in July."""
    wh = []
    for i in range(QUARTERS):
        day, quarter = divmod(i, 96)
        wh.append(60_000 + i * 7919 % 20_011 + 900 * min(quarter, 96 - quarter) - 250 * abs(day % 366 - 200))
    return wh, [each * (i % 7 + 3) // 10 for i, each in enumerate(wh)]


@cache
def load(scale):
    wh, varh = ([round(each * scale) for each in column] for column in unscaled_load())
    return Usage(START, wh, bytearray([Quality.IMPORTED]) * QUARTERS, None, varh)


@cache
def prices():
    return {START + 3600 * hour: Decimal(hour * 31 % 97 - 5) / 1000 for hour in range(QUARTERS // 4)}


@pytest.mark.parametrize("name", CASES)
def test_monthly_totals(name):
    account = dict(CASES[name])
    totals, usage = account.pop("totals"), load(account.pop("scale"))
    events = [Event("", kind, instant(start), instant(end)) for kind, start, end in account.pop("events", [])]
    market = Market(events, prices() if account.pop("hourly_prices", False) else {})
    bills = bill_usage(RatePlan(AccountSettings(**account), Path()), usage, market)
    for bill, total in zip(bills, totals, strict=True):
        # The calculator splits a bill into other lines than ours, and each line is rounded.
        assert float(bill.total) == pytest.approx(total, abs=0.05 + total / 1e6), bill.billing_month
