"""Tell how finely usage is known in time, and whether that is enough to price a schedule.

A reading longer than a quarter hour is spread evenly and marked as estimated, and the ledger keeps no more
of it than that. So its length is read off the usage: four equal quarter hours in a row were one hour's
reading, and 96 were a day's.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from tariffs.account.cycle_rates import CycleRates, ScheduleShare
from tariffs.model.intervals import Quality, Usage
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR

TOLERATED_SHARE = 0.1
"""A schedule is still priced if up to this share of the energy is known less finely than it needs."""
_ROUNDING_WH = 1
"""The quarter hours of one reading differ by at most this much."""
_ESTIMATED_RUN = re.compile(re.escape(bytes([Quality.ESTIMATED])) + b"+")


class Need(NamedTuple):
    """A schedule needs readings of at most `seconds` for one of its charges."""

    seconds: int
    charge: str
    is_demand: bool = False

    @property
    def text(self) -> str:
        readings = "hourly" if self.seconds == HOUR else f"{self.seconds // 60}-minute"
        return f"needs {readings} readings for its {self.charge}"

    @property
    def consequence(self) -> str:
        return "Demand comes out too low" if self.is_demand else "The split between periods is a guess"


class Resolution:
    """This is the energy of some spans of time, by the length of the readings that it came in."""

    def __init__(
        self, usage: Usage, spans: Iterable[tuple[int, int]], longest_reading: int | None = None
    ) -> None:
        """A file's `longest_reading`, in seconds, tells a steady load from a long reading."""
        self._total_wh = 0
        self._estimated_wh: Counter[int] = Counter()
        """This goes by the reading's seconds. Whatever is not known to the hour counts as daily."""
        for span in spans:
            places = usage.places(*span)
            self._total_wh += sum(usage.wh[places])
            for run in _ESTIMATED_RUN.finditer(usage.quality, places.start, places.stop):
                self._add_estimates(usage.wh[run.start() : run.end()], longest_reading)

    def _add_estimates(self, wh: list[int], longest_reading: int | None) -> None:
        if longest_reading and longest_reading <= HOUR:
            # Readings that fit quarter hours are not spread, so those estimates are the utility's own.
            is_spread = QUARTER_HOUR % longest_reading != 0
            self._estimated_wh[max(longest_reading, HOUR // 2) if is_spread else DAY] += sum(wh)
            return
        jumps = (place for place, (a, b) in enumerate(pairwise(wh), 1) if abs(a - b) > _ROUNDING_WH)
        levels = [
            ((last - first) * QUARTER_HOUR, sum(wh[first:last]))
            for first, last in pairwise([0, *jumps, len(wh)])
        ]
        # Equal readings in a row look like one, so the shortest level shows the length of them all.
        step = min((seconds for seconds, _ in levels if seconds % (HOUR // 2) == 0), default=DAY)
        for seconds, level_wh in levels:
            is_readings = step <= HOUR and seconds % step == 0 and seconds < DAY
            self._estimated_wh[step if is_readings else DAY] += level_wh

    def share_coarser_than(self, seconds: int) -> float:
        coarse_wh = sum(wh for length, wh in self._estimated_wh.items() if length > seconds)
        return coarse_wh / self._total_wh if coarse_wh else 0.0

    def unmet_needs(self, cycles: Iterable[CycleRates], tolerated: float = TOLERATED_SHARE) -> list[Need]:
        """Return what the rates of these cycles need and the usage lacks, time of use first."""
        if not self._estimated_wh:
            return []
        needs = {need for rules in cycles for need in _needs(rules)}
        unmet = (need for need in needs if self.share_coarser_than(need.seconds) > tolerated)
        return sorted(unmet, key=lambda need: (need.is_demand, need))

    @property
    def text(self) -> str:
        """Say what the usage lacks, for a reader who has just been told that it is not enough."""
        daily = self.share_coarser_than(HOUR)
        spread = self.share_coarser_than(QUARTER_HOUR) - daily
        kinds = ((daily, "daily, monthly or estimated figures"), (spread, "hourly or half-hourly readings"))
        shares = [f"{share:.0%} is from {kind}" for share, kind in kinds if round(share, 2)]
        return f"Of this usage, {' and '.join(shares)}"


def with_higher_peaks(usage: Usage, percent: int) -> Usage:
    """Return the usage with energy moved within each estimated half hour, to raise its first quarter."""

    def uneven(column: list[int]) -> list[int]:
        result = column.copy()
        for first in range(usage.start // QUARTER_HOUR % 2, len(column) - 1, 2):
            if usage.quality[first] == usage.quality[first + 1] == Quality.ESTIMATED:
                moved = column[first + 1] * percent // 100
                result[first] += moved
                result[first + 1] -= moved
        return result

    return replace(usage, wh=uneven(usage.wh), varh=uneven(usage.varh) if usage.varh else None)


def _needs(rules: CycleRates) -> Iterator[Need]:
    if rules.extra:
        yield Need(QUARTER_HOUR, "threshold")
    for part in rules.parts:
        if _goes_by_time_of_day(part):
            yield Need(HOUR, "prices by time of day")
        rates = part.rates
        if part.demand_charges or rates.has_blocks_per_kw or rates.transformation.get(rules.service):
            yield Need(rules.demand_seconds, "peak demand", is_demand=True)
        elif rates.minimum and rates.minimum.dollars_per_kw:
            # A minimum per kW binds only a very peaky load, and hourly readings would show one.
            yield Need(HOUR, "minimum bill per kW", is_demand=True)


def _goes_by_time_of_day(part: ScheduleShare) -> bool:
    if part.hourly or part.rates.export == "hourly-net-billing":
        return True
    if any(adder.hours or adder.period for adder in part.adders):
        return True
    charges_by_season = Counter(
        season for _, periods in part.charges for season in {period.season for period in periods}
    )
    return any(count > 1 for count in charges_by_season.values())
