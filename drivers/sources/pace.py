"""How often a value is brought up to date, learned from what arrives.

A device that was expected every 300 s, and sends every 10 s, has shown that after its fourth message:

>>> pace = SendingPace(300)
>>> for second in (0, 10, 20, 30):
...     pace.note(second)
>>> pace.seconds
10
"""

from collections import deque
from itertools import accumulate

# A longer silence is an outage, however often it happens.
LONGEST_PACE_SECONDS = 1000
_INTERVALS_TO_LEARN = 3
# The pace follows only a change by more than this factor, so that jitter does not keep moving it.
_TOLERANCE = 1.2
_MEMORY_SECONDS = 3600
_MOST_INTERVALS = 720
_USUAL_SHARE = 0.8


class SendingPace:
    """The longest usual wait for a value that is sent regularly.

    Extra messages on a change of load do not shorten it, and an outage does not lengthen it.
    """

    def __init__(self, expected_seconds: float) -> None:
        self.seconds = expected_seconds
        self.is_learned = False
        self._intervals: deque[float] = deque(maxlen=_MOST_INTERVALS)
        self._noted_at: float | None = None

    def note(self, monotonic: float) -> None:
        """Note that the value has been brought up to date."""
        interval = 0.0 if self._noted_at is None else monotonic - self._noted_at
        self._noted_at = monotonic
        if not 0 < interval <= LONGEST_PACE_SECONDS:
            return
        self._intervals.append(interval)
        if len(self._intervals) < _INTERVALS_TO_LEARN or (self.is_learned and self._is_near(interval)):
            return
        self.is_learned = True
        seconds = self._estimate()
        if not self._is_near(seconds):
            self.seconds = seconds

    def _is_near(self, seconds: float) -> bool:
        return self.seconds / _TOLERANCE <= seconds <= self.seconds * _TOLERANCE

    def _estimate(self) -> float:
        """Return the wait that is not exceeded for most of the last hour, and that has come about twice."""
        recent: list[float] = []
        total = 0.0
        for interval in reversed(self._intervals):
            recent.append(interval)
            total += interval
            if total >= _MEMORY_SECONDS and len(recent) >= 2 * _INTERVALS_TO_LEARN:
                break
        recent.sort()
        shares = zip(recent, accumulate(recent), strict=True)
        usual = next(interval for interval, so_far in shares if so_far >= _USUAL_SHARE * total)
        return min(usual, recent[-2])


class ChangingPace(SendingPace):
    """The refresh of a value that shows only by changing. A steady load hides it, so short waits count."""

    def _estimate(self) -> float:
        return sorted(list(self._intervals)[-20:])[1]
