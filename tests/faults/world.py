"""What is really going on around the agent: meters that count a known load, and a broker with relays."""

import json
import math
from itertools import accumulate
from typing import NamedTuple

from drivers.model.reading import Count, Reading
from tests.rig import at

DAY = 86400
START = at("2026-01-20 00:00")
DAYS = 400
KVAR_PER_KW = 0.6


class Make(NamedTuple):
    """A kind of meter, and the size of its load."""

    kw: float
    step_wh: int = 1
    power: bool = True
    reactive: bool = False
    solar: bool = False
    rollover: int | None = None


class TrueMeter:
    """The load is steady within each quarter hour, and is at the day's peak in a good third of them."""

    def __init__(self, make, dice):
        self.make = make
        flows = []
        for day in range(DAYS):
            most = 250 * make.kw * (0.85 - 0.15 * math.cos(2 * math.pi * day / 365))
            lowest = -0.3 if make.solar else -0.03
            flows += [round(most * min(1, lowest + 1.6 * dice.random())) for _ in range(96)]
        self.wh = [max(0, flow) for flow in flows]
        self.peaks = [max(self.wh[max(0, day - 96) : day + 192]) for day in range(0, len(flows), 96)]
        """For each day, the highest quarter hour of it and its neighbours."""
        self.export_wh = [max(0, -flow) * make.solar for flow in flows]
        self._sums = {
            "import_wh": list(accumulate(self.wh, initial=0)),
            "export_wh": list(accumulate(self.export_wh, initial=0)),
        }
        self.names = ["import_wh", *["export_wh"] * make.solar, *["import_varh"] * make.reactive]
        self._offsets = {name: dice.uniform(300, 900) * 24_000 * make.kw for name in self.names}
        self.away = False
        self.faults = []
        """What to do to the counts of the next polls."""

    def used(self, time, name="import_wh"):
        if name == "import_varh":
            return KVAR_PER_KW * self.used(time)
        index, into = divmod(time - START, 900)
        sums, index = self._sums[name], int(index)
        return sums[index] + (sums[index + 1] - sums[index]) * into / 900

    def shows(self, time, name="import_wh"):
        step, rollover = self.make.step_wh, self.make.rollover
        count = (self.used(time, name) + self._offsets[name]) // step * step
        return count % rollover if rollover else count

    def counted(self, time, name="import_wh"):
        """What its counts would come to, had it never wrapped."""
        return (self.used(time, name) + self._offsets[name]) // self.make.step_wh * self.make.step_wh

    def set_counts(self, time, count):
        self._offsets = {name: count - self.used(time, name) for name in self.names}

    def read(self, time):
        make, index = self.make, int(time - START) // 900
        counts = {name: Count(self.shows(time, name), make.step_wh, make.rollover) for name in self.names}
        values = {"kw": (self.wh[index] - self.export_wh[index]) / 250} if make.power else {}
        if make.power and make.reactive:
            values["kvar"] = KVAR_PER_KW * self.wh[index] / 250
        return Reading(values, self.faults.pop()(counts) if self.faults else counts)


class LossyBroker:
    """A message is only taken at `deliver`. One in flight when the line drops may or may not have arrived."""

    problem = None

    def __init__(self):
        self.connected = True
        self.relays = {}
        self.intervals = []
        """Each as it arrived, as text."""
        self.in_flight = []
        self._taken = []

    def publish(self, topic, payload, retain=False, qos=0):
        if not self.connected:
            return None
        if topic.startswith("relay/") or topic.endswith("/interval"):
            self.in_flight.append((topic, payload))
        return self._taken.__len__

    def deliver(self):
        if self.in_flight:
            self._arrive(self.in_flight)
            self._taken.append(True)
            self.in_flight, self._taken = [], []

    def drop(self, dice):
        self._arrive(self.in_flight[: dice.randint(0, len(self.in_flight))])
        self.in_flight, self._taken = [], []

    def heard(self):
        """The interval messages since this was last asked."""
        messages, self.intervals = json.loads(f"[{','.join(self.intervals)}]"), []
        return messages

    def _arrive(self, messages):
        for topic, payload in messages:
            if topic.startswith("relay/"):
                self.relays[topic.removeprefix("relay/")] = payload
            else:
                self.intervals.append(payload)
