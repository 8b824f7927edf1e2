"""What is really going on around the agent: meters that count a known load, and a broker with relays."""

import json
import math
from itertools import accumulate
from typing import NamedTuple

from drivers.model.reading import Count, Reading

QUARTER = 900
HOUR = 3600
DAY = 86400
# No run of storms lasts this long.
DAYS = 120
KVAR_PER_KW = 0.6


def quarter_of(time):
    return int(time // QUARTER * QUARTER)


class Make(NamedTuple):
    """A kind of meter, and the size of its load."""

    kw: float
    step_wh: int = 1
    power: bool = True
    reactive: bool = False
    solar: bool = False
    rollover: int | None = None
    refresh: int = 0
    """Its counters are brought up to date only once in this many seconds."""
    phases_apart: bool = False
    """The solar is on one phase, and counts as export even while the other phases import."""
    nets_twice: bool = False
    """It nets its phases itself, and the agent nets them too, as it does under most profiles."""
    net_only: bool = False
    """It has one counter, which runs backwards on export."""

    @property
    def netted(self):
        """The agent works out import and export, and does not take them as the meter shows them."""
        return self.phases_apart or self.nets_twice or self.net_only


class Freeze(NamedTuple):
    until: float
    reading: Reading
    power_too: bool


class TrueLoad:
    """The load is steady within each quarter hour, and is at its usual peak in a good third of them."""

    def __init__(self, make, start, dice):
        self._make = make
        self._start = start
        self.most_kw = make.kw
        """The site's size, or its highest surge so far."""
        lowest = -0.3 if make.solar else -0.03
        shares = [min(1, lowest + 1.6 * dice.random()) for _ in range(96 * DAYS)]
        self._flows = [round(250 * make.kw * (share if make.solar else max(0, share))) for share in shares]
        # The sun shines from 12:00 to 24:00 UTC, which is the site's day.
        sun = [max(0, -math.sin(2 * math.pi * index / 96)) for index in range(96 * DAYS)]
        self._opposed = [round(100 * make.kw * share) * make.phases_apart for share in sun]
        self._add_up()

    def flow(self, time):
        """Return the Wh of the quarter hour at `time`, which are negative for export."""
        return self._flows[int(time - self._start) // QUARTER]

    def flows(self, start, end):
        first = max(0, int(start - self._start) // QUARTER)
        return self._flows[first : int(end - self._start) // QUARTER + 1]

    def used(self, time, name):
        """Return the energy so far. "opposed_wh" came in on some phases as it went out on another."""
        if name == "import_varh":
            return KVAR_PER_KW * self.used(time, "import_wh")
        index, into = divmod(time - self._start, QUARTER)
        before, after = self._sums[name][int(index) : int(index) + 2]
        return before + (after - before) * into / QUARTER

    def between(self, start, end, name):
        return self.used(end, name) - self.used(start, name)

    def surge(self, start, quarters, kw):
        first = (start - self._start) // QUARTER
        self._flows[first : first + quarters] = [round(250 * kw)] * quarters
        self.most_kw = max(self.most_kw, kw)
        self._add_up()

    def _add_up(self):
        self._sums = {
            "import_wh": list(accumulate((max(0, flow) for flow in self._flows), initial=0)),
            "export_wh": list(accumulate((max(0, -flow) for flow in self._flows), initial=0)),
            "net_wh": list(accumulate(self._flows, initial=0)),
            "opposed_wh": list(accumulate(self._opposed, initial=0)),
        }


class TrueMeter:
    """The registers that count a load, and what can go wrong with them."""

    def __init__(self, make, start, dice):
        self.make = make
        self.load = TrueLoad(make, start, dice)
        self.names = ["import_wh", *["export_wh"] * make.solar, *["import_varh"] * make.reactive]
        if make.net_only:
            self.names = ["net_wh"]
        self.away = False
        self.glitches = []
        """What to do to the counts of the next polls."""
        self.freeze = None
        self._refresh_phase = dice.uniform(0, make.refresh)
        self._dropped = dict.fromkeys(self.names, 0)
        """What resets and rollbacks have taken off each count."""
        day_wh = 24_000 * make.kw
        count = dice.uniform(300, 900) * day_wh
        if dice.random() < 0.35:  # The meter is a few days old, or a few days from its wrap.
            count = dice.uniform(1, 4) * day_wh * (-1 if make.rollover else 1)
        self._offsets = dict.fromkeys(self.names, count)

    def shows(self, time, name):
        count = self._count(time, name)
        return count % self.make.rollover if self.make.rollover else count

    def counted(self, time, name):
        """Return what a count would come to, had it never wrapped, been reset or rolled back."""
        return self._count(time, name) + self._dropped[name]

    def restart_at(self, time, counts):
        for name, count in counts.items():
            before = self._count(time, name)
            self._offsets[name] = count - self._energy(time, name)
            self._dropped[name] += before - self._count(time, name)

    def step_ahead(self, wh):
        self._offsets[self.names[0]] += wh

    def is_frozen(self, time):
        return self.freeze is not None and time < self.freeze.until

    def registers(self, time):
        """Return what a sound meter would show."""
        make = self.make
        kw = self.load.flow(time) / 250
        counts = {name: Count(self.shows(time, name), make.step_wh, make.rollover) for name in self.names}
        values = {"kw": kw} if make.power else {}
        if make.power and make.reactive:
            values["kvar"] = KVAR_PER_KW * max(0, kw)
        return Reading(values, counts)

    def read(self, time):
        values, counts = self.registers(time)
        if self.is_frozen(time):
            counts = dict(self.freeze.reading.counters)
            if self.freeze.power_too:
                values = dict(self.freeze.reading.values)
        return Reading(values, self.glitches.pop()(counts) if self.glitches else counts)

    def _energy(self, time, name):
        if self.make.refresh:
            time -= (time - self._refresh_phase) % self.make.refresh
        opposed_wh = self.load.used(time, "opposed_wh") if self.make.phases_apart else 0
        return self.load.used(time, name) + opposed_wh

    def _count(self, time, name):
        return (self._energy(time, name) + self._offsets[name]) // self.make.step_wh * self.make.step_wh


class LossyBroker:
    """A message is only taken at `deliver`. One in flight when the line drops may or may not have arrived."""

    problem = None

    def __init__(self):
        self.connected = True
        self.relays = {}
        self.intervals = []
        """Each as it arrived, as text."""
        self.totals = []
        """Each `import_kwh` as it was published, with its meter's name. None marks a loss of memory."""
        self.in_flight = []
        self._taken = []

    def publish(self, topic, payload, retain=False, qos=0):
        if not self.connected:
            return None
        if topic.endswith("/usage"):
            self.totals.append((topic.split("/")[-2], json.loads(payload)["import_kwh"]))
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
