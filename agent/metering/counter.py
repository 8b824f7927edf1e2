"""A meter's energy counter, made into a total that never falls and never jumps falsely.

Counter 3737, then 0, then 3746 adds 9 Wh: the 0 is held as a suspect, and the next count clears it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from drivers.reading import Count

# This many counts in a row, and moving, prove that a counter has started afresh.
COUNTS_TO_RESTART = 3
# Until a fresh series has counted this much, it may yet turn out to have been a glitch.
PROBATION_WH = 1000


class Bounds(NamedTuple):
    """How far the counter may have moved since it was last believed, in Wh."""

    likely: float
    """Believed at once."""
    plausible: float
    """What the site could draw in the time. It tells a wrap from a reset."""
    possible: float
    """Believed once the next count agrees. Any more is another meter's count."""


@dataclass
class Counter:
    raw: float | None = None
    offset: float = 0.0
    """The total less the meter's own count: zero until the counter wraps or is reset."""
    former: tuple[float, float] | None = None
    """`raw` and `offset` of the series before a restart."""
    restarts: int = field(default=0, init=False)
    _last_step: float = field(default=0.0, init=False)
    _suspects: list[float] = field(default_factory=list, init=False)

    @property
    def total(self) -> float:
        return (self.raw or 0.0) + self.offset

    def start_over(self) -> None:
        """The counts now mean something else, so the next one carries on from the total."""
        self.raw, self.offset, self.former = None, self.total, None

    def update(self, count: Count, bounds: Bounds) -> bool:
        """Take a count. False means that it is held until later ones bear it out."""
        if self.raw is None:
            self.raw, self.offset = count.value, self.offset - count.value if self.offset else 0.0
            return True
        if self._take(count, bounds):
            return True
        suspects = self._suspects
        if suspects and not 0 <= _step(suspects[-1], count.value, count, bounds) <= bounds.possible:
            suspects.clear()
        if suspects and self._is_jump(count.value, count, bounds) != self._is_jump(
            suspects[0], count, bounds
        ):
            suspects.clear()
        if not suspects:
            suspects.append(count.value)
            return False
        if self._is_jump(suspects[0], count, bounds):
            self._jump(suspects.pop(), count, bounds)
            if not self._take(count, bounds._replace(likely=max(bounds.likely, bounds.plausible))):
                suspects.append(count.value)
            return True
        suspects[COUNTS_TO_RESTART - 1 :] = [count.value]
        # A meter that is starting up can show zero for minutes, so only a moving count is a new series.
        if len(suspects) < COUNTS_TO_RESTART or count.value == suspects[0]:
            return False
        self._restart(suspects[0], count, bounds)
        return True

    def _take(self, count: Count, bounds: Bounds) -> bool:
        assert self.raw is not None
        step = _step(self.raw, count.value, count, bounds)
        # A slight fall is rounding, or shows that the last count ran ahead: wait for the meter to pass it.
        slight_fall = count.value > 0 and -max(2 * count.resolution, self._last_step) <= step <= 0
        if not (slight_fall or 0 <= step <= bounds.likely):
            return False
        self._suspects.clear()
        if step > 0:
            self._move(count.value, step)
            self._last_step = min(step, bounds.likely, count.value / 2)
        return True

    def _is_jump(self, value: float, count: Count, bounds: Bounds) -> bool:
        assert self.raw is not None
        return 0 <= _step(self.raw, value, count, bounds) <= bounds.possible

    def _jump(self, value: float, count: Count, bounds: Bounds) -> None:
        assert self.raw is not None
        if not self._resume_former(value, bounds):
            self._move(value, _step(self.raw, value, count, bounds))

    def _restart(self, first: float, count: Count, bounds: Bounds) -> None:
        assert self.raw is not None
        self._suspects.clear()
        self._last_step = 0.0
        self.restarts += 1
        if self._resume_former(count.value, bounds):
            return
        # A reset meter has counted from zero; a second-hand one brings a count that is not ours.
        since_reset = first if first < self.raw and first <= bounds.plausible else 0.0
        self.former = (self.raw, self.offset)
        self._move(count.value, since_reset + _step(first, count.value, count, bounds))

    def _resume_former(self, value: float, bounds: Bounds) -> bool:
        if not self.former or not 0 <= value - self.former[0] <= bounds.possible:
            return False
        self._move(value, max(0.0, value + self.former[1] - self.total))
        self.former = None
        return True

    def _move(self, value: float, step: float) -> None:
        assert self.raw is not None
        self.offset += step - (value - self.raw)
        self.raw = value
        if self.former and self.total - sum(self.former) > PROBATION_WH:
            self.former = None


def _step(before: float, after: float, count: Count, bounds: Bounds) -> float:
    """The move between two counts, through the wrap where the site could have drawn that much."""
    step = after - before
    if step < 0 and count.rollover and step + count.rollover <= max(bounds.likely, bounds.plausible):
        return step + count.rollover
    return step
