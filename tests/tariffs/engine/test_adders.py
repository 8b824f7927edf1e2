"""Adders, the riders made of them, and the export price: on the bill and in the signals."""

import random
from decimal import Decimal

import pytest

from tariffs.analysis.schedule_text import schedule_text
from tariffs.engine.line_items import Charges
from tariffs.model.errors import TariffError
from tariffs.model.intervals import Interval, Usage
from tariffs.model.market import Market
from tariffs.ratebook import catalog
from tariffs.signals.load_profile import LoadProfile
from tariffs.signals.marginal_cost import project_costs
from tariffs.signals.price_forecast import forecast, quote
from tests.tariffs.helpers import (
    amounts,
    at,
    biller,
    event,
    last_bill,
    month_of,
    noisy,
    steady,
    tariff_file,
    warns,
)

DECEMBER = "2026-12-01", "2027-01-01"
TAXED = [{"from": "2020-01", "tax_percent": 4}]
EXPORT = [{"from": "2026-01", "export_per_kwh": 0.03}]
EVERY_KIND = """extends = "XFDT"
[prices.2026-01]
demand = [{ dollars = 2 }]
adders = [
    { label = "Supply", cents = 3 },
    { label = "Peak", cents = 2, period = "on-peak", taxed = false },
    { label = "Late", cents = -1, hours = ["18:15-22:00", "23:00-01:30"], period = "intermediate" },
    { label = "Rider", percent = 10 },
    { label = "Summer levy", percent = 5, season = "summer", taxed = false },
    { label = "Winter fee", dollars = 6, season = "winter" },
    { label = "January", dollars = 9, months = "Jan" },
]"""


def flat(folder, adders, rest="base = 10\nenergy = [{ cents = 10 }]"):
    return tariff_file(folder, f"[prices.2026-01]\n{rest}\nadders = [{adders}]")


def outlook(account, usage):
    profile = LoadProfile(account.plan)
    profile.add(usage)
    return project_costs(account, profile, usage.end)


def test_a_peco_bill_has_three_prices_on_each_kwh(tmp_path):
    adders = '{ label = "Generation", cents = 10.237 }, { label = "Transmission", cents = 0.787 }'
    path = flat(tmp_path, adders, "base = 11.38\nenergy = [{ cents = 10.276 }]")
    bill = last_bill(path, month_of(1244, "2026-07"))
    assert (amounts(bill), str(bill.total)) == (["11.38", "127.83", "127.35", "9.79"], "276.35")
    assert quote(biller(path), at("2026-07-05")).level == 0


def test_an_untaxed_fee_as_on_a_dte_bill(tmp_path):
    fee = '{ label = "Low-income fund", dollars = 1.25, taxed = false }'
    path = flat(tmp_path, fee, "base = 8.50\nenergy = [{ cents = 18 }]")
    bill = last_bill(path, month_of(600, "2026-07"), adjustments=TAXED)
    assert amounts(bill) == ["8.50", "108.00", "1.25", "4.66"]  # 4% of 116.50


def test_a_percentage_is_of_the_schedules_own_lines(tmp_path):
    adders = '{ label = "A", cents = 5 }, { label = "B", percent = 10 }, { label = "C", percent = -1 }'
    bill = last_bill(flat(tmp_path, adders), month_of(1000, "2026-07"))
    assert amounts(bill) == ["10.00", "100.00", "50.00", "11.00", "-1.10"]


def test_adders_are_narrowed_by_month_season_period_and_hours(tmp_path):
    # Half of the 30 days are in summer, with 11 weekdays; winter has 11 too.
    bill = last_bill(tariff_file(tmp_path, EVERY_KIND), steady(1, "2026-09-16", "2026-10-16"), cycle_day=16)
    quantities = {line.label: line.quantity for line in bill.lines if line.kind == "adder"}
    assert quantities.pop("Rider") == 2 * quantities.pop("Summer levy")
    assert quantities == {"Supply": 720, "Peak": 11 * 7, "Late": 11 * 2 + 11 * 2.75, "Winter fee": 0.5}


def test_an_adder_follows_net_metering(tmp_path):
    usage = steady(2, *DECEMBER)
    usage.export_wh = [250] * len(usage)
    path = flat(tmp_path, '{ label = "A", cents = 5 }', 'export = "net-metering"\nenergy = [{ cents = 10 }]')
    assert amounts(last_bill(path, usage)) == ["74.40", "37.20"]


@pytest.mark.parametrize(
    ("adder", "fault"),
    [
        ("cents = 1", "label"),
        ('label = "A"', "give one of"),
        ('label = "A", cents = 1, dollars = 1', "give one of"),
        ('label = "A", dollars = 1, hours = "01:00-02:00"', "go with cents"),
        ('label = "A", cents = 1, hours = "9pm-5am"', "not a span of quarter hours"),
        ('label = "A", cents = 1, hours = ["01:00-03:00", "02:00-04:00"]', "overlap"),
        ('label = "A", cents = 1, period = "peak"', "unknown period"),
    ],
)
def test_a_bad_adder_is_named(tmp_path, adder, fault):
    with pytest.raises(TariffError, match=rf"adders\[1\].*{fault}"):
        catalog.load(flat(tmp_path, f"{{ {adder} }}"))


def test_show_lists_adders(tmp_path):
    text = " ".join(schedule_text(catalog.load(tariff_file(tmp_path, EVERY_KIND))).split())
    assert "Peak 2¢ per kWh, on-peak, not taxed" in text
    assert "18:15-22:00 and 23:00-01:30 every day" in text
    assert "January, bills of Jan $9 a month" in text


def test_pev_takes_its_discount_before_tax():
    bill = last_bill("FD", steady(1, *DECEMBER), riders=["PEV"])
    assert amounts(bill) == ["14.50", "100.33", "-4.25", "18.89", "1.50", "5.24"]  # 248 of 744 kWh


@pytest.mark.parametrize("tariff", ["RTA", "RTAE", "XFDE", "XFDT+CPP"])
def test_pev_keeps_the_wall_clock_on_any_home_schedule(tariff):
    bill = last_bill(tariff, steady(1, "2026-11-01", "2026-12-01"), riders=["PEV"])
    assert [line.quantity for line in bill.lines if line.kind == "adder"] == [30 * 8 + 1]


def test_pev_gives_nothing_on_a_minimum_bill(tmp_path):
    path = tariff_file(tmp_path, 'extends = "FD"\n[prices.2026-01]\nminimum = { dollars = 200 }')
    kinds = [line.kind for line in last_bill(path, steady(1, *DECEMBER), riders=["PEV"]).lines]
    assert "minimum" in kinds and "adder" not in kinds


def test_pev_changes_the_price_at_21_and_5():
    day, night = Decimal("0.16665272"), Decimal("0.14881152")  # (13.4851¢ + 2.5392¢ - 1.7155¢) x 1.04
    account = biller("FD", riders=["PEV"])
    evening, late = (quote(account, at(when)) for when in ("2026-12-05 20:10", "2026-12-05 21:00"))
    assert (evening.price, evening.valid_until, evening.next_price) == (day, at("2026-12-05 21:00"), night)
    assert (late.price, late.valid_until, late.next_price) == (night, at("2026-12-06 05:00"), day)
    usage = steady(0.5, "2026-12-01", "2026-12-05 22:00")
    assert outlook(biller("FD", usage, riders=["PEV"]), usage).marginal_price == night


def test_rgb_needs_both_the_rider_and_the_generator():
    usage = month_of(1000, "2026-12")
    both = last_bill("FD", usage, riders=["rgb"], generator_kw=6)
    assert amounts(both)[3:] == ["32.46", "25.39", "1.50", "8.23"]
    for settings, note in (({"riders": ["RGB"]}, "until generator_kw"), ({"generator_kw": 6}, "add RGB")):
        bill = last_bill("FD", usage, **settings)
        assert bill.total == Decimal("180.17") and warns(bill, note)
    primary = last_bill("LPM", usage, riders=["RGB"], generator_kw=6, transformer="customer")
    assert warns(primary, "no price for this service") and "32.46" not in amounts(primary)


def test_exports_are_credited_after_tax_only_where_a_price_is_set():
    usage = month_of(1000, "2026-12")
    usage.export_wh = [100] * len(usage)  # 297.6 kWh
    assert last_bill("FD", usage).total == Decimal("180.17")
    assert amounts(last_bill("FD", usage, adjustments=EXPORT))[-2:] == ["6.93", "-8.93"]
    assert quote(biller("FD"), usage.start).export_price is None
    assert quote(biller("FD", adjustments=EXPORT), usage.start).export_price == Decimal("0.03")


@pytest.mark.parametrize(
    ("rule", "adjustments", "price"),
    [
        ("", EXPORT, "0.03"),
        ('export = "net-billing"', EXPORT, "0.03"),
        ('export = "net-billing"', [], "0.05"),
    ],
)
def test_one_more_kwh_costs_an_exporting_site_the_export_price(tmp_path, rule, adjustments, price):
    path = flat(tmp_path, "", f"{rule}\nenergy = [{{ cents = 10, export_cents = 5 }}]")
    usage = steady(0, "2026-12-01", "2026-12-02")
    usage.export_wh = [1000] * len(usage)
    account = biller(path, usage, adjustments=adjustments)
    assert account.bill(usage.start).total == -96 * Decimal(price)
    assert outlook(account, usage).marginal_price == quote(account, usage.end).export_price == Decimal(price)


def test_the_next_kw_bears_percentages_and_the_tax_tier(tmp_path):
    rates = 'energy = [{ cents = 10 }]\nadders = [{ label = "A", percent = 10 }]'
    path = tariff_file(tmp_path, f'extends = "LPM"\n[prices.2026-01]\n{rates}')
    usage = steady(1000, "2026-12-01", "2026-12-10")
    assert outlook(biller(path, usage), usage).next_kw_this_bill == Decimal("5.31828")  # 4.74 x 1.1 x 1.02


@pytest.mark.parametrize("kw", [1, 700, 2000])
def test_the_price_is_what_one_more_kwh_is_billed(tmp_path, kw):
    """The loads reach each tier of the tax. The two days hold an event and a change of season."""
    now = at("2026-09-30")
    market = Market([event("critical-peak", "2026-09-30 17:10", "2026-09-30 18:40")])
    history = noisy(kw, "2026-09-16", "2026-09-30")
    account = biller(tariff_file(tmp_path, EVERY_KIND), history, market, riders=["CPP", "PEV"], cycle_day=16)

    def total(start, wh):
        fork = account.fork()
        fork.add(Usage.of([Interval(start, wh, varh=0)]))
        return Charges(*fork.cycle_state_at(now), exact=True).total

    slots = forecast(account, now)
    for slot in random.Random(kw).sample(slots, 40) + slots[66:86]:
        billed = (total(slot.start, 101) - total(slot.start, 100)) * 1000
        assert billed == pytest.approx(slot.price, abs=Decimal("1e-6"))
