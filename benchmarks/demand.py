"""Each billing period's peak demand, through each meter profile's registers, against the load's own.

    python -m benchmarks.demand [PROFILE ...]

Polling a year each second would take hours. So only each calendar month's highest quarter hour is polled,
and the runner-up if it is within 1%, with up to 20% of jitter. Polling starts early enough for the counter
to step four times before it.
"""

import argparse
import random
import re
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime
from functools import cache
from itertools import groupby, product
from typing import NamedTuple
from zoneinfo import ZoneInfo

from agent.metering.integrator import Integrator
from agent.usage.reader import read_usage
from drivers.model.clock import Clock
from drivers.registers.profile_loader import builtin_ids
from drivers.simulator import RecordedLoad, SimulatedMeter
from tariffs.model.intervals import Usage
from tariffs.model.time_units import QUARTER_HOUR
from tests.needs import ROOT, SHARED

LOADS = SHARED / "loads"
MANUAL = ROOT / "docs" / "meters.md"
ZONE = ZoneInfo("America/Chicago")
TARGET = 0.005
POLL_SECONDS = (1, 10)
JITTER = 0.2
RIVALS, RIVAL_SHARE = 1, 0.99
# A meter in the middle of its life: a float32 counter has lost some of its resolution by then.
AGE_YEARS = 5
# What a utility would choose for a KYZ output at each size of service.
KWH_PER_PULSE = {"plant": 0.05, "home": 0.001}


class Result(NamedTuple):
    step_wh: float
    errors: list[float]
    """The worst month's, as a share of its true peak, at each of POLL_SECONDS."""


@cache
def load_of(name: str) -> Usage:
    return read_usage(LOADS / f"{name}.csv", ZONE).usage


@cache
def contenders(name: str) -> list[list[tuple[int, int]]]:
    """For each month, the Wh and start of the quarter hours that could come out highest."""
    months = []
    for _, month in groupby(load_of(name), lambda each: datetime.fromtimestamp(each.start, ZONE).month):
        ranked = sorted(((each.wh, each.start) for each in month), reverse=True)[: 1 + RIVALS]
        months.append([each for each in ranked if each[0] >= RIVAL_SHARE * ranked[0][0]])
    return months


def poll_times(meter: SimulatedMeter, start: int, poll: int, dice: random.Random) -> Iterator[float]:
    state, lead = meter.state(start), 130
    step_wh = meter.reading_of(state).counters["import_wh"].resolution
    while lead < 6 * 3600 and state.import_wh - meter.state(start - lead).import_wh < 4 * step_wh:
        lead += 60
    phase = dice.uniform(0, poll)
    for due in range(-lead, QUARTER_HOUR + 2 * poll, poll):
        yield start + due + phase + dice.uniform(0, JITTER * poll)


def measure(profile: str, name: str) -> Result:
    usage = load_of(name)
    age_wh = round(AGE_YEARS * sum(usage.wh) * 35040 / len(usage))
    load = RecordedLoad(usage.start, QUARTER_HOUR, usage.wh, None, usage.varh, age_wh)
    meter = SimulatedMeter(profile, load, Clock(), KWH_PER_PULSE[name])
    errors = []
    for poll in POLL_SECONDS:
        dice, worst = random.Random(f"{profile} {name} {poll}"), 0.0
        for month in contenders(name):
            peak = 0.0
            for _, start in month:
                integrator = Integrator(poll, profile)
                for time in poll_times(meter, start, poll, dice):
                    integrator.add(time, time, meter.reading_of(meter.state(time)))
                peak = max(peak, *(interval.kw for interval in integrator.closed))
            worst = max(worst, peak * 250 / month[0][0] - 1, key=abs)
        errors.append(worst)
    return Result(meter.reading_of(meter.state(usage.end)).counters["import_wh"].resolution, errors)


def allowed(profile: str, name: str) -> float:
    """The target, unless the manual's meter table owns up to more on this load."""
    row = re.search(rf"^\| `{profile}` .*Peak within ([\d.]+)% on a {name}", MANUAL.read_text(), re.MULTILINE)
    return float(row[1]) / 100 if row else TARGET


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("profiles", nargs="*", default=builtin_ids())
    profiles = parser.parse_args().profiles
    if not LOADS.exists():
        print(f"skipped: the reference loads are not at {LOADS}")
        return 0
    cases = list(product(profiles, KWH_PER_PULSE))
    print(f"{'profile':28} {'load':6} {'step, Wh':>9}", *(f"{f'{poll} s':>8}" for poll in POLL_SECONDS))
    missed = False
    with ProcessPoolExecutor(2) as pool:
        for (profile, name), result in zip(cases, pool.map(measure, *zip(*cases, strict=True)), strict=True):
            worst = max(map(abs, result.errors))
            missed |= (bad := worst > allowed(profile, name))
            verdict = "MISSED" if bad else "as the manual says" if worst > TARGET else ""
            errors = (f"{error:+8.2%}" for error in result.errors)
            print(f"{profile:28} {name:6} {result.step_wh:9.4g}", *errors, verdict, flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
