"""The billing engine against PySAM's Utilityrate5, for agreement and speed, and the cost of staying current.

Needs the `bench` extra. PySAM's year starts on a Monday and has no holidays or daylight saving, so the
cross-check bills 2018 on standard time, with the holidays taken out of our schedules. PySAM's rates are
typed in here from the rate sheets, apart from our tariff files.
"""

import math
import random
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from PySAM import Utilityrate5

from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import Biller, bill_usage
from tariffs.model.account_settings import AccountSettings
from tariffs.model.intervals import Interval, Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import HOUR, QUARTER_HOUR
from tariffs.ratebook import catalog
from tariffs.signals.load_profile import LoadProfile
from tariffs.signals.marginal_cost import project_costs
from tariffs.signals.price_forecast import forecast, quote

START = int(datetime(2018, 1, 1, tzinfo=timezone(timedelta(hours=-6))).timestamp())
YEAR = 365 * 96
OPEN = 1e38
SUMMER = range(6, 10)
KWH, KWH_PER_KW = 0, 1
CENTS_APART = 0.03
"""We round each line to the cent, and PySAM rounds none."""
SLOWER_LATER = 1.25
HOURLY_OR_INCREMENTAL = ("RTP", "ILD", "XILTU", "XRTPD")


def load(kw: float, quarters: int = YEAR) -> Usage:
    """Higher by day and in summer, with noise."""
    dice = random.Random(2018)
    shape = (
        (1.3 - math.cos(math.tau * at / 96)) * (2 - math.cos(math.tau * at / YEAR)) for at in range(quarters)
    )
    wh = [round(kw * 96 * level * dice.uniform(0.6, 1.4)) for level in shape]
    return Usage(START, wh, bytearray([Quality.MEASURED]) * quarters, None, [value // 2 for value in wh])


def by_month(month: int, hour: int, weekend: bool) -> int:
    return 1 if month in SUMMER else 2


def time_of_use(month: int, hour: int, weekend: bool) -> int:
    if weekend or not (10 if month in SUMMER else 7) <= hour < 21:
        return 3
    return 1 if month in SUMMER and 12 <= hour < 19 else 2


def time_advantage(month: int, hour: int, weekend: bool) -> int:
    if not weekend and month in SUMMER and 13 <= hour < 19:
        return 1
    return 2 if not weekend and month in (11, 12, 1, 2, 3) and 5 <= hour < 9 else 3


SHEETS: dict[str, dict[str, Any]] = {
    "FD": {
        "base": 14.5,
        "period": by_month,
        "energy": [[(1000, 10.0511), (OPEN, 10.304)], [(750, 10.0511), (OPEN, 8.8511)]],
    },
    "RTA": {
        "base": 14.5,
        "period": time_advantage,
        "demand": (1.5, 1.5),
        "energy": [[(OPEN, 22.6557)], [(OPEN, 9.6557)], [(OPEN, 7.6557)]],
    },
    "XFDT": {
        "base": 21.91,
        "period": time_of_use,
        "energy": [[(OPEN, 20.2448)], [(OPEN, 8.5648)], [(OPEN, 5.3548)]],
    },
    "LPM": {
        "base": 50,
        "period": by_month,
        "demand": (4.74, 4.74),
        "ratchet": True,
        "energy": [[(250, 10.0433), (OPEN, 8.077)]] * 2,
    },
    "LPME": {
        "base": 50,
        "period": by_month,
        "demand": (4.74, 3.64),
        "ratchet": True,
        "energy": [[(250, 8.8519), (OPEN, 6.8856)], [(250, 8.8519), (OPEN, 5.4902)]],
    },
}


def pysam_year(sheet: dict[str, Any], kw: list[float]) -> Any:
    """From rates and a load to a model that holds the bills: the same job as `bill_year`."""

    def grid(period: Callable[[int, int, bool], int], weekend: bool) -> list[list[int]]:
        return [[period(month, hour, weekend) for hour in range(24)] for month in range(1, 13)]

    ratchet, (summer, winter) = sheet.get("ratchet", False), sheet.get("demand", (0, 0))
    rates = {
        "en_electricity_rates": 1,
        "rate_escalation": [0],
        "ur_metering_option": 0,
        "ur_monthly_fixed_charge": sheet["base"],
        "ur_ec_sched_weekday": grid(sheet["period"], False),
        "ur_ec_sched_weekend": grid(sheet["period"], True),
        "ur_ec_tou_mat": [
            [period, tier, edge, KWH_PER_KW if ratchet else KWH, cents / 100, 0]
            for period, tiers in enumerate(sheet["energy"], 1)
            for tier, (edge, cents) in enumerate(tiers, 1)
        ],
        "ur_dc_enable": int(summer > 0),
        "ur_dc_flat_mat": [
            [month - 1, 1, OPEN, summer if month in SUMMER else winter] for month in range(1, 13)
        ],
        "ur_dc_tou_mat": [[1, 1, OPEN, 0]],
        "ur_dc_sched_weekday": [[1] * 24] * 12,
        "ur_dc_sched_weekend": [[1] * 24] * 12,
        "ur_enable_billing_demand": int(ratchet),
        "ur_billing_demand_minimum": 5,
        "ur_billing_demand_lookback_period": 11,
        "ur_billing_demand_lookback_percentages": [[90 * (month in SUMMER), 1] for month in range(1, 13)],
        "ur_dc_billing_demand_periods": [[1, 1]],
        "ur_yearzero_usage_peaks": [0] * 12,
    }
    model = Utilityrate5.new()
    model.assign(
        {
            "Lifetime": {"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0},
            "SystemOutput": {"gen": [0] * YEAR, "degradation": [0]},
            "Load": {"load": kw},
            "ElectricityRates": rates,
        }
    )
    model.execute()
    return model


def median_ms(*jobs: Callable[[], object], rounds: int = 41) -> list[float]:
    """The CPU time of each job. They take turns, so that a busy machine slows all alike."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for taken, job in zip(times, jobs, strict=True):
            began = time.process_time()
            job()
            taken.append((time.process_time() - began) * 1000)
    return [median(taken) for taken in times]


def bill_year(terms: AccountSettings, usage: Usage, market: Market) -> object:
    """From settings to bills. Only the tariff file and its timetables are kept from the round before."""
    return bill_usage(RatePlan(terms, Path()), usage, market)


def against_pysam(folder: Path) -> bool:
    passed = True
    print("A year of 15-minute data:")
    for code, sheet in SHEETS.items():
        usage = load(200 if sheet.get("ratchet") else 2)
        job = partial(pysam_year, sheet, [wh / 250 for wh in usage.wh])
        model = job()
        ours, theirs, core = median_ms(
            partial(bill_year, AccountSettings(tariff=code), usage, Market()), job, model.execute
        )
        (folder / "plain.toml").write_text(f'format = 1\nextends = "{code}"\ncalendar.holidays = []\n')
        bills = bill_usage(
            RatePlan(AccountSettings(tariff="plain.toml", timezone="Etc/GMT+6"), folder), usage, Market()
        )
        months = zip(bills, model.Outputs.year1_monthly_utility_bill_w_sys, strict=True)
        apart = max(abs(float(bill.total) - total) for bill, total in months)
        speed = (
            f"{ours:.1f} ms, {ours / theirs:.2f} of PySAM's {theirs:.1f} (its execute() alone: {core:.1f})"
        )
        print(f"  {code:5} {speed}; months within ${apart:.3f}")
        passed &= ours <= theirs / 2 and apart <= CENTS_APART
    return passed


def plant_jobs() -> dict[str, Callable[[], object]]:
    """For each metered schedule, billing a plant's year. Every hour has a price of its own."""
    usage, dice = load(4000), random.Random(2018)
    hours = range(usage.start, usage.end, HOUR)
    market = Market([], {hour: Decimal(dice.randint(1500, 9000)) / 100_000 for hour in hours})
    settings = {
        "standard_tariff": "XLPTL",
        "threshold_kw": 3000,
        "threshold_on_peak_kw": 3000,
        "threshold_off_peak_kw": 3500,
    }
    return {
        schedule.code: partial(
            bill_year, AccountSettings.model_validate({"tariff": schedule.id, **settings}), usage, market
        )
        for schedule in map(catalog.load, catalog.builtin_ids())
        if schedule.metered and not schedule.rider_for
    }


def hourly_and_incremental(jobs: dict[str, Callable[[], object]]) -> bool:
    """PySAM has no two-part bill, so the yardstick is the median `execute()` of the sheets above."""
    kw = [wh / 250 for wh in load(4000).wh]
    models = [pysam_year(sheet, kw) for sheet in SHEETS.values()]
    times = median_ms(*(jobs[code] for code in HOURLY_OR_INCREMENTAL), *(model.execute for model in models))
    ours = dict(zip(HOURLY_OR_INCREMENTAL, times, strict=False))
    core = median(times[len(ours) :])
    print(f"  Hourly and incremental schedules, against the {core:.1f} ms of PySAM's execute() alone:")
    for code, taken in ours.items():
        print(f"  {code:5} {taken:.1f} ms, {taken / core:.2f} of it{'' if taken <= core else ': a miss'}")
    return max(ours.values()) <= core


def whole_book(jobs: dict[str, Callable[[], object]]) -> None:
    times = {code: median_ms(job, rounds=5)[0] for code, job in jobs.items()}
    ranked = sorted(times, key=times.__getitem__)
    slowest = ", ".join(f"{code} {times[code]:.1f}" for code in ranked[:-9:-1])
    print(f"  All {len(ranked)} metered schedules: median {median(times.values()):.1f} ms; slowest {slowest}")


def running_bill(biller: Biller, now: int) -> object:
    fork = biller.fork()
    fork.add(Usage.of([Interval(now, 30_000)]))
    return fork.bill(now).to_json()


def staying_current(code: str) -> bool:
    states = []
    for days in (0.5, 29.5, 3652 + 29.5):
        biller, usage = (
            Biller(RatePlan(AccountSettings(tariff=code), Path()), Market()),
            load(200, round(days * 96)),
        )
        biller.add(usage)
        states.append(partial(running_bill, biller, usage.end))
    first, thirtieth, decade = median_ms(*states, rounds=300)
    pattern, now = LoadProfile(biller.plan), usage.end + 165 * 96 * QUARTER_HOUR  # A day in July
    usage = load(200, 165 * 96)
    usage.start = now - len(usage) * QUARTER_HOUR
    biller.add(usage)
    pattern.add(usage)
    signals = median_ms(
        partial(quote, biller, now),
        partial(forecast, biller, now),
        partial(project_costs, biller, pattern, now),
    )
    print(f"{code}: running bill {first:.3f} ms on day 1, {thirtieth:.3f} on day 30, {decade:.3f} in year 11")
    print("  quote {:.2f} ms, forecast {:.2f} ms, outlook {:.2f} ms".format(*signals))
    return max(signals[:2]) < 1 and max(thirtieth, decade) <= first * SLOWER_LATER


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        results = [against_pysam(Path(folder))]
    jobs = plant_jobs()
    results.append(hourly_and_incremental(jobs))
    whole_book(jobs)
    results += [staying_current(code) for code in ("LPM", "XRETL-M")]
    print("Every target is met." if all(results) else "A target was missed.")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
