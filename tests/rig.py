"""Two ways to run the agent: as a real process, and in this one on a clock that a test moves."""

import json
import signal
import subprocess
import sys
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from agent.accounts.signals import PublishIntervals
from agent.config import load_config
from agent.ledger.database import Ledger
from agent.mqtt.protocol import Message, site_topic
from agent.service.site import Site
from drivers.model.clock import Clock
from drivers.model.reading import Count, Reading
from drivers.polling import Poll
from tests.broker import PATIENCE, eventually

CHICAGO = ZoneInfo("America/Chicago")
# The pace for a test that only fills the ledger, where the running bill would take most of the time.
SELDOM = PublishIntervals(demand_seconds=900, bill_seconds=900, outlook_seconds=86400)


def at(text):
    """Chicago's wall clock, such as "2026-07-15 14:00", as an instant."""
    return int(datetime.fromisoformat(text).replace(tzinfo=CHICAGO).timestamp())


def iso(text):
    return datetime.fromtimestamp(at(text), CHICAGO).isoformat()


def write_config(folder, account='tariff = "XFDT"\nriders = ["CPP"]', more="", mqtt="", meter="", **given):
    """A site "test" with a meter and an account, both "main". The arguments add lines to its tables."""
    path = folder / "meter-agent.toml"
    path.write_text(
        f'site = "test"\n\n[mqtt]\nurl = "{given.get("broker", "mqtt://127.0.0.1:1")}"\n{mqtt}\n\n'
        f'[meters.main]\nprofile = "{given.get("profile", "eastron-sdm630")}"\naccount = "main"\n'
        f'url = "{given.get("url", "tcp://127.0.0.1:1")}"\n'
        f"poll_seconds = {given.get('poll', 10)}\n{meter}\n\n"
        f"[accounts.main]\n{account}\n\n{more}\n"
    )
    return path


class Agent:
    """`meter-agent run`, with its log in a file."""

    def __init__(self, config, *flags, env=None):
        self._log = config.with_suffix(".log")
        with self._log.open("w") as log:
            command = [sys.executable, "-m", "agent", "run", "--config", config, *map(str, flags)]
            self.process = subprocess.Popen(command, stderr=log, env=env)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self):
        return self._log.read_text()

    def says(self, words):
        eventually(lambda: words in self.log, what=f"the log to say {words!r}")

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE) == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()


class ManualClock(Clock):
    def __init__(self, now):
        self.now, self.uptime = float(now), 0.0

    def time(self):
        return self.now

    def monotonic(self):
        return self.uptime

    def advance(self, seconds):
        self.now += seconds
        self.uptime += seconds


class Sent(NamedTuple):
    time: float
    topic: str
    text: str
    retain: bool
    qos: int


class MemoryBroker:
    """For runs of simulated months. What matters of a real broker is tested against Mosquitto."""

    problem = None

    def __init__(self, clock):
        self.connected, self.sent, self._clock = True, [], clock

    def publish(self, topic, payload, retain=False, qos=0):
        if not self.connected:
            return None
        self.sent.append(Sent(self._clock.time(), topic, payload, retain, qos))
        return lambda: True

    def payloads(self, ending):
        texts = (sent.text for sent in self.sent if f"/{sent.topic}".endswith(f"/{ending}"))
        return [json.loads(text) if text[:1] in "{[" else text for text in texts]

    def last(self, ending):
        return self.payloads(ending)[-1]


class Rig:
    """The site on a real ledger, with meters whose load a test sets. They count while it is stopped."""

    def __init__(self, config_path, start, pace=None):
        self.config, self._pace = load_config(config_path), pace
        self.clock = ManualClock(at(start))
        self.broker = MemoryBroker(self.clock)
        self.wh = dict.fromkeys(self.config.meters, 1_000_000.0)
        self.away = set()
        self.site = self.ledger = None
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self.config = load_config(self.config.path)
        self.ledger = Ledger(self.config.ledger_path)
        self.ledger.db.execute("PRAGMA synchronous = OFF")
        self.site = Site(self.config, self.ledger, self.broker, self.clock, self._pace)
        self.site.step()
        if self.broker.connected:
            self.site.connected()

    def stop(self):
        self.site.stop()
        self.site.controller.actuator.collect()
        self.kill()

    def kill(self):
        if self.site:
            self.ledger.close()
        self.site = None

    def run(self, until, kw, kvar=None):
        """Poll until a time of day, or for some seconds. `kw` is each meter's load, or its function."""
        end = at(until) if isinstance(until, str) else self.clock.now + until
        step = min(meter.poll_seconds for meter in self.config.meters.values())
        self._poll(kw() if callable(kw) else kw, kvar)
        while (seconds := min(step, end - self.clock.now)) > 0:
            load = kw() if callable(kw) else kw
            self.clock.advance(seconds)
            for name in self.wh:
                self.wh[name] += load * seconds / 3.6
            self._poll(load, kvar)

    def send(self, topic, payload, retained=False):
        """A message under the site's topics, or with a leading / outside them."""
        text = payload if isinstance(payload, str) else json.dumps(payload)
        full = topic[1:] if topic[0] == "/" else site_topic(self.config.site, topic)
        self.site.take_message(Message(full, text.encode(), retained))

    def _poll(self, kw, kvar):
        if not self.site:
            return
        now, uptime = self.clock.now, self.clock.uptime
        for name, wh in self.wh.items():
            values = {"kw": kw} if kvar is None else {"kw": kw, "kvar": kvar}
            reading = None if name in self.away else Reading(values, {"import_wh": Count(round(wh), 1)})
            self.site.take_poll(Poll(name, now, uptime, reading, None if reading else "no reply"))
        self.site.step()


def steady_file(path, start, end, kw, minutes=15):
    """A plain usage file of a steady load."""
    starts = (datetime.fromtimestamp(each, CHICAGO) for each in range(at(start), at(end), 60 * minutes))
    path.write_text("start,kwh\n" + "".join(f"{each.isoformat()},{kw * minutes / 60}\n" for each in starts))
    return path
