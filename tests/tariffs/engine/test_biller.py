"""A bill worked by hand for each mechanism of the rate book.

July 2024 has 744 hours and 22 working days (the 4th is a holiday); April has 720 hours and 22.
"""

import json
from decimal import Decimal

import pytest

from tariffs.model.bill import to_cents
from tariffs.model.errors import TariffError
from tariffs.model.formatting import bill_text
from tariffs.model.intervals import Interval, Quality, Usage
from tariffs.model.market import Market
from tests.tariffs.helpers import amounts, at, biller, bills, event, hourly, last_bill, steady, warns

JULY = "2024-07-01", "2024-08-01"
APRIL = "2024-04-01", "2024-05-01"
TRANSMISSION = {"supply": "transmission", "transformer": "customer"}


def test_blocks_go_by_billing_month():
    # 1,488 kWh: 1,000 x 10.0511¢ + 488 x 10.304¢. 1,440 kWh: 750 x 10.0511¢ + 690 x 8.8511¢.
    assert amounts(last_bill("FD", steady(2, *JULY))) == ["14.50", "100.51", "50.28"]
    assert amounts(last_bill("FD", steady(2, *APRIL))) == ["14.50", "75.38", "61.07"]
    assert amounts(last_bill("FD", steady(2, "2024-05-02", "2024-06-02"), cycle_day=2))[1] == "100.51"


def test_dwellings_multiply_base_and_blocks():
    assert amounts(last_bill("FD", steady(6, *JULY), dwelling_units=3)) == ["43.50", "301.53", "150.85"]


def test_time_of_use_with_a_holiday():
    # 154 h x 20.2448¢, 88 h x 8.5648¢, 502 h x 5.3548¢
    assert amounts(last_bill("XFDT", steady(1, *JULY))) == ["21.91", "31.18", "7.54", "26.88"]


def test_one_bill_holds_two_seasons():
    bill = last_bill("XFDT", steady(1, "2024-09-30", "2024-10-02"), cycle_day=15)
    assert [(line.label, line.quantity) for line in bill.lines[1:]] == [
        ("Summer on-peak energy", 7),
        ("Summer intermediate energy", 4),
        ("Summer off-peak energy", 13),
        ("Winter intermediate energy", 14),
        ("Winter off-peak energy", 10),
    ]
    assert not bill.complete and bill.billing_month == "2024-10"


def test_critical_peak_is_split_by_time():
    market = Market([event("critical-peak", "2024-07-16 13:10", "2024-07-16 15:40")])
    # 2.5 h x 6 kW x 32.8961¢; the other 151.5 on-peak hours at the rider's 15.3961¢
    bill = last_bill("XFDT", steady(6, *JULY), market, riders=["cpp"])
    assert amounts(bill)[1:3] == ["4.93", "139.95"]
    assert last_bill("XFDT", steady(6, *JULY), market).total == last_bill("XFDT", steady(6, *JULY)).total


def test_demand_sizes_the_first_block():
    bill = last_bill("LPM", steady(100, *JULY, peaks={"2024-07-16 15:00": 200}))
    # 200 x $4.74; 50,000 x 10.0433¢; 24,425 x 8.077¢
    assert amounts(bill) == ["50.00", "948.00", "5021.65", "1972.81"]
    assert bill.billing_demand_reason == "measured: 200 kW on 2024-07-16 15:00"


def test_ratchet_holds_for_eleven_months_and_only_from_summer():
    peaks = {"2024-07-16 15:00": 476, "2024-12-03 08:00": 900}
    by_month = {
        b.billing_month: b for b in bills("LPM", steady(100, "2024-06-01", "2025-08-01", peaks=peaks))
    }
    assert by_month["2025-01"].billing_demand == by_month["2025-06"].billing_demand == Decimal("428.4")
    assert by_month["2025-06"].billing_demand_reason == "90% of 476 kW on 2024-07-16 15:00"
    assert by_month["2025-07"].billing_demand == 100
    assert warns(by_month["2024-07"], "lacks the peaks of 2023-08, 2023-09")
    assert not warns(by_month["2024-10"], "ratchet")


@pytest.mark.parametrize(
    ("tariff", "settings", "demand", "reason"),
    [
        ("LPM", {}, 5, "floor of 5 kW for secondary"),
        ("LPM", {"transformer": "Customer"}, 25, "primary"),
        ("LPM", {"supply": "transmission"}, 25, "primary"),
        ("LPM", TRANSMISSION, 100, "transmission"),
        ("SCH", TRANSMISSION, 25, "floor"),
        ("SCH", {"supply": "transmission"}, 100, "floor"),
        ("LPM", {"contract_capacity": 400}, 300, "75% of the 400 kW contract"),
        ("LPM", {"past_peaks": {"2023-07": 200, "2024-01": 900}}, 180, "2023-07 (past_peaks)"),
        ("BTA", {"past_peaks": {"2024-01": 900, "2023-04": 2000}}, 810, "90% of 900"),
        ("LPLM", {"past_peaks": {"2023-07": 200}}, 150, "75% of 200 kVA"),
        ("XWP", {"past_peaks": {"2024-01": 90}, "contract_capacity": 80}, 90, "100% of 90"),
        (
            "HLF",
            {"past_peaks": {"2024-01": 9000, "2024-02": 5000}, "seasonal_capacity_months": ["2024-01"]},
            4500,
            "2024-02",
        ),
        ("PTU", {"account_count": 5}, 1000, "each of 5 accounts"),
    ],
)
def test_billing_demand(tariff, settings, demand, reason):
    bill = last_bill(tariff, steady(1, *APRIL), **settings)
    assert bill.billing_demand == demand
    assert reason in bill.billing_demand_reason


def test_kva_and_on_peak_demand():
    peaks = {"2024-07-06 10:00": (2000, 0), "2024-07-07 10:00": (1800, 2400), "2024-07-16 15:00": (1200, 900)}
    bill = last_bill("BTAL", steady(1000, *JULY, kvar=0, peaks=peaks))
    assert (bill.max_kw, bill.billing_demand, bill.demand_unit) == (2000, 3000, "kVA")
    assert amounts(bill)[:3] == ["155.00", "15000.00", "9000.00"]  # 3,000 x $5; 1,500 x $6
    assert "on-peak demand" not in bill_text(last_bill("BTAL", steady(1000, *APRIL)).to_json())
    assert warns(last_bill("BTAL", steady(1000, *JULY)), "kVA is taken as equal to kW")


def test_power_factor_is_taken_at_the_earliest_highest_kw():
    peaks = {
        "2024-07-02 10:00": (3600, 2700),
        "2024-07-03 10:00": (3600, 0),
        "2024-07-05 10:00": (3000, 4000),
    }
    usage, market = steady(1000, *JULY, kvar=0, peaks=peaks), Market([], hourly("0.03", *JULY))
    assert amounts(last_bill("RTP", usage, market))[-1] == "150.00"  # (4,500 - 4,000) x 30¢
    assert amounts(last_bill("RTP", usage, market, parallel_generation=True))[-1] == "300.00"


@pytest.mark.parametrize(
    ("tariff", "settings", "total"),
    [
        ("LPM", TRANSMISSION, "524.00"),  # 50 + 100 x 4.74; the credit does not lower it
        ("OFP", TRANSMISSION, "796.00"),  # 236 + 50 x (12.50 - 1.30)
        ("FMTU", {"transformer": "customer"}, "2230.00"),  # 1,500 + 500 x (2 - 0.54)
        ("MTU", {}, "18500.00"),  # 2,000 + 5,000 x (2 + 1.30)
        ("MTU", {"supply": "transmission"}, "15800.00"),  # 2,000 + 5,000 x (2 + 0.76)
        ("XLPTL", {"riders": ["rgb"]}, "3500.00"),  # 1,000 + 500 x 5
        ("PTU", {"account_count": 5}, "7750.00"),  # 1,000 + 750 + 500 + 2 x 250 + 1,000 x 5
        ("XTP", {}, "500.00"),  # 125 x 4
        ("SCH", TRANSMISSION, "63.50"),  # 25 x 2.54
        ("ASL", {"motors_hp": [10, 25, 40]}, "53.65"),  # 18.65 + 10 + 25
    ],
)
def test_a_month_without_use(tariff, settings, total):
    assert str(last_bill(tariff, steady(0, *APRIL), **settings).total) == total


def test_energy_price_by_service():
    assert amounts(last_bill("LAF", steady(1, *APRIL)))[1] == "138.87"
    assert amounts(last_bill("LAF", steady(1, *APRIL), transformer="customer"))[1] == "131.80"


def test_winter_step():
    def first_step(usage, **settings):
        bill = last_bill("XRETL-M", usage, **settings)
        kwh = next(line.quantity for line in bill.lines if "first 30%" in line.label)
        return kwh, warns(bill, "summer_on_peak_kwh")

    # Summer 2024 has 84 working days of 7 on-peak hours; October has 23 of 14 intermediate ones.
    assert first_step(steady(10, "2024-06-01", "2024-11-01"), summer_on_peak_kwh=1) == (1764, False)
    assert first_step(steady(10, "2024-06-01", "2024-10-20"), cycle_day=20) == (1764, False)
    assert first_step(steady(10, "2024-06-02", "2024-11-01"), summer_on_peak_kwh=1000) == (300, False)
    assert first_step(steady(10, "2024-06-02", "2024-11-01")) == (3220, True)


def test_fire_sets_no_demand():
    usage = steady(60, "2024-04-01", "2024-06-01", peaks={"2024-04-10 03:00": 500})
    april, may = bills("XWP", usage, Market([event("fire", "2024-04-10 03:05", "2024-04-10 03:10")]))
    assert (april.max_kw, april.billing_demand, may.billing_demand) == (500, 60, 60)
    assert last_bill("XWP", usage).billing_demand == 500


def test_hourly_prices_and_a_suspension():
    prices = hourly("0.03", *JULY) | {at("2024-07-02 14:00"): Decimal("-0.01")}
    market = Market([event("suspension", "2024-07-09 13:30", "2024-07-09 15:30")], prices)
    shifted = {"adjustments": [{"from": "2024-01", "price_shift": 0.02}]}
    bill = last_bill("RTP", steady(3000, *JULY), market, **TRANSMISSION, **shifted)
    # 741 h x $90 - $30; 2 h x $90; 6,000 kWh x 15¢
    assert amounts(bill) == ["2000.00", "66660.00", "180.00", "900.00"]
    assert not bill.provisional


def test_a_missing_hour_is_named():
    prices = hourly("0.03", *JULY)
    del prices[at("2024-07-02 14:00")], prices[at("2024-07-02 15:00")]
    bill = last_bill("RTP", steady(3000, *JULY), Market([], prices), **TRANSMISSION)
    assert bill.provisional and warns(bill, "2024-07-02 14:00 to 2024-07-02 16:00")
    assert (bill.lines[2].quantity, bill.lines[2].rate, bill.total) == (6000, None, 2000 + 742 * 90)
    assert "provisional" in bill_text(bill.to_json())


INCREMENTAL = {"threshold_on_peak_kw": 3000, "threshold_off_peak_kw": 2000, **TRANSMISSION}


def test_incremental_load():
    # April: 308 on-peak hours under their threshold, and 412 off-peak ones 500 kW over theirs.
    bill = last_bill(
        "XILTU", steady(2500, *APRIL), standard_tariff="HLF", incremental_capacity=600, **INCREMENTAL
    )
    # HLF: 3,000 kW x $10, 1,594,000 x 2.2347¢. XILTU: 206,000 x 2.0172¢.
    assert amounts(bill) == ["2000.00", "30000.00", "35621.12", "2000.00", "4155.43"]
    assert [line.label.split(":")[0] for line in bill.lines] == ["HLF"] * 3 + ["XILTU"] * 2
    assert bill.billing_demand == 600


def test_each_part_meets_its_own_minimum():
    market, settings = Market([], hourly("0.03", *APRIL)), {"standard_tariff": "HLF", **INCREMENTAL}
    assert (
        amounts(last_bill("ILD", steady(1000, *APRIL), market, incremental_capacity=600, **settings))[-1]
        == "1200.00"
    )
    signed = last_bill("ILD", steady(2500, *APRIL), market, credit_below_threshold=True, **settings)
    assert amounts(signed)[-1] == "1560.00"  # (412 - 308) h x 500 kW x 3¢


def test_a_kva_standard_takes_its_share_of_kvar():
    usage = steady(4000, *APRIL, kvar=3000)
    bill = last_bill("XILTU", usage, standard_tariff="LPL", **INCREMENTAL)
    assert bill.lines[1].quantity == 3750  # 3,000 kW and 2,250 kvar


def test_use_below_a_single_threshold_is_credited():
    usage = steady(900, *APRIL, kvar=1200)
    market = Market([], hourly("0.03", *APRIL))
    bill = last_bill("XRTPD", usage, market, standard_tariff="XLPTL", threshold_kw=1000, **TRANSMISSION)
    # XLPTL: 308,000 x 6.2451¢, 412,000 x 3.5851¢, 900 kW x -$1.30.
    # XRTPD: -72,000 x 3¢, (1,500 - 1,000) kVA x 30¢, and up to its base charge.
    assert amounts(bill) == [
        "1000.00",
        "19234.91",
        "14770.61",
        "-1170.00",
        "2000.00",
        "-2160.00",
        "150.00",
        "2010.00",
    ]


@pytest.mark.parametrize(
    ("tariff", "inventory", "kwh", "total"),
    [
        ("ODL", [{"item": "dusk-to-dawn", "watts": 1000}], 360, "14.00"),
        ("ODL", [{"item": "Continuous", "watts": 100, "count": 10}], 730, "40.72"),
        ("TS", [{"item": "signal", "watts": 500}], 365, "10.65"),
        ("TS", [{"item": "signal", "watts": 50, "hours": 360}], 18, "1.75"),
        ("FPL", [{"item": "cobra-head-150w-hps", "count": 3}, {"item": "pole-wood-30ft-cca"}], 207, "49.57"),
        ("SLM", [{"item": "open-bottom-70w-hps", "count": 10}], 360, "51.46"),
    ],
)
def test_unmetered(tariff, inventory, kwh, total):
    bill = biller(tariff, inventory=inventory).bill(at("2024-07-10"))
    assert (bill.kwh, str(bill.total), bill.complete) == (kwh, total, True)


@pytest.mark.parametrize(("cost", "charge"), [(1000, "25.00"), (10, "1.00")])
def test_additional_facilities(cost, charge):
    lights = biller("FPL", inventory=[{"item": "open-bottom-100w-hps"}], additional_facilities_cost=cost)
    assert amounts(lights.bill(at("2024-07-10"))) == ["10.68", charge]


def test_fuel_fee_and_tax_come_after_the_minimum():
    adjustments = [
        {"from": "2024-04", "fuel_per_kwh": 0.03},
        {"from": "2024-01", "fuel_per_kwh": 0.02, "monthly_fee": 1.86, "tax_percent": 4},
    ]
    bill = last_bill("XTP", steady(1, *APRIL), adjustments=adjustments)
    assert amounts(bill)[-3:] == ["21.60", "1.86", "20.94"] and bill.total == Decimal("544.40")
    assert not warns(bill, "Not included") and warns(
        last_bill("XTP", steady(1, *APRIL)), "fuel, monthly fees, tax"
    )


def test_a_shift_lapses_with_a_later_version():
    usage = steady(1, "2024-11-01", "2025-02-01")
    november, december, january = bills("LPM", usage, adjustments=[{"from": "2024-12", "price_shift": 0.01}])
    assert [str(bill.lines[2].rate) for bill in (november, december, january)] == [
        "0.100433",
        "0.110433",
        "0.138435",
    ]
    assert [bill.prices_from for bill in (december, january)] == ["2020-01", "2025-01"]
    assert [warns(bill, "over a year") for bill in (november, december, january)] == [True, False, False]
    assert warns(last_bill("LPM", steady(1, "2018-01-01", "2018-01-02")), "no prices as early as 2018-01")


def test_a_change_of_tariff_keeps_the_peaks_and_drops_the_shift():
    usage = steady(10, "2024-07-01", "2024-09-01", peaks={"2024-07-02 12:00": 100})
    settings = {
        "changes": [{"from": "2024-08-01", "tariff": "LPM"}],
        "adjustments": [{"from": "2024-01", "price_shift": 0.01}],
    }
    july, august = bills("XLPTM", usage, **settings)
    assert (july.tariff, august.tariff) == ("alabama-power/XLPTM", "alabama-power/LPM")
    assert (august.billing_demand, august.lines[2].rate) == (90, Decimal("0.100433"))


def test_untimed_energy_is_billed_and_sets_no_demand():
    start = at("2024-07-02")
    usage = Usage.of(
        [Interval(start, 9000, untimed_wh=8000), Interval(start + 1800, 500, 70, quality=Quality.ESTIMATED)]
    )
    bill = last_bill("RTA", usage).to_json()
    assert [bill[key] for key in ("kwh", "estimated_kwh", "export_kwh", "max_kw")] == [9.5, 0.5, 0.07, 4]


@pytest.mark.parametrize(
    ("day", "next_day", "kwh"), [("2026-11-01", "2026-11-02", 100), ("2027-03-14", "2027-03-15", 92)]
)
def test_days_on_which_the_clocks_change(day, next_day, kwh):
    bill = last_bill("RTA", steady(4, day, next_day))
    assert (bill.kwh, bill.max_kw) == (kwh, 4)


def test_halves_round_away_from_zero():
    assert [str(to_cents(Decimal(text))) for text in ("0.125", "-0.125", "-0.001")] == [
        "0.13",
        "-0.13",
        "0.00",
    ]


def test_an_account_that_is_too_large_is_billed_with_a_warning():
    assert warns(last_bill("LPS", steady(21, *APRIL)), "LPS is for demands up to 20 kW")
    assert warns(last_bill("LPSE", steady(60, "2023-04-01", "2024-04-02")), "under 50 kW")
    assert not warns(last_bill("LPS", steady(2, *APRIL)), "billed all the same")


def test_a_fork_is_independent_and_usage_cannot_overlap():
    original = biller("LPM", steady(10, "2024-07-01", "2024-07-02"))
    fork = original.fork()
    fork.add(steady(50, "2024-07-02", "2024-08-02"))
    original.add(steady(20, "2024-07-02", "2024-07-03"))
    assert [each.bill(at("2024-07-05")).max_kw for each in (original, fork)] == [20, 50]
    assert original.bill(at("2024-09-05")).billing_demand == 18  # A cycle with no usage yet
    with pytest.raises(ValueError, match="overlaps"):
        original.add(steady(1, "2024-07-02", "2024-07-04"))


def test_history_is_bounded():
    years = biller("LPM", steady(10, "2020-01-01", "2025-01-01"))
    assert len(years.cycle_states) == 15
    assert years.bill(at("2024-02-10")).kwh == 6960
    with pytest.raises(TariffError, match="2021-01 is no longer held"):
        years.bill(at("2021-01-10"))


def test_text_is_made_from_stored_json():
    adjustments = [{"from": "2024-01", "tax_percent": 4}]
    bill = last_bill("LPM", steady(100, *JULY), transformer="customer", adjustments=adjustments)
    rows = [" ".join(row.split()) for row in bill_text(json.loads(json.dumps(bill.to_json()))).splitlines()]
    assert rows[:2] == ["July 2024 bill, alabama-power/LPM", "Service 2024-07-01 through 2024-07-31, 31 days"]
    assert "Energy, first 250 kWh per kW 25,000 kWh 10.0433¢ $2,510.83" in rows
    assert "Transformation credit 100 kW -$0.54 -$54.00" in rows
    assert "Tax $6,970.87 4% $278.83" in rows and "Total $7,249.70" in rows
