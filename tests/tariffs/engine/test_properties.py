"""What must hold on every schedule."""

from decimal import Decimal

import pytest

from tariffs.engine.biller import Biller, bill_usage
from tariffs.engine.line_items import Charges
from tariffs.model.intervals import Interval, Usage
from tariffs.model.market import Market
from tariffs.ratebook import catalog
from tariffs.signals.load_profile import LoadProfile
from tariffs.signals.marginal_cost import project_costs
from tariffs.signals.price_forecast import forecast, quote
from tests.tariffs.helpers import at, event, noisy, plan

SPAN = "2024-09-26", "2024-10-05"
PRICES = {
    hour: Decimal(hour // 3600 % 23 - 2) / 200 for hour in range(at("2024-09-01"), at("2024-11-05"), 3600)
}
MARKET = Market(
    [
        event("critical-peak", "2024-09-30 13:10:07", "2024-09-30 15:40"),
        event("suspension", "2024-09-30 13:05", "2024-09-30 13:10"),
        event("fire", "2024-09-27 01:00", "2024-09-27 03:00"),
    ],
    PRICES,
)
ADJUSTMENTS = [{"from": "2024-01", "price_shift": 0.011, "fuel_per_kwh": 0.026, "tax_percent": 4}]
SCHEDULES = [catalog.load(builtin_id) for builtin_id in catalog.builtin_ids()]
METERED = [schedule for schedule in SCHEDULES if schedule.metered]


def each(schedules):
    return pytest.mark.parametrize("schedule", schedules, ids=lambda schedule: schedule.code)


def plan_for(schedule):
    settings = {"adjustments": ADJUSTMENTS, "cycle_day": 3, "summer_on_peak_kwh": 100_000}
    if schedule.rider_for:
        return plan(schedule.rider_for[0], riders=[schedule.id], generator_kw=6, **settings)
    if schedule.incremental:
        thresholds = {"threshold_kw": 3000.01, "threshold_on_peak_kw": 3000.01, "threshold_off_peak_kw": 2000}
        settings |= {"standard_tariff": schedule.incremental.standard_tariffs[0], **thresholds}
    if not schedule.metered:
        name, item = next(iter(schedule.prices["2020-01"].items.items()))
        settings["inventory"] = [{"item": name, "count": 7, "watts": None if item.dollars else 150}]
    return plan(schedule.id, **settings)


@each(SCHEDULES)
def test_the_running_bill_equals_the_bill_from_the_file(schedule):
    account, usage = plan_for(schedule), noisy(4000, *SPAN)
    usage.wh[100] = usage.varh[100] = usage.quality[100] = 0
    running = Biller(account, MARKET)
    for interval in usage:
        running.add(Usage.of([interval]))
    from_file = bill_usage(account, usage, MARKET)
    assert [running.bill(usage.start), running.bill(usage.end)] == from_file
    for bill in from_file:
        assert sum(line.amount for line in bill.lines) == bill.total > 0
        assert all(abs(line.quantity * line.rate - line.amount) <= Decimal("0.005") for line in bill.lines)


@each(METERED)
def test_the_forecast_gives_the_prices_that_are_billed(schedule):
    """One more Wh, in each quarter hour of two days, changes the unrounded bill by the forecast's price."""
    now, load_wh = at("2024-09-30"), 1_000_000
    biller = Biller(plan_for(schedule), MARKET)
    biller.add(noisy(4000, "2024-09-03", "2024-09-30"))

    def total(start, wh):
        fork = biller.fork()
        fork.add(Usage.of([Interval(start, wh, varh=0)]))
        return Charges(*fork.cycle_state_at(now), exact=True).total

    slots = forecast(biller, now, kw=load_wh / 250)[:192]
    assert [slot.start for slot in slots] == list(range(now, now + 2 * 86400, 900))
    for slot in slots[::3] + slots[52:54] + slots[62:63]:
        billed = (total(slot.start, load_wh + 1) - total(slot.start, load_wh)) * 1000
        assert billed == pytest.approx(slot.price, abs=Decimal("1e-6"))
    assert quote(biller, now, kw=load_wh / 250).price == slots[0].price


@each(METERED)
def test_the_outlook_agrees_with_billing_again(schedule):
    """In a cycle's last quarter hour nothing is left to assume about this bill."""
    account, usage = plan_for(schedule), noisy(4000, "2024-10-03", "2024-11-03")
    usage.wh[-1], usage.varh[-1] = 1_000_000, 0
    usage.wh[4:6], usage.varh[4:6] = [1_000_000, 3_000_000], [0, 0]
    biller, pattern = Biller(account, MARKET), LoadProfile(account)
    biller.add(usage)
    pattern.add(usage)
    view = project_costs(biller, pattern, usage.end - 1)
    assert view.projected_total == biller.bill(usage.start).total

    def extra_cost(changes):
        wh = [value + changes.get(place, 0) for place, value in enumerate(usage.wh)]
        again = Biller(account, MARKET)
        again.add(Usage(usage.start, wh, usage.quality, None, usage.varh))
        totals = [Charges(*each.cycle_state_at(usage.start), exact=True).total for each in (again, biller)]
        return pytest.approx(totals[0] - totals[1], abs=Decimal("1e-5"))

    assert view.marginal_price == extra_cost({len(usage) - 1: 1000})
    # The energy moves within one hour, so only the peak changes.
    assert view.next_kw_this_bill == extra_cost({5: 250, 4: -250})
