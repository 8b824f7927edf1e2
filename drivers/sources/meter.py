"""A meter without Modbus: its source's samples, under its settings, as readings."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from drivers.model.errors import MeterError, NoReplyError
from drivers.model.reading import Count, Reading
from drivers.net_counter import NetSplitter
from drivers.settings import MeterSettings
from drivers.sources.source import Sample, Sending, Source

log = logging.getLogger(__name__)

SILENT_PACES = 2.5
_COUNTERS = ("import_wh", "export_wh", "net_wh", "import_varh")


class SourceMeter:
    def __init__(self, settings: MeterSettings, source: Source) -> None:
        self.settings = settings
        self.source = source
        self.name = source.name
        self.url = source.place
        self.warn: Callable[[str], None] = log.warning
        self.warning: str | None = None
        self.arrived = threading.Event()
        """Set when the source has something to fetch."""
        source.on_arrival = self.arrived.set
        self.has_net_counter = False
        self._latest: dict[tuple[str, int], Sample] = {}
        self._heard_at: float | None = None
        self._net = NetSplitter()

    @property
    def poll_seconds(self) -> float:
        """The longest wait between two calls of `read`."""
        is_set = "poll_seconds" in self.settings.model_fields_set
        return self.settings.poll_seconds if is_set else self.source.pace_seconds

    @property
    def pace_seconds(self) -> float:
        """How long a change of load can take to reach us."""
        return self.poll_seconds

    @property
    def scale_identity(self) -> str:
        return f"{self.settings.scale_identity} {self.source.identity}"

    @property
    def nets_phases(self) -> bool:
        return self.settings.net_phases is not False

    def saved(self) -> dict[str, Any] | None:
        """What has to outlast a restart. The ledger keeps it beside the metering's own state."""
        return None

    def restore(self, saved: dict[str, Any]) -> None:
        """Carry on from what `saved` gave in an earlier run."""

    def read(self, monotonic: float) -> Reading | None:
        """The next reading, or None while there is nothing new and none is overdue. Raises `MeterError`."""
        samples = self.source.fetch()
        if samples or self._heard_at is None:
            self._heard_at = monotonic
        if not samples and self.source.sending is Sending.REGULARLY:
            if monotonic - self._heard_at > SILENT_PACES * self.pace_seconds:
                raise NoReplyError(f"nothing has come from {self.url} for {monotonic - self._heard_at:.0f} s")
            return None
        self._latest |= {(sample.quantity, sample.channel): sample for sample in samples}
        reading = Reading({}, {})
        for quantity in {quantity for quantity, _ in self._latest}:
            legs = [sample for sample in self._latest.values() if sample.quantity == quantity]
            values = [leg.value for leg in legs if leg.value is not None]
            if len(values) < len(legs):
                continue
            if quantity in _COUNTERS:
                reading.counters[quantity] = Count(sum(values), max(leg.step for leg in legs))
            else:
                reading.values[quantity] = sum(values)
        self._net.split(reading, monotonic)
        if "kw" not in reading.values and "import_wh" not in reading.counters:
            raise MeterError(f"{self.url} gives neither power nor imported energy")
        return reading

    @contextmanager
    def connected(self) -> Iterator[Callable[[], Reading]]:
        """For a command: a function that waits for the next reading."""
        try:
            yield self._wait_for_reading
        finally:
            self.source.close()

    def _wait_for_reading(self) -> Reading:
        while (reading := self.read(time.monotonic())) is None:
            self.arrived.wait(1.0)
            self.arrived.clear()
        return reading
