"""A run of readings of one quantity, whatever file it came from, and how overlaps are settled."""

from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from itertools import islice, pairwise
from operator import le
from typing import NamedTuple, NoReturn

from agent.usage.model.options import FileError

MICRO = 1_000_000
"""Energy is held in millionths of a watt-hour until it is rounded, once, to the quarter hours."""
MAX_YEARS = 30
MAX_WATTS = 20_000_000_000
"""More than any one customer draws."""


class FileReading(NamedTuple):
    start: int
    end: int
    value: int
    estimated: bool
    line: int
    series: "Series"

    @property
    def place(self) -> str:
        return self.series.place(self.line)


@dataclass(eq=False)
class Series:
    part: str
    """`import`, `export`, `reactive` or `untimed`. Negative import is export."""
    point: str
    """The meter or usage point, or empty."""
    source: str
    """For the summary: the column and its unit."""
    starts: Sequence[int]
    ends: Sequence[int]
    values: Sequence[int]
    estimated: Sequence[int]
    lines: Sequence[int]
    place: Callable[[int], str]
    from_power: bool = False
    net: bool = False
    wording: str = ""
    """The heading and labels that say what it measures."""

    def readings(self) -> Iterable[FileReading]:
        columns = self.starts, self.ends, self.values, map(bool, self.estimated), self.lines
        return (FileReading(*fields, self) for fields in zip(*columns, strict=True))

    def holding(self, readings: Sequence[FileReading]) -> "Series":
        starts, ends, values, estimated, lines = ([r[field] for r in readings] for field in range(5))
        return replace(self, starts=starts, ends=ends, values=values, estimated=estimated, lines=lines)  # type: ignore[arg-type]

    def between_reads(self, warnings: list[str]) -> "Series":
        """The energy used between the reads of a register, each made at its `start`."""
        readings = []
        for earlier, later in pairwise(sorted(self.readings(), key=lambda reading: reading.start)):
            if later.value < earlier.value:
                raise FileError(f"{later.place}: the meter's running total goes down")
            if later.start > earlier.start:
                rise = later.value - earlier.value
                readings.append(later._replace(start=earlier.start, end=later.start, value=rise))
        warnings.append(f"{self.source} is a running total, so usage was taken as its rise between readings.")
        return self.holding(readings)

    def times(self, multiplier: float) -> "Series":
        values = compact(round(value * multiplier) for value in self.values)
        return replace(self, values=values, source=f"{self.source} times {multiplier:g}")

    def check_size(self) -> None:
        if max(map(abs, self.values)) <= MAX_WATTS * MICRO // 60:  # Even a minute could hold the largest.
            return
        large = [r for r in self.readings() if abs(r.value) * 3600 > MAX_WATTS * MICRO * (r.end - r.start)]
        if large:
            # Another unit would shrink the sound readings too.
            remedy = "see --file-unit" if len(large) > len(self.values) / 2 else "correct or delete it"
            raise FileError(f"{large[0].place}: the reading is too large to believe; {remedy}")


def compact(numbers: Iterable[int]) -> Sequence[int]:
    """An array, which takes a fifth of a list's memory, unless a number is too large for one."""
    held, rest = array("q"), iter(numbers)
    while batch := list(islice(rest, 1000)):
        try:
            held.fromlist(batch)
        except OverflowError:
            return [*held, *batch, *rest]
    return held


def is_rising(values: Sequence[float]) -> bool:
    """Whether values never fall, as a register's do not."""
    return len(values) > 2 and values[0] < values[-1] and all(map(le, values, values[1:]))


def joined(group: list[Series], zone: tzinfo, duplicates: str | None, warnings: list[str]) -> Series:
    """One series in order of time, in which no moment is counted twice."""
    first = group[0]
    if len(group) == 1 and all(map(le, first.ends, first.starts[1:])):
        return first
    kept: list[FileReading] = []
    copies, coarse, merged = 0, 0, 0
    readings = (reading for series in group for reading in series.readings())
    for reading in sorted(readings, key=lambda reading: reading[:2]):
        length = reading.end - reading.start
        # Totals for a day or a month give way to the finer readings within them.
        while kept and kept[-1].end > reading.start and kept[-1].end - kept[-1].start >= 2 * length:
            kept.pop()
            coarse += 1
        if not kept or kept[-1].end <= reading.start:
            kept.append(reading)
            continue
        last = kept[-1]
        if last[:2] == reading[:2] and not duplicates and _shared_by_clock_change(last, reading, zone):
            merged += 1
            kept[-1] = last._replace(value=last.value + reading.value, estimated=True)
        elif last[:2] == reading[:2]:
            copies += 1
            kept[-1] = _chosen(last, reading, duplicates) or _refuse_repeat(last, reading, group, zone)
        elif length >= 2 * (last.end - last.start):
            coarse += 1
        elif (last.end - reading.start) * 20 <= length:  # A short day given as 24 hours, or the like.
            kept[-1:] = last._replace(end=reading.start), reading
        else:
            raise FileError(f"{reading.place}: the reading overlaps the one at {last.place}")
    if copies:
        fate = "added up" if duplicates == "sum" else "counted once"
        warnings.append(f"Readings that repeat an earlier time were {fate} ({copies:,} of them).")
    if merged:
        warnings.append(
            f"Readings that share a time where the clocks change were added up ({merged:,} of them)."
        )
    if coarse:
        warnings.append(f"Long readings that overlap finer ones were left out ({coarse:,} of them).")
    source = Counter(reading.series.source for reading in kept).most_common(1)[0][0]
    return replace(first.holding(kept), source=source, net=any(series.net for series in group))


def _shared_by_clock_change(first: FileReading, second: FileReading, zone: tzinfo) -> bool:
    """Whether these are two readings that the utility gave one time, as some do when the clocks change."""
    if first.value == second.value or first.series is not second.series or first.end - first.start > 3600:
        return False
    moments = (datetime.fromtimestamp(first.start + hours * 3600, zone) for hours in (-4, 4))
    return len({moment.utcoffset() for moment in moments}) > 1


def _chosen(first: FileReading, second: FileReading, duplicates: str | None) -> FileReading | None:
    if duplicates == "sum":
        return first._replace(value=first.value + second.value, estimated=first.estimated or second.estimated)
    if duplicates:
        return first if duplicates == "first" else second
    if first.estimated != second.estimated:
        return second if first.estimated else first
    return first if first.value == second.value else None


def _refuse_repeat(first: FileReading, second: FileReading, group: list[Series], zone: tzinfo) -> NoReturn:
    moment = f"{datetime.fromtimestamp(first.start, zone):%Y-%m-%d %H:%M}"
    cause = f"{second.place}: the reading for {moment} differs from the one at {first.place}"
    every = [reading[:3] for series in group for reading in series.readings()]
    readings = [reading for reading in every if reading[2]]
    both_ways = len({value > 0 for _, _, value in readings}) > 1
    if both_ways and len({reading[:2] for reading in every}) <= len(every) / 2:
        raise FileError(f"{cause}: add a column that says which rows are `import` and which `export`")
    copies = len(readings) - len(set(readings))
    repeats = len(readings) - len({reading[:2] for reading in readings})
    remedy = "--duplicates first or last if one corrects the other"
    # A sum would count copies twice, and would set export against import.
    if copies <= repeats / 4 and not both_ways:
        remedy += ", --duplicates sum if both are usage to be billed"
    one_sheet = first.series.place(0) == second.series.place(0)
    other = "--file-timezone if the file's clock is not the account's" if one_sheet else "--sheet NAME"
    raise FileError(f"{cause}: give {remedy}, or {other}")
