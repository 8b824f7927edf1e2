"""Remembering where a meter's energy stood when the clock jumped, in case the jump proves wrong."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from agent.metering.interval_cursor import IntervalCursor
from tariffs.model.time_units import DAY

STEP_SECONDS = 120
# How long after a start, or a step, the clock may still be put right.
CORRECTION_SECONDS = 3600
MAX_FORWARD_JUMPS = 4


class RollbackPoint(NamedTuple):
    """Where to go back to, should the clock be stepped in `direction` (1 or -1) before `until`."""

    position: IntervalCursor
    direction: int
    until: float


class ForwardJump(NamedTuple):
    """A move ahead of more than a day. Were it wrong, the clock would take too long to catch up."""

    position: IntervalCursor
    landed: float


@dataclass
class ClockStepTracker:
    doubt: RollbackPoint | None = None
    leaps: list[ForwardJump] = field(default_factory=list)

    @property
    def until(self) -> float:
        """On the monotonic clock: till then, what has been placed may yet be placed again."""
        return self.doubt.until if self.doubt else -math.inf

    def disproved(
        self, position: IntervalCursor, time: float, monotonic: float, stepped: float
    ) -> IntervalCursor | None:
        """The position to go back to, if this jump of the clock takes an earlier one back."""
        doubt = self.doubt
        if doubt and (monotonic >= doubt.until or stepped * doubt.direction <= STEP_SECONDS):
            doubt = None
        suspects = [leap.position for leap in self.leaps if time < min(leap.landed, position.time - DAY)]
        suspects += [doubt.position] if doubt else []
        earlier = next((suspect for suspect in suspects if suspect.time < time), None)
        if earlier:
            self.doubt, self.leaps = None, [leap for leap in self.leaps if leap.landed <= earlier.time]
        return earlier

    def moved(self, position: IntervalCursor, time: float) -> None:
        if time - position.time > DAY:
            self.leaps = [*self.leaps, ForwardJump(position, time)][-MAX_FORWARD_JUMPS:]

    def behind(self, position: IntervalCursor, monotonic: float) -> None:
        """The clock shows a time that has been placed already."""
        doubt = self.doubt
        still = doubt and doubt.direction > 0 and doubt.position.time == position.time
        self.doubt = RollbackPoint(
            doubt.position if doubt and still else position, 1, monotonic + CORRECTION_SECONDS
        )

    def jumped(self, position: IntervalCursor, monotonic: float, stepped: float) -> None:
        """After a reboot, with nothing `stepped`, it is a slow clock that is feared."""
        self.doubt = RollbackPoint(position, -1 if stepped > 0 else 1, monotonic + CORRECTION_SECONDS)

    def saved(self) -> list[Any]:
        return [self.doubt, self.leaps]

    @classmethod
    def restored(cls, saved: list[Any]) -> "ClockStepTracker":
        doubt, leaps = saved
        return cls(
            doubt and RollbackPoint(IntervalCursor.restored(doubt[0]), *doubt[1:]),
            [ForwardJump(IntervalCursor.restored(position), landed) for position, landed in leaps],
        )
