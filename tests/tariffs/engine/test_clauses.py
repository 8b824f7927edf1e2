"""Ratchets by period, reactive power, transformer size and proration, worked by hand."""

from decimal import Decimal

import pytest

from tariffs.analysis.schedule_text import schedule_json, schedule_text
from tariffs.model.errors import TariffError
from tariffs.model.market import Market
from tariffs.ratebook import catalog
from tests.tariffs.helpers import amounts, bills, event, hourly, last_bill, plan, steady, tariff_file, warns
from tests.tariffs.signals.test_marginal_cost import view

APRIL = "2026-04-01", "2026-05-01"
AFTERNOONS = """[calendar.seasons.summer]
dates = "Jun 1 - Sep 30"
weekdays = { on-peak = "12:00-19:00" }
other_hours = "off-peak"
[calendar.seasons.winter]
dates = "Oct 1 - May 31"
weekdays = { on-peak = "12:00-19:00" }
other_hours = "off-peak"
"""
ON_PEAK_RATCHET = 'billing_demand = { period = "on-peak", ratchet = { percent = 80 } }'
JULY_PEAKS = {"2026-07-01 13:00": 100, "2026-07-01 03:00": 200}
TEN_A_KW = "demand = [{ dollars = 10 }]\n"


def tariff(folder, version, calendar="", energy="{ cents = 0 }"):
    return tariff_file(folder, f"{calendar}[prices.2026-01]\nenergy = [{energy}]\n{version}")


def shown(path):
    return schedule_text(catalog.load(str(path)))


def plant(end=APRIL[1]):
    """The peak of 400 kW has 300 kvar, a factor of 80%. The highest kvar, 360, come at another time."""
    peaks = {"2026-04-01 13:00": (400, 300), "2026-04-01 20:00": (100, 360)}
    return steady(100, APRIL[0], end, kvar=0, peaks=peaks)


@pytest.mark.parametrize(
    ("charges", "november"),
    [
        ('{ period = "on-peak", dollars = 10 }', ["800.00"]),
        (
            '{ period = "on-peak", dollars = 10 }, { period = "off-peak", dollars = 1 }',
            ["800.00", "50.00"],
        ),
        (
            '{ period = "on-peak", season = "summer", dollars = 10 },'
            '{ period = "on-peak", season = "winter", dollars = 4 }',
            ["320.00"],
        ),
    ],
)
def test_a_ratchet_binds_the_charges_that_have_its_hours(tmp_path, charges, november):
    path = tariff(tmp_path, f"demand = [{charges}]\n{ON_PEAK_RATCHET}", AFTERNOONS)
    bill = last_bill(path, steady(50, "2026-07-01", "2026-12-01", peaks=JULY_PEAKS))
    assert bill.billing_demand == 80
    assert [amount for amount in amounts(bill) if amount != "0.00"] == november
    assert not warns(bill, "No charge uses")
    assert "per kW of billing demand" in shown(path)


def test_a_kw_under_an_on_peak_ratchet_is_free(tmp_path):
    path = tariff(
        tmp_path, f'demand = [{{ period = "on-peak", dollars = 10 }}]\n{ON_PEAK_RATCHET}', AFTERNOONS
    )
    costs = view(path, steady(50, "2026-07-01", "2026-11-10 14:00", peaks=JULY_PEAKS))
    assert (costs.next_kw_this_bill, costs.target_kw) == (0, 80)


@pytest.mark.parametrize("rule", [ON_PEAK_RATCHET, "billing_demand.ratchet.percent = 80"])
def test_a_ratchet_that_no_charge_uses_is_warned_of(tmp_path, rule):
    path = tariff(tmp_path, f'demand = [{{ period = "off-peak", dollars = 10 }}]\n{rule}', AFTERNOONS)
    bill = last_bill(path, steady(50, "2026-07-01", "2026-09-01", peaks=JULY_PEAKS))
    assert bill.total == 500 and warns(bill, "No charge uses the ratchet")
    assert "No charge uses the ratchet" in shown(path)


@pytest.mark.parametrize(
    ("clause", "total", "next_kw", "text"),
    [
        ("dollars_per_kvar = 0.5", 4000 + 180, 10, "$0.5 per kvar at its highest"),
        ("dollars_per_kvar = 0.5, kvar_at_peak = true", 4000 + 150, 10, "per kvar at the peak"),
        # One more kW frees half a kvar.
        ("dollars_per_kvar = 0.5, free_kvar_percent = 50", 4000 + 80, 9.75, "beyond 50% of the peak kW"),
        ("dollars_per_kvar = 0.5, free_kvar_percent = 95", 4000, 10, "beyond 95%"),
        # The demand is 90% of the kVA, which go from 500 to 500.80036.
        ('percent = 90, raises_demand = "ratio"', 4500, 7.2032, "demand × 90% / the factor at the peak"),
        ('percent = 75, raises_demand = "ratio"', 4000, 10, "demand × 75%"),
        # At 401 kW the factor is 80.07183%, and 401 × 1.0992817 is 440.8120 kW.
        ('percent = 90, raises_demand = "per-point"', 4400, 8.120, "rises 1% for each point"),
        ('percent = 90, raises_demand = "per-point", percent_per_point = 0.5', 4200, 9.060, "rises 0.5%"),
    ],
)
def test_power_factor_clauses(tmp_path, clause, total, next_kw, text):
    path = tariff(tmp_path, f"{TEN_A_KW}power_factor = {{ {clause} }}")
    assert last_bill(path, plant()).total == total
    assert float(view(path, plant("2026-04-20")).next_kw_this_bill) == pytest.approx(next_kw, abs=0.001)
    assert text in shown(path)
    without = last_bill(path, steady(400, *APRIL))
    assert without.total == 4000 and warns(without, "no reactive energy (kvarh)")


def test_the_average_power_factor_raises_demand_by_period_too(tmp_path):
    """The peak has no kvar, but over the month there are 3 kvarh for every 4 kWh."""
    clause = 'power_factor = { percent = 90, raises_demand = "ratio", average = true }'
    path = tariff(tmp_path, f'demand = [{{ period = "on-peak", dollars = 10 }}]\n{clause}', AFTERNOONS)
    usage = steady(100, *APRIL, kvar=75, peaks={"2026-04-01 13:00": (200, 0), "2026-04-01 20:00": (0, 150)})
    bill = last_bill(path, usage)
    assert bill.total == 2250 and "power factor of 80%" in bill.billing_demand_reason


def test_the_target_is_in_metered_kw_under_a_raised_demand(tmp_path):
    path = tariff(tmp_path, TEN_A_KW + 'power_factor = { percent = 90, raises_demand = "ratio" }')
    assert view(path, plant("2026-04-20")).target_kw == 400


@pytest.mark.parametrize(
    ("version", "total"),
    [
        ("transformer = { dollars_per_kva = 1.25, free_kva = 15 }", 20 + 75),
        ('minimum = { charges = ["base"], transformer = { dollars_per_kva = 1.25 } }', Decimal("113.75")),
    ],
)
def test_charges_by_transformer_size(tmp_path, version, total):
    path = tariff(tmp_path, f"base = 20\n{version}")
    bill = last_bill(path, steady(1, *APRIL), transformer_kva=75)
    assert bill.total == total and not warns(bill, "transformer_kva")
    unset = last_bill(path, steady(1, *APRIL))
    assert unset.total == 20 and warns(unset, "until transformer_kva is set")
    assert "$1.25 per kVA of transformer_kva" in shown(path)
    assert not plan(path, transformer_kva=75).warnings
    assert plan("FD", transformer_kva=75).warnings == ["transformer_kva has no use on FD"]


BLOCKS = "{ blocks = [{ up_to = 900, cents = 10 }, { cents = 5 }] }"
READS = ["2026-04-01", "2026-04-21", "2026-05-22", "2026-07-01"]
"""The cycles have 20, 31 and 40 days, and at 2 kW come to 960, 1,488 and 1,920 kWh."""


@pytest.mark.parametrize(
    ("of", "short", "long"),
    [
        (None, "15 18 90 3 3", "15 18 90 51 3"),
        ('"fixed"', "10 18 90 3 2", "20 18 90 51 4"),
        ('"demand"', "15 12 90 3 3", "15 24 90 51 3"),
        ('"blocks"', "15 18 60 18 3", "15 18 120 36 3"),
    ],
)
def test_short_and_long_cycles_are_prorated_as_the_file_says(tmp_path, of, short, long):
    version = 'base = 15\ndemand = [{ dollars = 9 }]\nadders = [{ label = "Fund", dollars = 3 }]\n'
    path = tariff(tmp_path, version + (f"proration.of = {of}" if of else ""), energy=BLOCKS)
    cycles = bills(path, steady(2, READS[0], READS[-1]), read_dates=READS)
    lines = [" ".join(amounts(bill)).replace(".00", "") for bill in cycles]
    assert lines == [short, "15 18 90 29.40 3", long]
    assert [warns(bill, "/30 of a month") for bill in cycles] == [bool(of), False, bool(of)]
    assert ("cycles under 28 or over 31 days" in shown(path)) == bool(of)


def test_a_minimum_is_prorated_but_a_daily_price_is_not(tmp_path):
    version = (
        'base = 1\nbase_per = "day"\nminimum = { charges = ["base"], dollars = 30, dollars_per_kw = 3 }\n'
    )
    path = tariff(tmp_path, version + 'proration.of = ["fixed", "minimum"]')
    assert amounts(last_bill(path, steady(2, *READS[:2]), read_dates=READS)) == ["20.00", "0.00", "24.00"]


def test_a_kw_costs_less_in_a_short_cycle(tmp_path):
    path = tariff(tmp_path, 'demand = [{ dollars = 9 }]\nproration.of = "demand"')
    assert view(path, steady(2, READS[0], "2026-04-10"), read_dates=READS).next_kw_this_bill == 6


@pytest.mark.parametrize(
    ("version", "reason"),
    [
        ("power_factor = { percent = 90 }", "give dollars_per_kva, raises_demand or"),
        ('power_factor = { raises_demand = "ratio" }', "give percent"),
        ("power_factor = { dollars_per_kvar = 1, average = true }", "average goes with"),
        (
            "power_factor = { percent = 90, dollars_per_kva = 1, kvar_at_peak = true }",
            "go with dollars_per_kvar",
        ),
        ('proration = { of = "fixed", shortest = 35 }', "more than longest"),
        ('proration = { of = "tax" }', "proration.of"),
        ('minimum = { per = "year", transformer.dollars_per_kva = 1 }', "takes only dollars"),
    ],
)
def test_a_clause_that_makes_no_sense_is_refused(tmp_path, version, reason):
    with pytest.raises(TariffError, match=reason):
        plan(tariff(tmp_path, version))


def test_undated_prices_get_no_date_and_no_estimate_of_their_age(tmp_path):
    rise = 'price_rise = { since = "2020-01", seen_in = "2026-01", least_cents = 2, most_cents = 3 }'
    path = tariff_file(tmp_path, f"{rise}\n[prices.1900-01]\nenergy = [{{ cents = 9 }}]\n[prices.2020-01]")
    usage = steady(1, *APRIL)
    assert warns(last_bill(path, usage), "likely to be")
    bill = last_bill(path, usage, adjustments=[{"from": "2026-01", "prices_of": "1900-01"}])
    assert bill.prices_from == "an unknown date"
    assert not warns(bill, "likely to be") and not warns(bill, "1900")


@pytest.mark.parametrize("minutes", [15, 30, 60])
def test_an_emergency_sets_no_demand_over_a_demand_interval_of_any_length(tmp_path, minutes):
    path = tariff(tmp_path, TEN_A_KW, f"demand_minutes = {minutes}\nevents.fire.excludes_demand = true\n")
    usage = steady(60, *APRIL, peaks={"2026-04-10 03:00": 500})
    fire = Market([event("fire", "2026-04-10 03:05", "2026-04-10 03:10")])
    assert last_bill(path, usage, fire).total == 600  # 60 kW at $10


@pytest.mark.parametrize(
    ("rule", "total"), [("net-metering", 144), ("hourly-net-billing", 144), ("net-billing", 108)]
)
def test_a_bill_says_that_exports_do_not_cancel_hourly_priced_energy(tmp_path, rule, total):
    path = tariff(tmp_path, f'export = "{rule}"', energy="{ hourly = true, export_cents = 5 }")
    usage = steady(2, *APRIL)
    usage.export_wh = [250] * len(usage)
    # 1,440 kWh at 10¢, and under net billing 720 kWh at 5¢ off.
    bill = last_bill(path, usage, Market([], hourly("0.1", *APRIL)))
    assert (bill.total, warns(bill, "Exports do not cancel")) == (total, total == 144)


@pytest.mark.parametrize(
    ("version", "text"),
    [
        ("minimum.dollars_per_kw_with_rider.RGB = 5", "$0.00 per kW ($5.00 with RGB)"),
        ("demand = [{ dollars = -0.54 }]", "-$0.54 per kW"),
    ],
)
def test_show_gives_a_riders_minimum_and_a_demand_credit(tmp_path, version, text):
    assert text in shown(tariff(tmp_path, version))


def test_daily_blocks_per_kw_make_a_demand_schedule(tmp_path):
    blocks = '{ blocks = [{ up_to = 5, unit = "kWh/kW/day", cents = 10 }, { cents = 5 }] }'
    assert schedule_json(catalog.load(tariff(tmp_path, "", energy=blocks)))["kind"] == "demand"
