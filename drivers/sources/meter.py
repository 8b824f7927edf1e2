"""A meter without Modbus: its source's samples, under its settings, as readings."""

import logging
import math
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from drivers.model.errors import MeterError, NoReplyError, NothingYetError
from drivers.model.reading import BURST_SECONDS, GAP_PACES, Reading, SourceReading, gap_seconds
from drivers.net_counter import NetSplitter
from drivers.settings import MeterSettings
from drivers.sources.leg_counter import LEAST_CEILING_KW
from drivers.sources.legs import COUNTERS, Legs
from drivers.sources.source import Sample, SampleSource, Sending

log = logging.getLogger(__name__)

# A source that is sent its values is looked at this often, which costs its device nothing.
_LOOK_SECONDS = 5.0
# A shorter silence is no fault, however quick the source has proved to be.
_LEAST_SILENCE_SECONDS = 15.0
_FIRST_CONNECTION_SECONDS = 10.0
# A counter that has lacked a channel for this long is reported.
_MISSING_SECONDS = 600.0
# A counter that keeps falling is reported no more often than this.
_WARNING_SECONDS = 3600.0
# Anything larger is a device's mark for no value.
_LARGEST_VALUE = 1e15


class SourceMeter:
    def __init__(self, settings: MeterSettings, source: SampleSource) -> None:
        self.settings = settings
        self.source = source
        self.name = source.name
        self.url = source.place
        self.warn: Callable[[str], None] = log.warning
        self.warning: str | None = None
        self.arrived = threading.Event()
        """Set when the source has something to fetch."""
        source.on_arrival = self.arrived.set
        self.broker_problem: Callable[[], str | None] = lambda: None
        is_set = "poll_seconds" in settings.model_fields_set
        self._expected_seconds = settings.poll_seconds if is_set else source.pace_seconds
        is_sent = bool(source.topics) or (source.sending is Sending.ON_CHANGE and not is_set)
        self.poll_seconds = min(self._expected_seconds, _LOOK_SECONDS if is_sent else math.inf)
        """The longest wait between two calls of `read`."""
        self.pace_seconds = self._expected_seconds
        """How long a change of load can take to reach us."""
        self._least_silence_seconds = _LEAST_SILENCE_SECONDS
        if source.topics:  # Only for a device that sends by itself does `poll_seconds` tell its pace.
            self._least_silence_seconds = min(_LEAST_SILENCE_SECONDS, GAP_PACES * self._expected_seconds)
        self._legs = Legs(source.sending, self._expected_seconds)
        self._net = NetSplitter(unseen_kw=LEAST_CEILING_KW / 2)
        self._named = set(settings.channels or ())
        self._channels: set[int] = set()
        """All that the device has shown, whether or not they are used."""
        self._refusal: str | None = None
        self._has_read = False
        self._has_shown_export = False
        self._least_export_wh = math.inf
        self._began_at: float | None = None
        self._first_heard_at: float | None = None
        self._heard_at = 0.0
        self._counted_at = 0.0
        self._fall_warned_at = -math.inf
        self._unusable_since = math.inf
        self._taken_at: float | None = None
        self._time: float | None = None
        """The wall clock's time for `_taken_at`, or for the last samples of an earlier run."""

    @property
    def scale_identity(self) -> str:
        return f"{self.settings.scale_identity} {self.source.identity}"

    @property
    def nets_phases(self) -> bool:
        """Whether metering is to set export against import. That can show only in its readings."""
        if self.settings.net_phases is not None:
            return self.settings.net_phases
        return self.source.phases_apart or self._legs.are_counted_apart

    @property
    def has_net_counter(self) -> bool:
        legs = self._legs
        return legs.has("net_wh") and not (legs.has("import_wh") and legs.has("export_wh"))

    def saved(self) -> dict[str, Any]:
        """What has to outlast a restart. The ledger keeps it beside the metering's own state."""
        return {"identity": self.scale_identity, "time": self._time, **self._legs.saved()}

    def restore(self, saved: dict[str, Any]) -> None:
        """Carry on from what `saved` gave in an earlier run."""
        if saved["identity"] == self.scale_identity:
            self._time = saved["time"]
            self._legs.restore(saved)
            self._update_pace()

    def take_message(self, topic: str, payload: bytes, retained: bool, refusal: str | None = None) -> None:
        """Take a message from the broker's thread. One that was refused fails the next poll."""
        if not refusal:
            try:
                self.source.take_message(topic, payload, retained)
                return
            except Exception as error:  # It must not cost the whole site its connection.
                refusal = _describe_bug(error)
        if not retained:
            self._refusal = f"a message on {topic} cannot be used: {refusal}"
            self.arrived.set()

    def read(self, monotonic: float, now: float | None = None) -> Reading | None:
        """The next reading, or None while there is nothing new and none is overdue. Raises `MeterError`.

        `now` is the wall clock's time, which tells how long the agent was stopped.
        """
        try:
            return self._read(monotonic, now)
        except MeterError:
            raise
        except Exception as error:  # No reply of a device may end the daemon.
            raise MeterError(f"{self.url} cannot be read: {_describe_bug(error)}") from error

    @contextmanager
    def connected(self, seconds: float = math.inf) -> Iterator[Callable[[], Reading]]:
        """For a command: a function that waits for the next reading, for at most `seconds`."""
        self._least_silence_seconds = _LEAST_SILENCE_SECONDS  # A command has no time to learn the pace.
        try:
            yield lambda: self._wait_for_reading(seconds)
        finally:
            self.close()

    def close(self) -> None:
        try:
            self.source.close()
        except Exception as error:  # The rest of the daemon still has to stop in order.
            log.error("%s cannot be closed: %s", self.url, _describe_bug(error))

    def _wait_for_reading(self, seconds: float) -> Reading:
        deadline = time.monotonic() + seconds
        while (reading := self.read(time.monotonic())) is None:
            if time.monotonic() > deadline:
                raise NothingYetError(
                    f"no reading has come from {self.url} in {seconds:g} s, "
                    f"but it may send only every {self.pace_seconds:g} s"
                )
            if self.arrived.wait(min(self.poll_seconds, 1.0)):
                time.sleep(BURST_SECONDS)
            self.arrived.clear()
        return reading

    def _read(self, monotonic: float, now: float | None) -> Reading | None:
        if self._began_at is None:
            self._began_at = self._heard_at = self._counted_at = monotonic
        self._check_broker(monotonic - self._began_at)
        samples = self.source.fetch()
        self._channels.update(sample.channel for sample in samples)
        samples = [scaled for sample in samples if (scaled := self._scaled(sample))]
        if self._channels and self._first_heard_at is None:
            self._first_heard_at = monotonic
        self._check_channels(monotonic)
        if samples:
            self._heard_at = monotonic
        elif self.source.sending is not Sending.WHEN_ASKED and not self._values_hold():
            self._check_silence(monotonic)
            return None
        self._take(samples, monotonic, now)
        if not self._named <= self._channels:
            return None
        return self._reading(monotonic)

    def _values_hold(self) -> bool:
        return self.source.sending is Sending.ON_CHANGE and self._taken_at is not None

    def _check_broker(self, seconds_running: float) -> None:
        if problem := self.broker_problem():
            self._legs.forget_values()
            if self._has_read or seconds_running > _FIRST_CONNECTION_SECONDS:
                raise NoReplyError(f"there is no connection to the broker that carries {self.url}: {problem}")
        refusal, self._refusal = self._refusal, None
        if refusal:
            raise MeterError(refusal)

    def _check_silence(self, monotonic: float) -> None:
        seconds = monotonic - self._heard_at
        if seconds > max(self._least_silence_seconds, GAP_PACES * self.pace_seconds):
            raise NoReplyError(f"nothing new has come from {self.url} for {seconds:.0f} s")

    def _check_channels(self, monotonic: float) -> None:
        lacking = self._named - self._channels
        if lacking and self._first_heard_at is not None:
            waited = monotonic - self._first_heard_at
            if self._come_together or waited > GAP_PACES * self.pace_seconds:
                raise MeterError(
                    f"{self.url} has no channel {_listed(lacking)}, only {_listed(self._channels)}: "
                    "correct channels"
                )

    @property
    def _come_together(self) -> bool:
        """Whether one reply or message holds every channel."""
        return len(self.source.topics) <= 1 or self.source.sends_together

    def _scaled(self, sample: Sample) -> Sample | None:
        """Apply the settings to a sample. Return None if it is not to be used."""
        quantity, factor = self.settings.scaling(sample.quantity)
        channel, value = sample.channel, sample.value
        if quantity == "export_varh" or (self._named and channel not in self._named):
            return None
        least = 0 if quantity in COUNTERS and quantity != "net_wh" else -_LARGEST_VALUE
        value = value * factor + 0.0 if value is not None and least <= value <= _LARGEST_VALUE else None
        return Sample(quantity, channel, value, abs(sample.step * factor), sample.restarts)

    def _take(self, samples: list[Sample], monotonic: float, now: float | None) -> None:
        if self._taken_at is not None:
            seconds = monotonic - self._taken_at
        else:
            seconds = max(0.0, now - self._time) if now and self._time else 0.0
        is_gap = self._taken_at is None or seconds > gap_seconds(self.pace_seconds)
        self._taken_at = monotonic
        self._time = now
        legs = self._legs
        legs.take(samples, monotonic, seconds, is_gap)
        legs.find_whole(self._named, monotonic, self._come_together)
        if legs.fall and monotonic - self._fall_warned_at >= _WARNING_SECONDS:
            self._fall_warned_at = monotonic
            self.warn(f"{self.url}: {legs.fall}; counting goes on from its new count")
        legs.fall = None
        self._update_pace()

    def _update_pace(self) -> None:
        # No value reaches us sooner than it is asked for, or than a burst is taken in.
        is_asked = not self.source.topics and self.source.sending is not Sending.ON_CHANGE
        least_seconds = self.poll_seconds if is_asked else min(self.poll_seconds, 1.0)
        self.pace_seconds = max(least_seconds, self._legs.pace_seconds())

    def _reading(self, monotonic: float) -> Reading | None:
        legs = self._legs
        reading = SourceReading(*legs.reading(monotonic))
        if self.has_net_counter:
            reading.counters.pop("import_wh", None)
            reading.counters.pop("export_wh", None)
            self._net.split(reading, monotonic)
        reading.counters.pop("net_wh", None)
        self._drop_clipped_power(reading)
        self._watch_counter(reading, monotonic)
        if "kw" not in reading.values and "import_wh" not in reading.counters:
            self._unusable_since = min(self._unusable_since, monotonic)
            waited = monotonic - self._unusable_since
            if not self._come_together and waited <= gap_seconds(self.pace_seconds):
                return None  # The other channels are on their way.
            lack = self._lack("kw", monotonic) or self._lack("import_wh", monotonic)
            raise MeterError(f"{self.url} gives neither power nor imported energy{lack}")
        self._has_read = True
        self._unusable_since = math.inf
        reading.power_age_seconds = legs.power_age_seconds(monotonic)
        reading.saved = self.saved()
        reading.revision = legs.revision
        return reading

    def _drop_clipped_power(self, reading: Reading) -> None:
        """Leave out a power of zero that stands for export, which would contradict the counters."""
        kw = reading.values.get("kw")
        export = reading.counters.get("export_wh")
        if kw is None or export is None or "import_wh" not in reading.counters:
            return
        self._has_shown_export |= kw < 0
        self._least_export_wh = min(self._least_export_wh, export.value)
        if kw == 0 and export.value > self._least_export_wh and not self._has_shown_export:
            del reading.values["kw"]

    def _watch_counter(self, reading: Reading, monotonic: float) -> None:
        lack = "" if "import_wh" in reading.counters else self._lack("import_wh", monotonic)
        if not lack:
            self._counted_at = monotonic
            self.warning = None
        elif monotonic - self._counted_at > _MISSING_SECONDS and not self.warning:
            self.warning = f"{self.url} gives no imported energy{lack}"
            self.warn(self.warning)

    def _lack(self, quantity: str, monotonic: float) -> str:
        missing = self._legs.missing(quantity, monotonic)
        if not missing:
            return ""
        advice = "; if it is not in use, leave it out of channels" if len(self._channels) > 1 else ""
        return f": channel {_listed(missing)} has no value{advice}"


def _listed(channels: set[int] | list[int]) -> str:
    return ", ".join(map(str, sorted(channels)))


def _describe_bug(error: Exception) -> str:
    """Say what failed and where. The error's own text is left out, because it may hold a secret."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"unexpected {type(error).__name__} in {place.name}, line {place.lineno}"
