"""How soon the real process acts, through Mosquitto on loopback, with a meter polled each second.

    python -m benchmarks.latency [--samples N]

The ledger holds fourteen months of history, on the disk of the temporary folder (TMPDIR).

Event: from just before a client publishes an event that has begun, to its receiving the shed command.
Boundary: from the instant at which the period changes, to a subscriber's receiving the price. Real
boundaries are hours apart, so the agent's clock runs 900 times as fast, under a rate of our own whose
period changes every quarter hour. Each boundary also closes an interval, as a real one does.
"""

import argparse
import json
import math
import random
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from agent.accounts.aggregation import post_file
from agent.config import load_config
from agent.ledger.database import Ledger
from benchmarks.control import HOME
from drivers.model.clock import FastClock
from drivers.simulator import SimulatedMeter, Simulator, SyntheticLoad
from tariffs.model.intervals import Quality, Usage
from tariffs.model.time_units import QUARTER_HOUR
from tests.broker import Heard, Listener, Mosquitto, eventually
from tests.rig import Agent, at, write_config

TARGET_MS = 50
START = at("2026-07-15 08:00")
HISTORY_QUARTERS = 425 * 96
ACCOUNT = "meter-agent/test/accounts/main"
HEATER = '[loads.heater]\nkw = 4.5\nshed_on = ["event"]\ntopic = "heater"\n[control]\nstagger_seconds = 0'


@contextmanager
def running(folder: Path, account: str, speed: int, topic: str) -> Iterator[tuple[Listener, FastClock]]:
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        listener = stack.enter_context(Listener(broker.port, topic=topic))
        anchor = time.time()
        clock = FastClock(START, speed, anchor)
        meter = SimulatedMeter("eastron-sdm630", SyntheticLoad("store"), clock)
        url = stack.enter_context(Simulator("tcp://127.0.0.1:0", {1: meter})).url
        config = write_config(folder, account, HEATER, broker=broker.url, url=url, poll=max(1, speed / 3))
        dice = random.Random(1)
        wh = [dice.randrange(30_000, 90_000) for _ in range(HISTORY_QUARTERS)]
        history = Usage(START - len(wh) * QUARTER_HOUR, wh, bytearray([Quality.IMPORTED]) * len(wh))
        with Ledger(load_config(config).ledger_path) as ledger, ledger.transaction():
            post_file(ledger, "main", history, detailed=True)
        start = datetime.fromtimestamp(START, UTC).isoformat()
        agent = stack.enter_context(Agent(config, "--start", start, "--speed", speed, "--anchor", anchor))
        agent.says("is online")
        agent.says("connected to the broker")
        time.sleep(2)  # the check of the ledger that follows every start
        listener.heard.clear()
        yield listener, clock


def answer(listener: Listener, message: dict[str, object], payload: str) -> Heard:
    listener.heard.clear()
    listener.client.publish(f"{ACCOUNT}/event/set", json.dumps(message), qos=1)
    return eventually(lambda: [heard for heard in listener.heard if heard.payload == payload])[0]


def event_to_command(folder: Path, samples: int, account: str) -> Iterator[float]:
    with running(folder, account, 1, "heater") as (listener, clock):
        dice = random.Random(2)
        for number in range(samples):
            start, end = (datetime.fromtimestamp(clock.time() + s, UTC).isoformat() for s in (0, 3600))
            sent = time.time()
            yield (
                answer(listener, {"id": number, "kind": "shed", "start": start, "end": end}, "OFF").at - sent
            )
            time.sleep(dice.uniform(0.2, 0.3))  # within the limit of five messages a second
            answer(listener, {"id": number, "cancel": True}, "ON")
            time.sleep(dice.uniform(0.2, 0.3))


def quarterly_rate() -> str:
    on_peak = [f"{hour:02}:{minute:02}-{hour:02}:{minute + 15}" for hour in range(24) for minute in (0, 30)]
    hours = f"{{ on-peak = {json.dumps(on_peak)} }}"
    return (
        'format = 1\nname = "Quarters"\ntimezone = "America/Chicago"\n'
        f'[calendar.seasons.all]\nweekdays = {hours}\nweekends = {hours}\nother_hours = "off-peak"\n'
        "[prices.2020-01]\ndemand = [{ dollars = 5 }]\n"
        'energy = [{ period = "on-peak", cents = 20 }, { period = "off-peak", cents = 5 }]\n'
    )


def boundary_to_price(folder: Path, samples: int) -> Iterator[float]:
    (folder / "quarters.toml").write_text(quarterly_rate())
    with running(folder, 'tariff = "quarters.toml"', QUARTER_HOUR, f"{ACCOUNT}/price") as (listener, clock):
        origin = time.time() - (clock.time() - START) / clock.speed
        first = math.ceil(time.time() - origin) + 1
        time.sleep(samples + 3)
    for number in range(first, first + samples):
        end = START + (number + 1) * QUARTER_HOUR
        yield min(
            (
                heard.at - origin - number
                for heard in listener.heard
                if datetime.fromisoformat(heard.payload["valid_until"]).timestamp() == end
            ),
            default=math.inf,
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--samples", type=int, default=200, metavar="N")
    samples, missed = parser.parse_args().samples, False
    for label, measure in (
        ("event to shed command, XFDT with CPP", partial(event_to_command, account=HOME)),
        ("event to shed command, LPM", partial(event_to_command, account='tariff = "LPM"')),
        ("period boundary to price", boundary_to_price),
    ):
        with TemporaryDirectory() as folder:
            times = sorted(1000 * seconds for seconds in measure(Path(folder), samples))
        p99 = times[math.ceil(0.99 * samples) - 1]
        missed |= p99 >= TARGET_MS
        verdict = f"  MISSED {TARGET_MS} ms" if p99 >= TARGET_MS else ""
        print(f"{label:<38}median {median(times):5.1f} ms, p99 {p99:5.1f}, most {times[-1]:5.1f}{verdict}")
    return missed


if __name__ == "__main__":
    sys.exit(main())
