"""The latest value of each of a device's channels, and their sums.

A sum is given only while every channel that has ever been part of it has a value that is up to date.
"""

from dataclasses import dataclass
from statistics import fmean
from typing import Any

from drivers.model.reading import SUMMED, Count, Reading, gap_seconds
from drivers.sources.leg_counter import Elapsed, LegCounter
from drivers.sources.pace import ChangingPace, SendingPace
from drivers.sources.source import Sample, Sending

COUNTERS = ("import_wh", "export_wh", "net_wh", "import_varh")
# Until a counter has shown its pace, it may be as rare as this.
_COUNTER_PACE_SECONDS = 300.0
# The power at the two ends of a longer gap says nothing of its energy.
_SHORT_GAP_SECONDS = 1800
# Power that changes more rarely than this, beside a counter that is quicker, is only a steady load.
_STEADY_SECONDS = 120


@dataclass
class _Leg:
    pace: SendingPace
    counter: LegCounter | None
    value: float | None = None
    step: float = 0.0
    heard_at: float = 0.0
    changed_at: float = 0.0
    samples: int = 0


class Legs:
    def __init__(self, sending: Sending, expected_seconds: float) -> None:
        self.revision = 0
        """Changes with whatever a kill must not lose."""
        self.fall: str | None = None
        """The latest fall of a counter that was not routine, for the owner to take away."""
        self._sending = sending
        self._expected_seconds = expected_seconds
        self._legs: dict[str, dict[int, _Leg]] = {}
        self._whole: set[str] = set()
        """The quantities whose channels are all known."""
        self._summed: set[str] = set()
        """The counters of which a sum has been given."""
        self._kw: float | None = None
        self._powerless_seconds = 0.0

    def has(self, quantity: str) -> bool:
        return quantity in self._whole

    @property
    def are_counted_apart(self) -> bool:
        return self.has("import_wh") and self.has("export_wh") and len(self._legs["export_wh"]) > 1

    def take(self, samples: list[Sample], monotonic: float, seconds: float, is_gap: bool) -> None:
        """Take what has come in the last `seconds`. Power goes first, because the counters lean on it."""
        if self._sending is Sending.WHEN_ASKED:
            given = {(sample.quantity, sample.channel) for sample in samples}
            known = ((quantity, channel) for quantity, legs in self._legs.items() for channel in legs)
            samples = samples + [Sample(*key, None) for key in known if key not in given]
        for sample in samples:
            if sample.quantity not in COUNTERS:
                self._take(sample, monotonic)
        self._pass_time(monotonic, seconds, is_gap)
        for sample in samples:
            if sample.quantity in COUNTERS:
                self._take(sample, monotonic)
        for leg in self._legs.get("import_wh", {}).values():
            assert leg.counter
            leg.counter.carry_on()

    def forget_values(self) -> None:
        """Note that changes may have been missed."""
        for legs in self._legs.values():
            for leg in legs.values():
                leg.value = None

    def find_whole(self, named: set[int], monotonic: float, come_together: bool) -> None:
        """Decide of which quantities every channel has been heard, where nothing says how many there are."""
        channels = {channel for quantity in SUMMED for channel in self._legs.get(quantity, ())}
        for quantity in self._legs.keys() - self._whole:
            legs = self._legs[quantity]
            # A channel's second value ends a round. One more is allowed for a channel that seems missing.
            rounds = 2 if legs.keys() >= channels | named else 3
            has_come_round = any(leg.samples >= rounds for leg in legs.values())
            if self._sending is Sending.ON_CHANGE:
                first_at = min(leg.heard_at for leg in legs.values())
                has_come_round |= monotonic - first_at >= (rounds - 1) * self._expected_seconds
            if come_together or has_come_round or legs.keys() == named or quantity not in SUMMED:
                self._whole.add(quantity)

    def reading(self, monotonic: float) -> Reading:
        reading = Reading({}, {})
        for quantity, legs in self._legs.items():
            values = self._values(quantity, monotonic)
            if quantity not in SUMMED:
                if values:  # Volts and the like are averaged.
                    reading.values[quantity] = fmean(values)
            elif self.has(quantity) and len(values) == len(legs):
                if quantity in COUNTERS:
                    step = max(leg.step for leg in legs.values())
                    reading.counters[quantity] = Count(round(sum(values), 4), step)
                    self._summed.add(quantity)
                else:
                    reading.values[quantity] = sum(values)
        return reading

    def missing(self, quantity: str, monotonic: float) -> list[int]:
        """Return the channels of a quantity that have no value."""
        legs = self._legs.get(quantity, {})
        return sorted(channel for channel, leg in legs.items() if self._value(leg, monotonic) is None)

    def pace_seconds(self) -> float:
        """Return how long a change of load takes to show: in the power, or failing that in the counter."""
        power = self._pace_of("kw")
        counter = self._pace_of("import_wh") or self._pace_of("net_wh")
        if power is None or self._powerless_seconds > _COUNTER_PACE_SECONDS:
            power = None
        elif self._sending is not Sending.REGULARLY:
            is_steady = power > max(_STEADY_SECONDS, 2 * (counter or power))
            power = self._expected_seconds if is_steady else power
        return power or counter or self._expected_seconds

    def power_age_seconds(self, monotonic: float) -> float:
        """Return for how long a load may have run without the power readings showing it."""
        legs = self._legs.get("kw", {}).values()
        return max((max(leg.pace.seconds, monotonic - leg.changed_at) for leg in legs), default=0.0)

    def saved(self) -> dict[str, Any]:
        legs = [
            (quantity, channel, leg.pace.seconds, leg.counter.saved() if leg.counter else None)
            for quantity in SUMMED
            if self.has(quantity)
            for channel, leg in self._legs[quantity].items()
        ]
        return {"legs": legs, "summed": sorted(self._summed), "kw": self._kw}

    def restore(self, saved: dict[str, Any]) -> None:
        self._kw = saved["kw"]
        for quantity, channel, pace_seconds, counter in saved["legs"]:
            leg = self._new_leg(quantity, channel)
            leg.pace.seconds = pace_seconds
            leg.counter = LegCounter(**counter) if counter else None
            self._whole.add(quantity)
        self._summed = set(saved["summed"])

    def _new_leg(self, quantity: str, channel: int) -> _Leg:
        kind = SendingPace if self._sending is Sending.REGULARLY else ChangingPace
        counter = LegCounter(signed=quantity == "net_wh") if quantity in COUNTERS else None
        leg = self._legs.setdefault(quantity, {})[channel] = _Leg(kind(self._expected_seconds), counter)
        self.revision += 1
        return leg

    def _take(self, sample: Sample, monotonic: float) -> None:
        quantity, channel, value = sample[:3]
        leg = self._legs.get(quantity, {}).get(channel) or self._new_leg(quantity, channel)
        is_news = self._sending is Sending.REGULARLY or value != leg.value
        if is_news and value is not None:
            leg.pace.note(monotonic)
            leg.changed_at = monotonic
        leg.value = value
        leg.heard_at = monotonic
        leg.samples += 1
        if leg.counter and value is not None:
            leg.step = sample.step
            self._count(leg.counter, sample, value)

    def _count(self, counter: LegCounter, sample: Sample, value: float) -> None:
        raw, offset = counter.raw, counter.offset
        if raw is None and sample.quantity in self._summed:
            counter.offset = -value  # A channel that joins later brings only what it counts from then on.
        counter.routine = sample.restarts
        counter.take(value, sample.step)
        if counter.offset != offset:
            self.revision += 1
            if raw is not None and value < raw and not counter.routine:
                self.fall = (
                    f"{sample.quantity} of channel {sample.channel} fell from {raw:,.0f} to {value:,.0f}"
                )

    def _pass_time(self, monotonic: float, seconds: float, is_gap: bool) -> None:
        values = self._values("kw", monotonic)
        kw = sum(values) if self.has("kw") and len(values) == len(self._legs["kw"]) else None
        ends = [each for each in (self._kw, kw) if each is not None]
        self._kw = kw
        self._powerless_seconds = self._powerless_seconds + seconds if kw is None else 0.0
        is_watched = len(ends) == 2 and not is_gap
        age_seconds = self.power_age_seconds(monotonic)
        for quantity in self._legs.keys() & COUNTERS:
            legs = self._legs[quantity]
            flows = [_flow_kw(quantity, each) / len(legs) for each in ends] or [0.0]
            wh = fmean(flows) * seconds / 3.6 if seconds <= _SHORT_GAP_SECONDS else 0.0
            highest_kw = max(map(abs, ends), default=0.0)
            is_shown = is_watched and quantity != "import_varh"
            elapsed = Elapsed(seconds, wh, highest_kw, is_shown, is_gap, age_seconds)
            for leg in legs.values():
                assert leg.counter
                leg.counter.pass_time(elapsed)

    def _values(self, quantity: str, monotonic: float) -> list[float]:
        values = (self._value(leg, monotonic) for leg in self._legs.get(quantity, {}).values())
        return [value for value in values if value is not None]

    def _value(self, leg: _Leg, monotonic: float) -> float | None:
        counter = leg.counter
        if leg.value is None or (counter and counter.is_doubted):
            return None
        if self._sending is Sending.REGULARLY:
            is_known = leg.pace.is_learned or not counter
            pace_seconds = leg.pace.seconds if is_known else max(leg.pace.seconds, _COUNTER_PACE_SECONDS)
            # Some devices do not send a counter that has nothing to count.
            is_idle = counter and not counter.blind_seconds and abs(counter.drawn_wh) <= leg.step
            if monotonic - leg.heard_at > gap_seconds(pace_seconds) and not is_idle:
                return None
        return counter.total if counter else leg.value

    def _pace_of(self, quantity: str) -> float | None:
        paces = [leg.pace.seconds for leg in self._legs.get(quantity, {}).values()]
        # A change of load is sent for each channel, but a steady channel hides how soon.
        return (max if self._sending is Sending.REGULARLY else min)(paces, default=None)


def _flow_kw(quantity: str, kw: float) -> float:
    """Return the power that a counter counts."""
    return {"import_wh": max(kw, 0.0), "export_wh": max(-kw, 0.0), "net_wh": kw}.get(quantity, 0.0)
