"""The clock that everything is handed, so that trials and tests can speed it up or move it."""

import threading
import time


class Clock:
    """The system's clocks."""

    speed = 1.0
    """How many of this clock's seconds pass in a real one."""

    def time(self) -> float:
        """Seconds since the Unix epoch. It can be wrong, and can step either way."""
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    def wait(self, stop: threading.Event, seconds: float) -> bool:
        """Let `seconds` pass. Returns early, with True, once `stop` is set."""
        return stop.wait(seconds / self.speed)


class FastClock(Clock):
    """Reads `start` at the real instant `anchor`, so processes given the same three values agree."""

    def __init__(self, start: float, speed: float, anchor: float | None = None) -> None:
        self.speed = speed
        self._start = start
        self._origin = time.monotonic() + (0 if anchor is None else anchor - time.time())

    def time(self) -> float:
        return self._start + self.monotonic()

    def monotonic(self) -> float:
        return (time.monotonic() - self._origin) * self.speed
