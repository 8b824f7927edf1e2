"""A week of a home with solar panels, through each meter without Modbus, against what it truly used.

    python -m benchmarks.sources [--hours N] [--start DAY] [--seed N] [--poll SECONDS] [CASE ...]

Each simulated device is read by its real source and the real site, on a hand-moved clock. HTTP, TLS,
WebSocket and serial go over real sockets and ptys; MQTT messages are handed over directly. Each day has a
device outage, a device reboot, a stop of the agent and a kill. None is put within half an hour of the peak,
because a peak within a gap cannot be seen.
"""

import argparse
import logging
import math
import random
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from agent.usage.reader import read_usage
from drivers.simulator import RecordedLoad
from drivers.simulator.devices.device import DeviceSetup
from tariffs.model.intervals import Usage
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR, quarter_start
from tests.needs import SHARED
from tests.rig import CHICAGO, ManualClock, at
from tests.simulated_devices import ShellyPro3Em, VueUtilityConnect, device_with_faults
from tests.source_rig import SourceRig

HOME = SHARED / "loads" / "home.csv"
PEAK_TARGET = 0.02
# The load is moved by this much, so that it does not change at the quarter hours.
SHIFT_SECONDS = 443
# The site is idle for this long at each end, so that even a slow source gives its first and last count.
IDLE_SECONDS = 1800
LONGEST_FAULT_SECONDS = {"outage": 2 * HOUR, "reboot": 90, "stop": HOUR, "kill": HOUR}


class Case(NamedTuple):
    profile: str
    step_wh: float
    """The step of its counter, times the channels that are added up."""
    topic: str | None = None
    model: Callable = device_with_faults
    """Makes the simulated device."""
    period: int | None = None
    """The seconds between its messages, if they are not the simulated device's own."""
    solar_kw: float = 6.0


CASES = {
    "eagle": Case("rainforest-eagle", 1),
    "emu2": Case("rainforest-emu2", 1),
    "ieee2030.5": Case("ieee2030.5", 1),
    "home-assistant": Case("home-assistant", 1),
    "shelly-gen1-http": Case("shelly-gen1", 1),
    "shelly-gen1-mqtt": Case("shelly-gen1", 1, "shellies/mains"),
    "shelly-gen2-http": Case("shelly-gen2", 1),
    "shelly-gen2-mqtt": Case("shelly-gen2", 1, "mains"),
    "shelly-3em-http": Case("shelly-gen2", 1, model=ShellyPro3Em),
    "tasmota-http": Case("tasmota", 2),
    "tasmota-mqtt-10s": Case("tasmota", 2, "tele/mains/SENSOR"),
    "tasmota-mqtt-300s": Case("tasmota", 2, "tele/mains/SENSOR", period=300),
    "emporia-vue": Case("esphome", 1, "vue"),
    "emporia-no-solar": Case("esphome", 1, "vue", solar_kw=0),
    "vue-utility": Case("esphome", 1, "vue", model=VueUtilityConnect),
    "zigbee2mqtt": Case("zigbee2mqtt", 20, "zigbee2mqtt/mains"),
}


class Fault(NamedTuple):
    start: int
    end: int
    kind: str


class Result(NamedTuple):
    import_error_wh: float
    export_error_wh: float
    peak_error: float
    warnings: list[str]
    """What the agent logged, other than that the meter was offline."""

    def keeps_energy(self, case: Case) -> bool:
        # The ledger rounds to whole Wh, which can add one to the counter's own step.
        return max(abs(self.import_error_wh), abs(self.export_error_wh)) <= case.step_wh + 1

    @property
    def keeps_peak(self) -> bool:
        return abs(self.peak_error) <= PEAK_TARGET


@cache
def home_usage() -> Usage:
    return read_usage(HOME, CHICAGO).usage


def house(start: int, seconds: int, solar_kw: float, dice: random.Random) -> RecordedLoad:
    """The file's quarter hours, each cut into a few levels as appliances switch, less the solar output."""
    watts = []
    for interval in islice(home_usage().since(start), seconds // QUARTER_HOUR + 1):
        cuts = [0, *sorted(dice.sample(range(1, QUARTER_HOUR), 3)), QUARTER_HOUR]
        levels = [(end - begin, dice.uniform(0.4, 1.6)) for begin, end in pairwise(cuts)]
        scale = HOUR * interval.wh / sum(length * level for length, level in levels)
        watts += [scale * level for length, level in levels for _ in range(length)]
    net_wh, clear = [], 1.0
    for second, load in enumerate(watts[SHIFT_SECONDS : SHIFT_SECONDS + seconds]):
        if dice.random() < 1 / 400:
            clear = dice.choice((1.0, 1.0, dice.uniform(0.2, 0.9)))
        hour = (start + second - at("2024-07-01 00:00")) % DAY / HOUR
        sun = max(0.0, math.sin(math.pi * (hour - 6.5) / 13))
        net_wh.append((load - 1000 * solar_kw * sun * clear) / HOUR)
    imported, exported = ([max(0.0, sign * wh) for wh in net_wh] for sign in (1, -1))
    return RecordedLoad(start, 1, imported, exported, initial_wh=12_345_678)


def true_peak(load: RecordedLoad, start: int, end: int) -> tuple[float, int]:
    """The highest quarter hour's kW and start."""
    counts = [(load.state(time).import_wh, time) for time in range(quarter_start(start), end, QUARTER_HOUR)]
    return max(((after - before) / 250, time) for (before, time), (after, _) in pairwise(counts))


def plan_faults(start: int, end: int, peak_at: int, dice: random.Random) -> list[Fault]:
    """One of each kind a day. They may overlap each other, but not the peak."""
    faults = []
    for day in range(start, end, DAY):
        day_end = min(day + DAY, end)
        for kind, longest in LONGEST_FAULT_SECONDS.items():
            while True:
                begin = dice.randrange(day, day_end)
                fault = Fault(begin, begin + dice.randint(10, min(longest, (day_end - day) // 8)), kind)
                is_clear = fault.end < peak_at - HOUR / 2 or begin > peak_at + QUARTER_HOUR + HOUR / 2
                if is_clear and fault.end < end:
                    faults.append(fault)
                    break
    return faults


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts = []

    def emit(self, record: logging.LogRecord) -> None:
        if " is offline" not in record.msg and record.name.startswith(("agent.metering", "drivers")):
            self.texts.append(record.getMessage())


def drive(rig: SourceRig, device, faults: list[Fault], end: int) -> None:
    changes = {time for fault in faults for time in (fault.start, fault.end)}
    while (now := rig.clock.now) < end:
        if now in changes:
            kinds = {fault.kind for fault in faults if fault.start <= now < fault.end}
            device.online = not kinds & {"outage", "reboot"}
            if any(fault.start == now and fault.kind == "reboot" for fault in faults):
                device.reboot()
            if rig.site and "kill" in kinds:
                rig.kill()
            elif rig.site and "stop" in kinds:
                rig.stop()
            elif not (rig.site or kinds & {"kill", "stop"}):
                rig.start()
        device.send_due()
        rig.poll_if_due()
        rig.clock.advance(1)


def measure(name: str, start: str, hours: int, seed: int, poll_seconds: int | None = None) -> Result:
    """With `poll_seconds`, the device is not read at its usual pace."""
    case, dice = CASES[name], random.Random(seed)
    begin = at(start)
    end = begin + hours * HOUR
    load = house(begin, end - begin, case.solar_kw, dice)
    peak_kw, peak_at = true_peak(load, begin, end + QUARTER_HOUR)
    faults = plan_faults(begin, end, peak_at, dice)
    clock = ManualClock(begin - IDLE_SECONDS - dice.randrange(60))
    warnings = _Warnings()
    logging.getLogger().addHandler(warnings)
    with tempfile.TemporaryDirectory() as folder:
        rig = SourceRig(Path(folder), clock)
        setup = DeviceSetup(case.profile, load, clock, Path(folder), None, case.topic, rig.publish)
        device = case.model(setup)
        if case.period:
            device.period = case.period
        tables = device.start()
        if poll_seconds:
            tables["meter"]["poll_seconds"] = poll_seconds
        rig.configure(**tables)
        try:
            rig.start()
            drive(rig, device, faults, end + IDLE_SECONDS)
            intervals = rig.intervals()
        finally:
            rig.kill()
            device.stop()
            logging.getLogger().removeHandler(warnings)
    first, last = load.state(begin), load.state(end)
    return Result(
        sum(interval.wh for interval in intervals) - (last.import_wh - first.import_wh),
        sum(interval.export_wh for interval in intervals) - (last.export_wh - first.export_wh),
        max(interval.kw for interval in intervals) / peak_kw - 1,
        warnings.texts,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--start", default="2024-07-08")
    parser.add_argument("--hours", type=int, default=168)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--poll", type=int, help="seconds between polls, in place of the usual pace")
    args = parser.parse_args()
    if args.hours < 2:
        parser.error("--hours must be at least 2, to leave room for faults away from the peak")
    if not HOME.exists():
        print(f"skipped: the reference load is not at {HOME}")
        return 0
    print(f"{'source':18} {'step, Wh':>8} {'import, Wh':>10} {'export, Wh':>10} {'peak':>7} {'warnings':>8}")
    missed = False
    with ProcessPoolExecutor() as pool:
        run = partial(measure, start=args.start, hours=args.hours, seed=args.seed, poll_seconds=args.poll)
        for name, result in zip(args.cases, pool.map(run, args.cases), strict=True):
            checks = {"energy": result.keeps_energy(CASES[name]), "peak": result.keeps_peak}
            misses = [what for what, is_met in checks.items() if not is_met]
            missed |= bool(misses)
            print(
                f"{name:18} {CASES[name].step_wh:8g} {result.import_error_wh:+10.1f}",
                f"{result.export_error_wh:+10.1f} {result.peak_error:+7.2%} {len(result.warnings):8}",
                f"MISSED: {', '.join(misses)}" if misses else "",
                flush=True,
            )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
