"""The world's record of what the agent was shown, and so of what it could not have known.

Every excuse that the audit of a meter allows is worked out here. docs/soak.md lists them.
"""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

from tests.faults.world import DAY, HOUR, QUARTER, quarter_of

# A meter is "being read" from this many sound polls in a row, by when any count can have been confirmed.
SURE_POLLS = 6
# Counts that stand still for no longer than this may be those of a meter that refreshes them rarely.
SLOWEST_REFRESH_SECONDS = 360
# The manual promises to take back only a step of the clock that is larger than this.
SMALL_STEP_SECONDS = 120


class CountChange(NamedTuple):
    time: float
    how: str
    """One of "reset", "new meter", "rollback", "step", and "leap" for a step that could be a new meter."""
    wh: float = 0

    @property
    def begins_anew(self):
        return self.how != "step"

    @property
    def is_ahead(self):
        return self.how in ("step", "leap")


class Leeway(NamedTuple):
    """By how many Wh the ledger may be below the truth, and above it."""

    less: float = 0
    more: float = 0

    def __add__(self, other):
        return Leeway(self.less + other.less, self.more + other.more)


class MeterRecord:
    def __init__(self, meter, poll):
        self._meter = meter
        self._poll = poll
        self._gap_seconds = max(60, 2.5 * poll)
        self._read = []
        """The first and last time of each stretch in which the meter was being read."""
        self._frozen = []
        """The same for each unbroken stretch of frozen replies."""
        self._sound = []
        """The time of each sound reply."""
        self._changes = []
        self._streak = 0
        self._polled_at = -math.inf
        self._count = None
        self._must_move = False
        """The count has begun anew, and nothing tells it from a stuck value until it moves."""

    def polling(self, time):
        """Note what the poll at `time` is about to be given."""
        meter = self._meter
        unbroken = time - self._polled_at <= self._gap_seconds
        self._polled_at = -math.inf if meter.away else time
        if meter.is_frozen(time) and not meter.away:
            if unbroken and self._frozen and not self._streak and time - self._frozen[-1][1] < 2 * self._poll:
                self._frozen[-1][1] = time
            else:
                self._frozen.append([time, time])
        if not unbroken:
            self._streak = 0
        if meter.away or meter.glitches or meter.is_frozen(time):
            self._streak = 0
            return
        self._sound.append(time)
        if self._streak >= SURE_POLLS:
            self._read[-1][1] = time
        elif not self._must_move or self._has_moved(time):
            self._streak += 1
            if self._streak == SURE_POLLS:
                self._read.append([time, time])
                self._must_move = False

    def count_changed(self, change):
        self._changes.append(change)
        if change.begins_anew:
            self._streak = 0
            self._must_move = True
            self._count = None

    def forget_since(self, time):
        """The agent has stopped, and has lost what it read after `time`."""
        self._read = [[first, min(last, time)] for first, last in self._read if first <= time]
        self._streak = 0
        self._polled_at = -math.inf
        self._must_move |= any(change.begins_anew for change in self.changes(time, math.inf))

    def was_read(self, start, end):
        return any(first <= start and end <= last for first, last in reversed(self._read))

    def is_settled(self, time):
        """Say whether the meter is being read, and each count that began anew has since been seen to move."""
        if not self.was_read(time, time):
            return False
        if not any(change.begins_anew for change in self.changes(self._read[-2:][0][1], time)):
            return True
        meter, since = self._meter, self._read[-1][0]
        least_wh = SURE_POLLS * meter.make.step_wh
        moved = (abs(meter.counted(time, name) - meter.counted(since, name)) for name in meter.names)
        return min(moved) > least_wh

    def changes(self, start, end):
        return [change for change in self._changes if start <= change.time < end]

    def energy_leeway(self, start, end, name):
        """Return what the meter's own faults leave unknown of the energy `name` between two times."""
        meter, load = self._meter, self._meter.load
        leeway = Leeway()
        for change in self.changes(start, end):
            if not change.begins_anew or (change.is_ahead and name == "export_wh"):
                continue
            first, last = self._unread_around(change.time)
            # A reset meter forgets what it counted before. The others do not show where they began again.
            until = change.time if change.how == "reset" else last
            if change.how != "reset" and name == "export_wh":  # It may rest for hours before it moves.
                until = end
            first -= meter.make.refresh
            forgotten_wh = load.between(first, until, name) + load.between(first, until, "opposed_wh")
            leeway += Leeway(less=forgotten_wh + change.wh + 2 * meter.make.step_wh)
        return leeway

    def netting_leeway(self, start, end):
        """Return what a netted meter does not show: flows both ways between one reading and the next."""
        load = self._meter.load
        leeway = Leeway()
        if not self._meter.make.netted:
            return leeway
        for first, last in self._unread():
            first, last = max(first, start), min(last, end)
            if first < last:
                both_ways = min(load.between(first, last, name) for name in ("import_wh", "export_wh"))
                leeway += Leeway(both_ways, load.between(first, last, "opposed_wh"))
        for before, after in pairwise(load.flows(start - 1, end)):
            if before * after < 0:
                both_ways = min(abs(before), abs(after)) * self._poll / QUARTER
                leeway += Leeway(both_ways, both_ways * self._meter.make.phases_apart)
        return leeway

    def step_leeway(self, start):
        """Return how much of a step of the count could have been load in the interval at `start`."""
        make, load = self._meter.make, self._meter.load
        wh = 0
        for change in self._changes:
            first, last = self._unread_around(change.time)
            if change.is_ahead and first < start + QUARTER and start < last:
                seconds = last - first + make.refresh
                spread_wh = 0
                if seconds > 2 * QUARTER:  # No power reading speaks for so long a gap.
                    spread_wh = change.wh * 2 * QUARTER / seconds
                    # Sound replies within it may yet have confined the step to a shorter time.
                    seconds = self._seconds_between_replies(change.time) + make.refresh
                highest_wh = max(load.flows(0, last))
                wh += max(spread_wh, min(change.wh, highest_wh * seconds / QUARTER))
        return wh

    def lost_count(self, start):
        """Say whether the interval at `start` holds a gap in which the count fell back or began anew."""
        spans = (self._unread_around(change.time) for change in self._changes if change.begins_anew)
        return any(first < start + QUARTER and start < last for first, last in spans)

    def rolled_back_wh(self, start):
        """Return the size of a rollback in the interval at `start`. In a gap it can pass for less load."""
        near = self.changes(start - QUARTER, start + QUARTER) if self.lost_count(start) else []
        return sum(change.wh for change in near if change.how == "rollback")

    def stale_seconds(self, start):
        """Return the length of a freeze at an end of the interval, if it was too short to be told."""
        spans = [(first - self._poll, last + self._poll) for first, last in self._frozen]
        ends = (start, start + QUARTER)
        lengths = [last - first for first, last in spans if any(first <= end <= last for end in ends)]
        return sum(length for length in lengths if length <= SLOWEST_REFRESH_SECONDS + 2 * self._poll)

    def _has_moved(self, time):
        before = self._count
        self._count = self._meter.shows(time, self._meter.names[0])
        return before is not None and self._count != before

    def _seconds_between_replies(self, time):
        """Return how far apart the sound replies around `time` are, or zero if that is a long gap itself."""
        after = bisect_right(self._sound, time)
        seconds = self._sound[after] - self._sound[after - 1]
        return seconds if seconds <= 2 * QUARTER else 0

    def _unread(self):
        return [(before[1], after[0]) for before, after in pairwise(self._read)]

    def _unread_around(self, time):
        """Return the times between which the agent cannot say when a change at `time` came."""
        spans = (span for span in self._unread() if span[0] <= time < span[1])
        return next(spans, (time, time + 1.02 * self._poll))


class ClockRecord:
    def __init__(self, poll):
        self.misdated = set()
        """The starts of intervals that a wrong clock may have filled with the energy of another time."""
        self.ahead_since = math.inf
        self._poll = poll
        self._error = 0
        self._wrong = []
        """The first and last true time of each spell of a wrong clock."""
        self._shown = []
        """What the clock showed at each poll of the present spell."""
        self._plain = True
        """The present spell is one large step, with no start or other step in the hour before it or since."""
        self._unsettled_at = -math.inf
        """When the agent last started, or the clock was last stepped."""

    @property
    def in_the_way_until(self):
        return max(self.misdated, default=0) + QUARTER

    def was_wrong(self, start, end=math.inf):
        return any(first <= end and start <= last for first, last in self._wrong)

    def started(self, time):
        self._plain = False
        self._unsettled_at = time

    def polled(self, time):
        if self._error:
            self._shown.append(time + self._error)
        elif self._shown:
            self._put_right(time)

    def stepped(self, time, error):
        if error and not self._error:
            self._wrong.append([time, math.inf])
            self._plain = abs(error) > SMALL_STEP_SECONDS and time - self._unsettled_at > HOUR
        elif error:
            self._plain = False
        else:
            self._wrong[-1][1] = time
        self._error = error
        self._unsettled_at = time
        self.ahead_since = min(self.ahead_since, time) if error > 0 else math.inf

    def _put_right(self, time):
        """The agent sees the right time again. Work out which intervals it cannot know to be wrong."""
        since = self._wrong[-1][0]
        shown, self._shown = self._shown, []
        if self._plain and time - since + 2 * self._poll < HOUR:  # It saw one step take back the other.
            return
        reach = self._poll + SMALL_STEP_SECONDS
        if max(shown) > time + DAY + reach + HOUR:  # No clock that is right steps back by a day.
            shown = [each for each in shown if each < time + DAY]
        self._wrong[-1][1] = max([time, *shown]) + reach
        for each in shown:
            self.misdated.update(range(quarter_of(each - reach), int(each + reach) + 1, QUARTER))
