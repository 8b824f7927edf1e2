"""How far the reported savings can be believed, on real loads and a real ledger.

    python -m benchmarks.savings [FOLDER] [--tuning]

FOLDER holds the files named in REPORTED, from January 2024. The method's constants were chosen on the
loads in TUNING, which `--tuning` shows instead. Widths and errors are shares of the true total.

Days with no event. Every day from February is reported on as if it had an event, at three times of
day in turn. The range of the baseline should hold what was really used.

Simulated events, from 14:00 to 18:00 on each month's heaviest working day and one other. A load draws a
share of the file's power that varies from 10% to 70% in a home and from 5% to 25% elsewhere. It is rated
for the highest share at the file's 99th percentile. It takes a fifth of its kWh in the hour before, and
the rest in the two hours after.

Price. A heater of a fifth of that percentile, or 4.5 kW in a home, is added to the file. It needs 5% to 40%
of its rating, is shed from 12:00 to 19:00 on working days, and then runs flat out until it has caught up.
"""

import argparse
import random
import sys
from collections import Counter
from datetime import datetime, timedelta
from itertools import groupby
from pathlib import Path
from statistics import fmean

from agent.accounts.aggregation import post_file
from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.event import event_saving
from agent.accounts.savings_report.totals import monthly_savings
from agent.accounts.settings import AccountSetup, LoadRating
from agent.ledger.database import Ledger
from agent.ledger.tables import Action, EventRecord
from benchmarks.control import Appliance, usage_of
from benchmarks.measuring import verdict
from tariffs.account.rate_plan import RatePlan
from tariffs.model.account_settings import AccountSettings
from tariffs.model.events import Event
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR
from tests.needs import SHARED
from tests.rig import CHICAGO, at

TUNING = ("home", "more/home-01", "more/home-03", "more/home-05", "more/campus-eastcampus", "store")
REPORTED = (
    "more/home-02",
    "more/home-04",
    "more/home-06",
    "more/campus-musicbuilding",
    "more/school",
    "plant",
)
START = at("2024-01-01 00:00")
DAYS = [datetime(2024, 1, 1, tzinfo=CHICAGO) + timedelta(days) for days in range(365)]
PLAN = RatePlan(AccountSettings(tariff="RTA"), Path())
WORKING_DAYS = [day for day in DAYS if not PLAN.rules_at(day.timestamp()).is_day_off(day.date())]


def read_kws(path: Path) -> list[float]:
    """By the quarter hour, also from an hourly file."""
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    first, second = (datetime.fromisoformat(row[0]).timestamp() for row in rows[:2])
    quarters = int(second - first) // QUARTER_HOUR
    return [4 * float(row[1]) / quarters for row in rows for _ in range(quarters)]


def place(instant: float) -> int:
    return int(instant - START) // QUARTER_HOUR


def kwh(kws: list[float], start: float, end: float) -> float:
    return sum(kws[place(start) : place(end)]) / 4


def event_on(day: datetime, first: int, last: int) -> Event:
    start, end = (int(day.replace(hour=hour).timestamp()) for hour in (first, last))
    return Event(f"{day:%F}", "shed", start, end)


def books_of(ledger: Ledger, kws: list[float], load_kw: float = 1) -> AccountBilling:
    post_file(ledger, "main", usage_of(START, kws), detailed=True)
    loads = {"load": LoadRating("main", load_kw, True)}
    return AccountBilling(ledger, AccountSetup("main", PLAN, [], Path(), loads))


def released_baseline(kws: list[float], event: Event, event_days: set[str]) -> float:
    """That of the first release: five like days, moved by the load from five hours ahead to two."""
    day = datetime.fromtimestamp(event.start, CHICAGO)
    is_day_off = PLAN.rules_at(event.start).is_day_off
    earlier = (day - timedelta(back) for back in range(1, 31))
    alike = [each for each in earlier if is_day_off(each.date()) == is_day_off(day.date())]
    starts = [each.timestamp() for each in alike if f"{each:%F}" not in event_days][:5]
    seconds = event.end - event.start
    today, *usual = (kwh(kws, start - 5 * HOUR, start - 2 * HOUR) for start in (event.start, *starts))
    adjustment = (today - fmean(usual)) * seconds / (3 * HOUR)
    return max(0.0, fmean(kwh(kws, start, start + seconds) for start in starts) + adjustment)


def quiet_days(kws: list[float]) -> Counter:
    sums: Counter = Counter()
    with Ledger(None) as ledger:
        books = books_of(ledger, kws)
        biller = books.biller(START)
        for number, day in enumerate(DAYS[31:]):
            event = event_on(day, *((14, 18), (6, 9), (17, 19))[number % 3])
            found = event_saving(books, biller, event)
            sums.update(
                count=1,
                true=found.kwh,
                held=found.baseline_kwh_low <= found.kwh <= found.baseline_kwh_high,
                width=found.baseline_kwh_high - found.baseline_kwh_low,
                error=abs(found.baseline_kwh - found.kwh),
                released=abs(released_baseline(kws, event, set()) - found.kwh),
            )
    return sums


def simulated_events(kws: list[float], is_home: bool, high_kw: float, by_agent: bool) -> Counter:
    chance = random.Random(1)
    least, most = (0.1, 0.7) if is_home else (0.05, 0.25)
    events = []
    for _, days in groupby((day for day in WORKING_DAYS if day.month > 1), lambda day: day.month):
        *others, heaviest = sorted(days, key=lambda day: kwh(kws, day.timestamp(), day.timestamp() + DAY))
        events += [event_on(day, 14, 18) for day in (heaviest, chance.choice(others))]
    metered, true_kwh = list(kws), {}
    for event in events:
        share, first, last = chance.uniform(least, most), place(event.start), place(event.end)
        for index in range(first, last):
            metered[index] -= min(share * kws[index], most * high_kw)
        true_kwh[event] = kwh(kws, event.start, event.end) - kwh(metered, event.start, event.end)
        for index in (*range(first - 4, first), *range(last, last + 8)):
            metered[index] += true_kwh[event] * (0.2 if index < first else 0.4)
    sums: Counter = Counter()
    with Ledger(None) as ledger:
        books = books_of(ledger, metered, most * high_kw)
        for event in sorted(events):
            ledger.events.write("main", EventRecord(event))
            if by_agent:
                ledger.actions.write(Action(event.start - HOUR, "load", "prepare", "ahead of a shed event"))
                ledger.actions.write(Action(event.start, "load", "shed", "shed event"))
                ledger.actions.write(Action(event.end, "load", "restore", "event over"))
        for event, true in true_kwh.items():
            found = event_saving(books, books.biller(START), event)
            released = released_baseline(metered, event, {each.id for each in events}) - found.kwh
            sums.update(
                count=1,
                true=true,
                held=found.saved_kwh_low <= true <= found.saved_kwh_high,
                width=found.saved_kwh_high - found.saved_kwh_low,
                error=abs(found.saved_kwh - true),
                released=abs(released - true),
            )
    return sums


def price_months(kws: list[float], heater_kw: float) -> Counter:
    chance, heater = random.Random(2), Appliance(heater_kw)
    windows = [event_on(day, 12, 19) for day in WORKING_DAYS]
    shed = {index for each in windows for index in range(place(each.start), place(each.end))}
    metered, moved = [], Counter()
    for index, kw in enumerate(kws):
        need_kw = heater_kw * chance.uniform(0.05, 0.4)
        heater.obey("OFF" if index in shed else "ON", 0)
        metered.append(kw + heater.draw(need_kw, QUARTER_HOUR))
        if index in shed:
            moved[f"{datetime.fromtimestamp(START + index * QUARTER_HOUR, CHICAGO):%Y-%m}"] += need_kw / 4
    with Ledger(None) as ledger:
        books = books_of(ledger, metered, heater_kw)
        for each in windows:
            ledger.actions.write(Action(each.start, "load", "shed", "price above $0.1/kWh"))
            ledger.actions.write(Action(each.end, "load", "restore", "price no longer above the limit"))
        months = monthly_savings(books).months
    sums: Counter = Counter()
    for month in months[:12]:
        true, (value, low, high) = moved[month.billing_month], month.price_kwh
        sums.update(count=1, true=true, held=low <= true <= high, width=high - low, error=abs(value - true))
    return sums


def show(title: str, by_load: dict[str, Counter]) -> float:
    """Returns the share of all cases in which the range held the truth."""
    print(f"\n{title:<42}cases   held   width   error  released error")
    for name, sums in by_load.items():
        shares = "".join(
            f"{sums[key] / sums['true']:>8.0%}" for key in ("width", "error", "released") if sums[key]
        )
        print(f"  {name:<40}{sums['count']:>5}{sums['held'] / sums['count']:>7.0%}{shares}", flush=True)
    together = sum(by_load.values(), Counter())
    print(f"  {'all':<40}{together['count']:>5}{together['held'] / together['count']:>7.0%}")
    return together["held"] / together["count"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=SHARED / "loads")
    parser.add_argument("--tuning", action="store_true")
    args = parser.parse_args()
    if args.folder == SHARED / "loads" and not args.folder.exists():
        print("Skipped: give a folder that holds the loads.")
        return 0
    loads = {name: read_kws(args.folder / f"{name}.csv") for name in (TUNING if args.tuning else REPORTED)}
    high = {name: sorted(kws)[int(0.99 * len(kws))] for name, kws in loads.items()}
    held = show("Days with no event: the use", {name: quiet_days(kws) for name, kws in loads.items()})
    shed, by_hand = (
        {name: simulated_events(kws, "home" in name, high[name], by_agent) for name, kws in loads.items()}
        for by_agent in (True, False)
    )
    show("Events, shed by the agent: kWh saved", shed)
    show("Events, by hand: kWh saved", by_hand)
    heaters = {name: 4.5 if "home" in name else high[name] / 5 for name in loads}
    show("Price: kWh moved a month", {name: price_months(kws, heaters[name]) for name, kws in loads.items()})
    print()
    better = fmean(sums["error"] / sums["released"] for sums in shed.values()) < 1
    met = [
        verdict("on days with no event, the range holds the use four times in five", held >= 0.8),
        verdict("the saving of an event is nearer the truth than the release's", better),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
