"""The reference billing cases: every schedule on real loads, against a separate calculator."""

import csv
import json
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
from tests.needs import shared

CASES = json.loads(shared("bills/cases.json").read_text())


def instant(text):
    return int(datetime.fromisoformat(text).timestamp())


@cache
def rows(name):
    with shared(name).open() as file:
        return list(csv.reader(file))[1:]


@cache
def load(name, scale):
    starts, *columns = zip(*rows(name), strict=True)
    wh, *varh = ([round(round(float(value) * scale, 3) * 1000) for value in column] for column in columns)
    usage = Usage(instant(starts[0]), wh, bytearray([Quality.IMPORTED] * len(wh)), None, *varh)
    assert usage.end == instant(starts[-1]) + 900
    return usage


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case):
    market = Market(
        [
            Event("", row["kind"], instant(row["start"]), instant(row["end"]))
            for row in case.get("events", [])
        ],
        {instant(start): Decimal(price) for start, price in rows(case["prices"])} if "prices" in case else {},
    )
    bills = bill_usage(
        RatePlan(AccountSettings(**case["account"]), Path()), load(case["load"], case["scale"]), market
    )
    assert [bill.billing_month for bill in bills] == [bill["billing_month"] for bill in case["bills"]]
    for bill, expected in zip(bills, case["bills"], strict=True):
        assert float(bill.kwh) == pytest.approx(expected["kwh"], abs=0.001)
        assert float(bill.max_kw) == pytest.approx(expected["max_kw"], abs=0.001)
        assert abs(float(bill.total) - expected["total"]) <= 0.05 + expected["total"] / 1e6, bill
