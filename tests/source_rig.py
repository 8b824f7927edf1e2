"""The site on a hand-moved clock, reading one meter without Modbus as the daemon's thread would."""

import math

import tomlkit

from agent.config import load_config
from agent.ledger.database import Ledger
from agent.ledger.intervals import Source
from agent.mqtt.meter_topics import MeterTopics
from agent.mqtt.protocol import Message
from agent.service.site import Site
from drivers.polling import SourceSchedule, poll_source
from tests.rig import SELDOM


class SourceRig:
    def __init__(self, folder, clock, broker=None, pace=SELDOM):
        self.clock, self.broker, self._pace = clock, broker, pace
        self._path = folder / "meter-agent.toml"
        self._retained = {}
        self.site = self.meter = None
        self.errors = []

    def configure(self, meter, **tables):
        """Write a config in which the meter "main" has the table `meter`."""
        tables |= {
            "site": "test",
            "mqtt": {"url": "mqtt://127.0.0.1:1"},
            "meters": {"main": {"account": "main", **meter}},
            "accounts": {"main": {"tariff": "FD"}},
        }
        self._path.write_text(tomlkit.dumps(tables))
        self.config = load_config(self._path)

    def start(self, meter=None):
        self.meter = meter or self.config.meter("main")
        self.outline = self.config.outline
        self._ledger = Ledger(self.config.ledger_path)
        self._ledger.db.execute("PRAGMA synchronous = OFF")
        meters = {"main": self.meter}
        self.site = Site(self.config, self._ledger, self.broker, self.clock, self._pace, meters, self.outline)
        self.site.step()
        self._topics = MeterTopics([self.meter])
        self._schedule = SourceSchedule(self.meter, self.clock.monotonic())
        for topic, text in self._retained.items():
            self._topics.take(Message(topic, text.encode(), retained=True))

    def stop(self):
        self.site.stop()
        self.kill()

    def kill(self):
        if self.site:
            self.meter.close()
            self._ledger.close()
        self.site = None

    def publish(self, topic, text, retain=False):
        """Hand over a message as a broker would, which keeps a retained one for the next start."""
        if retain:
            self._retained[topic] = text
        if self.site:
            self._topics.take(Message(topic, text.encode()))

    @property
    def due(self):
        """The monotonic time of the next poll."""
        if not self.site:
            return math.inf
        return self.clock.monotonic() if self.meter.arrived.is_set() else self._schedule.due

    def poll_if_due(self):
        if self.clock.monotonic() < self.due:
            return
        self.meter.arrived.clear()
        poll = poll_source("main", self.meter, self.clock)
        self._schedule.polled(poll, self.clock.monotonic())
        if poll:
            self.errors += filter(None, [poll.error])
            self.site.take_poll(poll)
            self.site.step()

    def intervals(self):
        """All that the ledger has, and the open one."""
        closed = [entry.interval for entry in self._ledger.intervals.entries(Source("meter", "main"))]
        return [*closed, self.site.meters["main"].integrator.open_interval]
