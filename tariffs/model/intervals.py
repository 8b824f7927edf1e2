"""Energy by the quarter hour: what every bill is computed from.

Instants are whole seconds since the Unix epoch and energy is whole watt-hours, so sums are exact.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Self

from tariffs.model.time_units import QUARTER_HOUR

WH_PER_KWH = 1000
WH_PER_KW_QUARTER = 250
"""One kW, held for a quarter hour, uses this many Wh."""


class Quality(IntEnum):
    """How an interval was obtained, least trusted first. The ledger stores these numbers."""

    MISSING = 0
    ESTIMATED = 1
    IMPORTED = 2
    MEASURED = 3


class Interval(NamedTuple):
    """One quarter hour on the clock."""

    start: int
    wh: int
    export_wh: int = 0
    varh: int | None = None
    """Lagging reactive energy, which is never negative, or None where the meter gives none."""
    quality: Quality = Quality.MEASURED
    untimed_wh: int = 0
    """The part of `wh` that was used at an unknown time, as when the clock is set back.

    It is billed as energy but is no evidence of demand.
    """

    @property
    def end(self) -> int:
        return self.start + QUARTER_HOUR

    @property
    def kw(self) -> float:
        return (self.wh - self.untimed_wh) / WH_PER_KW_QUARTER


@dataclass
class Usage:
    """Consecutive quarter hours from `start`, held as columns so that a bill can sum whole slices.

    A quarter hour with no data holds zeros and `Quality.MISSING`.
    """

    start: int
    wh: list[int]
    quality: bytearray
    export_wh: list[int] | None = None
    varh: list[int] | None = None
    untimed_wh: dict[int, int] = field(default_factory=dict)
    """By position in `wh`; nearly always empty."""

    @classmethod
    def of(cls, intervals: Iterable[Interval]) -> Self:
        """Gather intervals that are in order of time; gaps between them become missing."""
        usage = cls(0, [], bytearray())
        for interval in intervals:
            usage.append(interval)
        return usage

    @property
    def end(self) -> int:
        return self.start + len(self.wh) * QUARTER_HOUR

    def __len__(self) -> int:
        return len(self.wh)

    def __iter__(self) -> Iterator[Interval]:
        """The intervals that have data."""
        return self.since(self.start)

    def since(self, instant: int) -> Iterator[Interval]:
        """The intervals that have data, from the one that holds `instant`."""
        first = max(0, (instant - self.start) // QUARTER_HOUR)
        for index, quality in enumerate(self.quality[first:], first):
            if quality:
                yield Interval(
                    self.start + index * QUARTER_HOUR,
                    self.wh[index],
                    self.export_wh[index] if self.export_wh else 0,
                    self.varh[index] if self.varh else None,
                    Quality(quality),
                    self.untimed_wh.get(index, 0),
                )

    def places(self, start: int, end: int) -> slice:
        """Return the positions in each column of the quarter hours between two instants."""
        return slice(*(max(0, (at - self.start) // QUARTER_HOUR) for at in (start, end)))

    def append(self, interval: Interval) -> None:
        start, wh, export_wh, varh, quality, untimed_wh = interval
        if not self.wh:
            self.start = start
        skipped, misaligned = divmod(start - self.end, QUARTER_HOUR)
        if skipped < 0 or misaligned:
            raise ValueError(f"the interval at {start} does not follow the one ending at {self.end}")
        if export_wh and self.export_wh is None:
            self.export_wh = [0] * len(self.wh)
        if varh is not None and self.varh is None:
            self.varh = [0] * len(self.wh)
        if skipped:
            for column in (self.wh, self.quality, self.export_wh, self.varh):
                if column is not None:
                    column.extend(bytes(skipped))
        if untimed_wh:
            self.untimed_wh[len(self.wh)] = untimed_wh
        self.wh.append(wh)
        self.quality.append(quality)
        if self.export_wh is not None:
            self.export_wh.append(export_wh)
        if self.varh is not None:
            self.varh.append(varh or 0)
