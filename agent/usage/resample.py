"""Series of readings into the quarter hours of one account."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo
from itertools import accumulate, chain, pairwise, repeat
from operator import add, eq, sub

from agent.usage.model.directions import is_production, less_production
from agent.usage.model.options import FileError, Hints
from agent.usage.model.series import MAX_YEARS, MICRO, Series, compact, joined
from tariffs.model.intervals import Quality, Usage
from tariffs.model.time_units import DAY, QUARTER_HOUR, quarter_start


def chosen_series(
    name: str, found: list[Series], zone: tzinfo, hints: Hints, warnings: list[str]
) -> list[Series]:
    """One series for each part of each meter that is to be read, with no negative values."""
    first, last = _extent(found)
    if last - first > MAX_YEARS * 366 * DAY:
        early, late = (
            next(reading for series in found for reading in series.readings() if instant in reading[:2])
            for instant in (first, last)
        )
        raise FileError(f"{early.place} and {late.place} are more than the limit of {MAX_YEARS} years apart")
    chosen = []
    for meter in _meters(name, found, hints, warnings):
        parts: dict[str, list[Series]] = {}
        for series in meter:
            series.check_size()
            parts.setdefault(series.part, []).append(series)
        tidy = {part: joined(_best(group), zone, hints.duplicates, warnings) for part, group in parts.items()}
        if "import" in tidy and "export" in tidy and tidy["import"].net and min(tidy["import"].values) < 0:
            del tidy["export"]  # It is in the net figures already.
        if "export" in tidy:
            if "import" in tidy and (net := less_production(tidy["import"], tidy["export"], warnings)):
                tidy["import"] = net
                del tidy["export"]
            elif is_production(tidy["export"].wording) and any(tidy["export"].values):
                warnings.append(
                    f"The generation ({tidy['export'].source}) was read as energy sent to the grid. "
                    "If it is all that was generated, the export is too high."
                )
        for series in tidy.values():
            chosen += _by_sign(series, warnings)
    if not any(series.part in ("import", "export") for series in chosen):
        raise FileError(f"{name} holds reactive energy only, and no kWh")
    return chosen


def quarter_hours(chosen: list[Series]) -> Usage:
    start = quarter_start(min(series.starts[0] for series in chosen))
    count = -((start - max(series.ends[-1] for series in chosen)) // QUARTER_HOUR)
    totals: dict[str, Sequence[int]] = {}
    imported: list[bytearray] = []
    exported: list[bytearray] = []
    for series in chosen:
        energy, quality = _spread(series, start, count)
        earlier = totals.get(series.part)
        totals[series.part] = compact(map(add, earlier, energy)) if earlier else energy
        if series.part in ("import", "export"):
            (imported if series.part == "import" else exported).append(quality)
    quality, *others = imported or exported
    for other in others:  # A quarter hour that only some of the meters have is not known in full.
        quality = bytearray(a if a == b else Quality.ESTIMATED for a, b in zip(quality, other, strict=True))
    whole = {part: _whole(totals.pop(part)) for part in list(totals)}
    wh, export = whole.get("import", [0] * count), whole.get("export")
    if export and Quality.MISSING in quality:  # Some utilities give no import while the site exports.
        for other in exported:
            quality = bytearray(
                a or (b if sent else 0) for a, b, sent in zip(quality, other, export, strict=True)
            )
    untimed = {index: min(value, wh[index]) for index, value in enumerate(whole.get("untimed", ())) if value}
    export = export if export and any(export) else None
    return Usage(start, wh, quality, export, whole.get("reactive"), untimed)


def steps_of(chosen: list[Series]) -> Counter[int]:
    """How many readings of energy there are of each length, in seconds."""
    part = "import" if any(series.part == "import" for series in chosen) else "export"
    steps: Counter[int] = Counter()
    for series in chosen:
        if series.part == part:
            steps.update(map(sub, series.ends, series.starts))
    return steps


def _meters(name: str, found: list[Series], hints: Hints, warnings: list[str]) -> list[list[Series]]:
    points: dict[str, list[Series]] = {}
    for series in found:
        points.setdefault(series.point, []).append(series)
    wanted = (hints.usage_point or "").casefold()
    if wanted == "all":
        return _without_channels(points)
    named = {point: group for point, group in points.items() if point}
    if wanted and named:
        matches = [point for point in named if wanted == point.casefold()]
        matches = matches or [point for point in named if wanted in point.casefold().split("/")]
        if not matches:
            raise FileError(f"{name} has no meter {hints.usage_point!r}; it has {_described(named)}")
        return _without_channels({point: named[point] for point in matches})
    if _are_channels(list(named.values())):
        return [found]
    if all(earlier[1] <= later[0] for earlier, later in pairwise(sorted(map(_extent, named.values())))):
        warnings.append(f"Usage points {_described(named)} follow one another, and were read as one meter.")
        return [found]
    remedy = "Choose one with --usage-point ID"
    totals = [_kwh(group) for group in _without_channels(named)]
    one_is_sum = len(totals) > 2 and abs(2 * max(totals) - sum(totals)) <= max(totals) / 1000
    if not one_is_sum:
        remedy += ", or add them up with --usage-point all if none includes another"
    raise FileError(f"{name} holds several meters: {_described(named)}. {remedy}")


def _are_channels(groups: list[list[Series]]) -> bool:
    """A meter's channels (two directions, kW beside kWh) are sometimes listed as points."""
    parts = [{(series.part, series.from_power) for series in group} for group in groups]
    return sum(map(len, parts)) == len(set().union(*parts))


def _without_channels(points: dict[str, list[Series]]) -> list[list[Series]]:
    """The series of each meter, where points such as `A/1` and `A/2` may be channels of one."""
    by_meter: dict[str, list[list[Series]]] = {}
    for point, group in points.items():
        by_meter.setdefault(point.partition("/")[0], []).append(group)
    meters = []
    for groups in by_meter.values():
        meters += [list(chain(*groups))] if _are_channels(groups) else groups
    return meters


def _extent(group: list[Series]) -> tuple[int, int]:
    return min(min(series.starts) for series in group), max(max(series.ends) for series in group)


def _kwh(group: list[Series]) -> float:
    imports = [series for series in group if series.part == "import"]
    return sum(sum(series.values) for series in _best(imports)) / MICRO / 1000


def _described(points: dict[str, list[Series]]) -> str:
    shown = [f"{point!r:.70} ({_kwh(group):,.3f} kWh)" for point, group in list(points.items())[:20]]
    return ", ".join(shown) + (", ..." if len(points) > len(shown) else "")


def _best(group: list[Series]) -> list[Series]:
    """Where a file gives the same thing twice: energy rather than power, delivered rather than net."""
    energy = [series for series in group if not series.from_power]
    power = [series for series in group if series.from_power]
    if energy and power:  # Unless the power is read at least twice as often.
        group = (
            energy if 2 * sum(len(s.values) for s in energy) > sum(len(s.values) for s in power) else power
        )
    return [series for series in group if not series.net] or group


def _by_sign(series: Series, warnings: list[str]) -> list[Series]:
    if min(series.values) >= 0:
        return [series]
    positive = replace(series, values=compact(max(value, 0) for value in series.values))
    negative = replace(series, part="export", values=compact(max(-value, 0) for value in series.values))
    if series.part == "export":
        if any(positive.values):
            reading = next(reading for reading in series.readings() if reading.value < 0)
            raise FileError(f"{reading.place}: exported energy is negative here and positive elsewhere")
        return [negative]
    if series.part != "import":
        warnings.append("Negative (leading) reactive energy was counted as none.")
        return [positive]
    if not series.net:
        kwh = sum(negative.values) / MICRO / 1000
        warnings.append(f"Negative readings ({kwh:,.3f} kWh in all) were read as energy sent to the grid.")
    return [positive, negative]


def _spread(series: Series, origin: int, count: int) -> tuple[Sequence[int], bytearray]:
    """Each quarter hour's energy and quality. A reading is shared evenly over the time it covers."""
    quality = bytearray(count)
    exact, estimate = int(Quality.IMPORTED), int(Quality.ESTIMATED)
    first, last = ((instant - origin) // QUARTER_HOUR for instant in (series.starts[0], series.ends[-1]))
    edges = range(origin + first * QUARTER_HOUR, series.ends[-1] + 1, QUARTER_HOUR)
    aligned = all(map(eq, series.starts, edges)) and all(map(eq, series.ends, edges[1:]))
    if aligned and len(series.starts) == len(edges) - 1:  # The usual case, in a tenth of the time.
        quality[first:last] = bytes(series.estimated).translate(bytes([exact, estimate]).ljust(256))
        if len(series.values) == count:
            return series.values, quality
        return compact(chain(repeat(0, first), series.values, repeat(0, count - last))), quality
    energy = [0] * count
    covered: Counter[int] = Counter()
    for start, end, value, estimated in zip(
        series.starts, series.ends, series.values, series.estimated, strict=True
    ):
        index, into = divmod(start - origin, QUARTER_HOUR)
        length = end - start
        if length == QUARTER_HOUR and not into:
            energy[index] = value
            quality[index] = estimate if estimated else exact
        elif into + length <= QUARTER_HOUR:
            energy[index] += value
            covered[index] += 0 if estimated else length
            quality[index] = exact if covered[index] == QUARTER_HOUR else estimate
        else:
            given = 0
            for elapsed in range(QUARTER_HOUR - into, length + QUARTER_HOUR, QUARTER_HOUR):
                due = value if elapsed >= length else value * elapsed // length
                energy[index] += due - given
                quality[index] = estimate
                given, index = due, index + 1
    return compact(energy), quality


def _whole(energy: Sequence[int]) -> list[int]:
    """Whole watt-hours, rounded on the running total so that no error builds up."""
    totals = (total // MICRO for total in accumulate(energy, initial=MICRO // 2))
    shared: dict[int, int] = {}  # Equal figures share one object, which is most of a list's memory.
    return [shared.setdefault(wh := later - earlier, wh) for earlier, later in pairwise(totals)]
