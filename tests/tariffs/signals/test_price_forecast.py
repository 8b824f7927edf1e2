from decimal import Decimal

import pytest

from tariffs.model.market import Market
from tariffs.signals.price_forecast import Slot, forecast, quote, threshold_kw, timeline
from tests.tariffs.helpers import at, biller, event, hourly, steady, tariff_file

CRITICAL, ON_PEAK = Decimal("0.328961"), Decimal("0.153961")


def smart_home():
    return biller(
        "XFDT",
        None,
        Market([event("critical-peak", "2024-07-16 13:10", "2024-07-16 15:40:30")]),
        riders=["CPP"],
    )


def test_a_timeline_is_cut_at_an_events_edges():
    edges = [at(f"2024-07-16 {time}") for time in ("11:00", "12:00", "13:10", "15:40:30", "16:00")]
    assert timeline(smart_home(), edges[0], edges[-1]) == [
        Slot(*edges[0:2], "intermediate", Decimal("0.085648")),
        Slot(*edges[1:3], "on-peak", ON_PEAK),
        Slot(*edges[2:4], "critical-peak", CRITICAL),
        Slot(*edges[3:5], "on-peak", ON_PEAK),
    ]


def test_a_forecast_weights_a_cut_quarter_by_time():
    first, second, *rest = forecast(smart_home(), at("2024-07-16 13:07") + 0.5)
    assert (first.start, first.period, second.price) == (at("2024-07-16 13:00"), "on-peak", CRITICAL)
    assert first.price == pytest.approx((2 * ON_PEAK + CRITICAL) / 3)
    assert rest[-1].end >= at("2024-07-18 13:08")


@pytest.mark.parametrize(
    ("day", "next_day", "count"), [("2026-11-01", "2026-11-02", 100), ("2027-03-14", "2027-03-15", 92)]
)
def test_a_forecast_when_the_clocks_change(day, next_day, count):
    assert sum(slot.start < at(next_day) for slot in forecast(biller("RTA"), at(day))) == count


def test_a_quote_looks_over_the_weekend():
    now = quote(smart_home(), at("2024-07-12 22:00"))
    assert now[:7] == (
        "off-peak",
        Decimal("0.053548"),
        at("2024-07-15 10:00"),
        "intermediate",
        Decimal("0.085648"),
        0,
        "2020-01",
    )
    assert "over a year" in now.warnings[0]
    assert [quote(smart_home(), at(f"2024-07-16 {hour}:30")).level for hour in (11, 12, 13)] == [1, 2, 3]


def test_the_block_reached_with_shift_fuel_and_tax_until_the_cycle_ends():
    adjustments = [{"from": "2024-01", "price_shift": 0.02, "fuel_per_kwh": 0.03, "tax_percent": 4}]
    now = quote(
        biller("FD", steady(4, "2024-07-01", "2024-07-20"), adjustments=adjustments), at("2024-07-20")
    )
    assert (now.price, now.next_price) == (
        Decimal("0.15304") * Decimal("1.04"),
        Decimal("0.150511") * Decimal("1.04"),
    )
    assert (now.valid_until, now.level) == (at("2024-08-01"), 0)


def test_a_quote_after_the_plan_has_been_asked_about_other_years():
    home = biller("FD", steady(4, "2024-07-01", "2024-07-20"))
    for year in range(1980, 2020):
        home.plan.cycle_at(at(f"{year}-01-01"))
    assert quote(home, at("2024-07-20")).price == Decimal("0.10304")


def test_a_cycle_begins_in_the_first_block_even_with_no_demand():
    assert quote(biller("PG"), at("2024-07-01")).price == Decimal("0.229252")


def test_hourly_prices_go_as_far_as_they_are_known():
    prices = hourly("0.03", "2024-07-16", "2024-07-17") | {at("2024-07-16 17:00"): Decimal("0.09")}
    del prices[at("2024-07-16 20:00")]
    plant = biller("RTP", None, Market([event("suspension", "2024-07-16 13:00", "2024-07-16 14:00")], prices))
    slots = forecast(plant, at("2024-07-16 12:00"))
    assert len(slots) == 48 and (slots[4].period, slots[4].price, slots[32].price) == (
        "suspension",
        Decimal("0.18"),
        None,
    )
    assert [quote(plant, at(f"2024-07-16 {hour}:00")).level for hour in (12, 13, 17)] == [0, 3, 2]
    missing = quote(plant, at("2024-07-16 20:30"))
    assert (missing.price, missing.valid_until, missing.warnings[0]) == (
        None,
        at("2024-07-16 21:00"),
        "No price has arrived for this hour",
    )
    assert forecast(plant, at("2024-07-17 00:20")) == []


def test_the_side_of_the_threshold():
    on_peak = [3000] * 6 + [3100] + [3200] * 5
    plant = biller(
        "XILTU",
        standard_tariff="FMTU",
        threshold_on_peak_kw=on_peak,
        threshold_off_peak_kw=2000,
        cycle_day=15,
    )
    now = at("2024-07-16 11:00")
    assert [threshold_kw(plant.plan, when) for when in (now, at("2024-08-01 11:00"), at("2024-07-16"))] == [
        3100,
        3200,
        2000,
    ]
    assert quote(plant, now, kw=3000)[:2] == ("intermediate", Decimal("0.059688"))
    assert quote(plant, now, kw=3101)[:2] == ("on-peak", Decimal("0.070272"))
    assert threshold_kw(biller("FD").plan, now) is None


def test_an_unmetered_schedule_has_no_price():
    assert quote(biller("TS", inventory=[{"item": "signal", "watts": 5}]), at("2024-07-16"))[:2] == (
        "unmetered",
        None,
    )


def test_levels_of_periods_with_other_names(tmp_path):
    text = """
        calendar.seasons.year = { weekdays = { b = "10:00-11:00", c = "11:00-12:00" }, other_hours = "a" }
        prices.2024-01.energy = [
            { period = "a", cents = 10 }, { period = "b", cents = 15 }, { period = "c", cents = 20 },
        ]
    """
    home = biller(tariff_file(tmp_path, text))
    assert [quote(home, at(f"2024-07-16 {hour:02}:00")).level for hour in (9, 10, 11)] == [0, 1, 2]
