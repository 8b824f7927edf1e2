"""Keeping planned loads under the target in the open interval, whatever the plan expected of it."""

import math
from collections.abc import Sequence

from agent.accounts.demand_projection import MIN_SECONDS_LEFT
from agent.control.inputs import ControlInputs
from agent.control.levels.follower import RESPONSE_SECONDS
from agent.control.planning.need import LoadNeed
from tariffs.model.time_units import HOUR, QUARTER_HOUR

# This share of the target is kept free, for whatever else starts before the interval is over.
RESERVE = 0.03


class LiveRoom:
    """What the open demand interval has left for the planned loads, in kW-seconds."""

    def __init__(self, inputs: ControlInputs, needs: Sequence[LoadNeed], monotonic: float) -> None:
        self._inputs, self._monotonic = inputs, monotonic
        projection, headroom_kw = inputs.projection, inputs.headroom_kw
        self._seconds = projection.seconds if projection else QUARTER_HOUR
        self._left = max(projection.seconds_left if projection else 0, MIN_SECONDS_LEFT)
        self._room = self._next_room = math.inf
        self._pausing = 0.0
        """What the projection has of loads that will be held before the interval ends."""
        if projection and headroom_kw is not None:
            # Under a kVA target this is less than the target.
            allowed_kw = projection.kw + headroom_kw * self._left / self._seconds
            planned_kw = min(projection.present_kw, sum(need.metered_kw for need in needs))
            self._room = (headroom_kw + planned_kw) * self._left - RESERVE * allowed_kw * self._left
            self._next_room = (
                (1 - RESERVE) * allowed_kw - projection.present_kw + planned_kw
            ) * self._seconds

    def take(self, need: LoadNeed) -> None:
        self.allow_for_hold(need, math.inf)
        self._spend(need)

    def allow_for_hold(self, need: LoadNeed, seconds: float, kw: float = math.inf) -> None:
        """It is held after `seconds` or once it has had its kWh, but not within its minimum run.

        By then it will have been turned down to `kw`.
        """
        must_run = need.load.running_since + need.load.min_run_seconds - self._monotonic
        seconds = max(min(seconds, HOUR * need.to_go_kwh / min(need.kw, need.load.kw)), must_run, 0.0)
        self._pausing += min(kw, need.metered_kw) * max(0.0, self._left - seconds)

    def _spend(self, need: LoadNeed) -> None:
        self._room -= need.kw * self._left
        self._next_room -= need.kw * self._seconds

    def admits(self, need: LoadNeed, over_kw: float) -> bool:
        """A load starts once it can run to the end of the interval, and goes on until the room is spent.

        One with a level is judged at its least.
        """
        load, over, kw = need.load, over_kw * self._seconds, need.least_kw
        min_run, settle = load.min_run_seconds, self._inputs.settle_seconds
        seconds = (self._room + over) / kw
        if load.mode == "shed":
            next_seconds = (self._next_room + over) / kw
            # A later start would leave most of its minimum run to an interval whose load is not known yet.
            is_late = self._left < (min(min_run, self._seconds) - settle) / 2
            next_needed = self._seconds if is_late else min(self._seconds, min_run - self._left)
            fits = seconds >= self._left and next_seconds >= next_needed
        else:
            # Until the meter shows a new level, the room looks smaller than it is.
            is_turning = self._monotonic - load.level_set_at < settle + RESPONSE_SECONDS
            # The next reading, and so the next chance to pause, is half of the settling time away.
            fits = is_turning or seconds >= min(self._left, settle / 2)
            self.allow_for_hold(need, seconds, kw if kw < need.kw else math.inf)
        if fits:
            self._spend(need)
        return fits

    def for_guard(self) -> ControlInputs:
        inputs = self._inputs
        if not (self._pausing and inputs.projection and inputs.headroom_kw is not None):
            return inputs
        projection = inputs.projection._replace(kw=inputs.projection.kw - self._pausing / self._seconds)
        return inputs._replace(
            projection=projection, headroom_kw=inputs.headroom_kw + self._pausing / self._left
        )
