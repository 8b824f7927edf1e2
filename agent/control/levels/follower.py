"""One account's levels follow its headroom: down at once, and up slowly.

The policy knows nothing of levels. It takes each load at its present level, and `LevelFollower.around`
turns loads down before the policy looks, so that it sheds only for what is still short.
A load that follows a plan gives way before any other, whatever its priority.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from agent.accounts.demand_projection import MIN_SECONDS_LEFT
from agent.control.demand_limiter import DemandBudget
from agent.control.inputs import ControlInputs
from agent.control.levels.level import Level
from agent.control.load import Load

# A level rises no sooner than this after its last change, nor in the last of these seconds of an interval,
# when the headroom is large and about to vanish.
RISE_SECONDS = 60
# One rise covers at most this share of the range.
RISE_SHARE = 0.5
# Against chatter, a change leaves some of a step to spare, and a rise waits for room for several.
SPARE_STEPS, RISE_STEPS = 0.75, 2
# A car is allowed five seconds to follow its charger.
RESPONSE_SECONDS = 5
# A switch behind a cloud may still show off for this long after its restore.
RETURN_SECONDS = 300
_ROOM = "room under the target"


class LevelFollower:
    def __init__(self, levels: Sequence[Level]) -> None:
        """`levels` are in order of priority."""
        self.levels = levels
        self._were_shed: set[Level] = set()
        self._unseen_kw = 0.0
        """The change that the latest commands should make at the meter."""
        self._kw_before = 0.0
        self._seen_by = -math.inf
        self._dry_kw_seconds = 0.0
        """What dry runs would have withheld in the open interval."""
        self._dry_counted_to = math.inf

    @contextmanager
    def around(
        self, loads: Sequence[Load], inputs: ControlInputs, monotonic: float, may_rise: bool
    ) -> Iterator[ControlInputs]:
        """Gives the inputs that the policy should decide by, and sets the levels before and after it does."""
        levels = [level for level in self.levels if not level.load.testing]
        if not levels:
            yield inputs
            return
        self._count_dry_runs(inputs)
        for level in levels:
            level.count_withheld(inputs.now, monotonic)
            level.follow_entity(monotonic)
            level.note_range()
        if following := self._sort_out(levels, inputs, monotonic):
            self._turn_down(following, loads, inputs, monotonic)
        yield self._for_policy(following, loads, inputs, monotonic)
        if following := self._sort_out(levels, inputs, monotonic):
            self._come_back(following, loads, inputs, monotonic)
            self._turn_down(following, loads, inputs, monotonic)
            if may_rise:
                self._turn_up(following, loads, inputs, monotonic)
        for level in following:
            level.keep_up(monotonic)

    def _sort_out(self, levels: Sequence[Level], inputs: ControlInputs, monotonic: float) -> list[Level]:
        """Give those that follow the headroom now, and put the others that are not shed back to full."""
        following = []
        for level in levels:
            load = level.load
            if load.mode == "shed":
                # It is sent nothing, as a level can switch a charger on. It may come back at its least.
                self._were_shed.add(level)
                if monotonic - load.shed_at >= inputs.seconds_to_show:
                    load.level = min(level.least, level.full)
            elif reason := _why_full(load, inputs, monotonic):
                self._were_shed.discard(level)
                self._set(level, level.full, reason, inputs, monotonic)
            elif level.can_be_set:
                following.append(level)
        return sorted(following, key=lambda level: _rank(level.load))

    def _come_back(
        self, levels: Sequence[Level], loads: Sequence[Load], inputs: ControlInputs, monotonic: float
    ) -> None:
        """A load that has just been restored is told at once what there is room for."""
        for level in self._were_shed.intersection(levels):
            self._were_shed.remove(level)
            room_kw = self._room(loads, inputs, monotonic).kw + _over_kw(level.load, inputs)
            steps = max(0, math.floor(room_kw / level.load.settings.step_kw - SPARE_STEPS))
            reason = _ROOM if level.value + steps >= level.full else _short(inputs)
            self._set(level, level.value + steps, reason, inputs, monotonic)

    def _turn_down(
        self, levels: Sequence[Level], loads: Sequence[Load], inputs: ControlInputs, monotonic: float
    ) -> None:
        for level in levels:
            room, settings = self._room(loads, inputs, monotonic), level.load.settings
            shed_first = (each for each in room.sheddable() if each.settings.priority < _rank(level.load))
            short_kw = -room.kw - _over_kw(level.load, inputs) - sum(each.kw for each in shed_first)
            if short_kw > 0 and level.value > level.least:
                steps = math.ceil(short_kw / settings.step_kw + SPARE_STEPS)
                self._set(level, level.value - steps, _short(inputs), inputs, monotonic)

    def _turn_up(
        self, levels: Sequence[Level], loads: Sequence[Load], inputs: ControlInputs, monotonic: float
    ) -> None:
        room = self._room(loads, inputs, monotonic)
        assert inputs.projection
        if not room.settled or monotonic < self._seen_by or inputs.projection.seconds_left < RISE_SECONDS:
            return
        for level in reversed(levels):
            room_kw = room.kw + _over_kw(level.load, inputs)
            steps = math.floor(room_kw / level.load.settings.step_kw - SPARE_STEPS)
            is_worth_it = steps >= min(RISE_STEPS, level.full - level.value)
            if level.is_down and is_worth_it and monotonic - level.load.level_set_at >= RISE_SECONDS:
                steps = min(steps, math.ceil(RISE_SHARE * (level.full - level.least)))
                self._set(level, level.value + steps, _ROOM, inputs, monotonic)
                return

    def _for_policy(
        self, levels: Sequence[Level], loads: Sequence[Load], inputs: ControlInputs, monotonic: float
    ) -> ControlInputs:
        """A level gives way to a shed load of its priority or above, and rises before any other returns."""
        if not (inputs.projection and inputs.headroom_kw is not None):
            return inputs
        room, expected = self._room(loads, inputs, monotonic), self._as_expected(inputs, monotonic)
        waiting = [load for load in loads if load.cause == "peak" and load.may_restore(monotonic)]
        if room.kw < 0 or not waiting:
            return expected
        # One whose deadline takes it over the target has nothing to give.
        levels = [level for level in levels if _over_kw(level.load, inputs) <= 0]
        for load in waiting:
            giving = (level for level in levels if _rank(level.load) <= load.settings.priority)
            spare_kw = sum(
                max(0, level.value - level.least) * level.load.settings.step_kw for level in giving
            )
            if spare_kw and room.fits(load, with_kw=spare_kw):
                return _with_more_load(expected, -spare_kw)
        first = max(load.settings.priority for load in waiting)
        if any(level.is_down and _rank(level.load) > first for level in levels):
            return expected._replace(headroom_kw=(expected.headroom_kw or 0) - room.kw + 0.001)
        return expected

    def _set(self, level: Level, value: int, reason: str, inputs: ControlInputs, monotonic: float) -> None:
        load, kw_before = level.load, level.load.kw
        level.set(value, reason, inputs.now, monotonic)
        # The policy's own sums allow for all of a load that has just been restored.
        just_restored = monotonic - load.restored_at < inputs.seconds_to_show
        if load.kw != kw_before and inputs.projection and not (load.dry_run or just_restored):
            self._unseen_kw = self._yet_to_show(inputs, monotonic) + load.kw - kw_before
            self._kw_before = inputs.projection.present_kw
            self._seen_by = monotonic + inputs.seconds_to_show + RESPONSE_SECONDS

    def _room(self, loads: Sequence[Load], inputs: ControlInputs, monotonic: float) -> DemandBudget:
        return DemandBudget(loads, self._as_expected(inputs, monotonic), monotonic)

    def _as_expected(self, inputs: ControlInputs, monotonic: float) -> ControlInputs:
        """The inputs as they will be once the meter shows the levels."""
        assert inputs.projection
        withheld_kw = self._dry_kw_seconds / max(inputs.projection.seconds_left, MIN_SECONDS_LEFT)
        inputs = inputs._replace(headroom_kw=(inputs.headroom_kw or 0) + withheld_kw)
        return _with_more_load(inputs, self._yet_to_show(inputs, monotonic) - self._dry_kw())

    def _yet_to_show(self, inputs: ControlInputs, monotonic: float) -> float:
        if monotonic >= self._seen_by or not inputs.projection:
            return 0.0
        remaining = self._unseen_kw - (inputs.projection.present_kw - self._kw_before)
        return min(max(remaining, min(self._unseen_kw, 0.0)), max(self._unseen_kw, 0.0))

    def _dry_kw(self) -> float:
        return sum(level.load.settings.kw - level.load.kw for level in self.levels if level.load.dry_run)

    def _count_dry_runs(self, inputs: ControlInputs) -> None:
        if projection := inputs.projection:
            start = projection.end - projection.seconds
            if self._dry_counted_to < start:
                self._dry_kw_seconds, self._dry_counted_to = 0.0, start
            self._dry_kw_seconds += self._dry_kw() * max(0.0, inputs.now - self._dry_counted_to)
            self._dry_counted_to = inputs.now


def _why_full(load: Load, inputs: ControlInputs, monotonic: float) -> str | None:
    if monotonic < load.override_until:
        return "override"
    if not inputs.projection:
        return "meter lost"
    if inputs.headroom_kw is None or "peak" not in load.settings.shed_on:
        return "no target to hold"
    if load.plan and load.plan.over_kw == math.inf:
        return f"plan: {load.plan.reason}"
    if not load.is_on and monotonic - load.restored_at >= RETURN_SECONDS:
        return "switched off"
    return None


def _rank(load: Load) -> float:
    return -math.inf if load.plan else load.settings.priority


def _over_kw(load: Load, inputs: ControlInputs) -> float:
    """What its plan adds to the headroom."""
    if not (load.plan and (projection := inputs.projection)):
        return 0.0
    return load.plan.over_kw * projection.seconds / max(projection.seconds_left, MIN_SECONDS_LEFT)


def _short(inputs: ControlInputs) -> str:
    return f"demand would pass the target of {inputs.target_kw or 0:.1f}"


def _with_more_load(inputs: ControlInputs, kw: float) -> ControlInputs:
    projection, headroom_kw = inputs.projection, inputs.headroom_kw
    assert projection and headroom_kw is not None
    share = max(projection.seconds_left, MIN_SECONDS_LEFT) / projection.seconds
    projection = projection._replace(present_kw=projection.present_kw + kw, kw=projection.kw + kw * share)
    return inputs._replace(projection=projection, headroom_kw=headroom_kw - kw)
