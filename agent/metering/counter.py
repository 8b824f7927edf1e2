"""A meter's energy counter, made into a total that never falls and never jumps falsely.

Counter 3737, then 0, then 3746 adds 9 Wh: the 0 is held as a suspect, and the next count clears it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from drivers.model.reading import Count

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
    since_reset: float
    """The most that a meter which was reset can have counted since. Any more, and it is second-hand."""
    onward: float
    """How far beyond a held count the next may be, and bear it out. Nothing, across a gap."""


class Unclaimed(NamedTuple):
    """What a counter that started afresh would add, had there been the time to use it."""

    if_wrapped: float | None
    if_reset: float
    claimed: float = 0.0


@dataclass
class Counter:
    raw: float | None = None
    offset: float = 0.0
    """The total less the meter's own count: zero until the counter wraps or is reset."""
    former: tuple[float, float] | None = None
    """`raw` and `offset` of the series before a restart."""
    unclaimed: Unclaimed | None = None
    suspects: list[float] = field(default_factory=list)
    """Counts that have yet to be believed: the first of their series, and the latest."""
    restarts: int = field(default=0, init=False)
    _pace: float = field(default=0.0, init=False)
    _last_step: float = field(default=0.0, init=False)

    @property
    def total(self) -> float:
        return (self.raw or 0.0) + self.offset

    def start_over(self) -> None:
        """The counts now mean something else, so the next one carries on from the total."""
        self.raw, self.offset, self.former, self.unclaimed = None, self.total, None, None
        self.suspects.clear()

    def claim(self, plausible: float, since_reset: float = 0.0) -> float:
        """Add as much of the last restart's energy as the site could have drawn. Returns the Wh."""
        if not self.unclaimed:
            return 0.0
        if_wrapped, if_reset, claimed = self.unclaimed
        wh = claimed
        if if_wrapped is not None and if_wrapped <= plausible:
            wh = if_wrapped
        elif if_reset <= max(plausible, since_reset):
            wh = max(claimed, if_reset)
        self.offset += wh - claimed
        self.unclaimed = Unclaimed(if_wrapped, if_reset, wh)
        if wh > PROBATION_WH:
            self.former = None
        return wh - claimed

    def update(self, count: Count, bounds: Bounds) -> bool:
        """Take a count. False means that it is held until later ones bear it out."""
        if self.raw is None:
            self.raw, self.offset = count.value, self.offset - count.value if self.offset else 0.0
            return True
        if self._take(count, bounds):
            return True
        jump = self._jump_to(count.value, count, bounds)
        if not self._hold(count, bounds, jump):
            return False
        if jump is None:
            # A meter that is starting up can show zero for minutes, so only a moving count is a new series.
            if len(self.suspects) < COUNTS_TO_RESTART or count.value == self.suspects[0]:
                return False
            self._restart(self.suspects[0], count, bounds)
        elif jump <= bounds.plausible or not self._resume_former(count.value, bounds):
            # A false zero as the first count ever does not make the meter's whole past ours.
            self._move(count.value, jump if self.total or jump <= bounds.plausible else 0.0)
        self.suspects.clear()
        return True

    def _hold(self, count: Count, bounds: Bounds, jump: float | None) -> bool:
        """Add a count to the suspects. Says whether it follows on from them as a meter's would."""
        suspects, step = self.suspects, -1.0
        if suspects:
            earlier = self._jump_to(suspects[-1], count, bounds)
            if jump is not None and earlier is not None:
                step = jump - earlier
            elif jump is None and earlier is None:
                step = _step(suspects[-1], count, bounds.onward)
        if not 0 <= step <= bounds.possible:
            suspects[:], self._pace = [count.value], 0.0
            return False
        suspects[COUNTS_TO_RESTART - 1 :] = [count.value]
        # Two like steps show a load that is higher than any known so far.
        follows = step <= max(bounds.onward, 2 * self._pace)
        self._pace = step if bounds.onward else 0.0
        return follows

    def _take(self, count: Count, bounds: Bounds) -> bool:
        assert self.raw is not None
        step = _step(self.raw, count, bounds.plausible)
        # A slight fall is rounding, or shows that the last count ran ahead: wait for the meter to pass it.
        slight_fall = count.value > 0 and -max(2 * count.resolution, self._last_step) <= step <= 0
        if not (slight_fall or 0 <= step <= bounds.likely):
            return False
        self.suspects.clear()
        if step > 0:
            self._move(count.value, step)
            self._last_step = min(step, bounds.likely, count.value / 2)
        return True

    def _jump_to(self, value: float, count: Count, bounds: Bounds) -> float | None:
        """The step to `value`, if that can be the same series."""
        assert self.raw is not None
        # Where the clock cannot be checked, a count that was close to its wrap has wrapped.
        near = min(bounds.since_reset, (count.rollover or 0) / 10)
        step = _step(self.raw, count._replace(value=value), max(bounds.plausible, near))
        return step if 0 <= step <= bounds.possible else None

    def _restart(self, first: float, count: Count, bounds: Bounds) -> None:
        assert self.raw is not None
        self._last_step = 0.0
        self.restarts += 1
        if self._resume_former(count.value, bounds):
            return
        # A reset meter has counted from zero; a second-hand one brings a count that is not ours.
        wrapped = first + count.rollover - self.raw if count.rollover else None
        self.unclaimed = Unclaimed(wrapped if first else None, first) if first < self.raw else None
        self.former = (self.raw, self.offset)
        self._move(count.value, _step(first, count, bounds.possible))
        self.claim(bounds.plausible, bounds.since_reset)

    def _resume_former(self, value: float, bounds: Bounds) -> bool:
        if not self.former or not 0 <= value - self.former[0] <= bounds.possible:
            return False
        self._move(value, max(0.0, value + self.former[1] - self.total))
        self.former = self.unclaimed = None
        return True

    def _move(self, value: float, step: float) -> None:
        assert self.raw is not None
        self.offset += step - (value - self.raw)
        self.raw = value
        if self.former and self.total - sum(self.former) > PROBATION_WH:
            self.former = None


def _step(before: float, count: Count, most: float) -> float:
    """The move to a count, through the wrap where that is no more than `most`. Zero is too often a glitch."""
    step = count.value - before
    if step < 0 and count.value and count.rollover and step + count.rollover <= most:
        return step + count.rollover
    return step
