"""Which columns hold the energy: the one that does, or the parts that add up to it.

A column of energy is read, shown to be in those that are read, or named in a warning or a refusal.
"""

import re
from contextlib import suppress
from functools import cache
from operator import mul
from typing import NamedTuple

from agent.usage.model.directions import is_production
from agent.usage.model.options import FileError, Hints, NotUsageError, OtherCommodityError
from agent.usage.model.series import is_rising
from agent.usage.model.vocabulary import flow_in, other_commodity, says, unit_in, words
from agent.usage.table.find import Table, sample
from agent.usage.table.numbers import is_blank
from agent.usage.table.time_columns import day_counts, time_columns
from agent.usage.table.value_columns import (
    ValueColumns,
    layout_of,
    listed,
    named_column,
    numbers_in,
    price_columns,
)

# The tiers of a column, by how surely its heading says that it holds each interval's energy.
_UNKNOWN, _POSSIBLE, _POWER, _REGISTER, _STATED, _IN_UNITS = range(1, 7)
PER_DAY = re.compile(r"(?i)(?:/|per)[ _]?day|daily")
_BATTERY = (
    "with a battery, use and production do not show what came from the grid: download the grid's figures"
)
_PHASE = re.compile(r"\b(?:phase|ph|mains?|leg|l) ([abc123])\b|^([abc]) ")


class _Rank(NamedTuple):
    """Of two columns, the one with the higher rank is read."""

    tier: int
    own: bool
    """`Max kW` and `Daily total` give way to the interval's own figure."""
    metered: int
    """`Home` gives way to `Grid`, and that to `From grid`. `Solar` gives way to `Export`."""


def energy_columns(table: Table, layout: ValueColumns, hints: Hints) -> dict[str, list[int]]:
    """The columns to add up for each of `import`, `export`, `net`, `reactive` and `untimed`."""
    if hints.columns:
        return _completed(table, _named(table, hints), hints)
    ranked, parts = _candidates(table, layout)
    if not parts:
        raise _no_energy(table, layout)
    choice = _Choice(table, hints)
    if {"import", "export"} <= set(parts) and "net" in parts:
        parts.remove("net")
        choice.counted.update(ranked["net"])
    found = {part: choice.settled(_rivals(table, ranked[part])) for part in parts}
    if "import" in found and "export" in found and is_production(table.headings[found["export"][0]]):
        if choice.is_grid_balance(found["import"], list(ranked["import"])):
            del found["export"]
        elif any(says(name, "battery") and _is_energy(table, i) for i, name in enumerate(table.headings)):
            raise table.error(_BATTERY)
    choice.counted.update(*found.values())
    # Where the unit is given for the whole table, it may hold for a column that has only a name.
    bare = not (_has_units(table, layout) or any(unit_in(table.headings[i]) for i in choice.counted))
    unknown = [index for index, rank in ranked.get("import", {}).items() if rank.tier == _UNKNOWN]
    named = [index for index in unknown if bare and table.headings[index]]
    others = [i for i in layout.figures if i not in choice.counted and (i in named or _is_energy(table, i))]
    if others := [index for index in others if not choice.is_net(index, found)]:
        table.warnings.append(
            f"Not read: {listed(table, others)}. To count other columns, give --column for each one to read."
        )
    return found


def _candidates(table: Table, layout: ValueColumns) -> tuple[dict[str, dict[int, _Rank]], list[str]]:
    """The rank of each column that could hold each part, and the parts that are sure enough to read."""
    has_units = _has_units(table, layout)
    timed = any(column.kind != "date" for column in time_columns(table))
    ranked: dict[str, dict[int, _Rank]] = {}
    for index in layout.figures:
        if rank := _rank(table, index, has_units, timed):
            ranked.setdefault(_part(table.headings[index]), {})[index] = rank
    tiers = {part: max(ranked[part].values()).tier for part in ranked.keys() - {"reactive", "untimed"}}
    if not tiers:
        return ranked, []
    # A column that only might be usage gives way to any that says it is.
    least = min(max(tiers.values()), _POSSIBLE + 1)
    return ranked, [part for part in ranked if tiers.get(part, least) >= least]


def _has_units(table: Table, layout: ValueColumns) -> bool:
    return any(unit_in(cell) for index in layout.labels for cell in set(sample(table.columns[index])))


def _completed(table: Table, named: dict[str, list[int]], hints: Hints) -> dict[str, list[int]]:
    """Where --column answers a doubt about one direction, the other is read as it would be without it."""
    ranked, parts = _candidates(table, layout_of(table))
    plain = {}
    for part in parts:
        with suppress(FileError):
            plain[part] = _Choice(table, hints).settled(_rivals(table, ranked[part]))
    doubtful = [part for part in parts if part not in plain]
    if not any(part in named for part in doubtful):
        return named
    if unread := [index for part in doubtful if part not in named for index in ranked[part]]:
        table.warnings.append(f"Not read: {listed(table, unread)}. Give --column for each one to count.")
    return {part: columns for part, columns in plain.items() if part != "net"} | named


def _named(table: Table, hints: Hints) -> dict[str, list[int]]:
    parts: dict[str, list[int]] = {}
    for index in dict.fromkeys(named_column(table, name) for name in hints.columns or ()):
        parts.setdefault(_part(table.headings[index]), []).append(index)
    for indexes in parts.values():
        if not _one_unit(table, indexes):
            raise table.error(f"{listed(table, indexes)} are in different units, and cannot be added up")
    return parts


def _rivals(table: Table, ranks: dict[int, _Rank]) -> list[int]:
    """The columns of the best rank, and any others that could be energy which those leave out."""
    best = max(ranks.values())
    best_unit = unit_in(table.headings[max(ranks, key=ranks.__getitem__)])

    def competes(heading: str, rank: _Rank) -> bool:
        if says(heading, "estimated") and not says(heading, "summary", "calendar"):
            return unit_in(heading) == best_unit or (not unit_in(heading) and says(heading, "usage"))
        return rank.tier >= _STATED and (rank.metered == best.metered or says(heading, "period"))

    return [index for index, rank in ranks.items() if rank == best or competes(table.headings[index], rank)]


class _Choice:
    """Settles rival columns, by their headings and by whether their figures bear those out."""

    def __init__(self, table: Table, hints: Hints) -> None:
        self.table = table
        self.counted: set[int] = set()
        """Columns whose energy is in those that are read."""
        self._figures = cache(lambda index: [n or 0 for n in numbers_in(table, index, hints.decimal_mark)])

    def settled(self, rivals: list[int]) -> list[int]:
        if len(rivals) == 1:
            return rivals
        totals = [index for index in rivals if not PER_DAY.search(self.table.headings[index])]
        if 0 < len(totals) < len(rivals) and day_counts(self.table):
            self.counted.update(rivals)
            return self.settled(totals)
        mains = [index for index in rivals if says(self.table.headings[index], "mains")]
        if len(mains) < len(rivals) and self._are_phases(mains):
            return mains  # The others are circuits that the mains feed.
        used = [index for index in rivals if any(self._figures(index))] or rivals[:1]
        if 0 < len(own := [index for index in used if not self._is_running(index)]) < len(used):
            return self.settled(own)
        self.counted.update(rivals)
        if whole := self._whole(used):
            return whole
        for parts in (rivals, used):
            if _one_unit(self.table, parts) and (self._are_phases(parts) or self._are_shares(parts)):
                return parts
        times = [words(self.table.headings[column.number]) for column in time_columns(self.table)]
        if len(set(times)) < len(times) and all(times):
            raise self.table.error("it has tables side by side: put one below the other")
        if any(says(self.table.headings[index], "battery") for index in used):
            raise self.table.error(_BATTERY)
        remedy = "name one with --column"
        one_is_sum = len(used) > 2 and any(self._adds_up(i, [j for j in used if j != i]) for i in used)
        if not one_is_sum and not any(PER_DAY.search(self.table.headings[index]) for index in used):
            remedy += ", or give --column for each one to add up if none includes another"
        raise self.table.error(f"any of {listed(self.table, used)} could be the usage: {remedy}")

    def is_grid_balance(self, chosen: list[int], rivals: list[int]) -> bool:
        """Whether these are the grid's own figures, which a solar column beside them adds nothing to."""
        heading = self.table.headings[chosen[0]]
        beside_home = len(rivals) > len(chosen)
        return says(heading, "grid") and (beside_home or min(self._figures(chosen[0])) < 0)

    def is_net(self, index: int, parts: dict[str, list[int]]) -> bool:
        """Whether a column is import less export, whatever its heading says."""
        imports, exports = parts.get("import", []), parts.get("export", [])
        try:
            return len(imports) == 1 and bool(exports) and self._adds_up(imports[0], [index, *exports])
        except FileError:  # A bad cell in a column that is not read does no harm.
            return False

    def _is_running(self, index: int) -> bool:
        figures = self._figures(index)
        is_total = _is_total(self.table.headings[index])
        return is_total and len(set(figures)) > 12 and (is_rising(figures) or is_rising(figures[::-1]))

    def _whole(self, used: list[int]) -> list[int]:
        """The one column that holds all the energy, if the others are its copies or its parts."""
        headings = self.table.headings
        for index in sorted(used, key=lambda index: not says(headings[index], "total")):
            others = [other for other in used if other != index]
            named = words(headings[index]).split()
            plain = all(says(word, "plain", "usage") or unit_in(word) for word in named)
            total = _is_total(headings[index])
            if plain or total:
                others = [other for other in others if not self._is_copy(index, other)]
            if not others or ((plain or total) and len(others) > 1 and self._adds_up(index, others)):
                return [index]
            if total and all(says(headings[other], "period") for other in others):
                return [index]
        return []

    def _is_copy(self, index: int, other: int) -> bool:
        """Two meters can share a heading, and an estimate can happen to equal a reading."""
        first, second = self.table.headings[index], self.table.headings[other]
        may_be_copy = words(first) != words(second) and not says(second, "estimated")
        return may_be_copy and self._adds_up(index, [other])

    def _adds_up(self, whole: int, parts: list[int]) -> bool:
        """Whether one column is the sum of others, but for rounding."""
        units = [unit_in(self.table.headings[index]) for index in (whole, *parts)]
        scales = [unit.scale / units[0].scale if unit and units[0] else 1 for unit in units[1:]]
        rows = zip(*map(self._figures, (whole, *parts)), strict=True)
        apart = sum(abs(row[0] - sum(map(mul, row[1:], scales))) for row in rows)
        return apart <= sum(map(abs, self._figures(whole))) / 100

    def _are_phases(self, indexes: list[int]) -> bool:
        """Whether the headings differ in nothing but the phase."""
        names = [words(self.table.headings[index]) for index in indexes]
        stems = {_PHASE.sub("", name) for name in names}
        return len(stems) == 1 and len(set(names)) == len(names) > 1 and all(map(_PHASE.search, names))

    def _are_shares(self, indexes: list[int]) -> bool:
        """Whether the columns are time-of-use periods, or actual and estimated readings."""
        headings = self.table.headings
        estimates = [index for index in indexes if says(headings[index], "estimated")]
        actual = [index for index in indexes if index not in estimates]
        tiers = [index for index in actual if "tier" in words(headings[index])]
        # Tiers and periods each divide all of the energy, and an estimate stands in for a reading.
        if self._overlap(estimates, actual) or self._overlap(tiers, [i for i in actual if i not in tiers]):
            return False
        unit = unit_in(headings[indexes[0]])
        periods = all(says(headings[index], "period", "paired period") for index in actual)
        return (len(actual) == 1 and len(estimates) == 1) or (periods and not (unit and unit.power))

    def _overlap(self, some: list[int], others: list[int]) -> bool:
        return any(any(map(mul, self._figures(one), self._figures(two))) for one in some for two in others)


def _is_total(heading: str) -> bool:
    return says(heading, "total") and not says(heading, "period")


def _one_unit(table: Table, indexes: list[int]) -> bool:
    return len({unit_in(table.headings[index]) for index in indexes} - {None}) < 2


def _is_energy(table: Table, index: int) -> bool:
    """Whether a column has figures in kWh or the like that are neither prices nor a meter's total."""
    heading = table.headings[index]
    unit = unit_in(heading)
    if unit and (unit.power or unit.reactive):
        return False
    return (
        bool(unit or (flow_in(heading) and _rank(table, index, has_units=False, timed=True)))
        and not says(heading, "register", "calendar")
        and not re.search(r"(?i)[$€£¢]|(?:/|\bper) ?[km]?wh", heading)
        and any(re.search("[1-9]", cell) for cell in table.columns[index])
    )


def _part(heading: str) -> str:
    unit = unit_in(heading)
    if unit and unit.reactive:
        return "reactive"
    if "untimed" in words(heading):
        return "untimed"
    return flow_in(heading) or ("export" if says(heading, "solar") else "import")


def _names_a_rate(heading: str) -> bool:
    """`Night rate kWh` and `EV charge kWh` are energy; `Rate ($/kWh)` and `Charge per kWh` are not."""
    rest = re.sub(r"\b(?:rate|charge)\b", "", words(heading))
    named = says(heading, "period", "paired period", "vehicle")
    return named and bool(unit_in(heading)) and "/" not in heading and not says(rest, "price", "money")


def _rank(table: Table, index: int, has_units: bool, timed: bool) -> _Rank | None:
    """How surely a column holds the energy of each interval; None if it does not."""
    heading, cells = table.headings[index], table.columns[index]
    unit = unit_in(heading)
    if says(heading, "price", "money") and not _names_a_rate(heading):
        return None
    if other_commodity(heading) or any(c in cells[0] for c in "$€£¢"):
        return None
    if says(heading, "other") and (not unit or unit.reactive or "%" in heading):
        return None
    if all(map(is_blank, cells)) or (unit and unit.reactive and flow_in(heading) == "export"):
        return None
    if says(heading, "running") or (says(heading, "register") and not says(heading, "usage")):
        tier = _REGISTER if unit or has_units else _POSSIBLE
    elif unit:
        tier = _POWER if unit.power else _IN_UNITS
    elif says(heading, "usage") or flow_in(heading) or (has_units and says(heading, "amount")):
        tier = _STATED
    elif says(heading, "time") and not says(heading, "amount"):
        return None
    else:
        tier = _POSSIBLE if says(heading, "amount", "demand") else _UNKNOWN
    own = not (says(heading, "summary", "estimated") or (timed and says(heading, "calendar")))
    own = own or "15 min" in words(heading)
    metered = 2 if says(heading, "import", "export", "to grid", "from grid") else says(heading, "grid")
    return _Rank(tier if own else min(tier, _POSSIBLE), own, metered)


def _no_energy(table: Table, layout: ValueColumns) -> NotUsageError:
    name = table.sheet.name
    if commodity := next(filter(None, (other_commodity(table.headings[i]) for i in layout.figures)), None):
        return OtherCommodityError(name, commodity)
    if price_columns(table, layout):
        return NotUsageError(f"{name} holds prices, not usage")
    unsure = [i for i in layout.figures if not says(table.headings[i], "money") and any(table.columns[i])]
    remedy = ": if one does hold it, name it with --column" if unsure else ""
    return NotUsageError(f"{name} has no column of energy among {listed(table)}{remedy}")
