"""The daemon's CPU, memory, disk writes and start-up, beside a bare pymodbus-to-paho loop and modpoll.

The agent does its whole job: a store on LPM with a year of history, a load under peak control, and Home
Assistant discovery. Polls are counted at a subscriber, and the rivals run at the same moment.
The daily backup is off, since one in a minute's measurement would count 1,440 times too much.
"""

import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from statistics import median

from agent.accounts.aggregation import post_meters
from agent.ledger.database import Ledger
from agent.ledger.intervals import Entry, Source
from benchmarks.measuring import (
    AGENT,
    RIVALS,
    RIVALS_BIN,
    cpu_seconds,
    proc_figure,
    resident_mib,
    running,
    simulated_meter,
    verdict,
)
from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator, SyntheticLoad
from tariffs.model.intervals import Interval
from tariffs.model.time_units import QUARTER_HOUR, quarter_start
from tests.broker import Listener, Mosquitto, eventually
from tests.rig import write_config

STORE = {
    "account": 'tariff = "LPM"',
    "more": '[loads.fan]\nkw = 20\ntopic = "fan/switch"\n[backup]\nkeep = 0',
}
LIBRARIES = "pymodbus.client, paho.mqtt.client, apscheduler.schedulers.background, sqlite_utils, pydantic"
YEAR = 365 * 86400


def site(folder, name, broker, port, poll, years=1, **changes):
    """A config, and a ledger that already holds `years` of the meter's and the account's intervals."""
    (folder / name).mkdir()
    settings = STORE | {"broker": broker.url, "url": f"tcp://127.0.0.1:{port}", "poll": poll} | changes
    config = write_config(folder / name, **settings)
    dice, now = random.Random(1), quarter_start(time.time())
    starts = range(now - years * YEAR, now, QUARTER_HOUR)
    with Ledger(folder / name / "ledger.db") as ledger, ledger.transaction():
        entries = (
            Entry(Interval(start, dice.randint(30_000, 90_000), 0, dice.randint(9000, 40_000)))
            for start in starts
        )
        ledger.intervals.write(Source("meter", "main"), entries)
        post_meters(ledger, "main", {"main": now}, 0, retract=False)
        ledger.state.put("open_from", "main", now)
    return config


def cost_of_polls(listener, processes, seconds):
    """CPU milliseconds a poll and the polls counted, for each process by the topic of its messages."""
    for topic in processes:
        listener.wait(topic)
    time.sleep(5)
    listener.heard.clear()
    before = {topic: cpu_seconds(process) for topic, process in processes.items()}
    time.sleep(seconds)
    polls = {topic: len(listener.messages(topic)) for topic in processes}
    return [
        (1000 * (cpu_seconds(processes[topic]) - before[topic]) / polls[topic], polls[topic])
        for topic in processes
    ]


def side_by_side(folder, broker, listener, port):
    with running(
        sys.executable, "-c", f"import time, {LIBRARIES}; from pydantic import BaseModel; time.sleep(60)"
    ) as idle:
        time.sleep(4)
        libraries = resident_mib(idle)
    met = []
    for hertz, seconds in ((1, 60), (10, 30)):
        config = site(folder, f"{hertz}-hz", broker, port, 1 / hertz)
        modpoll = [
            RIVALS_BIN / "modpoll",
            "-d",
            "-f",
            RIVALS / "modpoll.csv",
            "-r",
            1 / hertz,
            "--interval",
            0,
        ]
        modpoll += ["--tcp", "127.0.0.1", "--tcp-port", port, "--mqtt-version", "5.0"]
        with (
            running(*AGENT, "run", "--config", config) as agent,
            running(sys.executable, RIVALS / "bare_loop.py", port, broker.port, 1 / hertz) as bare,
            running(*modpoll, "--mqtt-host", "127.0.0.1", "--mqtt-port", broker.port) as rival,
        ):
            processes = {"main/usage": agent, "bare/usage": bare, "modpoll/usage/data": rival}
            ours, least, theirs = (cost for cost, _ in cost_of_polls(listener, processes, seconds))
            memory = [resident_mib(process) for process in processes.values()]
        print(f"At {hertz} Hz, CPU ms a poll: agent {ours:.2f}, bare loop {least:.2f}, modpoll {theirs:.2f}")
        print("  resident MiB: agent {:.1f}, bare loop {:.1f}, modpoll {:.1f}".format(*memory))
        met.append(
            verdict(f"{ours / least:.2f} of the bare loop's CPU, against at most 2", ours <= 2 * least)
        )
        if hertz == 10:
            met.append(verdict(f"{ours / theirs:.2f} of modpoll's, against at most 0.5", ours <= theirs / 2))
        ratio = memory[0] / libraries
        met.append(
            verdict(f"{ratio:.2f} of the libraries' {libraries:.1f} MiB, against at most 1.25", ratio <= 1.25)
        )
    return all(met)


def many_meters(folder, broker, listener, seconds=30):
    meter = SimulatedMeter("eastron-sdm630", SyntheticLoad("home"), Clock())
    costs, missed = {}, 0
    for count in (3, 32):
        with ExitStack() as stack:
            # A socket, and so a thread, for each meter: the dearest arrangement.
            urls = [stack.enter_context(Simulator("tcp://127.0.0.1:0", {1: meter})).url for _ in range(count)]
            table = '[meters.m{}]\nprofile = "eastron-sdm630"\nurl = "{}"\naccount = "main"\n'
            more = "".join(table.format(number, url) for number, url in enumerate(urls[1:]))
            config = site(folder, f"{count}-meters", broker, urls[0].rpartition(":")[2], 1, more=more)
            agent = stack.enter_context(running(*AGENT, "run", "--config", config))
            ((costs[count], _),) = cost_of_polls(
                listener, {"meter-agent/test/meters/+/usage": agent}, seconds
            )
            for topic in {message.topic for message in listener.messages("usage")}:
                times = [
                    datetime.fromisoformat(usage["time"]).timestamp() for usage in listener.payloads(topic)
                ]
                missed += round(times[-1] - times[0]) + 1 - len(times) + (len(times) < seconds - 1)
            print(f"{count} meters at 1 Hz: {costs[count]:.2f} ms a poll, {resident_mib(agent):.1f} MiB")
    return verdict(f"{missed} polls missed", not missed) & verdict("no dearer a meter", costs[32] <= costs[3])


def start_and_stop(folder, broker, listener, port):
    met = []
    for years in (0, 10):
        config = site(folder, f"{years}-years", broker, port, 1, years)
        starts, stops = [], []
        for _ in range(5):
            listener.heard.clear()
            began = time.time()
            with running(*AGENT, "run", "--config", config) as agent:
                starts.append(eventually(lambda: listener.messages("main/price"))[0].at - began)
                listener.wait("main/usage")
                began = time.time()
                agent.send_signal(signal.SIGTERM)
                agent.wait()
                stops.append(time.time() - began)
        print(
            f"{years} years of ledger: first price after {median(starts):.2f} s, stop in {max(stops):.2f} s"
        )
        met += [verdict("starts in under 1 s", median(starts) < 1), verdict("stops in 2 s", max(stops) <= 2)]
    megabytes = (config.parent / "ledger.db").stat().st_size / years / 1e6
    return verdict(f"the ledger takes {megabytes:.2f} MB a meter-year, against 3", megabytes < 3) and all(met)


def disk_writes(folder, broker, speed=720):
    """A day of polls a second on a fast clock. It counts the blocks that the process made dirty."""
    clock = ["--speed", speed, "--anchor", time.time()]
    with simulated_meter(*clock) as port:
        config = site(folder, "disk", broker, port, 1)
        with (
            running(*AGENT, "run", "--config", config, *clock) as agent,
            Listener(broker.port, topic="+/+/+/+/interval") as own,
        ):
            own.wait("interval")
            before = proc_figure(agent, "io", "write_bytes")
            eventually(lambda: len(own.heard) > 96, 2 * 86400 / speed)
            megabytes = (proc_figure(agent, "io", "write_bytes") - before) / 1e6
    print("A day at one poll a second:")
    return verdict(f"{megabytes:.2f} MB written, against 5", 0 < megabytes < 5)


def main():
    subprocess.run([sys.executable, "-m", "compileall", "-q", "agent", "drivers", "tariffs"], check=True)
    # Under the project, because /tmp may be in memory, where nothing counts as written.
    with tempfile.TemporaryDirectory(dir=".") as name, Mosquitto(folder := Path(name).absolute()) as broker:
        with Listener(broker.port) as listener, simulated_meter() as port:
            met = [
                side_by_side(folder, broker, listener, port),
                many_meters(folder, broker, listener),
                start_and_stop(folder, broker, listener, port),
            ]
        met.append(disk_writes(folder, broker))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
