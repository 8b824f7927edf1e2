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
from drivers.polling import Poll
from tests.faults.world import DAY, START, LossyBroker, Make, TrueMeter
from tests.rig import ManualClock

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
            f'[meters.{name}]\nprofile = "sunspec"\nurl = "tcp://127.0.0.1:1"\naccount = "main"\n'
            f"poll_seconds = {kind.poll}"
            for name in kind.meters
        ]
        path = folder / "meter-agent.toml"
        mqtt = '[mqtt]\nurl = "mqtt://127.0.0.1:1"'
        path.write_text("\n".join([mqtt, *tables, "[accounts.main]", kind.account, LOADS]))
        self.config = load_config(path)
        self.meters = {name: TrueMeter(make, dice) for name, make in kind.meters.items()}
        self.broker = LossyBroker()
        self.time = self.began = START + dice.uniform(0, DAY)
        """The true time."""
        self.clock = ManualClock(self.time)
        self.disk = None
        """Or how it is full: "pages" or "writes"."""
        self.site = self.ledger = None
        self.polls = self.failed_writes = 0

    @property
    def clock_error(self):
        return round(self.clock.now - self.time)

    def set_clock(self, error):
        self.clock.now = self.time + error

    def start(self):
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
        self.kill()

    def kill(self):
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
            reading = None if meter.away else meter.read(self.time)
            self.site.take_poll(Poll(name, clock.now, clock.uptime, reading, None if reading else "no reply"))
        self.polls += 1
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

    def _disk(self):
        return no_writes() if self.disk == "writes" else nullcontext()
