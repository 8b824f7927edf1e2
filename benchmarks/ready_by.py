"""Ready-by loads in closed loop, against a linear programme that knows the whole month.

    python -m benchmarks.ready_by [FOLDER] [--tuning | --fresh] [--only NAME ...]

Each file of FOLDER is a site, to which cars are added: one of 7.2 kW at a home, on RTA and on RTA with PEV,
and two of a tenth of the peak each at a business, on LPM. They come and go at random, on five days in six,
and need from one to five hours of charge. Their drivers say how much when they plug in. One arrival in ten is
in the small hours, and there is a shed event on one evening in five. Before the month that is billed,
the site has no car. The cars can only pause, but in the rows `RTA, amps` the charger goes down to 6 A.

The saving is against charging on arrival, with all three bills from the billing engine. The programme may
charge at any rate. Like the agent, it keeps out of events as far as it can.
"""

import argparse
import random
import sys
import tomllib
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import highspy

from agent.mqtt.payloads import event_fields
from benchmarks.control import Loop, billed, open_loop, split, usage_of
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import Biller
from tariffs.model.account_settings import AccountSettings
from tariffs.model.events import Event
from tariffs.model.intervals import Usage
from tariffs.model.market import Market
from tariffs.model.time_units import HOUR, QUARTER_HOUR
from tariffs.signals.price_forecast import timeline
from tests.needs import SHARED
from tests.rig import CHICAGO

# Each site is billed for one month of 2024. The halves were chosen before any run.
TUNING = {
    "home": "07",
    "more/home-02": "02",
    "more/home-04": "08",
    "more/home-06": "04",
    "plant": "07",
    "more/campus-eastcampus": "03",
}
HELD_OUT = {
    "more/home-01": "07",
    "more/home-03": "02",
    "more/home-05": "08",
    "store": "07",
    "more/campus-musicbuilding": "03",
    "more/school": "09",
}
# The same sites in other months, with other arrivals and events. These too were chosen before any run.
FRESH = dict(zip(HELD_OUT, ("11", "06", "12", "11", "07", "05"), strict=True))
# Each case has an account, and the charger's `min_kw` if it can be turned down.
HOME_CASES = {
    "RTA": ('tariff = "RTA"', None),
    "RTA+PEV": ('tariff = "RTA"\nriders = ["PEV"]', None),
    "RTA, amps": ('tariff = "RTA"', 1.44),
}
BUSINESS_CASES = {"LPM": ('tariff = "LPM"', None)}
KW_PER_AMP = 0.24
POLL_SECONDS = 60
WANTED_SHARE = 0.9


class Visit(NamedTuple):
    """A car's stay, in quarter hours from the start of the month."""

    car: str
    first: int
    deadline: int
    kwh: float


class Month(NamedTuple):
    history: Usage
    kws: list[float]
    car_kw: float
    visits: list[Visit]
    events: list[Event]


class Car:
    """It takes what it is given until it has its kWh."""

    def __init__(self, kw: float) -> None:
        self.kw, self.wants_kwh, self.is_on, self.starts = kw, 0.0, True, 0

    def obey(self, payload: str, _now: float) -> None:
        self.starts += payload == "ON" and not self.is_on and self.wants_kwh > 0
        self.is_on = payload == "ON"

    def draw(self, _need_kw: float, seconds: float) -> float:
        kwh = min(self.wants_kwh, self.is_on * self.kw * seconds / HOUR)
        self.wants_kwh -= kwh
        return kwh * HOUR / seconds


class Charger(NamedTuple):
    """It passes the amps that it is sent on to its car."""

    car: Car

    def obey(self, payload: str, _now: float) -> None:
        self.car.kw = KW_PER_AMP * int(payload)

    def draw(self, _need_kw: float, _seconds: float) -> float:
        return 0.0


def read(path: Path) -> Usage:
    """An hourly file gives four equal quarter hours."""
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    first, second = (int(datetime.fromisoformat(row[0]).timestamp()) for row in rows[:2])
    step = second - first
    return usage_of(first, [float(row[1]) * HOUR / step for row in rows for _ in range(step // QUARTER_HOUR)])


def make_month(name: str, usage: Usage, month: str, seed: str) -> Month:
    history, kws = split(usage, f"2024-{month}-01 00:00", 1)
    cars, kw = (["car"], 7.2) if "home" in name else (["car", "van"], round(max(kws) / 10, 1))
    chance, visits, events = random.Random(seed), [], []
    first_day = datetime.fromtimestamp(history.end, CHICAGO)

    def quarter(day: int, hour: float) -> int:
        return int((first_day + timedelta(day, hours=hour)).timestamp() - history.end) // QUARTER_HOUR

    for day in range(round(len(kws) / 96) - 1):
        for car in cars:
            hour = chance.uniform(24, 29) if chance.random() < 0.1 else chance.uniform(15, 21)
            first, deadline = quarter(day, hour), quarter(day, 31)
            kwh = min(chance.uniform(1, 5), 0.95 * (deadline - first) / 4) * kw
            if chance.random() < 5 / 6:
                visits.append(Visit(car, first, deadline, round(kwh, 1)))
        if chance.random() < 0.2:
            start = history.end + QUARTER_HOUR * quarter(day, chance.randrange(17, 26))
            events.append(Event(str(day), "shed", start, start + 3 * HOUR))
    return Month(history, kws, kw, visits, events)


def in_events(month: Month) -> set[int]:
    starts = (start for event in month.events for start in range(event.start, event.end, QUARTER_HOUR))
    return {(start - month.history.end) // QUARTER_HOUR for start in starts}


def on_arrival(month: Month) -> list[float]:
    kws = list(month.kws)
    for visit in month.visits:
        for count, index in enumerate(range(visit.first, visit.deadline)):
            kws[index] += min(month.car_kw, max(0.0, 4 * visit.kwh - count * month.car_kw))
    return kws


def with_foresight(month: Month, plan: RatePlan) -> list[float]:
    """On these schedules a bill is a price for each kWh, and a cost that rises with the month's peak.

    So the best month is either that of the lowest peak, or one that pays for more peak to get cheaper kWh.
    """
    history, kws, avoided = month.history, month.kws, in_events(month)
    slots = timeline(Biller(plan, Market()), history.end, history.end + QUARTER_HOUR * len(kws))
    prices = [float(slot.price) for slot in slots for _ in range(slot.start, slot.end, QUARTER_HOUR)]
    raised = [kw + 20 * (index == kws.index(max(kws))) * month.car_kw for index, kw in enumerate(kws)]
    rise = billed(plan, history, raised) - billed(plan, history, kws)
    per_kw = rise / (20 * month.car_kw) - prices[kws.index(max(kws))] / 4
    solver = highspy.Highs()
    solver.silent()
    peak = solver.addVariable(max(kws), obj=per_kw)
    charging: dict[int, list] = {}
    for visit in month.visits:
        rates = []
        for index in range(visit.first, visit.deadline):
            rates.append(solver.addVariable(0, month.car_kw, prices[index] / 4 + 1000 * (index in avoided)))
            charging.setdefault(index, []).append(rates[-1])
        solver.addConstr(solver.qsum(rates) == 4 * visit.kwh)
    for index, rates in charging.items():
        solver.addConstr(solver.qsum(rates) - peak <= -kws[index])
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    values = solver.getSolution().col_value
    return [kw + sum(values[rate.index] for rate in charging.get(index, ())) for index, kw in enumerate(kws)]


def with_agent(month: Month, account: str, min_kw: float | None) -> tuple[list[float], int, int]:
    """Returns the kW of each quarter hour, the deadlines missed, and the starts."""
    cars = {visit.car: Car(month.car_kw) for visit in month.visits}
    tables = "".join(
        f'[loads.{name}]\nkw = {month.car_kw}\ntopic = "{name}"\nplug_topic = "plug/{name}"\n'
        f'needs_kwh = {3 * month.car_kw}\nready_by = "07:00"\n'
        + (f'min_kw = {min_kw}\nlevel_topic = "amps/{name}"\n' if min_kw else "")
        for name in cars
    )
    chargers = {f"amps/{name}": Charger(car) for name, car in cars.items()}
    result, missed = [], 0
    with TemporaryDirectory() as folder:
        loop = open_loop(folder, account, tables, month.history, cars | chargers, POLL_SECONDS)
        rig = loop.rig
        for name in cars:
            rig.send(f"/plug/{name}", "off")
        for index, kw in enumerate(month.kws):
            for event in month.events:
                if event.start - rig.clock.now == 4 * HOUR:
                    rig.send("accounts/main/event/set", event_fields(CHICAGO, event))
            for visit in month.visits:
                if index == visit.deadline:
                    missed += cars[visit.car].wants_kwh > 0.05
                    cars[visit.car].wants_kwh = 0.0
                    rig.send(f"/plug/{visit.car}", "off")
                elif index == visit.first:
                    cars[visit.car].wants_kwh = visit.kwh
                    rig.site.pipelines["main"].signals.invalidate()
                    loop.step(look_ahead=True)
                    rig.send(f"loads/{visit.car}/plan/set", {"needs_kwh": visit.kwh})
                    rig.send(f"/plug/{visit.car}", "on")
                    loop.step()
            result.append(_quarter(loop, cars, kw))
        rig.kill()
    return result, missed, sum(car.starts for car in cars.values())


def _quarter(loop: Loop, cars: dict[str, Car], kw: float) -> float:
    """To save time, a quarter hour in which no car can run is one poll."""
    site, end = loop.rig.site, loop.rig.clock.now + QUARTER_HOUR
    waiting = [site.controller.loads[name] for name, car in cars.items() if car.wants_kwh]
    if waiting:
        site.pipelines["main"].signals.invalidate()
        loop.step(look_ahead=end % HOUR == 0)
    watched = any(not (load.plan and end <= load.plan.until < float("inf")) for load in waiting)
    watched |= any(car.is_on for car in cars.values() if car.wants_kwh)
    watched |= any(site.controller.needs[name].unplugged and not car.is_on for name, car in cars.items())
    return loop.quarter(kw, [0.0] * len(loop.appliances), watched)


def run(folder: Path, sites: dict[str, str], fresh: bool) -> Iterator[str]:
    """Prints a row for each case, and yields what falls short."""
    totals: dict[str, list[tuple[float, float]]] = {}
    print(f"{'':<40}saved  foresight   share  peak kW  foresight's  missed  starts a visit  kWh in events")
    for name, number in sites.items():
        month = make_month(name, read(folder / f"{name}.csv"), number, f"{name} {number}" if fresh else name)
        for tariff, (account, min_kw) in (HOME_CASES if "home" in name else BUSINESS_CASES).items():
            plan = RatePlan(AccountSettings(**tomllib.loads(account)), Path())
            best, (kws, missed, starts) = with_foresight(month, plan), with_agent(month, account, min_kw)
            unplanned = billed(plan, month.history, on_arrival(month))
            saved, bound = (unplanned - billed(plan, month.history, each) for each in (kws, best))
            totals.setdefault(tariff, []).append((saved, bound))
            ours, least = (sum(each[n] - month.kws[n] for n in in_events(month)) / 4 for each in (kws, best))
            print(
                f"{name:<27}{tariff:<10}{saved:>8.2f}{bound:>11.2f}{saved / (bound or 1):>8.1%}"
                f"{max(kws):>9.1f}{max(best):>13.1f}{missed:>8}{starts / len(month.visits):>16.1f}"
                f"{ours:>8.1f} ({least:.1f})",
                flush=True,
            )
            if missed:
                yield f"{name} on {tariff}: {missed} of {len(month.visits)} deadlines"
    for tariff, rows in totals.items():
        saved, bound = map(sum, zip(*rows, strict=True))
        print(f"{tariff}: ${saved:,.2f} of ${bound:,.2f}, {saved / bound:.1%}")
        if saved < WANTED_SHARE * bound:
            yield f"{tariff}: {saved / bound:.1%} of foresight's saving"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=SHARED / "loads")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--tuning", action="store_true", help="run the half that the planner was tuned on")
    which.add_argument("--fresh", action="store_true", help="run the other half in other months")
    parser.add_argument("--only", nargs="+", choices=TUNING | HELD_OUT, metavar="NAME")
    args = parser.parse_args()
    if not args.folder.exists():
        print(f"Skipped: give a folder that holds a CSV file for each of {', '.join(HELD_OUT)}.")
        return 0
    half = TUNING if args.tuning else HELD_OUT
    sites = {name: (TUNING | (FRESH if args.fresh else HELD_OUT))[name] for name in args.only or half}
    misses = list(run(args.folder, sites, args.fresh))
    for miss in misses:
        print(f"MISSED {miss}")
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
