"""The daemon's CPU, memory, disk writes and start-up, beside a bare pymodbus-to-paho loop and modpoll.

    python -m benchmarks.footprint [polls] [meters] [start] [disk]

The agent does its whole job: a store on LPM whose load moves at every poll, with a year of history, a load
under peak control, Home Assistant discovery, backups, and a page that has been visited. Polls are counted
at a subscriber, and the rivals run at the same moment.
"""

import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from statistics import median
from urllib.request import urlopen

import tomlkit

from agent.accounts.aggregation import post_meters
from agent.ledger.database import Ledger
from agent.ledger.intervals import Entry, Source
from agent.web.pages import PAGES
from agent.web.visit import REFRESH_SECONDS
from benchmarks.measuring import (
    RIVALS,
    RIVALS_BIN,
    cpu_seconds,
    moving_load,
    proc_figure,
    resident_mib,
    running,
    simulated_meter,
    verdict,
)
from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator
from drivers.simulator.devices.device import DeviceSetup, simulated_device
from tariffs.model.intervals import Interval
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR, quarter_start
from tests.broker import Listener, Mosquitto, eventually
from tests.needs import ROOT, free_port

YEAR = 365 * DAY
STORE_KW = 250
TARGET_MIB = 64


def install(folder):
    """The Python of a user's install. In a developer's, sqlite-utils finds numpy and imports it: 15 MiB."""
    python = folder / "venv" / "bin" / "python"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "venv"], check=True)
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet"]
    subprocess.run([*pip, "--constraint", ROOT / "constraints.txt", ROOT], check=True)
    return python


def modbus(url, poll_seconds=1):
    return {"profile": "eastron-sdm630", "url": url, "poll_seconds": poll_seconds}


class Store:
    """A site's config, and a ledger that already holds `years` of its meter's and its account's intervals."""

    def __init__(self, folder, name, broker, meter, years=1, **tables):
        self.name, self.folder, self.page_port = name, folder / name, free_port()
        self.usage_topic = f"meter-agent/{name}/meters/+/usage"
        settings = {
            "site": name,
            "mqtt": {"url": broker.url},
            "accounts": {"main": {"tariff": "LPM"}},
            "loads": {"fan": {"kw": 20, "topic": f"{name}/fan"}},
            "web": {"listen": f"127.0.0.1:{self.page_port}"},
            **tables,
        }
        meters = {"main": meter, **tables.get("meters", {})}
        settings["meters"] = {key: {"account": "main", **table} for key, table in meters.items()}
        self.folder.mkdir()
        self.config = self.folder / "meter-agent.toml"
        self.config.write_text(tomlkit.dumps({key: table for key, table in settings.items() if table}))
        dice, now = random.Random(1), quarter_start(time.time())
        entries = (
            Entry(Interval(start, dice.randint(30_000, 90_000), 0, dice.randint(9000, 40_000)))
            for start in range(now - years * YEAR, now, QUARTER_HOUR)
        )
        with Ledger(self.folder / "ledger.db") as ledger, ledger.transaction():
            ledger.intervals.write(Source("meter", "main"), entries)
            post_meters(ledger, "main", {"main": now}, 0, retract=False)
            ledger.state.put("open_from", "main", now)

    def run(self, python, *flags):
        # Isolated, Python takes the installed agent and not the checkout's.
        return running(python, "-I", "-m", "agent", "run", "--config", self.config, *flags)

    def visit(self, *paths):
        for path in paths:
            with urlopen(f"http://127.0.0.1:{self.page_port}/{path}", timeout=60) as page:
                page.read()

    def has_backup(self):
        return any(self.folder.rglob("ledger-*.db"))


def store_meter():
    return SimulatedMeter("eastron-sdm630", moving_load(STORE_KW, time.time(), HOUR, 0.1), Clock())


@contextmanager
def source(profile, folder):
    """Yields a simulated device without Modbus, and the tables that reach it."""
    device = simulated_device(DeviceSetup(profile, moving_load(20, time.time(), HOUR), Clock(), folder))
    tables = device.start()
    try:
        yield device, tables
    finally:
        device.stop()


def cpu_costs(listener, processes, seconds, each_second=lambda second: None):
    """CPU milliseconds for a poll and for a second, of each process by the topic of its messages."""
    listener.heard.clear()
    began = time.monotonic()
    before = {topic: cpu_seconds(process) for topic, process in processes.items()}
    for second in range(1, seconds + 1):
        each_second(second)
        time.sleep(max(0, began + second - time.monotonic()))
    spent = {topic: 1000 * (cpu_seconds(process) - before[topic]) for topic, process in processes.items()}
    return {topic: (ms / len(listener.messages(topic)), ms / seconds) for topic, ms in spent.items()}


def rivals(python, broker, port, hertz):
    """Their commands, by the topic of their messages."""
    bare = [python, RIVALS / "bare_loop.py", port, broker.port, 1 / hertz, f"bare/{hertz}"]
    modpoll = [RIVALS_BIN / "modpoll", "-d", "-f", RIVALS / "modpoll.csv", "-r", 1 / hertz, "--interval", 0]
    modpoll += ["--tcp", "127.0.0.1", "--tcp-port", port, "--mqtt-version", "5.0"]
    modpoll += ["--mqtt-host", "127.0.0.1", "--mqtt-port", broker.port]
    modpoll += ["--mqtt-publish-topic-pattern", f"modpoll/{hertz}"]
    return {f"bare/{hertz}": bare, f"modpoll/{hertz}": modpoll}


def polls(python, folder, broker, seconds=60):
    with ExitStack() as stack:
        enter = stack.enter_context
        listener = enter(Listener(broker.port))
        url = enter(Simulator("tcp://127.0.0.1:0", {1: store_meter()})).url
        _, shelly = enter(source("shelly-gen2", folder))
        home_assistant, sensors = enter(source("home-assistant", folder))
        stores = [
            Store(folder, "1-hz", broker, modbus(url)),
            Store(folder, "10-hz", broker, modbus(url, 0.1)),
            page_open := Store(folder, "page-open", broker, modbus(url)),
            Store(folder, "http", broker, shelly["meter"]),
            Store(folder, "home-assistant", broker, sensors.pop("meter"), **sensors),
        ]
        no_page = Store(folder, "no-page", broker, modbus(url), web=None)
        sites = [*stores, no_page]
        processes = {store.usage_topic: enter(store.run(python)) for store in sites}
        for hertz in (1, 10):
            for topic, command in rivals(python, broker, url.rpartition(":")[2], hertz).items():
                processes[topic] = enter(running(*command))
        for topic in processes:
            eventually(lambda topic=topic: home_assistant.send_due() or listener.messages(topic), 120)
        for store in stores:
            store.visit(*(page.path for page in PAGES if page.label), "metrics")
        # The day's backup counts towards memory. In a minute's CPU it would count 1,440 times too much.
        eventually(lambda: home_assistant.send_due() or all(store.has_backup() for store in sites), 120)

        def each_second(second):
            home_assistant.send_due()
            if second % REFRESH_SECONDS == 1:
                page_open.visit("")

        costs = cpu_costs(listener, processes, seconds, each_second)
        memory = {topic: resident_mib(process) for topic, process in processes.items()}
        peaks = {
            topic: proc_figure(process, "status", "VmHWM") / 1024 for topic, process in processes.items()
        }
    names = {store.usage_topic: f"agent, {store.name}" for store in sites}
    for topic, (poll_ms, second_ms) in costs.items():
        cpu = f"{poll_ms:6.2f} ms a poll, {second_ms:6.2f} ms a second"
        print(f"{names.get(topic, topic):22}{cpu}, {memory[topic]:.1f} MiB, at most {peaks[topic]:.1f}")
    met = []
    for store, rival, most in (
        (stores[0], "bare/1", 2),
        (stores[1], "bare/10", 2),
        (stores[1], "modpoll/10", 0.5),
    ):
        ratio = costs[store.usage_topic][0] / costs[rival][0]
        met.append(verdict(f"{ratio:.2f} of the CPU of {rival}, against at most {most}", ratio <= most))
    most_mib = max(peaks[topic] for topic in names)
    return verdict(
        f"{most_mib:.1f} MiB at the peak, against at most {TARGET_MIB}", most_mib <= TARGET_MIB
    ) and all(met)


def many_meters(python, folder, broker, seconds=30):
    meter = store_meter()
    costs, missed = {}, 0
    for count in (3, 32):
        with ExitStack() as stack:
            # A socket, and so a thread, for each meter: the dearest arrangement.
            urls = [stack.enter_context(Simulator("tcp://127.0.0.1:0", {1: meter})).url for _ in range(count)]
            more = {f"m{number}": modbus(url) for number, url in enumerate(urls[1:])}
            store = Store(folder, f"{count}-meters", broker, modbus(urls[0]), meters=more)
            listener = stack.enter_context(Listener(broker.port, topic=store.usage_topic))
            agent = stack.enter_context(store.run(python))
            listener.wait("usage")
            time.sleep(5)
            costs[count], _ = cpu_costs(listener, {"usage": agent}, seconds)["usage"]
            for topic in {message.topic for message in listener.messages("usage")}:
                times = [
                    datetime.fromisoformat(usage["time"]).timestamp() for usage in listener.payloads(topic)
                ]
                missed += round(times[-1] - times[0]) + 1 - len(times) + (len(times) < seconds - 1)
            print(f"{count} meters at 1 Hz: {costs[count]:.2f} ms a poll, {resident_mib(agent):.1f} MiB")
    return verdict(f"{missed} polls missed", not missed) & verdict("no dearer a meter", costs[32] <= costs[3])


def start_and_stop(python, folder, broker):
    met = []
    for years in (0, 10):
        starts, stops = [], []
        with Listener(broker.port) as listener, simulated_meter() as port:
            store = Store(folder, f"{years}-years", broker, modbus(f"tcp://127.0.0.1:{port}"), years)
            price_topic = f"{store.name}/accounts/main/price"
            for _ in range(5):
                listener.heard.clear()
                began = time.time()
                with store.run(python) as agent:
                    listener.wait(price_topic)
                    starts.append(listener.messages(price_topic)[0].at - began)
                    listener.wait(store.usage_topic)
                    began = time.time()
                    agent.send_signal(signal.SIGTERM)
                    agent.wait()
                    stops.append(time.time() - began)
        print(
            f"{years} years of ledger: first price after {median(starts):.2f} s, stop in {max(stops):.2f} s"
        )
        met += [verdict("starts in under 1 s", median(starts) < 1), verdict("stops in 2 s", max(stops) <= 2)]
    megabytes = (store.folder / "ledger.db").stat().st_size / years / 1e6
    return verdict(f"the ledger takes {megabytes:.2f} MB a meter-year, against 3", megabytes < 3) and all(met)


def disk_writes(python, folder, broker, speed=720):
    """A day of polls a second on a fast clock. It counts the blocks that the process made dirty.

    Backups are off, because a day's is one copy of the ledger, whose size `start_and_stop` gives.
    """
    clock = ["--speed", speed, "--anchor", time.time()]
    with simulated_meter(*clock) as port:
        store = Store(folder, "disk", broker, modbus(f"tcp://127.0.0.1:{port}"), backup={"keep": 0})
        with store.run(python, *clock) as agent, Listener(broker.port, topic="+/disk/+/+/interval") as own:
            own.wait("interval")
            before = proc_figure(agent, "io", "write_bytes")
            eventually(lambda: len(own.heard) > 96, 2 * DAY / speed)
            megabytes = (proc_figure(agent, "io", "write_bytes") - before) / 1e6
    print("A day at one poll a second:")
    return verdict(f"{megabytes:.2f} MB written, against 5", 0 < megabytes < 5)


def main():
    parts = {"polls": polls, "meters": many_meters, "start": start_and_stop, "disk": disk_writes}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    # Under the project, because /tmp may be in memory, where nothing counts as written.
    with tempfile.TemporaryDirectory(dir=".") as name, Mosquitto(folder := Path(name).absolute()) as broker:
        python = install(folder)
        met = [parts[part](python, folder, broker) for part in sys.argv[1:] or parts]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
