"""From what a file's clock read to the instants at which each reading starts and ends."""

from array import array
from bisect import bisect_left
from calendar import monthrange
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import groupby, pairwise, repeat
from math import gcd
from operator import add, gt, lt, sub
from typing import NamedTuple

from tariffs.model.time_units import DAY, HOUR

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LONG = 22 * HOUR
"""Readings this long are days or billing periods, whose length follows the calendar."""
_RUN = 8
"""So many equal spacings in a row are a step, not gaps."""


class Stamps(NamedTuple):
    walls: Sequence[int]
    """What the clock read, as seconds since it read 1970-01-01 00:00."""
    offsets: list[int | None]

    def of(self, rows: Sequence[int]) -> "Stamps":
        if rows == range(len(self.walls)):
            return self
        return Stamps(array("q", map(self.walls.__getitem__, rows)), [self.offsets[row] for row in rows])


class RowTimes(NamedTuple):
    marks: Stamps
    """Each row's time. It is the start if there are `ends` too."""
    ends: Stamps | None
    edge: str | None
    """Whether `marks` are starts or ends, if the file or the user says."""
    step: int
    """The length of a reading, or 0 where it must be worked out."""
    timed: bool
    """Whether the rows give a time of day, and not only a date."""
    zone: tzinfo


class Spans(NamedTuple):
    rows: Sequence[int]
    starts: Sequence[int]
    ends: Sequence[int]
    warnings: list[str]


class TimeError(ValueError):
    """Times that make no sense together; whoever holds the table adds its name."""

    def __init__(self, cause: str, row: int | None = None) -> None:
        super().__init__(cause)
        self.row = row


class NoClockChangeError(TimeError):
    """There are readings in the hour that the clocks skip, so the file's clock does not change."""

    def __init__(self, row: int, zone: tzinfo, offset: int) -> None:
        self.standard = timezone(timedelta(seconds=offset))
        super().__init__(
            f"this time does not exist in {zone}, as the clocks go forward over it: "
            f"if the file keeps standard time all year, give --file-timezone {self.standard}",
            row,
        )


def spans(
    times: RowTimes, rows: Sequence[int], size: Callable[[int], object], usual_step: int | None
) -> Spans:
    """When each of `rows`, one series of readings, starts and ends.

    `size` gives a row's value, falsy if it is blank or zero. `usual_step` is the step where the
    rows are too few or too scattered to show one; without it they are refused.
    """
    marks = times.marks.of(rows)
    if sum(map(gt, marks.walls, marks.walls[1:])) > sum(map(lt, marks.walls, marks.walls[1:])):
        rows = rows[::-1]
        marks = times.marks.of(rows)
    edge, warnings = "start" if times.ends else times.edge, []
    if edge != "start" and times.timed:
        walls = _closing_midnights(marks.walls)
        may_be_ends = not edge and len(walls) > 2 and max(walls) % DAY == 0
        if may_be_ends and min(walls) % DAY == usual_spacing(walls) <= HOUR:
            edge = "end"
            warnings.append(
                "The times run from just after midnight to midnight, so each was read as the end of its "
                "interval. If they are starts, give --stamps start."
            )
        if edge == "end":
            marks = marks._replace(walls=array("q", map(_exclusive_end, walls, repeat(usual_spacing(walls)))))
    instants, padding = _instants(marks, times.zone, rows, size)
    if times.ends and not (times.timed and times.ends == times.marks):
        starts, ends = instants, _stated_ends(marks, times.ends.of(rows), instants, times)
    else:
        has_seconds = any(instant % 60 for instant in instants[:200])
        if has_seconds and not times.step and usual_spacing(instants) > 240:
            # A logger stamps its rows a few seconds late.
            instants = array("q", ((instant + 30) // 60 * 60 for instant in instants))
        if edge == "end" and not times.timed and usual_spacing(instants) < 2 * DAY and len(instants) > 1:
            edge = "start"  # The day that a day's reading ends on is that day.
        starts, ends = _worked_out(instants, times._replace(edge=edge), usual_step)
    if padding:
        kept = array("q", (position for position in range(len(rows)) if position not in padding))
        rows, starts, ends = (array("q", map(column.__getitem__, kept)) for column in (rows, starts, ends))
    if not all(map(lt, starts, ends)):
        row = next(row for row, start, end in zip(rows, starts, ends, strict=True) if end <= start)
        raise TimeError("the reading does not end after it starts", row)
    return Spans(rows, starts, ends, warnings)


def day_length(midnight: int, zone: tzinfo) -> int:
    return DAY + _offset(midnight, zone) - _offset(midnight + DAY, zone)


def wall_of(midnight: int, elapsed: int, zone: tzinfo) -> int:
    """What the clock reads `elapsed` seconds after it read `midnight`."""
    return _wall(midnight - _offset(midnight, zone) + elapsed, zone)


def _wall(instant: int, zone: tzinfo) -> int:
    return round(datetime.fromtimestamp(instant, zone).replace(tzinfo=UTC).timestamp())


def _offset(wall: int, zone: tzinfo, fold: int = 0) -> int:
    offset = (_EPOCH + timedelta(seconds=wall)).replace(tzinfo=zone, fold=fold).utcoffset()
    return round(offset.total_seconds()) if offset else 0


def _steady_offset(day: int, zone: tzinfo) -> int | None:
    """The day's offset, or None if the clocks change on or next to it."""
    offset = _offset(day * DAY - 2 * HOUR, zone)
    return offset if offset == _offset((day + 1) * DAY + 2 * HOUR, zone) else None


def usual_spacing(points: Sequence[int]) -> int:
    ordered = sorted(set(points[:2000]))
    return Counter(map(sub, ordered[1:], ordered)).most_common(1)[0][0] if len(ordered) > 1 else 0


def _closing_midnights(walls: Sequence[int]) -> Sequence[int]:
    """Moves a 00:00 that follows 23:45 of the same date to the end of that day."""
    moved = array("q", walls)
    for position, (before, wall) in enumerate(pairwise(walls), 1):
        if wall % DAY == 0 and DAY - HOUR <= before - wall < DAY:
            moved[position] += DAY
    return moved


def _exclusive_end(seconds: int, spacing: int) -> int:
    """A reading that ends at 0:14:59 ends at 0:15. So does one at 0:14, unless readings are that short."""
    if spacing % 60 == 0 and seconds % 60 == 59:
        return seconds + 1
    return seconds + 60 if spacing % 300 == 0 and seconds % 300 == 240 else seconds


def _instants(
    stamps: Stamps, zone: tzinfo, rows: Sequence[int], size: Callable[[int], object]
) -> tuple[Sequence[int], set[int]]:
    """The instant of each stamp, and the positions of rows that only pad out the skipped hour."""
    walls, offsets = stamps
    if None not in offsets:
        return array("q", map(sub, walls, offsets)), set()
    steady = {day: _steady_offset(day, zone) for day in {wall // DAY for wall in walls}}
    instants = array("q")
    changing: dict[int, list[int]] = {}
    for wall, offset in zip(walls, offsets, strict=True):
        if offset is None and (offset := steady[wall // DAY]) is None:
            changing.setdefault(wall, []).append(len(instants))
            offset = _offset(wall, zone)
        instants.append(wall - offset)
    padding: set[int] = set()
    for wall, positions in changing.items():
        shift = _offset(wall, zone) - _offset(wall, zone, fold=1)
        if shift > 0:
            # The first row for a repeated time is the first pass. More than two are copies.
            sizes = [size(rows[position]) for position in positions]
            for count, position in enumerate(positions):
                if sizes[count] != sizes[0] if len(set(sizes)) > 1 else count % 2:
                    instants[position] += shift
        elif shift < 0 and (twins := changing.get(wall - shift)):
            empty = [group for group in (positions, twins) if not any(size(rows[at]) for at in group)]
            if not empty:
                raise NoClockChangeError(rows[positions[0]], zone, _offset(wall, zone))
            padding.update(empty[0])
        elif len(positions) == 2 * len(changing.get(wall - HOUR, ())) and (
            _offset(wall - HOUR, zone) > _offset(wall - HOUR, zone, fold=1)
        ):
            instants[positions[0]] -= HOUR  # 02:00 by the old clock, written for the second 01:00.
    return instants, padding


def _stated_ends(marks: Stamps, ends: Stamps, starts: Sequence[int], times: RowTimes) -> Sequence[int]:
    lengths: Sequence[int] = array("q", map(sub, ends.walls, marks.walls))
    if None not in ends.offsets and None not in marks.offsets:
        lengths = array("q", map(sub, map(sub, ends.walls, ends.offsets), starts))
        if min(lengths) > 0 and not any(length % 300 for length in set(lengths)):
            return array("q", map(add, starts, lengths))
    if not times.timed and all(length % DAY == 0 for length in lengths):
        # The last day is included unless it is also the first day of the next period.
        if min(lengths) == 0 or len(set(ends.walls) & set(marks.walls)) < max(1, len(lengths) // 2):
            lengths = [length + DAY for length in lengths]
    else:
        # An end with no date of its own, or with the start's, may be past midnight.
        spacing = usual_spacing(marks.walls)
        fixed = {n: _exclusive_end(n + DAY if -DAY < n < -DAY / 2 else n, spacing) for n in set(lengths)}
        lengths = [fixed[length] for length in lengths]
    step = Counter(lengths).most_common(1)[0][0]
    found = array("q", map(add, starts, lengths))
    for position, length in enumerate(lengths):
        if length != step or length >= _LONG:
            wall = marks.walls[position]
            # Where the clocks change, a reading seems an hour longer or shorter than the others.
            an_hour_out = step < _LONG and (length - step) % DAY in (HOUR, DAY - HOUR)
            if an_hour_out and _steady_offset(wall // DAY, times.zone) is None:
                found[position] = starts[position] + step
            elif length >= _LONG and ends.offsets[position] is None:
                found[position] += _offset(wall, times.zone) - _offset(wall + length, times.zone)
    return found


def _worked_out(
    instants: Sequence[int], times: RowTimes, usual_step: int | None
) -> tuple[Sequence[int], Sequence[int]]:
    """Starts and ends from one time a row, by the spacing of the rows."""
    sign = -1 if times.edge == "end" else 1
    spacings = set(map(sub, instants[1:], instants))
    step = times.step or (spacings.pop() if len(spacings) == 1 and 0 < min(spacings) <= HOUR else 0)
    if step:
        others = array("q", map(add, instants, repeat(sign * step)))
    else:
        points = array("q", (point for point, _ in groupby(sorted(sign * instant for instant in instants))))
        lengths = _lengths(points, sign, times, usual_step)
        if points == instants:  # They are in order and none repeats, so none needs to be looked up.
            others = array("q", (point + length for point, length in zip(points, lengths, strict=True)))
        else:
            places = (bisect_left(points, sign * instant) for instant in instants)
            others = array("q", (sign * (points[place] + lengths[place]) for place in places))
    return (instants, others) if sign > 0 else (others, instants)


def _lengths(points: Sequence[int], sign: int, times: RowTimes, usual_step: int | None) -> list[int]:
    """How long the reading at each point is. The step may change, as when a meter is replaced."""
    gaps = array("q", map(sub, points[1:], points))
    runs = [(gap, sum(1 for _ in run)) for gap, run in groupby(gaps)]
    steps = [gap for gap, count in runs if count >= _RUN]
    least = min(gaps, default=DAY)
    dated = not times.timed and (len(points) > 1 or not usual_step)
    by_calendar = dated or steps or (gaps and (not usual_step or _midnights(points, sign, times.zone)))
    if least >= _LONG and by_calendar:
        return _calendar_lengths(points, gaps, sign, times)
    common = gcd(*set(gaps))
    if steps:
        step = steps[0]
    elif least <= HOUR:
        step = common if common == least or common % 300 == 0 else 0
    elif usual_step:
        step = 0 if common % usual_step else usual_step
    else:
        step = least if len(runs) == 1 else 0
    if not step:
        cause = "the readings are not evenly spaced" if gaps else "one reading does not show how long it is"
        raise TimeError(f"{cause}: give the length of a reading with --step-minutes")
    lengths = []
    for gap, count in runs:
        if count >= _RUN:
            step = gap
        lengths += [min(step, gap)] * count
    return [*lengths, step]


def _midnights(points: Sequence[int], sign: int, zone: tzinfo) -> bool:
    return all(_wall(sign * point, zone) % DAY == 0 for point in points)


def _calendar_lengths(points: Sequence[int], gaps: Sequence[int], sign: int, times: RowTimes) -> list[int]:
    usual = round(sorted(gaps)[(len(gaps) - 1) // 2] / DAY) if gaps else 1
    if usual < 7 and gaps and min(gaps) < DAY + 2 * HOUR:
        usual = 1
    moments = [datetime.fromtimestamp(sign * point, times.zone) for point in points]
    months = 28 <= usual <= 31 and all(moment.day == 1 for moment in moments)
    if usual > 1 and not months and not times.edge:
        raise TimeError(
            f"the readings are about {usual} days apart, and their dates could be the first or the last "
            "of each period: give --stamps start or --stamps end"
        )
    lengths = []
    for point, moment, gap in zip(points, moments, [*gaps, None], strict=True):
        month = moment + timedelta(days=sign)
        days = monthrange(month.year, month.month)[1] if months else usual
        by_calendar = round(sign * (moment + timedelta(days=sign * days)).timestamp()) - point
        lengths.append(gap if gap and gap < 1.5 * usual * DAY else by_calendar)
    return lengths
