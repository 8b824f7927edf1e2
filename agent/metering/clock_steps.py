"""How the wall clock stands at each reading, and where to go back to if it proves to have been wrong.

The wall clock says which interval energy belongs in, but it can be stepped. The monotonic clock cannot, but
it starts again at a reboot. A step shows as a difference between how far the two have moved.

Energy has been placed up to noon. Ten seconds later the wall clock shows 14:00:10, a step of 7,200 s:

>>> from agent.metering.interval_cursor import Totals
>>> noon = 1_800_014_400
>>> at_noon = IntervalCursor(noon, Totals(5000, 0, 0), Totals(5000, 0, 0))
>>> tracker = ClockStepTracker()
>>> clock = ClockCheck(ClockReading(noon, 100), ClockReading(noon + 7210, 110))
>>> clock.step_seconds, tracker.judge(at_noon, clock).state.name
(7200, 'STEPPED')

The step may be right, so metering follows it. But after ten more seconds the clock shows 12:00:20. That
takes the step back, and the energy since noon is to be placed again:

>>> at_two = IntervalCursor(noon + 7210, Totals(5010, 0, 0), Totals(5010, 0, 0))
>>> clock = ClockCheck(ClockReading(noon + 7210, 110), ClockReading(noon + 20, 120))
>>> verdict = tracker.judge(at_two, clock)
>>> clock.step_seconds, verdict.state.name, verdict.rollback_to == at_noon
(-7200, 'CORRECTED', True)
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from agent.metering.interval_cursor import IntervalCursor
from agent.metering.site_load import SURPRISE
from tariffs.model.time_units import DAY, HOUR

# A gateway with no real-time clock starts in 1970. Nothing before this is a time of day.
EARLIEST_TIME = 946_684_800
# The two clocks may part by this much between polls with no step.
SLEW_SECONDS = 0.5
# If they part by more than this while the daemon is stopped, the gateway is taken to have rebooted.
REBOOT_SECONDS = 2
# Only a step larger than this can be taken back.
STEP_SECONDS = 120
# The clock may still be put right for this long after a start or a step.
CORRECTION_SECONDS = 3600
MAX_FORWARD_JUMPS = 4

# These are the values of `RollbackPoint.direction`.
FORWARDS = 1
BACKWARDS = -1


class ClockState(Enum):
    """How the wall clock stands at a reading."""

    NOT_SET = auto()
    """It has never shown a time of day, so there is no interval yet."""
    FIRST_TIME = auto()
    """It shows a time of day for the first time, so the first interval opens."""
    FIRST_TIME_CORRECTED = auto()
    """That first time has proved to be over a day out, so metering begins again."""
    STEADY = auto()
    """It has kept within `STEP_SECONDS` of the monotonic clock since the last reading."""
    REBOOTED = auto()
    """It cannot be checked across the stop that has just ended, and may have missed part of it."""
    STEPPED = auto()
    """It has moved more or less than the time that really passed, and is past the cursor."""
    BEHIND = auto()
    """It shows a time that has been placed already."""
    CORRECTED = auto()
    """It has taken back an earlier step, or made up what it missed in a reboot."""


class ClockVerdict(NamedTuple):
    state: ClockState
    rollback_to: IntervalCursor | None = None
    """After a correction, what has been placed since this cursor carries the wrong time."""
    resume_at: IntervalCursor | None = None
    """If it undoes the last correction, what that took back was right after all, up to this cursor."""


class ClockReading(NamedTuple):
    """Both clocks at one moment. It is saved by field order."""

    time: float
    monotonic: float


class ClockCheck:
    """What the two clocks say of the time since the last reading that was believed."""

    def __init__(self, last: ClockReading, now: ClockReading, resumed: bool = False) -> None:
        self.last = last
        self.now = now
        self.resumed = resumed
        """No reading has been believed since the daemon started."""
        self.real_seconds = now.monotonic - last.monotonic
        """The time that is known to have passed. Within one boot it holds across a restart too."""
        self.step_seconds = now.time - last.time - self.real_seconds
        """How far the wall clock is known to have been stepped: ahead if positive, back if negative."""
        self.rebooted = False
        if resumed and (abs(self.step_seconds) > REBOOT_SECONDS or self.real_seconds < 0):
            self.assume_reboot()

    def assume_reboot(self) -> None:
        """Disregard the monotonic clock, whose readings from two boots cannot be compared."""
        self.rebooted = True
        self.real_seconds = 0.0
        self.step_seconds = 0.0

    def longest_seconds(self, cursor: IntervalCursor | None) -> float:
        """Return the time that has passed by whichever clock says more."""
        since = self.last.time
        if cursor:  # A clock that comes back from years ago does not mean that years have passed.
            since = max(since, cursor.time - DAY)
        wall_seconds = self.now.time - since if since > EARLIEST_TIME else 0.0
        return max(0.0, self.real_seconds, wall_seconds)

    def skipped_seconds(self, cursor: IntervalCursor | None) -> float:
        """Return the new time that the wall clock has passed over while the monotonic one did not."""
        if not cursor:
            return 0.0
        since = max(self.last.time, cursor.time)
        return max(0.0, self.now.time - since - self.real_seconds)

    def timed_wh(self, wh: float, wall_seconds: float) -> float:
        """Return the part of `wh` that fits in `wall_seconds`, which may be less time than really passed."""
        if abs(self.step_seconds) > STEP_SECONDS:
            lost_seconds = max(0.0, -self.step_seconds)
            return wh * wall_seconds / (wall_seconds + lost_seconds)
        if self.real_seconds > wall_seconds + SLEW_SECONDS:
            return wh * wall_seconds / self.real_seconds
        return wh

    def state_at(self, cursor: IntervalCursor) -> ClockState:
        """Say how the clock stands against the cursor, without regard to earlier steps."""
        if self.now.time <= cursor.time:
            return ClockState.BEHIND
        if self.rebooted:
            return ClockState.REBOOTED
        return ClockState.STEPPED if abs(self.step_seconds) > STEP_SECONDS else ClockState.STEADY


class UncertainStop(NamedTuple):
    """A stop of the daemon in which the counter restarted. It is saved by field order.

    A count that a short stop cannot explain may fit once a slow clock has been put right.
    """

    seconds: float
    """How long the stop is now thought to have been."""
    seconds_left: float = DAY
    """For how much longer time that the clock skips is added to it."""

    def extended(
        self, clock: ClockCheck, cursor: IntervalCursor | None, total_wh: float, ceiling_w: float
    ) -> "UncertainStop":
        """Add the time that the clock has skipped at this reading."""
        skipped_seconds = clock.skipped_seconds(cursor)
        if cursor and clock.resumed:
            # Of a later stop, only a part with next to no energy is time that the clock had missed.
            used_wh = total_wh - cursor.totals.wh
            seconds_in_use = SURPRISE * HOUR * used_wh / ceiling_w
            skipped_seconds = max(0.0, skipped_seconds - seconds_in_use)
        return UncertainStop(self.seconds + skipped_seconds, self.seconds_left - clock.real_seconds)


class RollbackPoint(NamedTuple):
    """Where to go back to, should the clock be stepped in `direction` before the monotonic time `until`.

    It is saved by field order.
    """

    position: IntervalCursor
    direction: int
    until: float

    def applies(self, monotonic: float, step_seconds: float) -> bool:
        return monotonic < self.until and step_seconds * self.direction > STEP_SECONDS


class ForwardJump(NamedTuple):
    """A move ahead of more than a day, from the cursor `position` to the time `landed`.

    It has no deadline: were it wrong, the clock would take too long to catch up. It is saved by field order.
    """

    position: IntervalCursor
    landed: float


class _FirstTime(NamedTuple):
    """The very first cursor, and the monotonic time until which the clock that gave it may be corrected."""

    cursor: IntervalCursor
    until: float


class Correction(NamedTuple):
    """A step that took the cursor back from `position` to `rollback_to`. It may itself have been wrong."""

    position: IntervalCursor
    rollback_to: IntervalCursor
    clock_before: ClockReading
    until: float

    def is_undone(self, now: ClockReading) -> bool:
        """Say whether the clock has gone back to the time that it kept before."""
        agrees = abs(ClockCheck(self.clock_before, now).step_seconds) <= STEP_SECONDS
        return agrees and now.monotonic < self.until and now.time > self.position.time


@dataclass
class ClockStepTracker:
    """Remembers where the cursor stood at recent steps of the clock, in case they prove wrong."""

    doubt: RollbackPoint | None = None
    """The rollback point of the latest step or reboot."""
    leaps: list[ForwardJump] = field(default_factory=list)
    """The latest forward jumps, oldest first."""
    fell_back_to: float | None = None
    """The time to which the clock fell back while nothing was placed. Jumps that landed later are wrong."""
    correction: Correction | None = field(default=None, init=False)
    _fall_in_doubt_until: float = field(default=-math.inf, init=False)
    _first_time: _FirstTime | None = field(default=None, init=False)

    @property
    def until(self) -> float:
        """The monotonic time until which what has been placed may yet be placed again."""
        return max((each.until for each in (self.doubt, self.correction) if each), default=-math.inf)

    def judge(self, cursor: IntervalCursor | None, clock: ClockCheck) -> ClockVerdict:
        """Say how the clock stands at a reading, and remember the cursor if a later step may return to it."""
        now = clock.now
        if not cursor:
            return ClockVerdict(ClockState.NOT_SET if now.time < EARLIEST_TIME else ClockState.FIRST_TIME)
        first_cursor = self._first_time_disproved(clock)
        if first_cursor:
            return ClockVerdict(ClockState.FIRST_TIME_CORRECTED, first_cursor)

        state = clock.state_at(cursor)
        if state is ClockState.STEADY:
            self.fell_back_to = None
            return ClockVerdict(state)
        if self.correction and self.correction.is_undone(now):
            return self._undo(self.correction, clock)
        earlier_cursor = self.disproved(cursor, now.time, now.monotonic, clock.step_seconds)
        if earlier_cursor:
            self.fell_back_to = None
            until = now.monotonic + CORRECTION_SECONDS
            self.correction = Correction(cursor, earlier_cursor, clock.last, until)
            if clock.rebooted:  # The clock that disproved a jump may itself be slow.
                self.correction = None
                self.jumped(earlier_cursor, now.monotonic, 0.0)
            self.moved(earlier_cursor, now.time)
            return ClockVerdict(ClockState.CORRECTED, earlier_cursor)

        if state is not ClockState.BEHIND:
            self.jumped(cursor, now.monotonic, clock.step_seconds)
            self.moved(cursor, now.time)
        elif clock.rebooted or max(cursor.time - now.time, -clock.step_seconds) > STEP_SECONDS:
            self.behind(cursor, now.monotonic)
        return ClockVerdict(state)

    def _undo(self, correction: Correction, clock: ClockCheck) -> ClockVerdict:
        """Undo a correction. It may yet be made again, so the cursor that it went back to is kept."""
        cursor = correction.rollback_to
        self.correction = None
        self.fell_back_to = None
        self.leaps = [jump for jump in self.leaps if jump.landed <= cursor.time]
        self.jumped(cursor, clock.now.monotonic, clock.step_seconds)
        self.moved(cursor, clock.now.time)
        return ClockVerdict(ClockState.CORRECTED, cursor, correction.position)

    def watch(self, cursor: IntervalCursor, clock: ClockCheck) -> bool:
        """Look at the clock at a poll that may place nothing. Say whether there is news to save.

        By the next reading, a restart or another step may have hidden that a forward jump was put right.
        """
        now = clock.now
        before = self.fell_back_to
        fell_to = _fell_back_to(cursor, now.time, clock.step_seconds)
        if any(jump.position.time < now.time and fell_to < jump.landed for jump in self.leaps):
            if before is None:
                self.fell_back_to = fell_to
                self._fall_in_doubt_until = now.monotonic + CORRECTION_SECONDS
        elif now.monotonic < self._fall_in_doubt_until and now.time > cursor.time:
            self.fell_back_to = None  # It was the fall that was wrong.
        return self.fell_back_to != before

    def began(self, cursor: IntervalCursor, monotonic: float) -> None:
        """Remember the very first cursor, whose time nothing has confirmed."""
        self._first_time = _FirstTime(cursor, monotonic + CORRECTION_SECONDS)

    def _first_time_disproved(self, clock: ClockCheck) -> IntervalCursor | None:
        """Return the very first cursor, and forget every step since, if its time was over a day out."""
        first = self._first_time
        if not first or clock.now.monotonic >= first.until:
            return None
        if abs(clock.step_seconds) <= DAY or clock.now.time < EARLIEST_TIME:
            return None
        self.doubt = None
        self.correction = None
        self.leaps = []
        return first.cursor

    def disproved(
        self, position: IntervalCursor, time: float, monotonic: float, stepped: float
    ) -> IntervalCursor | None:
        """Return the cursor to go back to, if a step of `stepped` seconds takes an earlier one back."""
        fell_to = min(_fell_back_to(position, time, stepped), self.fell_back_to or math.inf)
        candidates = [jump.position for jump in self.leaps if fell_to < jump.landed]
        if self.doubt and self.doubt.applies(monotonic, stepped):
            candidates.append(self.doubt.position)
        for cursor in candidates:
            if cursor.time < time:
                self.doubt = None
                self.leaps = [jump for jump in self.leaps if jump.landed <= cursor.time]
                return cursor
        return None

    def moved(self, position: IntervalCursor, time: float) -> None:
        """Remember a move of the cursor to `time`, if it is a forward jump."""
        if time - position.time > DAY:
            jumps = [*self.leaps, ForwardJump(position, time)]
            self.leaps = jumps[-MAX_FORWARD_JUMPS:]

    def behind(self, position: IntervalCursor, monotonic: float) -> None:
        """Expect a step forwards, since the clock shows a time that has been placed already."""
        point = self.doubt
        cursor = position
        if point and point.direction == FORWARDS and point.position.time == position.time:
            cursor = point.position  # It is still behind, so keep the cursor from when it fell behind.
        self.doubt = RollbackPoint(cursor, FORWARDS, monotonic + CORRECTION_SECONDS)

    def jumped(self, position: IntervalCursor, monotonic: float, stepped: float) -> None:
        """Expect a step the other way. After a reboot `stepped` is zero, and the clock may be slow."""
        direction = BACKWARDS if stepped > 0 else FORWARDS
        self.doubt = RollbackPoint(position, direction, monotonic + CORRECTION_SECONDS)

    def went_back(self, cursor: IntervalCursor) -> None:
        """Note that all since `cursor` was taken back, so that no later cursor may be returned to."""
        if self.correction and self.correction.rollback_to.time > cursor.time:
            self.correction = None
        if self.doubt and self.doubt.position.time >= cursor.time:
            self.doubt = self.doubt._replace(position=cursor)
        self.leaps = [
            jump._replace(position=cursor) if jump.position.time >= cursor.time else jump
            for jump in self.leaps
        ]

    def saved(self) -> list[Any]:
        return [self.doubt, self.leaps]

    @classmethod
    def restored(cls, saved: list[Any]) -> "ClockStepTracker":
        saved_point, saved_jumps = saved
        point = None
        if saved_point:
            cursor, direction, until = saved_point
            point = RollbackPoint(IntervalCursor.restored(cursor), direction, until)
        jumps = [ForwardJump(IntervalCursor.restored(cursor), landed) for cursor, landed in saved_jumps]
        return cls(point, jumps)


def _fell_back_to(cursor: IntervalCursor, time: float, stepped: float) -> float:
    """Return the time to which the clock fell if that is over a day behind the cursor, or else infinity."""
    # The step may have come so long ago that the clock has caught up again.
    earliest = min(time, cursor.time + stepped) if stepped < -DAY else time
    return earliest if earliest < cursor.time - DAY else math.inf
