import json
import tomllib
from datetime import date
from decimal import Decimal
from pathlib import Path

import pytest

from tariffs.analysis.reconcile import PaperBill, reconcile
from tariffs.model.account_settings import AccountSettings
from tariffs.model.errors import TariffError
from tariffs.model.market import Market
from tests.tariffs.helpers import bills, noisy, steady

JULY = date(2024, 7, 1), date(2024, 8, 1)
TRUTH = {
    "from": "2024-01",
    "price_shift": 0.023873,
    "fuel_per_kwh": 0.026,
    "monthly_fee": 0.75,
    "tax_percent": 4,
}


def run(tariff, paper, usage=None, **settings):
    return reconcile(AccountSettings(tariff=tariff, **settings), Path(), paper, usage, Market())


def pasted(result):
    return tomllib.loads("[accounts.main]\n" + result.toml())["accounts"]["main"]


def test_a_paper_bill_alone_gives_back_the_settings():
    # 14.50 + 1,000 x 12.0511¢ + 500 x 12.304¢ = 196.53; fuel 39.00; fee 0.75; 4% tax 9.45
    result = run("FD", PaperBill(*JULY, kwh=1500, total=245.73, fuel=39, fee=0.75, tax=9.45))
    shift = {"from": "2024-07", "prices_of": "2020-01", "price_shift": 0.02}
    assert pasted(result) == {"adjustments": [TRUTH | shift]}
    assert result.closed and "These settings close the gap" in result.text()
    total = json.loads(json.dumps(result.to_json()))["differences"][-1]
    assert total == {"item": "Total", "unit": "$", "paper": 245.73, "ours": 166.53, "proposed": 245.73}


@pytest.mark.parametrize(
    ("tariff", "hidden"),
    [
        ("XFDT", {}),
        ("LPM", {"past_peaks": {"2023-08": 900}}),
        ("XLPTM", {"contract_capacity": 800}),
        ("RTA", {"read_dates": ["2024-06-12", "2024-07-15"]}),
    ],
)
def test_pasting_the_settings_closes_the_gap(tariff, hidden):
    usage = noisy(100, "2024-06-01", "2024-08-01")
    real = bills(tariff, usage, adjustments=[TRUTH], **hidden)[1]
    added = {line.kind: line.amount for line in real.lines[-3:]}
    paper = PaperBill(real.start.date(), real.end.date(), real.kwh, real.total, real.billing_demand, **added)
    result = run(tariff, paper, usage)
    assert result.closed and pasted(result).keys() == {"adjustments", *hidden}
    assert pasted(result)["adjustments"][0]["price_shift"] == pytest.approx(0.023873, abs=1e-6)
    assert bills(tariff, usage, **pasted(result))[1].total == real.total


def test_a_demand_bill_that_agrees():
    result = run("LPM", PaperBill(*JULY, kwh=74425, total=Decimal("7992.46"), demand=200))
    assert result.settings == {} and result.text().endswith("The bills agree.")


def test_a_wrong_multiplier_is_not_hidden_in_the_price():
    result = run(
        "FD", PaperBill(*JULY, kwh=1488, total=Decimal("165.29")), steady(1, "2024-07-01", "2024-08-01")
    )
    assert result.settings == {} and not result.closed and "multiplier" in result.notes[0]


def test_a_total_below_the_minimum_bill_cannot_be_reached():
    result = run("FD", PaperBill(*JULY, kwh=100, total=3))
    assert not result.closed and result.text().endswith("No setting closes the gap.")


@pytest.mark.parametrize(
    ("tariff", "message"), [("XFDT", "needs interval data"), ("LPM", "give the paper bill's demand")]
)
def test_what_cannot_be_done_without_intervals(tariff, message):
    with pytest.raises(TariffError, match=message):
        run(tariff, PaperBill(*JULY, kwh=100, total=30))


@pytest.mark.parametrize("figures", [(*JULY[::-1], 1, 1), (*JULY, -1, 1), (*JULY, 1, float("nan"))])
def test_impossible_paper_bills(figures):
    with pytest.raises(TariffError):
        PaperBill(*figures)
