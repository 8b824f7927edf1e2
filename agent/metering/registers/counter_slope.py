"""Power for a meter that gives only a counter: 600 Wh counted in the last 60 s is 36 kW."""

from collections import deque
from typing import NamedTuple

from agent.metering.units import average_kw

SLOPE_SECONDS = 60


class _Sample(NamedTuple):
    monotonic: float
    total_wh: float


class CounterSlope:
    """The slope of a counter over the last minute, or over its last two counts if those took longer."""

    def __init__(self) -> None:
        self._samples: deque[_Sample] = deque()
        """Each total that the counter has reached, with the time at which it was first seen."""

    @property
    def in_use(self) -> bool:
        return bool(self._samples)

    def update(self, monotonic: float, total_wh: float, gap: bool) -> float | None:
        """Take the counter's total. Return the power in kW, or None if it is too early to say."""
        samples = self._samples
        if gap:
            samples.clear()
        if not samples or total_wh != samples[-1].total_wh:
            samples.append(_Sample(monotonic, total_wh))
        while len(samples) > 2 and monotonic - samples[1].monotonic >= SLOPE_SECONDS:
            samples.popleft()

        oldest = samples[0]
        newest = samples[-1]
        steps = len(samples) - 1
        still_seconds = monotonic - newest.monotonic
        if not steps:
            return 0.0 if still_seconds >= SLOPE_SECONDS else None
        # Once a count is overdue, the load can be no more than would have brought it by now.
        seconds = max(newest.monotonic - oldest.monotonic, still_seconds * steps)
        return average_kw(total_wh - oldest.total_wh, seconds) if seconds else None
