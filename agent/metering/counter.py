"""A meter's energy counter, made into a total that never falls and never jumps falsely.

A count that the site could have reached is believed at once. Any other is held as a suspect, until later
counts confirm it or go back to the series before it.

Here the site can use 50 Wh between polls. A false zero is held, and the count after it adds 9 Wh:

>>> counter = Counter()
>>> bounds = Bounds(likely=50, plausible=50, possible=1000, since_reset=50, onward=50)
>>> def read(*counts):
...     for count in counts:
...         counter.update(Count(count, resolution=1), bounds)
...         print(count, counter.state.name, counter.total)
>>> read(3737, 0, 3746)
3737 FOLLOWING 3737.0
0 HOLDING_SUSPECT 3737.0
3746 FOLLOWING 3746.0

Three low counts that move are a reset, and add the 25 Wh that the meter has counted from zero. The old
series is forgotten once the new one has counted over 1,000 Wh:

>>> read(5, 15, 25)
5 HOLDING_SUSPECT 3746.0
15 HOLDING_SUSPECT 3746.0
25 ON_PROBATION 3771.0
"""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from drivers.model.reading import Count

# This many counts in a row, and moving, prove that a counter has started afresh.
COUNTS_TO_RESTART = 3
# Until a fresh series has counted this much, it may yet turn out to have been a glitch.
PROBATION_WH = 1000


class CounterState(Enum):
    """How a counter stands after its latest count."""

    UNREAD = auto()
    """There is no count to measure from, so the next one is believed whatever it is."""
    FOLLOWING = auto()
    """The latest count was believed."""
    HOLDING_SUSPECT = auto()
    """The latest count waits for later ones to confirm it. This can interrupt a probation."""
    ON_PROBATION = auto()
    """The counter has restarted, and goes back to its former series if that returns soon."""


class NetCount(NamedTuple):
    """What is known of an import count that was made by adding the export so far to a net count."""

    zero: float = 0.0
    """The count that stands for the meter's zero."""
    is_running: bool = False
    """The net count is moving, even if this one stands still."""


NOT_NET = NetCount()


class Bounds(NamedTuple):
    """How far the counter may have moved since it was last believed, in Wh."""

    likely: float
    """A move up to this is believed at once."""
    plausible: float
    """The site could draw this much in the time. It tells a wrap from a reset."""
    possible: float
    """A move up to this is believed once the next count agrees. Any more is another meter's count."""
    since_reset: float
    """The site could draw this much if the clock has missed a day."""
    onward: float
    """A count confirms a suspect if it is at most this far beyond it. Across a gap this is zero."""
    from_zero: float | None = None
    """By the evidence, a meter that was reset has counted at most this. Left out, it is `since_reset`."""
    net: NetCount = NOT_NET


class Restart(NamedTuple):
    """The last count of one series, and the first of the next."""

    before: float
    after: float


class Unclaimed(NamedTuple):
    """What a restarted counter would add, had there been the time to use it. It is saved by field order."""

    if_wrapped: float | None
    if_reset: float
    claimed: float = 0.0


class CountSeries(NamedTuple):
    """Where a series of counts stood when the counter restarted. It is saved by field order."""

    raw: float
    offset: float

    @property
    def total(self) -> float:
        return self.raw + self.offset


@dataclass
class Counter:
    raw: float | None = None
    """The last count that was believed, as the meter showed it."""
    offset: float = 0.0
    """The total less the meter's own count. It is zero until the counter wraps or is reset."""
    former: CountSeries | None = None
    """The series before a restart, kept while the new one is on probation."""
    unclaimed: Unclaimed | None = None
    suspects: list[float] = field(default_factory=list)
    """Counts that have yet to be believed: the first two of their series, and the latest."""
    restarts: int = field(default=0, init=False)
    last_restart: Restart | None = field(default=None, init=False)
    _suspect_step: float = field(default=0.0, init=False)
    """The step between the last two suspects."""
    _tolerated_fall: float = field(default=0.0, init=False)
    """How far the last believed count may have run ahead of the truth."""

    def __post_init__(self) -> None:
        if self.former:  # It may come as a plain pair.
            self.former = CountSeries(*self.former)

    @property
    def total(self) -> float:
        return (self.raw or 0.0) + self.offset

    @property
    def state(self) -> CounterState:
        if self.raw is None:
            return CounterState.UNREAD
        if self.suspects:
            return CounterState.HOLDING_SUSPECT
        if self.former:
            return CounterState.ON_PROBATION
        return CounterState.FOLLOWING

    @property
    def was_reset(self) -> bool:
        """Whether all that the meter had counted from zero at its last restart has been added."""
        restart = self.last_restart
        return bool(restart and self.unclaimed and self.unclaimed.claimed >= restart.after)

    def update(self, count: Count, bounds: Bounds) -> bool:
        """Take a count. Return False if it is held as a suspect until later ones confirm it."""
        if self.state is CounterState.UNREAD:
            self._begin(count)
            return True
        believed = self._follow(count, bounds) or self._weigh_suspect(count, bounds)
        if believed:
            self.suspects.clear()
        return believed

    def start_over(self) -> None:
        """Let the next count carry on from the total, because the counts now mean something else."""
        self.offset = self.total
        self.raw = None
        self.former = None
        self.unclaimed = None
        self.suspects.clear()

    def claim(self, plausible: float, since_reset: float = 0.0, from_zero: float | None = None) -> float:
        """Add as much of the last restart's energy as the site could have drawn. Return the Wh added.

        A count above `from_zero` was not reset. It was rolled back or is another meter's, and adds nothing.
        """
        if from_zero is None:
            from_zero = max(plausible, since_reset)
        unclaimed = self.unclaimed
        if not unclaimed:
            return 0.0
        wh = unclaimed.claimed
        # A count that has fitted a reset stays one, however long the stop comes to seem.
        if unclaimed.if_wrapped is not None and unclaimed.if_wrapped <= plausible and not wh:
            wh = unclaimed.if_wrapped
        elif unclaimed.if_reset <= from_zero:
            wh = max(unclaimed.claimed, unclaimed.if_reset)
        added_wh = wh - unclaimed.claimed
        self.offset += added_wh
        self.unclaimed = unclaimed._replace(claimed=wh)
        if wh > PROBATION_WH:
            self.former = None
        return added_wh

    def _begin(self, count: Count) -> None:
        """Take the first count. It carries on from any total so far, and otherwise becomes the total."""
        self.raw = count.value
        self.offset = self.offset - count.value if self.offset else 0.0

    def _follow(self, count: Count, bounds: Bounds) -> bool:
        """Take a count that is close enough to the last one to be believed at once. Say whether it is."""
        assert self.raw is not None
        step = _step(self.raw, count, bounds.plausible)
        # A slight fall is rounding, or shows that the last count ran ahead: wait for the meter to pass it.
        largest_fall = max(2 * count.resolution, self._tolerated_fall)
        slight_fall = count.value > 0 and -largest_fall <= step <= 0
        if not (slight_fall or 0 <= step <= bounds.likely):
            return False
        if step > 0:
            self._move(count.value, step)
            self._tolerated_fall = min(step, bounds.likely, count.value / 2)
        return True

    def _weigh_suspect(self, count: Count, bounds: Bounds) -> bool:
        """Hold an unlikely count, and take it if it confirms a jump or a restart. Say whether it does."""
        jump = self._jump_to(count.value, count, bounds)
        if not self._hold(count, bounds, jump):
            return False
        if jump is not None:
            self._take_jump(count, bounds, jump)
            return True
        # A meter that is starting up can show zero for minutes, so only a moving count is a new series.
        first = self.suspects[0]
        moving = count.value != first or bounds.net.is_running
        if len(self.suspects) < COUNTS_TO_RESTART or not moving:
            return False
        self._restart(first, count, bounds)
        return True

    def _jump_to(self, value: float, count: Count, bounds: Bounds) -> float | None:
        """Return the step to `value` from the last believed count, or None if it is of another series."""
        assert self.raw is not None
        # A count within a tenth of its wrap has wrapped, if the clock cannot be checked or no reset fits.
        fits_reset = bounds.from_zero is None or value <= bounds.from_zero
        near_wrap = min(bounds.since_reset if fits_reset else bounds.possible, (count.rollover or 0) / 10)
        step = _step(self.raw, count._replace(value=value), max(bounds.plausible, near_wrap))
        return step if 0 <= step <= bounds.possible else None

    def _hold(self, count: Count, bounds: Bounds, jump: float | None) -> bool:
        """Add a count to the suspects. Say whether it follows on from them as a meter's would."""
        step = self._step_from_suspect(count, bounds, jump)
        if step is None or not 0 <= step <= bounds.possible:
            self.suspects[:] = [count.value]
            self._suspect_step = 0.0
            return False
        self.suspects[COUNTS_TO_RESTART - 1 :] = [count.value]
        # Two like steps show a load that is higher than any known so far.
        follows = step <= max(bounds.onward, 2 * self._suspect_step)
        self._suspect_step = step if bounds.onward else 0.0
        return follows

    def _step_from_suspect(self, count: Count, bounds: Bounds, jump: float | None) -> float | None:
        """Return the step from the latest suspect, or None if there is none of the same series."""
        if self.state is not CounterState.HOLDING_SUSPECT:
            return None
        suspect = self.suspects[-1]
        suspect_jump = self._jump_to(suspect, count, bounds)
        if jump is not None and suspect_jump is not None:
            return jump - suspect_jump
        if jump is None and suspect_jump is None:
            return _step(suspect, count, bounds.onward)
        return None

    def _take_jump(self, count: Count, bounds: Bounds, jump: float) -> None:
        """Take a confirmed count that is further on in the same series."""
        if jump <= bounds.plausible:
            self._move(count.value, jump)
        elif not self._resume_former(count.value, bounds):
            # After a false zero as the first count ever, the meter's whole past is not to be billed.
            self._move(count.value, jump if self.total else 0.0)

    def _restart(self, first: float, count: Count, bounds: Bounds) -> None:
        """Take a confirmed new series, which began at the count `first`, and put it on probation."""
        assert self.raw is not None
        self._tolerated_fall = 0.0
        self.restarts += 1
        self.last_restart = Restart(self.raw - bounds.net.zero, first - bounds.net.zero)
        if self._resume_former(count.value, bounds):
            return
        # A lower count may have wrapped or been reset. A higher one is a replacement's own past.
        self.unclaimed = None
        if first < self.raw:
            if_wrapped = first + count.rollover - self.raw if count.rollover and first else None
            self.unclaimed = Unclaimed(if_wrapped, if_reset=max(0.0, first - bounds.net.zero))
        self.former = CountSeries(self.raw, self.offset)
        self._move(count.value, _step(first, count, bounds.possible))
        self.claim(bounds.plausible, bounds.since_reset, bounds.from_zero)

    def _resume_former(self, value: float, bounds: Bounds) -> bool:
        """Go back to the series before the restart, if `value` belongs to it. Say whether it does."""
        former = self.former
        if not former or not 0 <= value - former.raw <= bounds.possible:
            return False
        self._move(value, max(0.0, value + former.offset - self.total))
        self.former = None
        self.unclaimed = None
        return True

    def _move(self, value: float, step: float) -> None:
        """Believe the count `value`, and add `step` to the total. Enough energy ends a probation."""
        assert self.raw is not None
        self.offset += step - (value - self.raw)
        self.raw = value
        if self.former and self.total - self.former.total > PROBATION_WH:
            self.former = None


def _step(before: float, count: Count, most: float) -> float:
    """Return the move to a count, through the wrap if that makes it no more than `most`.

    A count of zero is never taken for a wrap, because it is too often a glitch.
    """
    step = count.value - before
    if step < 0 and count.value and count.rollover and step + count.rollover <= most:
        return step + count.rollover
    return step
