"""Polls meters on the monotonic clock, with one thread for each socket, serial line or other source."""

import os
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from drivers.meter import Meter
from drivers.modbus.client import ModbusClient
from drivers.modbus.url import SerialUrl, Url
from drivers.model.clock import Clock
from drivers.model.errors import MeterError, NoReplyError
from drivers.model.reading import BURST_SECONDS, Reading

if TYPE_CHECKING:  # A site with only Modbus meters does not load the sources.
    from drivers.sources.meter import SourceMeter

AnyMeter: TypeAlias = "Meter | SourceMeter"

_STOP_SECONDS = 1.0
_HUNG_SECONDS = 60.0
"""With 30 timeouts on top, far more than any poll takes."""
_SOURCE_HUNG_SECONDS = 600.0
_SOURCE_REST_SECONDS = 1.0
"""Messages make a reading no more often than this."""
_MAX_BACK_OFF_SOURCE = 30.0
_MAX_BACK_OFF_ALONE = 5.0
_MAX_BACK_OFF_SHARED = 30.0
_SILENT_SHARE = 0.2
"""The most of a bus's time that meters known to be silent may take from those that answer."""


class Poll(NamedTuple):
    """One attempt: either `reading` or `error` is set."""

    meter: str
    time: float
    monotonic: float
    reading: Reading | None
    error: str | None


@dataclass
class _Turn:
    name: str
    meter: Meter
    due: float = 0.0
    back_off: float = 0.0
    """Zero while the meter answers."""


class Poller:
    """Calls `deliver`, from the bus's thread, after each attempt. It is started and stopped once."""

    def __init__(self, meters: Mapping[str, AnyMeter], clock: Clock, deliver: Callable[[Poll], None]) -> None:
        self._stop = threading.Event()
        modbus = {name: meter for name, meter in meters.items() if isinstance(meter, Meter)}
        self._sources = [
            _SourceThread(name, meter, clock, deliver, self._stop)
            for name, meter in meters.items()
            if not isinstance(meter, Meter)
        ]
        buses = [_Bus(turns, clock, deliver, self._stop) for turns in _group(modbus)]
        self._threads: list[_Bus | _SourceThread] = [*buses, *self._sources]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stop.set()
        for source in self._sources:
            source.interrupt()
        deadline = time.monotonic() + _STOP_SECONDS
        for thread in self._threads:
            if thread.is_alive() and thread is not threading.current_thread():
                thread.join(max(deadline - time.monotonic(), 0))

    def alive(self) -> bool:
        """False once any thread has died or hung."""
        now = time.monotonic()
        return all(thread.is_alive() and now < thread.hung_at for thread in self._threads)


def _group(meters: dict[str, Meter]) -> list[list[_Turn]]:
    buses: dict[object, list[_Turn]] = {}
    for name, meter in meters.items():
        place, manner = _bus_of(meter.url)
        turns = buses.setdefault(place, [])
        if turns and _bus_of(turns[0].meter.url)[1] != manner:
            raise ValueError(
                f"meters {turns[0].name} and {name} share a line but differ in its settings: "
                f"{turns[0].meter.url} and {meter.url}"
            )
        turns.append(_Turn(name, meter))
    return list(buses.values())


def _bus_of(url: Url) -> tuple[object, object]:
    """Which line a URL means, and how it is spoken on."""
    if isinstance(url, SerialUrl):
        return os.path.realpath(url.device), (url.baud, url.format)
    return (url.host, url.port), url.scheme


class _Bus(threading.Thread):
    def __init__(
        self, turns: list[_Turn], clock: Clock, deliver: Callable[[Poll], None], stop: threading.Event
    ) -> None:
        super().__init__(name=f"poll {turns[0].meter.url}", daemon=True)
        self.hung_at = float("inf")
        """In real time, whatever the clock's speed."""
        self._turns = turns
        self._clock = clock
        self._deliver = deliver
        self._stopping = stop

    def run(self) -> None:
        clock = self._clock
        start = clock.monotonic()
        for turn in self._turns:
            turn.due = start
        with ModbusClient(self._turns[0].meter.url, self._stopping) as link:
            while not self._stopping.is_set():
                turn = min(self._turns, key=lambda turn: turn.due)
                wait = turn.due - clock.monotonic()
                if wait > 0 and clock.wait(self._stopping, wait):
                    return
                self.hung_at = time.monotonic() + _HUNG_SECONDS + 30 * turn.meter.settings.timeout_seconds
                self._poll(turn, link)
                self.hung_at = float("inf")

    def _poll(self, turn: _Turn, link: ModbusClient) -> None:
        began = self._clock.monotonic()
        reading, error, silent = None, None, False
        try:
            reading = turn.meter.read(link, began)
        except MeterError as failure:
            error, silent = str(failure), isinstance(failure, NoReplyError)
        poll = Poll(turn.name, self._clock.time(), self._clock.monotonic(), reading, error)
        if silent:
            self._back_off(turn, began, poll.monotonic)
        else:
            # Polls keep to their grid; those that a slow bus has missed are not made up.
            period = turn.meter.settings.poll_seconds
            turn.due += period * (max(poll.monotonic - turn.due, 0) // period + 1)
            turn.back_off = 0.0
        if not self._stopping.is_set():
            self._deliver(poll)

    def _back_off(self, turn: _Turn, began: float, now: float) -> None:
        shared = any(other is not turn and not other.back_off for other in self._turns)
        longest = _MAX_BACK_OFF_SHARED if shared else _MAX_BACK_OFF_ALONE
        known_silent = bool(turn.back_off)
        turn.back_off = max(min(2 * turn.back_off, longest), turn.meter.settings.poll_seconds)
        turn.due = now + turn.back_off
        if shared and known_silent:
            rested = began + (now - began) / _SILENT_SHARE
            for place, other in enumerate(sorted(self._turns, key=lambda each: (each is turn, each.due))):
                if other.back_off:
                    # A hair apart, so that the silent keep their order and each gets its turn.
                    other.due = max(other.due, rested + place * 1e-3)


class _SourceThread(threading.Thread):
    """Reads one meter without Modbus: at each poll, and whenever it has sent something."""

    def __init__(
        self,
        name: str,
        meter: "SourceMeter",
        clock: Clock,
        deliver: Callable[[Poll], None],
        stop: threading.Event,
    ) -> None:
        super().__init__(name=f"poll {meter.url}", daemon=True)
        self.hung_at = float("inf")
        self._meter_name = name
        self._meter = meter
        self._clock = clock
        self._deliver = deliver
        self._stopping = stop

    def run(self) -> None:
        clock, meter = self._clock, self._meter
        schedule = SourceSchedule(meter, clock.monotonic())
        while not self._stopping.is_set():
            meter.arrived.clear()
            self.hung_at = time.monotonic() + _SOURCE_HUNG_SECONDS
            poll = poll_source(self._meter_name, meter, clock)
            self.hung_at = float("inf")
            if self._stopping.is_set():
                break
            if poll:
                self._deliver(poll)
            schedule.polled(poll, clock.monotonic())
            if clock.wait(meter.arrived, max(schedule.due - clock.monotonic(), 0)):
                clock.wait(self._stopping, schedule.wait_after_arrival(clock.monotonic()))
        meter.close()

    def interrupt(self) -> None:
        self._meter.arrived.set()
        self._meter.close()


class SourceSchedule:
    """When to read a meter without Modbus."""

    def __init__(self, meter: "SourceMeter", start: float) -> None:
        self.due = start
        """When to read it, unless it sends something sooner."""
        self._period = meter.poll_seconds
        self._rest_seconds = meter.source.rest_seconds
        self._is_asked = not meter.source.topics
        self._back_off = 0.0
        self._polled_at = start

    def polled(self, poll: Poll | None, now: float) -> None:
        self._polled_at = now
        if poll and poll.error and self._is_asked:
            self._back_off = max(min(2 * self._back_off, _MAX_BACK_OFF_SOURCE), self._period)
            self.due = now + self._back_off
            return
        self._back_off = 0.0
        if now >= self.due:  # Polls keep to their grid; those that were missed are not made up.
            self.due += self._period * ((now - self.due) // self._period + 1)
        self.due = max(self.due, now + self._rest_seconds)

    def wait_after_arrival(self, now: float) -> float:
        """Return how long to let a burst of messages gather, so that it makes one reading."""
        rest = min(self._period, _SOURCE_REST_SECONDS)
        return max(BURST_SECONDS * rest, self._polled_at + rest - now)


def poll_source(name: str, meter: "SourceMeter", clock: Clock) -> Poll | None:
    """Read a meter without Modbus once. None means that there is nothing new."""
    try:
        reading = meter.read(clock.monotonic(), clock.time())
    except MeterError as failure:
        return Poll(name, clock.time(), clock.monotonic(), None, str(failure))
    return Poll(name, clock.time(), clock.monotonic(), reading, None) if reading else None
