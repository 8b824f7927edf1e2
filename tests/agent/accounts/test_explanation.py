"""Bills explained from a real ledger. `store.py` has the rate sheet that most figures are worked from."""

import json
from decimal import Decimal as D

import pytest

from agent.accounts.billing import AccountBilling
from agent.accounts.explanation.reading import explain_month
from agent.config import load_config
from agent.ledger.database import Ledger
from tariffs.model.intervals import Quality
from tests.agent.accounts.store import LPM, PEAK, SUB_METERS, fill_store, post
from tests.rig import write_config
from tests.tariffs.helpers import at, hourly, steady, tariff_file

TIME_OF_USE = """
[calendar.seasons.all]
dates = "Jan 1 - Dec 31"
weekdays = { on-peak = "12:00-18:00" }
other_hours = "off-peak"
[prices.2020-01]
base = 10
energy = [{ period = "on-peak", cents = 30 }, { period = "off-peak", cents = 10 }]
"""
FLAT = "[prices.2020-01]\nenergy = [{ cents = 10 }]\n"


@pytest.fixture
def ledger():
    with Ledger(None) as opened:
        yield opened


@pytest.fixture
def books(tmp_path, ledger):
    def make(account=LPM, more=SUB_METERS, tariff=None):
        if tariff:
            account = f'tariff = "{tariff_file(tmp_path, tariff)}"\n{"" if account == LPM else account}'
        return AccountBilling(ledger, load_config(write_config(tmp_path, account, more)).account("main"))

    return make


def explain(books, month):
    (found,) = explain_month(books, month, at("2021-12-01"))
    return found


def percents(demand):
    return {share.meter: share.percent for share in demand.shares}


def test_the_ratchet_leads_to_the_earlier_peak_and_its_sub_meters(books, ledger):
    fill_store(ledger)
    (demand,) = explain(books(), "2020-07").demands
    charged = demand.charged
    assert (charged.cause, charged.billed, charged.percent) == ("ratchet", D("428.4"), 90)
    assert charged.peak == ("2020-06", 476, "kW", at(PEAK), at(PEAK) + 900, 476)
    assert charged.own_peak.demand == 200
    assert list(percents(demand).items()) == [("ovens", 50), ("freezers", 25), (None, 25)]


@pytest.mark.parametrize("month", ["2020-06", "2020-07"])
def test_what_the_ratchet_costs_and_what_5_percent_less_would_save(books, ledger, month):
    fill_store(ledger)
    found = explain(books(), month)
    # July's 148,800 kWh at 428.4 kW: 2,030.62 + 10,756.37 + 3,368.11. At 200 kW: 948 + 5,021.65 + 7,980.08.
    assert found.ratchet.so_far == D("2205.37")
    # A month of 31 days costs the same, and ten months are left: August to May.
    assert found.ratchet.months[1] == ("2020-08", 0, D("2205.37"))
    assert found.ratchet.months[-1].billing_month == "2021-05"
    assert found.ratchet.to_come == pytest.approx(D("22053.70"), abs=D("0.1"))
    # Each kW costs 4.74 + 250 * (0.100433 - 0.08077) = 9.65575. June has 23.8 fewer, and the rest 21.42.
    saving = found.demands[0].saving
    assert saving.so_far == pytest.approx(D("229.81") + D("206.83"), abs=D("0.02"))
    assert saving.to_come == pytest.approx(10 * D("206.826"), abs=D("0.1"))


def test_a_second_peak_limits_the_saving_and_a_higher_one_ends_the_ratchets_cost(books, ledger):
    peaks = {PEAK: 476, "2020-07-08 15:00": 470, "2020-09-08 15:00": 500}
    post(ledger, "main", steady(200, "2020-06-01", "2020-11-01", peaks=peaks))
    found = explain(books(), "2020-08")
    assert [month.billing_month for month in found.ratchet.months] == ["2020-08"]
    # June has 23.8 kW fewer, and August 90% of 6.
    assert found.demands[0].saving.so_far == pytest.approx(D("29.2") * D("9.65575"), abs=D("0.02"))


@pytest.mark.parametrize(
    ("settings", "kw", "cause", "billed", "peak_at"),
    [
        ("", 200, "measured", 200, at("2020-07-01")),
        ("contract_capacity = 400", 200, "contract", 300, at("2020-07-01")),
        ("", 2, "floor", 5, at("2020-07-01")),
        ('past_peaks = { "2019-08" = 500, "2020-06" = 300 }', 200, "ratchet", 450, None),
    ],
)
def test_each_cause_of_the_billing_demand(books, ledger, settings, kw, cause, billed, peak_at):
    post(ledger, "main", steady(kw, "2020-07-01", "2020-07-03"))
    post(ledger, "ovens", steady(kw, "2020-07-01", "2020-07-03"))
    found = explain(books(f"{LPM}\n{settings}"), "2020-07")
    charged = found.demands[0].charged
    assert (charged.cause, charged.billed, charged.peak.start) == (cause, billed, peak_at)
    # The ovens use everything, but pay for no demand that they did not set.
    rest = 50 if cause == "measured" else 50 + billed * D("4.74")
    assert found.sub_meters[-1].dollars == rest


def test_a_half_hour_of_kva_is_shared_by_kw(books, ledger):
    tariff = f'demand_minutes = 30\n{FLAT}demand = [{{ dollars = 10 }}]\nbilling_demand = {{ unit = "kVA" }}'
    peaks = {"2020-07-01 09:00": (70, 0), "2020-07-02 10:00": (30, 40), "2020-07-02 10:15": (50, 20)}
    post(ledger, "main", steady(10, "2020-07-01", "2020-07-03", kvar=0, peaks=peaks))
    post(ledger, "ovens", steady(4, "2020-07-01", "2020-07-03", peaks={"2020-07-02 10:15": 16}))
    post(ledger, "freezers", steady(4, "2020-07-01", "2020-07-02 10:15"))
    (demand,) = explain(books(tariff=tariff), "2020-07").demands
    assert demand.charged.peak == ("2020-07", 50, "kVA", at("2020-07-02 10:00"), at("2020-07-02 10:30"), 40)
    assert [share[:3] for share in demand.shares] == [
        ("ovens", 10, 25),
        ("freezers", None, 0),
        (None, 30, 75),
    ]
    assert demand.saving.so_far == 25


def test_each_period_has_its_own_peak_and_sub_meters_pay_by_the_hour(books, ledger):
    charges = 'demand = [{ period = "on-peak", dollars = 10 }, { period = "off-peak", dollars = 1 }]'
    day = ("2020-07-01", "2020-07-02")
    post(ledger, "main", steady(10, *day, peaks={"2020-07-01 13:00": 40, "2020-07-01 03:00": 80}))
    post(ledger, "ovens", steady(0, *day, peaks={"2020-07-01 13:00": 20}))
    post(ledger, "freezers", steady(0, *day, peaks={"2020-07-01 03:00": 20}))
    taxed = 'adjustments = [{ from = "2020-01", tax_percent = 10 }]'
    found = explain(books(taxed, tariff=TIME_OF_USE + charges), "2020-07")
    assert [(each.charged.billed, percents(each), each.saving.so_far) for each in found.demands] == [
        (40, {"ovens": 50, "freezers": 0, None: 50}, 22),
        (80, {"freezers": 25, "ovens": 0, None: 75}, D("4.40")),
    ]
    # The ovens: 5 kWh at 30¢ and half of $400. The freezers: 5 kWh at 10¢ and a quarter of $80.
    # The bill: 10 + 480 + 67.5 kWh at 30¢ + 197.5 kWh at 10¢ = 530. Each has 10% of tax on top.
    assert [share[:3] for share in found.sub_meters] == [
        ("ovens", 5, D("221.65")),
        ("freezers", 5, D("22.55")),
        (None, 255, D("338.80")),
    ]


def test_sub_meters_that_come_to_more_than_the_whole_share_all_of_it(books, ledger):
    day = ("2020-07-01", "2020-07-02")
    post(ledger, "main", steady(10, *day))
    post(ledger, "ovens", steady(15, *day))
    guessed = steady(10, "2020-07-01", "2020-07-01 12:00")
    guessed.quality[0] = Quality.ESTIMATED
    post(ledger, "freezers", guessed)
    found = explain(books(tariff=FLAT), "2020-07")
    assert found.demands[0].shares == [
        ("ovens", 15, 60, False),
        ("freezers", 10, 40, True),
        (None, 0, 0, False),
    ]
    assert found.sub_meters == [
        ("ovens", 360, 18, 0, 0),
        ("freezers", 120, 6, 12, D("2.5")),
        (None, 0, 0, 0, 0),
    ]


def test_the_change_from_the_last_bill_in_parts(books, ledger):
    tariff = f"{FLAT}demand = [{{ dollars = 5 }}]\n[prices.2020-07]\nenergy = [{{ cents = 11 }}]"
    post(ledger, "main", steady(10, "2020-06-01", "2020-07-01"))
    post(ledger, "main", steady(12, "2020-07-01", "2020-08-01"))
    comparison = explain(books(tariff=tariff), "2020-07").comparison
    # A day of 240 kWh, 2 kW for 744 hours, 2 kW of peak, and 1¢ on 8,928 kWh.
    assert comparison.parts._asdict() == {"days": 24, "use": D("148.80"), "peak": 10, "prices": D("89.28")}
    assert (comparison.difference, comparison.corrections, comparison.to_date) == (D("272.08"), 0, False)


def test_a_running_bill_is_held_against_as_many_days_and_dearer_hours_count_as_use(books, ledger):
    post(ledger, "main", steady(4, "2020-06-01", "2020-07-01", peaks={"2020-06-01 03:00": 44, PEAK: 400}))
    post(ledger, "main", steady(4, "2020-07-01", "2020-07-03", peaks={"2020-07-01 13:00": 44}))
    comparison = explain(books(tariff=TIME_OF_USE + "demand = [{ dollars = 5 }]"), "2020-07").comparison
    # Both have two weekdays and the same peak, and 10 kWh have moved from 10¢ to 30¢.
    assert (comparison.to_date, comparison.before.days, comparison.parts) == (True, 2, (0, 2, 0, 0))


def test_a_daily_charge_counts_under_days_even_after_a_month_with_no_use(books, ledger):
    post(ledger, "main", steady(0, "2020-06-01", "2020-07-01"))
    post(ledger, "main", steady(1, "2020-07-01", "2020-08-01"))
    found = explain(books(tariff=f'{FLAT}base = 2\nbase_per = "day"'), "2020-07")
    assert found.comparison.parts == (2, D("74.40"), 0, 0)


def test_a_closed_bill_stands_and_the_parts_still_add_up_to_it(books, ledger):
    fill_store(ledger)
    with ledger.transaction():
        for closed in list(books().work_out(at("2020-06-01"), at("2020-08-01"))):
            ledger.bills.close("main", closed, at("2020-08-02"))
    found = explain(books(f'{LPM}\nadjustments = [{{ from = "2020-07", monthly_fee = 7 }}]'), "2020-07")
    assert (found.bill["total"], found.bill["closed"], found.total_today) == (16205.10, True, D("16212.10"))
    assert sum(share.dollars for share in found.sub_meters) == D("16205.10")
    assert (found.comparison.parts.prices, found.comparison.corrections) == (7, -7)


@pytest.mark.parametrize(
    "account",
    [
        'tariff = "XFDT"\nriders = ["CPP"]',
        'tariff = "RTP"',
        'tariff = "LPL"\nchanges = [{ from = "2020-10", tariff = "LTU" }]',
    ],
)
def test_a_change_of_season_hourly_price_or_schedule_counts_under_prices(books, ledger, account):
    post(ledger, "main", steady(8000, "2020-09-01", "2020-11-01"))
    with ledger.transaction():
        prices = hourly("0.05", "2020-09-01", "2020-10-01") | hourly("0.04", "2020-10-01", "2020-11-01")
        ledger.prices.write("main", prices)
    comparison = explain(books(account), "2020-10").comparison
    assert (comparison.parts.use, comparison.corrections) == (0, 0)
    assert comparison.parts.prices


def test_the_command(cli, tmp_path):
    config = write_config(tmp_path, LPM, SUB_METERS)
    with Ledger(load_config(config).ledger_path) as ledger:
        fill_store(ledger)
    text = " ".join(cli("peaks", "--config", config).out.split())
    assert "90% of an earlier peak: 476 kW on 2020-06-29 15:15 to 15:30" in text
    assert "ovens 238 kW 50.0% freezers 119 kW 25.0% Everything else 119 kW 25.0%" in text
    assert "has cost $2,205.37 so far" in text
    (june,) = json.loads(cli("peaks", "--config", config, "--month", "2020-06", "--json").out)
    assert june["demands"][0]["charged"]["peak"]["start"] == "2020-06-29T15:15:00-05:00"
    assert sum(share["dollars"] for share in june["sub_meters"]) == pytest.approx(june["bill"]["total"])
    assert "no usage in billing month 2020-01" in cli("peaks", "--config", config, "--month", "2020-01").err
