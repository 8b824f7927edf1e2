"""What a simulated meter measures. A load is a function of time, so any clock can drive it."""

import math
import random
from datetime import UTC, datetime, tzinfo
from itertools import accumulate, pairwise
from typing import Literal, NamedTuple, Protocol
from zoneinfo import ZoneInfo


class LoadState(NamedTuple):
    kw: float
    kvar: float
    import_wh: float
    export_wh: float
    import_varh: float


class SimulatedLoad(Protocol):
    def state(self, at: float) -> LoadState: ...


class OpposedPhases(NamedTuple):
    """`load` on a meter that counts phases apart, with `kw` more in on one phase and out on another."""

    load: SimulatedLoad
    kw: float
    start: float

    def state(self, at: float) -> LoadState:
        state = self.load.state(at)
        wh = 1000 * self.kw * max(at - self.start, 0) / 3600
        return state._replace(import_wh=state.import_wh + wh, export_wh=state.export_wh + wh)


class RecordedLoad:
    """Energy by the step from `start`, at constant power within each. It is idle before and after.

    `initial_wh` is what the import counter shows at `start`.
    """

    def __init__(
        self,
        start: float,
        step_seconds: float,
        wh: list[int],
        export_wh: list[int] | None = None,
        varh: list[int] | None = None,
        initial_wh: int = 0,
    ) -> None:
        columns = [wh, export_wh or [0] * len(wh), varh or [0] * len(wh)]
        if step_seconds <= 0 or any(len(column) != len(wh) for column in columns):
            raise ValueError("a recorded load needs a positive step and columns of one length")
        self._start = start
        self._step = step_seconds
        self._totals = [
            list(accumulate(column, initial=initial))
            for column, initial in zip(columns, (initial_wh, 0, 0), strict=True)
        ]

    def state(self, at: float) -> LoadState:
        index, into = divmod(at - self._start, self._step)
        last = len(self._totals[0]) - 1
        before, after = (min(max(int(index) + ahead, 0), last) for ahead in (0, 1))
        steps = [totals[after] - totals[before] for totals in self._totals]
        counts = [
            totals[before] + step * into / self._step
            for totals, step in zip(self._totals, steps, strict=True)
        ]
        return LoadState((steps[0] - steps[1]) * 3.6 / self._step, steps[2] * 3.6 / self._step, *counts)


class _Shape(NamedTuple):
    base_kw: tuple[float, ...]
    """For each two hours from local midnight."""
    cooling_kw: float
    """Added at the height of a summer afternoon."""
    unevenness: float
    kvar_per_kw: float


_SHAPES = {
    "home": _Shape((0.6, 0.5, 0.5, 1.4, 1.0, 0.8, 0.9, 0.9, 1.4, 2.2, 1.7, 1.0), 3.8, 0.3, 0.25),
    "store": _Shape((115, 112, 120, 165, 200, 210, 215, 215, 215, 210, 190, 135), 130, 0.04, 0.45),
}
_STEP = 300
_DAY = 86400
_EPOCH = datetime(2024, 1, 1, tzinfo=UTC).timestamp()
_CYCLE_DAYS = 1461


class SyntheticLoad:
    """A home or a store by local time of day, with a summer afternoon peak, times `scale`.

    The counters start from zero in 2024. The same instant gives the same state in any process, so
    a restarted simulator carries on as a meter would.
    """

    def __init__(
        self, kind: Literal["home", "store"] = "home", scale: float = 1.0, zone: tzinfo | None = None
    ) -> None:
        if not 0 < scale <= 1e6:
            raise ValueError("a load's scale must be above 0 and at most 1000000")
        self._shape = _SHAPES[kind]
        self._scale = scale
        self._zone = zone or ZoneInfo("America/Chicago")
        self._day_starts = list(accumulate(map(self._day_wh, range(_CYCLE_DAYS)), initial=0))
        self._today: tuple[int, RecordedLoad] | None = None

    def state(self, at: float) -> LoadState:
        day = int((at - _EPOCH) // _DAY)
        today = self._today
        if today is None or today[0] != day:
            today = self._today = (day, self._record(day))
        kw, _, wh, _, _ = today[1].state(at)
        # The counters repeat every four years going back, as a meter's cannot be negative.
        cycles, day_of_cycle = divmod(day, _CYCLE_DAYS)
        wh += max(cycles, 0) * self._day_starts[-1] + self._day_starts[day_of_cycle]
        kw, wh, ratio = kw * self._scale, wh * self._scale, self._shape.kvar_per_kw
        return LoadState(kw, kw * ratio, wh, 0.0, wh * ratio)

    def _cooling_kw(self, day: int) -> float:
        """Greatest in late July, and none in winter."""
        season = math.cos(2 * math.pi * (day % _CYCLE_DAYS - 203) / 365.25)
        return self._shape.cooling_kw * max(season + 0.3, 0) / 1.3

    def _day_wh(self, day: int) -> int:
        # The afternoon curve of `_record` averages 3/8 over a day.
        return round(2000 * sum(self._shape.base_kw) + 24000 * 3 / 8 * self._cooling_kw(day))

    def _record(self, day: int) -> RecordedLoad:
        start = _EPOCH + day * _DAY
        chance = random.Random(day)
        weights = []
        for step in range(_DAY // _STEP):
            local = datetime.fromtimestamp(start + step * _STEP, self._zone)
            hour = local.hour + local.minute / 60
            kw = self._shape.base_kw[local.hour // 2]
            kw += self._cooling_kw(day) * math.cos(math.pi * (hour - 15.5) / 24) ** 4
            weights.append(kw * (1 + self._shape.unevenness * chance.uniform(-1, 1)))
        share = self._day_wh(day) / sum(weights)
        totals = [round(total * share) for total in accumulate(weights, initial=0)]
        return RecordedLoad(start, _STEP, [after - before for before, after in pairwise(totals)])
