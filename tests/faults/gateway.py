"""The real site on a real ledger, on a gateway whose power, clock, disk and network can be taken away."""

import json
import resource
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

from agent.accounts.signals import PublishIntervals
from agent.config import load_config
from agent.ledger.database import Ledger
from agent.ledger.tables import ASKED
from agent.mqtt.protocol import Message, site_topic
from agent.service.site import Site
from drivers.net_counter import NetSplitter
from drivers.polling import Poll
from tests.faults.record import ClockRecord, MeterRecord
from tests.faults.world import DAY, QUARTER, LossyBroker, Make, TrueMeter, quarter_of
from tests.rig import ManualClock, at

# Messages that no invariant is about are worked out rarely.
PACE = PublishIntervals(demand_seconds=120, bill_seconds=DAY, outlook_seconds=30 * DAY)
LOADS = """
[loads.heater]
kw = 2
shed_on = ["event"]
topic = "relay/heater"

[loads.cooler]
kw = 1
shed_on = ["event", "peak"]
topic = "relay/cooler"
max_shed_minutes = 30
"""
NET_PROFILE = """
format = 1
name = "A meter with only a net counter"
[points]
kw = { address = 0, type = "i32", scale = 0.001 }
net_wh = { address = 2, type = "i32" }
"""


class Kind(NamedTuple):
    account: str
    poll: int
    meters: dict[str, Make]


KINDS = {
    "home": Kind('tariff = "XFDT"\nriders = ["CPP"]', 900, {"main": Make(9, solar=True)}),
    "store": Kind('tariff = "LPM"\ncycle_day = 12\ndemand_target_kw = 300', 10, {"main": Make(400, 1000)}),
    "plant": Kind(
        'tariff = "LPL"', 60, {"east": Make(1500, 10, reactive=True), "west": Make(300, 100, reactive=True)}
    ),
    "pulses": Kind('tariff = "LPS"', 60, {"main": Make(60, 10, power=False, rollover=5 * 10**7)}),
    "shop": Kind('tariff = "LPM"', 60, {"front": Make(40, rollover=2**25), "back": Make(15, solar=True)}),
    "slow counter": Kind('tariff = "LPM"', 30, {"main": Make(80, refresh=180)}),
    "slower counter": Kind('tariff = "LPM"', 60, {"main": Make(30, 10, refresh=300)}),
    "phases apart": Kind('tariff = "FD"', 30, {"main": Make(12, 10, solar=True, phases_apart=True)}),
    "net counter": Kind('tariff = "FD"', 30, {"main": Make(20, solar=True, net_only=True)}),
    "netted twice": Kind('tariff = "FD"', 10, {"main": Make(12, solar=True, nets_twice=True)}),
}


@contextmanager
def no_writes():
    """The kernel refuses this process every write to a file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


class Gateway:
    def __init__(self, folder, kind, dice):
        self.kind, self.dice = kind, dice
        tables = [
            f'[meters.{name}]\nurl = "tcp://127.0.0.1:1"\naccount = "main"\npoll_seconds = {kind.poll}\n'
            f'profile = "{"net.toml" if make.net_only else "sunspec"}"\n'
            f"net_phases = {json.dumps(make.phases_apart or make.nets_twice)}"
            for name, make in kind.meters.items()
        ]
        (folder / "net.toml").write_text(NET_PROFILE)
        path = folder / "meter-agent.toml"
        mqtt = '[mqtt]\nurl = "mqtt://127.0.0.1:1"'
        path.write_text("\n".join([mqtt, *tables, "[accounts.main]", kind.account, LOADS]))
        self.config = load_config(path)
        some_day = at("2026-01-20 00:00") + dice.uniform(0, 365 * DAY)
        self.bill_end = self.config.plan("main").cycle_at(some_day).end
        self.time = self.began = self.bill_end - dice.uniform(2, 6) * DAY
        """The true time."""
        midnight = int(self.time // DAY - 1) * DAY
        self.meters = {name: TrueMeter(make, midnight, dice) for name, make in kind.meters.items()}
        self.records = {name: MeterRecord(meter, kind.poll) for name, meter in self.meters.items()}
        self.clock_record = ClockRecord(kind.poll)
        self.broker = LossyBroker()
        self.clock = ManualClock(self.time)
        self.disk = None
        """Or how it is full: "pages" or "writes"."""
        self.site = self.ledger = None
        self.polls = self.failed_writes = 0
        self._splitters = {}
        self._due_in_ledger = self.time
        """What was read up to this time has had its chance to be committed."""

    @property
    def clock_error(self):
        return round(self.clock.now - self.time)

    def set_clock(self, error):
        self.clock.now = self.time + error
        self.clock_record.stepped(self.time, self.clock_error)

    def start(self):
        self.clock_record.started(self.time)
        self._splitters = {name: NetSplitter() for name, make in self.kind.meters.items() if make.net_only}
        self.ledger = Ledger(self.config.ledger_path)
        self.ledger.db.execute("PRAGMA synchronous = OFF")
        self.set_disk(self.disk)
        with self._disk():
            self.site = Site(self.config, self.ledger, self.broker, self.clock, PACE)
            self.site.step()
            if self.broker.connected:
                self.site.connected()

    def stop(self):
        with self._disk():
            self.site.stop()
            self.broker.deliver()
            self.site.controller.actuator.collect()
        if not self.disk:
            self._due_in_ledger = self.time
        self.kill()

    def kill(self):
        for record in self.records.values():
            record.forget_since(self._due_in_ledger)
        if self._due_in_ledger < self.time:
            self.broker.totals.append(None)
        self.broker.drop(self.dice)
        self.ledger.close()
        self.site = None

    def set_disk(self, disk):
        self.disk = disk
        # SQLite takes a limit below the file's size to mean that size.
        self.ledger.db.execute(f"PRAGMA max_page_count = {1 if disk == 'pages' else 2**30}")

    def set_broker(self, connected):
        was, self.broker.connected = self.broker.connected, connected
        if not connected:
            self.broker.drop(self.dice)
        elif not was:
            with self._disk():
                self.site.connected()

    def send(self, topic, payload):
        with self._disk():
            self.site.take_message(Message(site_topic(self.config.site, topic), json.dumps(payload).encode()))

    def wait(self, seconds):
        self.time += seconds
        self.clock.advance(seconds)

    def poll(self, step=True):
        clock = self.clock
        for name, meter in self.meters.items():
            self.records[name].polling(self.time)
            reading = None if meter.away else meter.read(self.time)
            if reading and name in self._splitters:
                self._splitters[name].split(reading, clock.uptime)
            self.site.take_poll(Poll(name, clock.now, clock.uptime, reading, None if reading else "no reply"))
        self.polls += 1
        self.clock_record.polled(self.time)
        if step:
            self.step()

    def step(self):
        """What the last step of all sends is left in flight, for a kill or an outage to lose."""
        with self._disk():
            for _ in range(self.dice.choice([2, 10_000])):
                self.broker.deliver()
                self.site.step()
                if not self.site.busy:
                    break
        if self.disk and self.site.publisher.latest["health"]["ledger"]:
            self.failed_writes += 1
        self._note_commit()

    def save(self):
        """Ask for the live state as `status` does, and let the broker take all that is waiting."""
        with Ledger(self.config.ledger_path) as other:
            other.db.execute("PRAGMA synchronous = OFF")
            other.state.increment(ASKED)
        self.wait(1)
        self.poll(step=False)
        self.site.step()
        while self.site.busy:
            self.step()
        self.broker.deliver()
        self._due_in_ledger = self.time

    def _note_commit(self):
        """The agent owes one commit for each quarter hour, given a disk, a clock and sound readings."""
        boundary = quarter_of(self.time - 2 * self.kind.poll)
        if self.disk or boundary <= self._due_in_ledger or self.clock_record.was_wrong(boundary - QUARTER):
            return
        if all(record.was_read(boundary, self.time) for record in self.records.values()):
            self._due_in_ledger = boundary + 1

    def _disk(self):
        return no_writes() if self.disk == "writes" else nullcontext()
