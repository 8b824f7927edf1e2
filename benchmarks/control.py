"""Load control in closed loop: the real site, on a meter whose loads obey it and make up their energy later.

    python -m benchmarks.control [FOLDER] [--only plant store home] [--months N]

FOLDER holds plant.csv, store.csv and home.csv, quarter hours from January 2024. The first two months are
history; the next twelve are controlled and billed.

Peak guard, on LPM. Four equal loads draw a fifth of the file's load at every moment, and are rated at a
fifth of its highest peak. One that has been shed runs at its rating until it has caught up. The saving is
set against a bound that no controller can beat, whatever it knows: see `foresight_peak`.

Events, on XFDT with CPP. The file is the whole house, of which `home` takes a water heater and an air
conditioner to be part. The saving is the difference between two bills under the same events.
"""

import argparse
import math
import sys
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from agent.accounts.aggregation import post_file
from agent.config import load_config
from agent.ledger.database import Ledger
from agent.mqtt.payloads import event_fields
from drivers.model.reading import Count, Reading
from drivers.polling import Poll
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import bill_usage
from tariffs.model.account_settings import AccountSettings
from tariffs.model.events import Event
from tariffs.model.intervals import Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import HOUR, QUARTER_HOUR
from tests.needs import SHARED
from tests.rig import CHICAGO, Rig, at, write_config

# The store's file is hourly, and it needs guarding for much of the day: faster polls would only take longer.
POLL_SECONDS = {"plant": 10, "store": 30, "home": 30}
HOME = 'tariff = "XFDT"\nriders = ["CPP"]'
START = "2024-03-01 00:00"
LOADS, SHEDDABLE = 4, 0.2
WANTED_SHARE = 0.9


class Limits(NamedTuple):
    min_run_minutes: int = 0
    min_shed_minutes: int = 0
    max_shed_minutes: int | None = None

    def toml(self) -> str:
        return "".join(f"{key} = {value}\n" for key, value in self._asdict().items() if value)

    def __str__(self) -> str:
        return "run {}, shed {} to {} min".format(*self) if self.max_shed_minutes else "none"


# Under the last, a load cannot stay off for two quarter hours running, and only foresight can tell which of
# the two is the worse. It is reported, but is not held to the wanted share.
TIGHT = Limits(10, 5, 20)
ALL_LIMITS = (Limits(), Limits(10, 5, 30), TIGHT)


@dataclass
class Appliance:
    kw: float
    lead_kwh: float = 0.0
    """How far ahead it can get by preparing."""
    mode: str = "ON"
    since: float = -math.inf
    behind_kwh: float = 0.0
    sheds: int = 0
    shed_seconds: float = 0.0

    def obey(self, payload: str, now: float) -> None:
        if payload != self.mode:
            self.mode, self.since = payload, now
            self.sheds += payload == "OFF"

    def draw(self, need_kw: float, seconds: float) -> float:
        hours = seconds / 3600
        self.behind_kwh += need_kw * hours
        if self.mode == "OFF":
            self.shed_seconds += seconds
            return 0.0
        wanted_kwh = self.behind_kwh + (self.lead_kwh if self.mode == "PREPARE" else 0)
        kw = min(self.kw, max(0.0, wanted_kwh / hours))
        self.behind_kwh -= kw * hours
        return kw


@dataclass
class Pace:
    """The site's own, but for two savings of time: no running bill, and an outlook only when asked."""

    demand_seconds: float = 0.9
    bill_seconds: float = math.inf
    outlook_seconds: float = 0.0


@dataclass
class Loop:
    """A site whose meter follows its commands."""

    rig: Rig
    pace: Pace
    appliances: dict[str, Appliance]
    poll_seconds: int
    wh: float = 1e6

    @property
    def target_kw(self) -> float:
        return self.rig.site.publisher.latest["accounts/main/demand"]["target_kw"] or math.inf

    def quarter(self, fixed_kw: float, needs: list[float], watched: bool) -> float:
        """Returns its kW. One in which nothing can happen is one poll, and the site is not stepped."""
        seconds, before = self.poll_seconds if watched else QUARTER_HOUR, self.wh
        for _ in range(QUARTER_HOUR // seconds):
            loads = zip(self.appliances.values(), needs, strict=True)
            kw = fixed_kw + sum(appliance.draw(need, seconds) for appliance, need in loads)
            self.rig.clock.advance(seconds)
            self.wh += kw * seconds / 3.6
            self.poll(kw)
            if watched:
                self.step()
        return (self.wh - before) / 250

    def poll(self, kw: float) -> None:
        clock, reading = self.rig.clock, Reading({"kw": kw}, {"import_wh": Count(round(self.wh), 1)})
        self.rig.site.take_poll(Poll("main", clock.now, clock.uptime, reading, None))

    def step(self, look_ahead: bool = False) -> None:
        site, sent = self.rig.site, self.rig.broker.sent
        self.pace.outlook_seconds = 0 if look_ahead else math.inf
        site.step()
        for message in sent:
            if message.topic in self.appliances:
                self.appliances[message.topic].obey(message.text, message.time)
        sent.clear()


def read(path: Path) -> Usage:
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    return usage_of(int(datetime.fromisoformat(rows[0][0]).timestamp()), [4 * float(row[1]) for row in rows])


def usage_of(start: int, kws: list[float]) -> Usage:
    return Usage(start, [round(250 * kw) for kw in kws], bytearray([Quality.IMPORTED]) * len(kws))


def month_of(instant: float) -> str:
    return f"{datetime.fromtimestamp(instant, CHICAGO):%Y-%m}"


def by_month(start: int, kws: list[float]) -> dict[str, list[float]]:
    months = groupby(enumerate(kws), lambda item: month_of(start + QUARTER_HOUR * item[0]))
    return {month: [kw for _, kw in items] for month, items in months}


def billed(plan: RatePlan, history: Usage, kws: list[float], events: Sequence[Event] = ()) -> float:
    """The bills of the months that follow the history."""
    usage = usage_of(history.start, [wh / 250 for wh in history.wh] + kws)
    bills = bill_usage(plan, usage, Market(list(events)))
    return float(sum(bill.total for bill in bills if bill.start.timestamp() >= history.end))


def split(usage: Usage, start: str, months: int) -> tuple[Usage, list[float]]:
    first, kws = (at(start) - usage.start) // QUARTER_HOUR, [wh / 250 for wh in usage.wh]
    later = list(by_month(at(start), kws[first:]).values())[:months]
    return usage_of(usage.start, kws[:first]), [kw for month in later for kw in month]


def open_loop(folder: str, account: str, tables: str, history: Usage, appliances: dict, poll: int) -> Loop:
    path = write_config(Path(folder), account, tables, "discovery = false", poll=poll)
    with Ledger(load_config(path).ledger_path) as ledger, ledger.transaction():
        post_file(ledger, "main", history, detailed=True)
    pace, start = Pace(), f"{datetime.fromtimestamp(history.end, CHICAGO):%F %R}"
    loop = Loop(Rig(path, start, pace), pace, appliances, poll)
    loop.rig.site.meters["main"].integrator.gap_seconds = QUARTER_HOUR  # the quiet ones count as measured
    loop.poll(history.wh[-1] / 250)
    return loop


def foresight_peak(kws: list[float], limits: Limits) -> float:
    """No way of switching the loads can hold a month's peak below this.

    No quarter hour can fall below what is not sheddable. And in any stretch longer than the longest shed
    the loads must run for a part of the time, at no less than they need in its lightest quarter hour.
    Making up the energy is taken to cost nothing, and the minimum shed time is ignored.
    """
    peak = (1 - SHEDDABLE) * max(kws)
    if limits.max_shed_minutes:
        for count in range(2, 25):
            cycles, rest = divmod(15 * count, limits.max_shed_minutes + limits.min_run_minutes)
            running = (cycles * limits.min_run_minutes + max(0, rest - limits.max_shed_minutes)) / 15
            for stretch in (kws[first : first + count] for first in range(len(kws) - count + 1)):
                peak = max(
                    peak, ((1 - SHEDDABLE) * sum(stretch) + SHEDDABLE * min(stretch) * running) / count
                )
    return peak


def levelled(kws: list[float], peak: float) -> list[float]:
    """The same energy with that peak. On LPM nothing else about a month bears on the bill."""
    return [peak] + [(sum(kws) - peak) / (len(kws) - 1)] * (len(kws) - 1)


def least_kw(appliance: Appliance, need_kw: float, limits: Limits, now: float, poll: int) -> float:
    """Over the coming quarter hour, were it shed at the first poll and kept off as long as it may be."""
    run_seconds = 60 * limits.min_run_minutes
    if appliance.mode == "OFF":
        back_at = appliance.since + 60 * (limits.max_shed_minutes or math.inf)
        return appliance.kw * min(run_seconds, max(0, now + QUARTER_HOUR - back_at)) / QUARTER_HOUR
    seconds = min(QUARTER_HOUR, max(poll, appliance.since + run_seconds - now))
    return min(appliance.kw * seconds, need_kw * seconds + 3600 * appliance.behind_kwh) / QUARTER_HOUR


class Guarded(NamedTuple):
    kws: list[float]
    over: int
    avoidable: list[float]
    """By how much each quarter hour was over that the loads, as they stood at its start, could have held."""
    appliances: list[Appliance]


def guard(
    history: Usage, kws: list[float], rating: float, limits: Limits, target: float | None, poll: int
) -> Guarded:
    appliances = {f"load{number}": Appliance(rating) for number in range(1, LOADS + 1)}
    tables = "".join(
        f'[loads.{name}]\nkw = {rating}\npriority = {priority}\ntopic = "{name}"\n{limits.toml()}'
        for priority, name in enumerate(appliances, 1)
    )
    account = 'tariff = "LPM"' + (f"\ndemand_target_kw = {target}" if target else "")
    result, over, avoidable = [], 0, []
    with TemporaryDirectory() as folder:
        loop = open_loop(folder, account, tables, history, appliances, poll)
        for raw_kw in kws:
            now, goal = loop.rig.clock.now, loop.target_kw
            local = datetime.fromtimestamp(now, CHICAGO)
            # The default target moves with the day and with a new peak.
            if (local.hour, local.minute) in ((0, 0), (0, 15)) or (not target and result[-1] > goal):
                loop.rig.site.pipelines["main"].signals.invalidate()
                loop.step(look_ahead=True)
                goal = loop.target_kw
            fixed_kw, need_kw = (1 - SHEDDABLE) * raw_kw, SHEDDABLE * raw_kw / LOADS
            loads = appliances.values()
            most_kw = fixed_kw + sum(rating if load.behind_kwh > 1e-6 else need_kw for load in loads)
            least = fixed_kw + sum(least_kw(load, need_kw, limits, now, poll) for load in loads)
            watched = most_kw > 0.99 * goal or any(load.mode == "OFF" for load in loads)
            result.append(loop.quarter(fixed_kw, [need_kw] * LOADS, watched))
            over += result[-1] > goal
            if least <= goal < result[-1]:
                avoidable.append(result[-1] - goal)
        loop.rig.kill()
    return Guarded(result, over, avoidable, list(appliances.values()))


def peak_guard(name: str, usage: Usage, plan: RatePlan, months: int) -> Iterator[str]:
    """Prints a row for each case, and yields what falls short."""
    history, kws = split(usage, START, months)
    rating = round(SHEDDABLE * max(usage.wh) / 250 / LOADS, 1)
    unguarded, monthly = billed(plan, history, kws), by_month(history.end, kws)
    print(f"\n{name} on LPM, {len(monthly)} bills, ${unguarded:,.0f} unguarded; {LOADS} loads of {rating} kW")
    print(f"{'limits':<27}{'target':<9}   saved   bound   share  over     avoidable  sheds  hours off a load")
    for limits in ALL_LIMITS:
        peaks = {month: foresight_peak(values, limits) for month, values in monthly.items()}
        best = [kw for month, values in monthly.items() for kw in levelled(values, peaks[month])]
        bound = unguarded - billed(plan, history, best)
        # What a manager who knew the year would set: what can be held in every month of the ratchet.
        summer = [peak for month, peak in peaks.items() if "06" <= month[5:] <= "09"] or peaks.values()
        for target in (None,) if limits == TIGHT else (None, 5 * math.ceil(max(summer) / 5)):
            run = guard(history, kws, rating, limits, target, POLL_SECONDS[name])
            # Energy still owed at the end would pass for a saving.
            owed_kw = 4 * sum(load.behind_kwh for load in run.appliances) / len(kws)
            saved = unguarded - billed(plan, history, [kw + owed_kw for kw in run.kws])
            label = f"{target} kW" if target else "default"
            avoidable = f"{len(run.avoidable)} ({max(run.avoidable):.1f} kW)" if run.avoidable else "0"
            print(
                f"{limits!s:<27}{label:<9}{saved:>8,.0f}{bound:>8,.0f}{saved / bound:>8.1%}{run.over:>6}"
                f"{avoidable:>14}{sum(load.sheds for load in run.appliances):>7}"
                f"{sum(load.shed_seconds for load in run.appliances) / LOADS / 3600:>7.0f}",
                flush=True,
            )
            if name == "plant" and not target and limits != TIGHT and saved < WANTED_SHARE * bound:
                yield f"{name}, limits {limits}: {saved / bound:.1%} of the bound"
            if name == "plant" and run.avoidable:
                yield f"{name}, limits {limits}, target {label}: quarter hours avoidably over: {avoidable}"


def hottest_afternoons(start: int, kws: list[float], plan: RatePlan) -> list[Event]:
    """A utility calls its events on the heaviest days: here 14:00 to 18:00 on twelve working days."""
    days = {
        day: sum(kws[(day - start) // QUARTER_HOUR :][:96])
        for day in range(start, start + len(kws) * QUARTER_HOUR, 24 * HOUR)
        if not plan.rules_at(day).is_day_off(datetime.fromtimestamp(day, CHICAGO).date())
    }
    chosen = sorted(sorted(days, key=days.__getitem__)[-12:])
    return [Event(str(day), "critical-peak", day + 14 * HOUR, day + 18 * HOUR) for day in chosen]


def home(usage: Usage, plan: RatePlan) -> Iterator[str]:
    """The file does not say which appliance drew what. Of the load above 0.5 kW, the air conditioner is
    taken to be 60% and the water heater 15%. Both stay off through an event, and then catch up."""
    history, kws = split(usage, "2024-06-01 00:00", 4)
    events = hottest_afternoons(history.end, kws, plan)
    appliances = {"heater": Appliance(4.5), "cooling": Appliance(7.5, lead_kwh=3)}
    tables = "".join(
        f'[loads.{name}]\nkw = {load.kw}\nshed_on = ["event"]\ntopic = "{name}"\n'
        for name, load in appliances.items()
    )
    result, reports = [], {}
    with TemporaryDirectory() as folder:
        loop = open_loop(
            folder, HOME, f'{tables}prepare_payload = "PREPARE"', history, appliances, POLL_SECONDS["home"]
        )
        for event in events:
            loop.rig.send("accounts/main/event/set", event_fields(CHICAGO, event))
        for raw_kw in kws:
            needs = [share * max(0.0, raw_kw - 0.5) for share in (0.15, 0.6)]
            watched = any(-2 * HOUR <= loop.rig.clock.now - event.start < 5 * HOUR for event in events)
            result.append(loop.quarter(raw_kw - sum(needs), needs, watched))
            if report := loop.rig.site.publisher.latest.get("accounts/main/event/report"):
                reports[report["id"]] = report
        loop.rig.kill()
    unguarded = billed(plan, history, kws, events)
    print("\nhome on XFDT with CPP: events from 14:00 to 18:00, with pre-cooling")
    print("day           kWh  unshed kWh  $ saved   the report's: baseline  saved  saved_if_made_up")
    for event, following in zip(events, [*events[1:], None], strict=True):
        first, last = ((edge - history.end) // QUARTER_HOUR for edge in (event.start, event.end))
        since = first - 8
        until = (following.start - history.end) // QUARTER_HOUR - 8 if following else len(kws)
        saved = unguarded - billed(plan, history, kws[:since] + result[since:until] + kws[until:], events)
        report = reports[event.id]
        print(
            f"{datetime.fromtimestamp(event.start, CHICAGO):%F}{sum(result[first:last]) / 4:>7.1f}"
            f"{sum(kws[first:last]) / 4:>12.1f}{saved:>9.2f}{report['baseline_kwh']:>25.1f}"
            f"{report['saved']:>7.2f}{report['saved_if_made_up']:>18.2f}"
        )
    saved = (unguarded - billed(plan, history, result, events)) / len(events)
    reported = sum(report["saved_if_made_up"] for report in reports.values()) / len(events)
    print(f"${saved:.2f} saved per event; the reports' saved_if_made_up averages ${reported:.2f}")
    if saved <= 0:
        yield "home: the events saved nothing"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=SHARED / "loads")
    parser.add_argument("--only", nargs="+", choices=POLL_SECONDS, default=list(POLL_SECONDS))
    parser.add_argument("--months", type=int, choices=range(1, 13), default=12, metavar="N")
    args = parser.parse_args()
    if args.folder == SHARED / "loads" and not args.folder.exists():
        print("Skipped: give a folder that holds plant.csv, store.csv and home.csv.")
        return 0
    misses: list[str] = []
    for name in args.only:
        if not (path := args.folder / f"{name}.csv").exists():
            parser.error(f"there is no {path}")
        if name == "home":
            misses += home(read(path), RatePlan(AccountSettings(**tomllib.loads(HOME)), Path()))
        else:
            misses += peak_guard(
                name, read(path), RatePlan(AccountSettings(tariff="LPM"), Path()), args.months
            )
    for miss in misses:
        print(f"MISSED {miss}")
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
