"""The prices and defaults of 2026, and the accounts and files that keep their own."""

from decimal import Decimal

import pytest

from tariffs.model.market import Market
from tests.tariffs.helpers import amounts, at, hourly, last_bill, month_of, plan, steady, tariff_file, warns

DECEMBER = month_of(1000, "2026-12")
MOVE_ON = "no prices_of"
OWN_ENERGY = "energy = [{ cents = 12 }]"


def added(bill):
    return [str(line.amount) for line in bill.lines if line.kind in ("fuel", "fee", "tax")]


@pytest.mark.parametrize(
    ("month", "lines", "total"),
    [
        ("2026-12", ["14.50", "101.14", "30.71", "25.39", "1.50", "6.93"], "180.17"),
        ("2026-07", ["14.50", "134.85", "28.79", "1.50", "7.19"], "186.83"),
    ],
)
def test_the_worked_bills_need_no_settings(month, lines, total):
    bill = last_bill("FD", month_of(1000, month))
    assert (amounts(bill), str(bill.total), bill.prices_from) == (lines, total, "2026-01")
    (note,) = bill.warnings
    assert "public copies" in note and "Rate T" in note
    assert plan("FD").rules_at(at(f"{month}-05")).price_warnings == []


def test_a_bill_of_2025_has_no_defaults():
    bill = last_bill("FD", month_of(1000, "2025-12"))
    assert amounts(bill) == ["14.50", "75.38", "22.13"]
    assert warns(bill, "Not included: fuel, monthly fees, tax") and not warns(bill, "likely")


@pytest.mark.parametrize(
    ("own", "lines"),
    [
        ({"fuel_per_kwh": 0}, ["1.50", "5.91"]),  # 4% of 146.35 + 1.50
        ({"monthly_fee": 0}, ["25.39", "6.87"]),
        ({"tax_percent": 0}, ["25.39", "1.50"]),
        ({"fuel_per_kwh": 0.03, "tax_percent": 10}, ["30.00", "1.50", "17.79"]),
    ],
)
def test_an_accounts_own_values_replace_the_defaults_one_by_one(own, lines):
    assert added(last_bill("FD", DECEMBER, adjustments=[{"from": "2025-03", **own}])) == lines


@pytest.mark.parametrize(
    ("settings", "month", "fuel"),
    [
        ({}, "2026-06", "28.79"),
        ({"transformer": "customer"}, "2026-05", "23.95"),
        ({"supply": "transmission"}, "2026-09", "27.16"),
        ({"supply": "transmission", "transformer": "customer"}, "2026-10", "23.33"),
    ],
)
def test_fuel_goes_by_month_and_voltage(settings, month, fuel):
    assert added(last_bill("LPM", month_of(1000, month), **settings))[:2] == [fuel, "4.50"]


def test_the_reserve_goes_by_the_accounts_class_before_the_schedules():
    assert added(last_bill("LAF", DECEMBER))[1] == "4.50"
    assert added(last_bill("LAF", DECEMBER, customer_class="residential"))[1] == "1.50"


def test_an_unmetered_schedule_takes_fuel_and_tax_but_no_reserve():
    bill = last_bill("ODL", DECEMBER, inventory=[{"item": "dusk-to-dawn", "watts": 1000}])
    assert amounts(bill) == ["14.00", "9.14", "0.93"]  # 360 kWh at 2.5392¢; 4% of 23.14
    assert not warns(bill, "Not included")


def test_a_two_part_bill_takes_each_once():
    span = "2026-12-01", "2027-01-01"
    settings = {"standard_tariff": "BTAL", "threshold_on_peak_kw": 6, "threshold_off_peak_kw": 6}
    bill = last_bill("ILD", steady(10, *span), Market([], hourly("0.05", *span)), **settings)
    fuel, fee, _ = added(bill)
    assert (fuel, fee) == ("188.92", "4.50")  # 7,440 kWh at 2.5392¢


def test_the_tax_falls_by_tiers():
    # 50 + 4,740 + 34,608.75 + 58,673.37 + 18,891.65 + 4.50 = 116,968.27
    bill = last_bill("LPM", steady(1000, "2026-12-01", "2027-01-01"))
    assert added(bill) == ["18891.65", "4.50", "1600.00", "600.00", "1139.37"]


@pytest.mark.parametrize(
    ("tariff", "entry", "lines"),
    [
        ("FD", {"from": "2025-06", "price_shift": 0.05}, ["14.50", "112.88", "34.63"]),
        ("FD", {"from": "2026-02", "price_shift": 0}, ["14.50", "75.38", "22.13"]),
        ("FD", {"from": "2027-02", "price_shift": 0.05}, ["14.50", "75.38", "22.13"]),
        ("LPM", {"from": "2023-01", "price_shift": 0.02}, ["50.00", "23.70", "138.44"]),  # lapsed in 2025
    ],
)
def test_a_shift_with_no_prices_of_keeps_2026_out(tariff, entry, lines):
    bill = last_bill(tariff, DECEMBER, adjustments=[entry])
    assert amounts(bill) == lines
    assert warns(bill, MOVE_ON) and not warns(bill, "Rate T")


def test_an_entry_with_prices_of_moves_the_account_on_from_its_month():
    entries = [{"from": "2025-06", "price_shift": 0.05}, {"from": "2026-12", "prices_of": "2026-01"}]
    assert amounts(last_bill("FD", month_of(1000, "2026-11"), adjustments=entries))[1:] == ["112.88", "34.63"]
    bill = last_bill("FD", DECEMBER, adjustments=entries)
    assert bill.total == Decimal("180.17") and not warns(bill, MOVE_ON)


@pytest.mark.parametrize(
    ("start", "prices_of", "first_block"),
    [
        ("2026-08", "2026-01", "102.64"),  # 750 kWh at 13.4851¢ + 0.2¢
        ("2026-08", "2020-01", "76.88"),  # at 10.0511¢ + 0.2¢
        ("2025-08", "2020-01", "101.14"),  # It lapsed when the prices of 2026 began.
    ],
)
def test_a_shift_is_added_to_the_version_that_it_names(start, prices_of, first_block):
    entry = {"from": start, "prices_of": prices_of, "price_shift": 0.002}
    bill = last_bill("FD", DECEMBER, adjustments=[entry])
    assert (amounts(bill)[1], added(bill)[0]) == (first_block, "25.39")


def test_the_version_for_a_new_shift_suits_both_parts_of_a_bill():
    account = plan("XRTPD", standard_tariff="LPM", threshold_kw=1)
    assert account.rules_at(at("2026-12-05")).prices_of == "2025-01"


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        (f"[prices.2025-07]\n{OWN_ENERGY}", ["14.50", "120.00", "25.39", "1.50", "6.46"]),
        (f"[prices.2020-01]\n{OWN_ENERGY}", ["14.50", "120.00", "25.39", "1.50", "6.46"]),
        (f"[prices.2027-01]\n{OWN_ENERGY}", ["14.50", "101.14", "30.71", "25.39", "1.50", "6.93"]),
        ("[prices.2025-07]\nbase = 16", ["16.00", "101.14", "30.71", "25.39", "1.50", "6.99"]),
        (f"[prices.2025-07]\nfuel_cents = 3\n{OWN_ENERGY}", ["14.50", "120.00", "30.00", "1.50", "6.64"]),
        (f'included = ["fuel_per_kwh"]\n[prices.2025-07]\n{OWN_ENERGY}', ["14.50", "120.00", "1.50", "5.44"]),
        (f"not_included = []\n[prices.2025-07]\n{OWN_ENERGY}", ["14.50", "120.00"]),
    ],
)
def test_a_users_file_keeps_what_it_states(tmp_path, text, lines):
    tariff_file(tmp_path, f'extends = "FD"\n{text}', "parent.toml")
    child = tariff_file(tmp_path, 'extends = "parent.toml"')
    for path in (tmp_path / "parent.toml", child):
        bill = last_bill(path, DECEMBER)
        assert amounts(bill) == lines
        assert not warns(bill, "Not included") and not warns(bill, "likely")


def test_an_old_shift_keeps_a_users_own_prices_of_2026(tmp_path):
    path = tariff_file(tmp_path, f'extends = "FD"\n[prices.2026-03]\n{OWN_ENERGY}')
    entry = {"from": "2026-04", "price_shift": 0.01}
    assert amounts(last_bill(path, DECEMBER, adjustments=[entry])) == ["14.50", "130.00"]


def test_a_file_with_fuel_cents_is_not_said_to_lack_fuel(tmp_path):
    path = tariff_file(tmp_path, 'extends = "FD"\n[prices.2025-01]\nfuel_cents = 3')
    assert warns(last_bill(path, month_of(1000, "2025-12")), "Not included: monthly fees, tax")


@pytest.mark.parametrize(
    ("tariff", "gap"),
    [
        ("LPS", "$28.08 to $39.52 too low"),  # 1,000 kWh at 2.7¢ and 3.8¢, and 4% tax
        ("XGROC-M", "$13.15 to $24.59 too low"),  # It has risen by 1.4352¢ already.
        ("LPM", "within $11.44"),  # It has risen by 3.8002¢, which is 1.1002¢ over the least.
    ],
)
def test_old_prices_say_how_far_out_the_bill_is(tariff, gap):
    assert warns(last_bill(tariff, DECEMBER), gap)
    entry = {"from": "2026-08", "prices_of": "2026-01", "price_shift": 0.01}
    assert not warns(last_bill(tariff, DECEMBER, adjustments=[entry]), "likely")


@pytest.mark.parametrize("month", ["2026-01", "2026-1", "2026-01-01", '"2026/01"'])
def test_a_version_joins_the_built_in_one_however_its_month_is_written(tmp_path, month):
    path = tariff_file(tmp_path, f'extends = "FD"\n[prices.{month}]\nbase = 16')
    # 750 kWh at 13.4851¢ and 250 at 12.2851¢, which are the prices of 2026.
    assert amounts(last_bill(path, DECEMBER))[:3] == ["16.00", "101.14", "30.71"]
