"""Bills worked by hand on imported records. April 2024 has 720 hours and 22 weekdays."""

from decimal import Decimal

import pytest

from tariffs.analysis.schedule_text import schedule_text
from tariffs.engine.biller import Biller
from tariffs.model.intervals import Usage
from tariffs.model.market import Market
from tariffs.signals.price_forecast import quote
from tests.tariffs.helpers import amounts, at, biller, bills, last_bill, plan, steady, warns
from tests.tariffs.signals.test_marginal_cost import view
from tests.tariffs.urdb.records import SUMMER, evenings, grid, imported, record

APRIL = "2024-04-01", "2024-05-01"
EVENINGS = record([{"rate": 0.1}], [{"rate": 0.28, "adj": 0.02}], energyweekdayschedule=grid(evenings))
FLAT_DEMAND = {"flatdemandstructure": [[{"rate": 10}]], "flatdemandmonths": [0] * 12}
EVENING_DEMAND = {
    "demandratestructure": [[{"rate": 2}], [{"rate": 10}]],
    "demandweekdayschedule": grid(evenings),
    "demandweekendschedule": grid(),
}


def tiers(*rows):
    return [dict(zip(("rate", "max", "unit"), row, strict=False)) for row in rows]


def exporting(usage, kw, start, end):
    """Exports `kw` in place of its use over that span."""
    usage.export_wh = usage.export_wh or [0] * len(usage)
    for place in range((at(start) - usage.start) // 900, (at(end) - usage.start) // 900):
        usage.wh[place], usage.export_wh[place] = 0, kw * 250
    return usage


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([(0.1, 1000), (0.2,)], ["100.00", "1240.00"]),
        ([(0.1, 100, "kWh daily"), (0.2, 200), (0.3,)], ["300.00", "600.00", "360.00"]),
        ([(0.1, 200, "kWh/kW"), (0.2, None, "kWh")], ["200.00", "1040.00"]),
        ([(0.1, 200, "kWh/kVA"), (0.2,)], ["200.00", "1040.00"]),
        ([(0.1, 149.2, "kWh/hp"), (0.2,)], ["200.00", "1040.00"]),
        ([(0.1, 10, "kWh/kW daily"), (0.2,)], ["300.00", "840.00"]),
        ([(0, 100, "kWh/kW"), (0.2, None, "kWh")], ["0.00", "1240.00"]),
        ([(-0.01, 1000), (0.2, 1e38)], ["-10.00", "1240.00"]),
        ([(0.1, 1000), (0.2, 0)], ["100.00", "1240.00"]),
        (
            # 1,000 kWh split at 300; 3,000 more split at 500; the other 3,200.
            [
                *[(0, 100, "kWh/kW"), (0.5, 300, "kWh"), (0.4, None, "kWh")],
                *[(0, 400, "kWh/kW"), (0.3, 500, "kWh"), (0.2, None, "kWh"), (0.1, None, "kWh")],
            ],
            ["150.00", "280.00", "150.00", "500.00", "320.00"],
        ),
        (
            # The last tier belongs to the first 2,000 kWh: 300, 700 and 1,000. Then 2,000 and 3,200.
            [
                *[(0, 200, "kWh/kW"), (0.5, 300, "kWh"), (0.4, 1000, "kWh")],
                *[(0.2, 400, "kWh/kW"), (0.1, None, "kWh/kW"), (0.3, None, "kWh")],
            ],
            ["150.00", "280.00", "300.00", "400.00", "320.00"],
        ),
        (
            # The first 2,000 kWh end before the limit of 5,000: 300 and 1,700. Then 2,000 and 3,200.
            [(0.5, 300, "kWh"), (0.4, 5000, "kWh"), (0.3, 200, "kWh/kW"), (0.2, 400), (0.1,)],
            ["150.00", "680.00", "400.00", "320.00"],
        ),
        (
            # The first 2,000 kWh are 300, 700 and 1,000. Then 5,200.
            [(0.5, 300, "kWh"), (0.4, 1000, "kWh"), (0.3, 200, "kWh/kW"), (0.1,)],
            ["150.00", "280.00", "300.00", "520.00"],
        ),
    ],
)
def test_tiers_of_7200_kwh_at_10_kw(tmp_path, rows, expected):
    assert amounts(last_bill(imported(tmp_path, record(tiers(*rows))), steady(10, *APRIL))) == expected


@pytest.mark.parametrize(
    ("rows", "expected", "said"),
    [
        (
            # The nest is whole, so the last tier has no place.
            [(0, 200, "kWh/kW"), (0.5, 300, "kWh"), (0.4,), (0.1, None, "kWh/kW"), (0.3, None, "kWh")],
            ["150.00", "680.00", "520.00"],
            "Not billed: a tier at 30¢",
        ),
        ([(0.1, 1000), (0.5, 400), (0.2,)], ["100.00", "1240.00"], "at 50¢ whose limit of 400 does not rise"),
        ([(0.1, 500, "kWh"), (0.2, 200, "kWh/kW"), (0.3,)], ["50.00", "300.00", "1560.00"], "mixed units"),
        ([(None, 1000), (0.2,)], ["0.00", "1240.00"], "a rate of 0 where a tier has none"),
        ([(0.5, 0), (0.1,)], ["720.00"], "at 50¢ whose limit of 0"),
        ([(0.1,), (0.5, 400)], ["720.00"], "at 50¢ that follows one with no limit"),
        ([(0.1, 1000), (0.2, 2000)], ["100.00", "1240.00"], "beyond its limit of 2,000"),
    ],
)
def test_doubtful_tiers_are_named_on_the_bill(tmp_path, rows, expected, said):
    bill = last_bill(imported(tmp_path, record(tiers(*rows))), steady(10, *APRIL))
    assert amounts(bill) == expected and warns(bill, said)


def test_time_of_use_with_holidays_in_the_sites_zone(tmp_path):
    july = steady(10, "2024-07-01 00:00-06:00", "2024-08-01 00:00-06:00")
    path = imported(tmp_path, EVENINGS, "America/Denver", "nerc")
    # 22 working days of 5 hours at 30¢, and 634 hours at 10¢
    assert amounts(last_bill(path, july)) == ["330.00", "634.00"]
    quotes = [quote(biller(path), at(f"2024-07-0{day} 16:00-06:00")) for day in (3, 4)]
    assert [(each.period, each.level) for each in quotes] == [("on-peak", 2), ("off-peak", 0)]


def test_every_period_has_a_level(tmp_path):
    periods = [[{"rate": rate}] for rate in (0.13, 0.1, 0.11, 0.12)]
    path = imported(tmp_path, record(*periods, energyweekdayschedule=grid(lambda _, hour: hour // 6)))
    quotes = [quote(biller(path), at(f"2024-04-02 {hour:02}:00")) for hour in (0, 6, 12, 18)]
    assert [each.period for each in quotes] == ["on-peak", "off-peak", "intermediate", "intermediate-2"]
    assert [each.level for each in quotes] == [2, 0, 1, 1]


def test_shared_tiers_fill_with_all_periods_and_a_periods_own_with_its_own(tmp_path):
    off_peak, hours = tiers((0.1, 3600), (0.2,)), {"energyweekdayschedule": grid(evenings)}
    shared = imported(tmp_path, record(off_peak, tiers((0.3, 3600), (0.4,)), **hours))
    assert amounts(last_bill(shared, steady(10, *APRIL))) == ["165.00", "220.00", "305.00", "610.00"]
    own = imported(tmp_path, record(off_peak, tiers((0.3,)), **hours))
    assert amounts(last_bill(own, steady(10, *APRIL))) == ["330.00", "360.00", "500.00"]


def test_seasons_with_no_hours_go_by_the_billing_month(tmp_path):
    seasons = grid(lambda month, _: int(month in SUMMER))
    raw = record(tiers((0.1,)), tiers((0.2,)), energyweekdayschedule=seasons, energyweekendschedule=seasons)
    usage = steady(1, "2024-05-15", "2024-06-15")
    assert amounts(last_bill(imported(tmp_path, raw), usage, cycle_day=15)) == ["148.80"]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, "500.00"),
        ({"demandwindow": 30}, "300.00"),
        ({"demandwindow": 60}, "200.00"),
        ({"demandwindow": 0.15}, "500.00"),
        ({"flatdemandunit": "kW daily"}, "15000.00"),
        ({"flatdemandunit": "hp"}, "670.24"),
        ({"flatdemandunit": "kVA"}, "1300.00"),
    ],
)
def test_flat_demand(tmp_path, fields, expected):
    usage = steady(10, *APRIL, kvar=0, peaks={"2024-04-02 12:00": (50, 120)})
    assert amounts(last_bill(imported(tmp_path, record(**FLAT_DEMAND, **fields)), usage))[0] == expected


def test_demand_by_time_of_use_adds_to_flat_demand_and_names_the_periods(tmp_path):
    path = imported(tmp_path, record(**FLAT_DEMAND, **EVENING_DEMAND))
    usage = steady(10, *APRIL, peaks={"2024-04-02 17:00": 30, "2024-04-06 17:00": 50})
    assert amounts(last_bill(path, usage)) == ["500.00", "300.00", "100.00", "721.50"]
    assert quote(biller(path), at("2024-04-02 17:00")).level == 2


def test_seasonal_demand_is_prorated_in_a_bill_of_two_seasons(tmp_path):
    hours = grid(lambda month, hour: evenings(month, hour) * (1 + (month in SUMMER)))
    structure = [[{"rate": 0}], [{"rate": 3.1}], [{"rate": 31}]]
    raw = record(**EVENING_DEMAND | {"demandratestructure": structure, "demandweekdayschedule": hours})
    bill = last_bill(imported(tmp_path, raw), steady(10, "2024-05-15", "2024-06-15"), cycle_day=15)
    assert amounts(bill) == ["17.00", "140.00", "744.00"]  # 17 and 14 days of 31


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"lookbackpercent": 0.8, "lookbackrange": 2}, [200, 160, 160, 80, 10]),
        ({"lookbackpercent": 80, "lookbackmonths": [False] * 12}, [200, 160, 160, 160, 160]),
        ({"lookbackpercent": 0.8, "lookbackmonths": [m == 8 for m in range(1, 13)]}, [200, 100, 80, 80, 80]),
        ({"demandratchetpercentage": [0.6] * 12}, [200, 120, 120, 120, 120]),
    ],
)
def test_ratchets(tmp_path, fields, expected):
    usage = steady(10, "2024-07-01", "2024-12-01", peaks={"2024-07-02 12:00": 200, "2024-08-02 12:00": 100})
    year = bills(imported(tmp_path, record(**FLAT_DEMAND, **fields)), usage)
    assert [bill.billing_demand for bill in year] == expected


def test_a_ratchet_with_no_flat_demand_binds_on_peak_demand(tmp_path):
    path = imported(tmp_path, record(**EVENING_DEMAND, lookbackpercent=0.8, lookbackrange=2))
    peaks = {"2024-04-02 17:00": 100, "2024-04-02 03:00": 300}
    april, may = bills(path, steady(10, "2024-04-01", "2024-06-01", peaks=peaks))
    assert (amounts(april)[:2], amounts(may)[:2]) == (["1000.00", "600.00"], ["800.00", "20.00"])
    assert may.billing_demand_reason == "80% of 100 kW on 2024-04-02 17:00"
    for now, costs in (("17:00", (10, 16)), ("12:00", (2, 0))):
        ahead = view(path, steady(10, "2024-04-01", f"2024-04-30 {now}", peaks=peaks))
        assert (ahead.next_kw_this_bill, ahead.next_kw_later_bills) == costs


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"fixedchargefirstmeter": 0.5, "fixedchargeunits": "$/day"}, ["15.00", "72.00"]),
        ({"fixedchargefirstmeter": 120, "fixedchargeunits": "$/year"}, ["10.00", "72.00"]),
        ({"fixedchargefirstmeter": 9, "fixedchargeeaaddl": 4}, ["9.00", "72.00"]),
        ({"fixedmonthlycharge": 8, "minmonthlycharge": 100}, ["8.00", "72.00", "20.00"]),
        ({"mincharge": 3, "minchargeunits": "$/day"}, ["72.00", "18.00"]),
        ({"fueladjustmentsmonthly": [month / 100 for month in range(1, 13)]}, ["72.00", "28.80"]),
        ({"energyratestructure": None, "fixedchargefirstmeter": 7, "sector": "Lighting"}, ["7.00", "0.00"]),
    ],
)
def test_fixed_charges_minimums_and_fuel(tmp_path, fields, expected):
    assert amounts(last_bill(imported(tmp_path, record(**fields)), steady(1, *APRIL))) == expected


def test_a_yearly_minimum_spares_the_months_with_no_data(tmp_path):
    path = imported(tmp_path, record(mincharge=1200, minchargeunits="$/year"))
    assert sum(bill.total for bill in bills(path, steady(1, "2024-01-01", "2025-01-01"))) == 1200
    december = last_bill(path, steady(1, "2024-12-01", "2025-01-01"))
    assert december.total == 100 and warns(december, "11 of this year's bills have no data")


def test_the_accounts_fuel_replaces_the_records_monthly_fuel(tmp_path):
    path = imported(tmp_path, record(fueladjustmentsmonthly=[0.05] * 12))
    bill = last_bill(path, steady(1, *APRIL), adjustments=[{"from": "2024-04", "fuel_per_kwh": 0.01}])
    assert amounts(bill) == ["72.00", "7.20"]


@pytest.mark.parametrize("fields", [{"eiaid": 195}, {"energycomments": "Adjustments = fuel charge"}])
def test_fuel_on_top_of_prices_that_include_it_draws_a_warning(tmp_path, fields):
    path, fuel = imported(tmp_path, record(**fields)), [{"from": "2024-01", "fuel_per_kwh": 0.02}]
    assert warns(last_bill(path, steady(1, *APRIL), adjustments=fuel), "fuel_per_kwh counts it twice")
    assert warns(plan(path, adjustments=fuel), "already include fuel")
    assert not warns(last_bill(path, steady(1, *APRIL)), "twice")


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("Net Metering", ["71.50"]),
        ("Net Billing Instantaneous", ["71.90", "-0.16"]),
        ("Buy All Sell All", ["71.90", "-0.16"]),
        # The second hour's use of 0.5 kWh is netted, as is the first's.
        ("Net Billing Hourly", ["71.80", "-0.12"]),
        ("Feed-in", ["71.90"]),
    ],
)
def test_export_of_4_kwh(tmp_path, rule, expected):
    usage = exporting(steady(1, *APRIL), 4, "2024-04-02 11:30", "2024-04-02 12:30")
    path = imported(tmp_path, record([{"rate": 0.1, "sell": 0.04}], dgrules=rule))
    running = biller(path)
    for interval in usage:
        running.add(Usage.of([interval]))
    assert amounts(last_bill(path, usage)) == amounts(running.bill(usage.start)) == expected


def test_net_metering_carries_kwh_until_december(tmp_path):
    path = imported(tmp_path, record([{"rate": 0.1, "sell": 0.04}], mincharge=5, dgrules="Net Metering"))
    usage = exporting(steady(1, "2024-09-01", "2025-02-01"), 2, "2024-09-01", "2024-10-01")
    exporting(usage, 1, "2024-12-01", "2025-01-01")
    # 1,440 kWh cover October's 744 and 696 of November's 721. December's 744 are bought at 4¢.
    totals = [bill.total for bill in bills(path, usage)]
    assert totals == [5, 5, 5, Decimal("-24.76"), Decimal("74.40")]
    assert "2.50" in amounts(bills(path, usage)[2])

    restarted = Biller(plan(path), Market())
    restarted.add(Usage.of(usage.since(restarted.plan.history_start(at("2024-11-15")))))
    assert restarted.bill(at("2024-11-15")) == bills(path, usage)[2]


def test_a_surplus_goes_to_the_period_that_takes_over_its_hours(tmp_path):
    hours = grid(lambda month, hour: 1 if month < 5 else evenings(month, hour) * 2)
    raw = record(tiers((0.1,)), tiers((0.2,)), tiers((0.3,)), energyweekdayschedule=hours)
    usage = exporting(steady(1, "2024-04-30", "2024-06-01"), 1, "2024-04-30", "2024-05-01")
    # April's weekdays are on-peak all day, and most of those hours are off-peak in May: 629 - 24 kWh.
    assert amounts(last_bill(imported(tmp_path, raw), usage)) == ["0.00", "34.50", "60.50"]


def test_a_kwh_is_not_free_while_a_surplus_is_being_carried(tmp_path):
    usage = exporting(steady(1, "2024-04-01", "2024-04-30"), 3, "2024-04-01", "2024-04-28")
    ahead = view(imported(tmp_path, record()), usage)
    assert (ahead.projected_total, ahead.marginal_price) == (0, Decimal("0.1"))


def test_what_is_assumed_of_exports_is_said_only_when_there_are_some(tmp_path):
    path = imported(tmp_path, record())
    assert last_bill(path, steady(1, *APRIL)).warnings == []
    assert warns(last_bill(path, exporting(steady(1, *APRIL), 1, *APRIL)), "Assumed: net metering")


@pytest.mark.parametrize("dates", [{}, {"startdate": "soon"}, {"enddate": "2020-06-30"}])
def test_prices_with_no_start_are_of_unknown_date_and_serve_for_old_usage(tmp_path, dates):
    raw = record(startdate=None, revisions=[1300000000, 1400000000]) | dates
    bill = last_bill(imported(tmp_path, raw), steady(1, "2009-04-01", "2009-05-01"))
    assert bill.total == 72
    assert warns(bill, "date of these prices is unknown") and warns(bill, "last edited in 2014-05")
    assert bool(warns(bill, "enddate is 2020-06-30")) == ("enddate" in dates)
    assert not warns(bill, "as early as") and not warns(bill, "1900")
    assert bill.prices_from == "an unknown date"


def test_the_schedule_shows_its_further_rules(tmp_path):
    raw = record(**EVENING_DEMAND, lookbackpercent=0.8, fueladjustmentsmonthly=[0.02] * 12, rider=1)
    text = schedule_text(plan(imported(tmp_path, raw)).rules_at(at(APRIL[0])).main.schedule)
    for words in ("kW in on-peak hours", "carried until the bill of Dec", "2¢, 2¢", "(rider)"):
        assert words in text


def test_a_price_per_kvar_is_charged_on_the_highest_reactive_demand(tmp_path):
    path = imported(tmp_path, record(demandreactivepowercharge=0.66))
    bill = last_bill(path, steady(1, *APRIL, kvar=1, peaks={"2024-04-02 10:00": (1, 50)}))
    assert amounts(bill) == ["72.00", "33.00"] and warns(bill, "set free_kvar_percent")
    without = last_bill(path, steady(1, *APRIL))
    assert without.total == 72 and warns(without, "no reactive energy (kvarh)")
