"""A bar chart's geometry, in percent of the plot, so that it fits any width and its text keeps its size."""

import math
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from tariffs.model.field_types import plain

_HEADROOM = 1.12
_FARTHEST_TARGET = 2.5
"""Times the highest bar. Making room for a higher line would flatten the bars."""
_THINNEST_BAND = 0.6
"""In percent, which is two pixels on a phone."""


class Bar(NamedTuple):
    start: float
    end: float
    low: float
    high: float
    name: str
    """What the legend calls it."""
    title: str
    """Shown under the pointer."""
    label: str = ""
    """Written above it, on a screen that has room."""


class ChartLabel(NamedTuple):
    """A label above a point."""

    at: float
    value: float
    text: str


class Band(NamedTuple):
    """A stretch of the axis in which something happened. Those of one name share a lane below the chart."""

    start: float
    end: float
    name: str


class Chart:
    def __init__(
        self,
        span: tuple[float, float],
        bars: list[Bar],
        ticks: Iterable[tuple[float, str]],
        summary: str,
        *,
        unit: str = "",
        mark: ChartLabel | None = None,
        target: float | None = None,
        gap: float = 0.0,
        note: str = "",
    ) -> None:
        """`summary` stands in for the picture, and `gap` is the share of a bar's width left blank."""
        self._start, self._end = span
        self.bars, self.ticks, self.summary, self.mark, self.target = bars, list(ticks), summary, mark, target
        self.gap, self.note = gap, note
        low = min([0.0, *(bar.low for bar in bars)]) * _HEADROOM
        high = max([0.0, *(bar.high for bar in bars)])
        self.shows_target = target is not None and target <= high * _FARTHEST_TARGET
        high = max(high, target if target and self.shows_target else 0.0) * _HEADROOM or 1.0
        step = _round_step((high - low) / 4)
        self._low, self._high = low, high
        steps = range(math.ceil(low / step), math.floor(high / step) + 1)
        self.levels = [(count * step, _short(count * step) + unit) for count in steps]
        self.legend = {bar.name for bar in bars}

    def x(self, at: float) -> float:
        return round(100 * (at - self._start) / (self._end - self._start), 2)

    def y(self, value: float) -> float:
        return round(100 * (self._high - value) / (self._high - self._low), 2)

    def box(self, bar: Bar) -> tuple[float, float, float, float]:
        """Left, top, width and height."""
        margin = (bar.end - bar.start) * self.gap / 2
        left, top = self.x(bar.start + margin), self.y(bar.high)
        return left, top, round(self.x(bar.end - margin) - left, 2), round(self.y(bar.low) - top, 2)

    def lanes(self, bands: Iterable[Band]) -> dict[str, list[tuple[float, float]]]:
        """The left and right edges in each lane. Bands are widened to show, and joined where they touch."""
        lanes: dict[str, list[tuple[float, float]]] = {}
        for band in sorted(bands):
            lane = lanes.setdefault(band.name, [])
            left = min(self.x(band.start), 100 - _THINNEST_BAND)
            right = max(self.x(band.end), left + _THINNEST_BAND)
            if lane and left <= lane[-1][1]:
                left, right = lane[-1][0], max(right, lane.pop()[1])
            lane.append((left, right))
        return lanes


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)


def _short(value: float) -> str:
    size, suffix = (1e6, "M") if abs(value) >= 1e6 else (1e3, "k") if abs(value) >= 1e3 else (1, "")
    return plain(Decimal(value / size)) + suffix
