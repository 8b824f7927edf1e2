"""The peak guard's sums: how much of the open demand interval is left to spend, and on which load."""

import math
from collections.abc import Iterator, Sequence

from agent.accounts.demand_projection import MIN_SECONDS_LEFT
from agent.control.inputs import ControlInputs
from agent.control.load import Load

# Room to spare before a load comes back, so that it does not chatter: as a share of its own size,
# and of the target, for whatever else starts before the interval is over.
RESTORE_MARGIN = 1.1
RESERVE = 0.005
# A load is not brought back for less than this, only to be shed again when the next interval opens.
SHORTEST_RUN_SECONDS = 60
# The share of its rating that a running load is counted on to free, for it may be drawing less.
TRUSTED_SHARE = 0.8
# How long a load stays shed before one of equal priority takes its place.
TURN_SECONDS = 30 * 60
# Under the default target, a shed waits until it takes this share of what could be shed. The rest
# allows for loads that are idle. It never waits into the last two minutes of the interval.
WAITING_SHARE, LAST_SHED_SECONDS = 0.6, 120
# The default target gives way to a load that has found no room for this long, with a run of this length.
GIVE_WAY_AFTER_SECONDS, GIVE_WAY_RUN_SECONDS = 2 * 3600, 10 * 60


class DemandBudget:
    """In kW for the rest of the interval, as `headroom_kw` is."""

    def __init__(self, loads: Sequence[Load], situation: ControlInputs, monotonic: float) -> None:
        projection, headroom, target = situation.projection, situation.headroom_kw, situation.target_kw
        assert projection and headroom is not None and target is not None
        self._loads, self._now, self._seconds = loads, monotonic, projection.seconds
        self._left = left = max(projection.seconds_left, MIN_SECONDS_LEFT)
        # Under a kVA target this is less than the target, and a load brings its own kvar with it.
        self._allowed_kw = projection.kw + headroom * left / projection.seconds
        self._weight = min(2.0, (target / self._allowed_kw) ** 2) if self._allowed_kw > 0 else 1.0
        self._settle = situation.seconds_to_show
        self._is_default = situation.target_is_default
        unseen = [load for load in loads if monotonic - load.switched_at < self._settle and not load.dry_run]
        self.settled = not unseen
        coming = _yet_to_show(unseen, projection.present_kw)
        self._present_kw = projection.present_kw + coming
        self.kw = headroom - coming
        for load in loads:
            if load.dry_run:  # the meter will never see it
                self.kw += load.kw * self._seconds_shed(load) / left
                self._present_kw -= load.kw if load.mode == "shed" else 0
        spent = self._allowed_kw * self._seconds - (self.kw + self._present_kw) * left
        self._average_kw = spent / max(self._seconds - left, MIN_SECONDS_LEFT)
        self._overdue = self._longest_overdue()
        self.kw -= sum(self._forced_kw(load) for load in loads)

    def sheddable(self) -> list[Load]:
        """By priority, and among equals first the one whose last shed is longest ago."""
        loads = (load for load in self._loads if load.guards_peak and load.may_shed(self._now))
        return sorted(loads, key=lambda load: (load.settings.priority, load.shed_at))

    def to_shed(self) -> Iterator[Load]:
        """Enough to cover the shortage. Under the default target, none that a later shed would do for.

        The load often falls by itself meanwhile, and a run is not cut up into several short ones.
        """
        if self.kw >= 0:
            return
        loads = self.sheddable()
        short_kw = -self.kw
        running_kw = min(sum(load.kw for load in loads), self._present_kw)
        later = max(0.0, self._left - max(LAST_SHED_SECONDS, self._settle)) if self._is_default else 0.0
        for load in loads:
            if short_kw * self._left <= WAITING_SHARE * max(0.0, running_kw) * later:
                return
            yield load
            short_kw -= load.kw
            running_kw -= load.kw

    def due_a_run(self, free: Sequence[Load]) -> Load | None:
        """A load shed for a whole turn, if its minimum run fits, or its equals can take its place."""
        for load in sorted(free, key=lambda load: load.shed_at):
            if self.settled and self._now - load.shed_at >= TURN_SECONDS:
                if load.min_run_seconds and self.fits(load, load.min_run_seconds):
                    return load
                equals = (
                    each for each in self.sheddable() if each.settings.priority == load.settings.priority
                )
                if sum(each.kw for each in equals) + min(0.0, self.kw) >= load.kw:
                    return load
        return None

    def held_too_long(self, free: Sequence[Load]) -> Load | None:
        """A load that must run though it does not fit. Half of the run in each interval adds the least."""
        is_time = self._left <= GIVE_WAY_RUN_SECONDS / 2 and self.settled
        return next((load for load in free if load is self._overdue and is_time), None)

    def _longest_overdue(self) -> Load | None:
        """The load that the default target will give way to in this interval."""
        wait = self._left - GIVE_WAY_RUN_SECONDS / 2
        if not self._is_default or wait <= -self._settle:
            return None
        start = self._now + max(0.0, wait)
        held = (load for load in self._loads if load.cause == "peak" and load.may_restore(start))
        overdue = (load for load in held if start - load.shed_at >= GIVE_WAY_AFTER_SECONDS)
        return min(overdue, key=lambda load: load.shed_at, default=None)

    def fits(self, load: Load, seconds: float | None = None, with_kw: float = 0.0) -> bool:
        """Whether it can run to the end of the interval, or for `seconds`, given `with_kw` more room."""
        kw = self._weight * load.kw
        share = 1.0 if seconds is None else min(1.0, seconds / self._left)
        reserve = RESERVE * self._allowed_kw * self._seconds / self._left
        if self.kw + with_kw + self._forced_kw(load) < RESTORE_MARGIN * kw * share + reserve:
            return False
        # Headroom lasts to the end of this interval, but a minimum run time may outlast it.
        overhang = (seconds or max(load.min_run_seconds, SHORTEST_RUN_SECONDS)) - self._left
        # It can be shed once that is over, so the next interval needs room only for that much of it.
        next_share = min(1.0, RESTORE_MARGIN * overhang / self._seconds)
        # A lull in a heavy interval is not counted on to last, since a default target rises with each miss.
        next_kw = max(self._present_kw, self._average_kw) if self._is_default else self._present_kw
        if next_kw + kw * next_share - with_kw <= self._allowed_kw:
            return True
        # Staying off is no help if its longest shed would bring it back for as much of the next interval.
        return overhang <= self._forced_seconds(load, self._left + self._seconds)

    def next_turn(self, free: Sequence[Load]) -> Load | None:
        """The load that had better have its run now than be forced back at a worse time."""
        if not (self.settled and free):
            return None
        queue = sorted(free, key=lambda load: load.shed_deadline)
        first = queue[0]
        if self._now >= max(self._last_start(), first.shed_at + first.longest_shed_seconds / 2):
            others_kw = TRUSTED_SHARE * sum(load.kw for load in self.sheddable())
            if self.fits(first, first.rest_seconds, others_kw):
                return first
        soon = (load for load in queue if self._forced_seconds(load, self._left + self._seconds))
        return next((load for load in soon if self.fits(load, load.rest_seconds)), None)

    def _last_start(self) -> float:
        """When the shed loads must begin their runs, if these are to follow one another and not pile up."""
        held = [load for load in self._loads if load.cause == "peak"]
        at_once = sum(load.rest_seconds / (load.rest_seconds + load.longest_shed_seconds) for load in held)
        start = math.inf
        for load in sorted(held, key=lambda load: -load.shed_deadline):
            start = min(load.shed_deadline, start - load.rest_seconds / max(1.0, at_once))
        return start

    def _forced_kw(self, load: Load) -> float:
        """What it will take in this interval by being forced back. The others must leave it that room."""
        seconds = self._forced_seconds(load, self._left)
        if load is self._overdue:
            seconds = max(seconds, min(self._left, GIVE_WAY_RUN_SECONDS / 2))
        return load.kw * seconds / self._left

    def _forced_seconds(self, load: Load, within: float) -> float:
        if load.mode != "shed":
            return 0.0
        return max(0.0, min(load.rest_seconds, self._now + within - load.shed_deadline))

    def _seconds_shed(self, load: Load) -> float:
        """Of this interval, by its latest shed."""
        end = self._now + self._left
        until = end if load.mode == "shed" else load.restored_at
        return max(0.0, until - max(load.shed_at, end - self._seconds))


def _yet_to_show(unseen: Sequence[Load], present_kw: float) -> float:
    """The change in kW that our latest commands will make, beyond what the meter has already seen."""
    if not unseen:
        return 0.0
    expected = sum(-load.kw if load.mode == "shed" else load.kw for load in unseen)
    before = min(unseen, key=lambda load: load.switched_at).site_kw_before
    remaining = expected - (0.0 if before is None else present_kw - before)
    return min(max(remaining, min(expected, 0.0)), max(expected, 0.0))
