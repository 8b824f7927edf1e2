"""The signals, against billing again a future that turns out as assumed."""

from decimal import Decimal

import pytest

from tariffs.model.intervals import Usage
from tariffs.model.market import Market
from tariffs.signals.load_profile import LoadProfile
from tariffs.signals.marginal_cost import project_costs
from tests.tariffs.helpers import at, biller, bills, event, last_bill, steady, tariff_file

SPIKE = "2024-06-03 15:00"


def view(tariff, usage, market=None, target_kw=None, sheddable_kw=0, now=None, **settings):
    running = biller(tariff, usage, market, **settings)
    pattern = LoadProfile(running.plan)
    pattern.add(usage)
    return project_costs(running, pattern, at(now) if now else usage.end, target_kw, sheddable_kw)


def totals(tariff, usage, **settings):
    return [bill.total for bill in bills(tariff, usage, **settings)]


def shop(start, end):
    """100 kW in working hours, and 20 otherwise."""
    days = biller("XWP").plan
    busy = (days.period_at(interval.start, Market()) == "restricted" for interval in steady(0, start, end))
    usage = steady(0, start, end)
    usage.wh = [25_000 if open_now else 5000 for open_now in busy]
    return usage


@pytest.mark.parametrize("tariff", ["LPM", "XLPTM", "BTAL"])
@pytest.mark.parametrize(
    ("now", "end"), [("2024-07-02 10:15", "2024-08-01"), ("2024-11-01 10:15", "2024-12-01")]
)
def test_the_projection_follows_weekdays_weekends_and_holidays(tariff, now, end):
    assert (
        view(tariff, shop("2024-06-01", now)).projected_total
        == last_bill(tariff, shop("2024-06-01", end)).total
    )


def test_one_kw_in_summer_is_paid_for_all_year():
    now = view("LPM", steady(400, "2024-06-01", "2024-06-20", peaks={SPIKE: 700}))
    year = [totals("LPM", steady(400, "2024-06-01", "2025-06-01", peaks={SPIKE: kw})) for kw in (700, 701)]
    assert now.next_kw_this_bill == Decimal("4.74") + 250 * Decimal("0.019663")
    assert now.next_kw_later_bills == pytest.approx(sum(year[1][1:]) - sum(year[0][1:]), abs=Decimal("0.15"))
    assert now.next_kw_later_bills > 95
    assert (
        now.ratchet[0] == ("2024-07", 630) and now.ratchet[-1] == ("2025-05", 630) and len(now.ratchet) == 11
    )


def test_a_kw_under_the_ratchet_is_already_paid_for():
    now = view("LPM", steady(100, "2024-11-01", "2024-11-20"), past_peaks={"2024-07": 500})
    assert (now.next_kw_this_bill, now.next_kw_later_bills, now.target_kw) == (0, 0, 450)


def test_later_months_are_taken_from_last_year():
    usage = steady(900, "2023-07-01", "2024-06-20", peaks={SPIKE: 950})
    usage.wh[-1500:] = [25_000] * 1500  # Recent weeks alone would say that the ratchet will bind.
    assert view("LPM", usage).next_kw_later_bills == 0  # Their own 900 kW is above 90% of 951.


@pytest.mark.parametrize("cycle_day", [1, 20])
def test_a_summer_on_peak_kwh_enlarges_the_winter_step(cycle_day):
    now = view("XRETL-M", steady(100, "2024-06-01", "2024-07-16 14:00"), cycle_day=cycle_day)
    year = [
        sum(
            totals(
                "XRETL-M",
                steady(100, "2024-06-01", "2025-07-01", peaks={"2024-07-16 14:00": kw}),
                cycle_day=cycle_day,
            )
        )
        for kw in (100, 500)
    ]
    assert now.marginal_price == pytest.approx((year[1] - year[0]) / 100, abs=Decimal("0.001"))
    assert now.marginal_price > Decimal("0.174611") + 6 * Decimal("0.3") * Decimal("0.045")


def test_the_marginal_price_is_that_of_the_block_the_month_will_end_in():
    assert view("FD", steady(2, "2024-04-01", "2024-04-03")).marginal_price == Decimal("0.088511")
    assert view("FMTU", steady(1, "2024-04-01", "2024-04-03")).marginal_price == 0  # Under the minimum bill


def test_an_hour_with_no_price_has_no_marginal_price():
    prices = {at("2024-04-01"): Decimal("0.03")}
    now = view("RTP", steady(3000, "2024-04-01", "2024-04-03"), Market([], prices))
    assert (now.marginal_price, now.projected_total) == (None, 2000 + 3900 + 720 * 90)


def test_early_in_a_cycle_the_target_is_the_peak_that_is_coming():
    usage = shop("2024-02-01", "2024-04-01 02:00")
    # Twelve hours at 100 kW leave no time to make up what is shed.
    assert [view("LPM", usage, sheddable_kw=kw).target_kw for kw in (0, 20, 500)] == [100, 100, 100]
    assert view("LPM", usage, target_kw=42).target_kw == 42


def lunches(end, peaks=None):
    """40 kW, and 100 kW at each noon of March."""
    noons = {f"2024-03-{day:02} 12:00": 100 for day in range(1, 32)}
    return steady(40, "2024-03-01", end, peaks=noons | (peaks or {}))


def test_a_short_daily_peak_is_expected_less_what_can_be_shed():
    targets = [view("LPM", lunches("2024-04-01"), sheddable_kw=kw).target_kw for kw in (0, 20, 500)]
    assert targets == [100, 100 - 0.75 * 20, 0.5 * 100]


def test_the_same_month_last_year_raises_the_target():
    now = view("LPM", lunches("2024-04-01"), sheddable_kw=20, past_peaks={"2023-04": 200})
    assert now.target_kw == 0.8 * 200 - 0.75 * 20


@pytest.mark.parametrize(
    ("month", "past_peaks", "sheddable_kw", "target_kw"),
    [
        # June's bill pays for 450 kW, but a peak above what August can be held to would set next winter's.
        (6, {"2023-08": 500}, 100, 500 - 0.75 * 100),
        (6, {"2023-08": 500}, 20, 450),
        # This summer has brought 440 kW already, so as much again does no harm.
        (8, {"2023-09": 500, "2024-06": 440}, 100, 440),
        (8, {"2024-06": 500}, 100, 450),
        # May's peak sets no ratchet.
        (5, {"2023-08": 500}, 100, 450),
    ],
)
def test_last_summers_ratchet_is_not_used_up_in_a_month_that_sets_the_next(
    month, past_peaks, sheddable_kw, target_kw
):
    usage = steady(100, f"2024-{month:02}-01", f"2024-{month:02}-10")
    assert view("LPM", usage, sheddable_kw=sheddable_kw, past_peaks=past_peaks).target_kw == target_kw


def test_a_peak_measured_this_summer_is_as_harmless_as_one_in_past_peaks():
    usage = steady(100, "2024-06-01", "2024-08-10", peaks={SPIKE: 440})
    assert view("LPM", usage, sheddable_kw=100, past_peaks={"2023-09": 500}).target_kw == 440


def test_a_morning_far_above_the_usual_gives_way_for_the_rest_of_the_day():
    usage = lunches("2024-04-01 09:00", peaks={"2024-04-01 08:30": 90, "2024-04-01 08:45": 90})
    # It is 50 kW above the usual. Half of that is expected to last, so noon will bring 125.
    assert view("LPM", usage, sheddable_kw=20).target_kw == 125 - 0.75 * 20


@pytest.mark.parametrize(
    ("month", "past_peaks", "sets_ratchet"),
    [(6, {}, False), (9, {}, True), (6, {"2023-07": 300, "2023-08": 300, "2023-09": 300}, True)],
)
def test_a_kw_sets_no_ratchet_if_a_higher_peak_is_still_to_come(month, past_peaks, sets_ratchet):
    days = {f"2024-{month:02}-{day:02} 15:00": 400 for day in range(1, 20, 4)}
    now = view(
        "LPM", steady(100, f"2024-{month:02}-01", f"2024-{month:02}-20", peaks=days), past_peaks=past_peaks
    )
    # 90% of the kW on each of at least the eight bills from October to May.
    ratchet = 8 * Decimal("0.9") * Decimal("4.74")
    assert now.next_kw_later_bills >= ratchet if sets_ratchet else now.next_kw_later_bills == 0


def test_a_month_of_two_bills_is_remembered_by_its_higher_peak():
    usage = steady(10, "2024-03-01", "2024-04-01 01:00", peaks={"2024-03-05 12:00": 300})
    split = {"changes": [{"from": "2024-03-20", "tariff": "LPM"}]}
    running = biller("XLPTM", usage, **split)
    # With no load profile yet, the target is 80% of last month's peak.
    assert project_costs(running, LoadProfile(running.plan), usage.end).target_kw == 240


def test_a_flat_load_has_no_peak_to_shed():
    assert view("RTA", steady(12, "2024-03-01", "2024-04-01"), sheddable_kw=4).target_kw == 12


def test_one_spike_last_month_does_not_raise_the_target():
    assert view("RTA", steady(4, "2024-06-01", "2024-07-01", peaks={"2024-06-20 10:00": 30})).target_kw == 4


def test_the_target_with_little_or_no_history():
    night = steady(0.2, "2024-04-01", "2024-04-01 01:00")
    nothing = view("LPM", Usage.of([]), now="2024-04-01")
    assert (nothing.target_kw, nothing.projected_total) == (None, None)
    assert [view("RTA", night, sheddable_kw=kw).target_kw for kw in (0, 8)] == [5, 8]
    assert view("LPM", night, past_peaks={"2024-03": 300}).target_kw == 240


def test_kva_is_guarded_in_kva_and_on_peak_demand_in_its_hours():
    def target(now):
        return view(
            "BTAL", steady(1600, "2024-06-01", now, kvar=1200, peaks={"2024-06-02 10:00": (2400, 1800)})
        ).target_kw

    assert (target("2024-06-18 12:45"), target("2024-06-18 13:00")) == (3000, 2000)


def test_no_target_while_demand_is_free(tmp_path):
    text = """
        calendar.seasons.year = { weekdays = { peak = "13:00-19:00" }, other_hours = "base" }
        prices.2024-01 = { energy = [{ cents = 10 }], demand = [{ period = "peak", dollars = 9 }] }
    """
    path, usage = tariff_file(tmp_path, text), steady(10, "2024-06-01", "2024-06-18")
    assert view("XFDT", usage).target_kw is None and view(path, usage, target_kw=7).target_kw is None
    assert view(path, usage, now="2024-06-18 13:00")[2:5] == (9, 0, 10)
    fire = Market([event("fire", "2024-06-18", "2024-06-19")])
    assert view("XWP", steady(90, "2024-06-01", "2024-06-18"), fire)[2:5] == (0, 0, None)


def test_the_pattern_keeps_only_recent_weeks_however_it_is_fed():
    usage = steady(50, "2024-01-01", "2024-05-01")
    usage.wh[-30 * 96 :] = [250] * (30 * 96)
    running = biller("LPS", usage)
    pattern = LoadProfile(running.plan)
    for interval in usage:
        pattern.add(Usage.of([interval]))
    assert (
        project_costs(running, pattern, usage.end).projected_total
        == view("LPS", usage).projected_total
        == Decimal("136.61")
    )


def test_a_ratchet_on_on_peak_demand_is_the_target_in_those_hours_alone(tmp_path):
    tariff = tariff_file(
        tmp_path,
        '[calendar.seasons.year]\ndates = "Jan 1 - Dec 31"\nweekdays = { on-peak = "12:00-19:00" }\n'
        'other_hours = "off-peak"\n[prices.2024-01]\nenergy = [{ cents = 10 }]\ndemand = [{ dollars = 8 }]\n'
        'billing_demand = { period = "on-peak", ratchet = { percent = 80 } }',
    )
    account = {"tariff": str(tariff), "past_peaks": {"2024-05": 500}}
    assert view(usage=steady(100, "2024-06-01", "2024-06-12 14:00"), **account).target_kw == 400
    assert view(usage=steady(100, "2024-06-01", "2024-06-12 20:00"), **account).target_kw is None


def test_the_projection_is_not_below_a_running_bill_that_holds_part_of_a_quarter_hour():
    costs = view("XFDT", steady(0, "2024-06-01", "2024-06-02"))
    assert costs.projected_total == Decimal("21.91")
    assert costs.heading_for(Decimal("21.92")) == Decimal("21.92")


def test_a_lack_of_data_earns_no_credit_below_a_threshold(tmp_path):
    rule = (
        'incremental = { thresholds = "one", credit_below_threshold = true, standard_demand = "threshold" }'
    )
    above = tariff_file(tmp_path, f"{rule}\n[prices.2024-01]\nenergy = [{{ cents = 20 }}]", "above.toml")
    standard = tariff_file(tmp_path, "[prices.2024-01]\nenergy = [{ cents = 10 }]")
    usage = steady(100, "2024-06-01", "2024-06-02")
    running = biller(above, usage, standard_tariff=str(standard), threshold_kw=100)
    assert project_costs(running, LoadProfile(running.plan), usage.end).projected_total == 240


def test_a_site_that_exports_for_credit_heads_lower():
    usage = steady(0, "2024-06-01", "2024-06-11")
    usage.export_wh = [250] * len(usage)
    costs = view("XFDT", usage, adjustments=[{"from": "2024-01", "export_per_kwh": 0.01}])
    # $21.91 less 240 kWh so far, and less 720 kWh in the end.
    assert costs.heading_for(Decimal("19.51")) == Decimal("14.71")
