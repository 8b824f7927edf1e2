"""Load control in closed loop, on real loads whose appliances obey and make up their energy later.

    python -m benchmarks.control [FOLDER] [--only tuning reporting next-kw events] [--cache FOLDER]

FOLDER holds the load files that `peak_guard/sites.py` names, each from January 2024.

The peak guard runs with default settings on the tuning and the reporting half of them, and next-kw holds
`next_kw_cost` against hindsight: see `peak_guard/`. The released guard is taken from git.

Events run on the whole site, on XFDT with CPP. The file is the whole house, of which `home` takes a water
heater and an air conditioner to be part. The saving is the difference of two bills with those events.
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

POLL_SECONDS = 30
HOME = 'tariff = "XFDT"\nriders = ["CPP"]'


@dataclass
class Appliance:
    kw: float
    lead_kwh: float = 0.0
    """How far ahead it can get by preparing."""
    mode: str = "ON"
    behind_kwh: float = 0.0

    def obey(self, payload: str, _now: float) -> None:
        self.mode = payload

    def draw(self, need_kw: float, seconds: float) -> float:
        hours = seconds / 3600
        self.behind_kwh += need_kw * hours
        if self.mode == "OFF":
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
            folder, HOME, f'{tables}prepare_payload = "PREPARE"', history, appliances, POLL_SECONDS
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
    parts = ["tuning", "reporting", "next-kw", "events"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--cache", type=Path, help="keeps foresight's and the released guard's results")
    args = parser.parse_args()
    if args.folder == SHARED / "loads" and not args.folder.exists():
        print("Skipped: give a folder that holds the load files.")
        return 0
    # Other benchmarks import this module, and need no solver.
    from benchmarks.peak_guard import next_kw, report

    misses: list[str] = []
    with TemporaryDirectory() as scratch:
        cache = args.cache or Path(scratch)
        cache.mkdir(parents=True, exist_ok=True)
        for part in args.only:
            if part == "events":
                plan = RatePlan(AccountSettings(**tomllib.loads(HOME)), Path())
                misses += home(read(args.folder / "home.csv"), plan)
            elif part == "next-kw":
                next_kw.print_errors(args.folder)
            else:
                for first_year in (False, True):
                    misses += report.peak_guard(args.folder, part, first_year, cache)
    for miss in misses:
        print(f"MISSED {miss}")
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
