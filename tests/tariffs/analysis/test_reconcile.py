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
    ("tariff", "message"), [("XFDT", "needs readings"), ("LPM", "give the paper bill's demand")]
)
def test_what_cannot_be_done_without_intervals(tariff, message):
    with pytest.raises(TariffError, match=message):
        run(tariff, PaperBill(*JULY, kwh=100, total=30))


@pytest.mark.parametrize("figures", [(*JULY[::-1], 1, 1), (*JULY, -1, 1), (*JULY, 1, float("nan"))])
def test_impossible_paper_bills(figures):
    with pytest.raises(TariffError):
        PaperBill(*figures)


DECEMBER = date(2026, 12, 1), date(2027, 1, 1)
JULY_2026 = date(2026, 7, 1), date(2026, 8, 1)


@pytest.mark.parametrize("shown", [{}, {"fuel": 25.39, "fee": 1.5, "tax": 6.93}])
def test_the_worked_bill_of_2026_needs_nothing(shown):
    result = run("FD", PaperBill(*DECEMBER, kwh=1000, total=180.17, **shown))
    assert (result.settings, result.closed) == ({}, True)


def test_only_what_differs_is_proposed_and_a_shift_in_force_stays():
    # 14.50 + 144.85 with the shift + 30.00 of fuel + 1.50 = 190.85, and 7.63 of tax
    shift = {"from": "2026-02", "prices_of": "2026-01", "price_shift": 0.01}
    result = run("FD", PaperBill(*JULY_2026, 1000, 198.48, fuel=30, fee=1.5, tax=7.63), adjustments=[shift])
    assert pasted(result)["adjustments"] == [shift | {"from": "2026-07", "fuel_per_kwh": 0.03}]


def own_tariff(folder, more):
    path = folder / "own.toml"
    path.write_text(f'format = 1\nextends = "FD"\n[prices.2026-01]\nenergy = [{{ cents = 10 }}]\n{more}')
    return str(path)


@pytest.mark.parametrize("shown", [{}, {"tax": 2721.34}])
def test_a_shift_is_fitted_across_the_tax_tiers(tmp_path, shown):
    # 14.50 + 620,000 kWh x (10¢ + 1¢ + 2.8792¢) + 1.50 = 86,067.04; tax 1,600 + 600 + 521.34
    result = run(own_tariff(tmp_path, ""), PaperBill(*JULY_2026, 620_000, 88_788.38, **shown))
    assert pasted(result)["adjustments"] == [{"from": "2026-07", "prices_of": "2026-01", "price_shift": 0.01}]


def test_an_untaxed_adder_stays_out_of_the_tax_rate(tmp_path):
    # 14.50 + 100.00 + 28.79 + 1.50 = 144.79; 6% is 8.69; and 20.00 untaxed
    tariff = own_tariff(tmp_path, 'adders = [{ label = "Fund", dollars = 20, taxed = false }]')
    result = run(tariff, PaperBill(*JULY_2026, 1000, 173.48, tax=8.69))
    assert pasted(result)["adjustments"] == [{"from": "2026-07", "prices_of": "2026-01", "tax_percent": 6}]


@pytest.mark.parametrize("old_shift", [0.07182, 0.05])
def test_an_old_shift_ends_even_if_it_gave_the_right_total(old_shift):
    # 14.50 + 1,000 kWh x (10.0511¢ + 7.182¢) = 186.83
    old = [{"from": "2025-03", "price_shift": old_shift}]
    result = run("FD", PaperBill(*JULY_2026, 1000, 186.83), adjustments=old)
    assert pasted(result)["adjustments"] == [{"from": "2026-07", "prices_of": "2026-01"}]
    assert result.before.total == Decimal("115.01") + Decimal(str(old_shift)) * 1000
    assert result.closed


def test_fuel_is_not_put_under_a_later_old_shift_that_may_hold_it():
    later = [{"from": "2025-03", "price_shift": 0.06}]
    result = run("FD", PaperBill(*JULY, kwh=1500, total=245.73, fuel=39), adjustments=later)
    assert "may already hold" in result.doubts[0]


@pytest.mark.parametrize("shown", [{}, {"fuel": 2000}, {"tax": 400}])
def test_a_shift_from_before_2026_does_not_count_the_defaults_twice(shown):
    paper = PaperBill(date(2025, 7, 1), date(2025, 8, 1), kwh=74400, total=12000, demand=100, **shown)
    settings = pasted(run("LPM", paper))
    assert [entry["from"] for entry in settings["adjustments"]] == ["2025-07", "2026-01"]
    for year in (2025, 2026):
        (bill,) = bills("LPM", steady(100, f"{year}-07-01", f"{year}-08-01"), **settings)
        assert abs(bill.total - 12000) <= Decimal("0.01")


def autumn(start, end, usage, kwh=745, **settings):
    """12 October through 11 November has 745 hours: 14.50 + 100.46 + 18.92 + 1.50, and 5.42 of tax."""
    return run("FD", PaperBill(date(2026, 10, start), date(2026, 11, end), kwh, 140.80), usage, **settings)


@pytest.mark.parametrize("measured", [True, False])
@pytest.mark.parametrize(("start", "end"), [(12, 11), (13, 12), (13, 11), (11, 11), (12, 13)])
def test_dates_a_day_off_the_cycle_are_taken_as_the_cycle(start, end, measured):
    result = autumn(start, end, steady(1, "2026-10-01", "2026-12-01") if measured else None, cycle_day=12)
    assert (result.settings, result.closed) == ({}, True)
    assert "2026-10-12 through 2026-11-11" in result.notes[0]
    assert "multiplier" not in result.text()


def test_a_dropped_last_day_is_found_from_the_kwh_where_the_cycle_is_not_set():
    result = autumn(12, 11, steady(1, "2026-10-01", "2026-12-01"))
    assert result.settings == {"read_dates": (date(2026, 10, 12), date(2026, 11, 12))}


def test_a_meter_that_was_really_read_a_day_early_keeps_its_dates():
    result = autumn(12, 11, steady(1, "2026-10-01", "2026-12-01"), kwh=721, cycle_day=12)
    assert result.settings["read_dates"] == (date(2026, 10, 12), date(2026, 11, 11))
