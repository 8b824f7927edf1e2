"""The sites: a year of a real load, the appliances taken to be part of it, and the bills."""

import zlib
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import bill_usage
from tariffs.model.account_settings import AccountSettings
from tariffs.model.intervals import Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import QUARTER_HOUR
from tests.rig import at

# The halves were fixed before any tuning. The plant and the store had shaped the guard already.
HALVES = {
    "tuning": ["plant", "store", "more/campus-eastcampus", "more/home-01", "more/home-03", "more/home-05"],
    "reporting": [
        "more/campus-musicbuilding",
        "more/school",
        "home",
        "more/home-02",
        "more/home-04",
        "more/home-06",
    ],
}
START = at("2024-01-01")
# The quarter hour with which each month begins, and the year's end.
EDGES = [(at(f"{2024 + month // 12}-{month % 12 + 1:02}-01") - START) // QUARTER_HOUR for month in range(13)]
# Earlier months are history. A home's schedule has no ratchet, and its guard is so busy that a year is slow.
BUSINESS_MONTHS, HOME_MONTHS = range(2, 13), range(7, 10)
SUMMER = range(6, 10)
# A room that has been left to warm gains less heat from outside: the excess fades with this time constant.
ROOM_HOURS = 4.0
# An appliance is sized to run for this share of the year's heaviest quarter hour.
HIGHEST_DUTY = 0.9
HOME_BASE_KW = 0.5


class Site(NamedTuple):
    name: str
    tariff: str
    past_peaks: dict[str, float]
    kw: np.ndarray
    """Each quarter hour of the year, unguarded."""
    appliances: list[dict]
    """Each has its `kw`, what it `needs` in each quarter hour, and a `room_hours` if it cools a room."""
    restlessness: float
    """The standard deviation of the other load within a quarter hour, as a share of it."""
    edges: list[int]
    """Those of the months that are guarded."""

    def bills(self, peaks: list[float] | None = None) -> float:
        """The year's, with those peaks in the guarded months. The energy stays: only demand saves."""
        usage = usage_of(self.kw)
        for first, last, peak in zip(self.edges, self.edges[1:], peaks or [], strict=False):
            month = self.kw[first:last]
            for place in {int(month.argmax()), *np.flatnonzero(month > peak).tolist()}:
                usage.untimed_wh[first + place] = usage.wh[first + place] - round(250 * peak)
        return float(sum(bill.total for bill in bill_usage(self.plan(), usage, Market())))

    def plan(self) -> RatePlan:
        return RatePlan(AccountSettings(tariff=self.tariff, past_peaks=self.past_peaks), Path())


def usage_of(kw: np.ndarray) -> Usage:
    return Usage(START, np.rint(250 * kw).astype(int).tolist(), bytearray([Quality.IMPORTED]) * len(kw))


def monthly_peaks(kw: np.ndarray, edges: list[int]) -> list[float]:
    return [float(kw[first:last].max()) for first, last in pairwise(edges)]


def read_site(folder: Path, name: str, first_year: bool) -> Site:
    """A business is on LPM and a home on RTA. Unless it is its `first_year`, last summer's peaks are known.

    They differ from this summer's by up to 10% as a whole and 5% more by the month, so as not to foretell it.
    """
    is_home = "home" in name
    restlessness = 0.15 if is_home else 0.04
    dice = np.random.default_rng(zlib.crc32(name.encode()))
    kw = _quarter_hours(folder / f"{name}.csv", dice, restlessness / 2)
    drift, peaks = dice.uniform(0.9, 1.1), monthly_peaks(kw, EDGES)
    past = {f"2023-{m:02}": round(peaks[m - 1] * drift * dice.uniform(0.95, 1.05), 1) for m in SUMMER}
    # The files do not say which appliance drew what.
    if is_home:
        above = np.maximum(0, kw - HOME_BASE_KW)
        shares = [(0.15 * above, None), (0.6 * above, ROOM_HOURS)]
    else:
        shares = [(0.05 * kw, None)] + [(0.05 * kw, ROOM_HOURS)] * 3
    appliances = [
        {"kw": round(float(needs.max()) / HIGHEST_DUTY, 2), "needs": needs, "room_hours": room_hours}
        for needs, room_hours in shares
    ]
    tariff, months = ("RTA", HOME_MONTHS) if is_home else ("LPM", BUSINESS_MONTHS)
    edges = EDGES[months.start - 1 : months.stop]
    return Site(name, tariff, {} if first_year else past, kw, appliances, restlessness, edges)


def _quarter_hours(path: Path, dice: np.random.Generator, spread: float) -> np.ndarray:
    """An hour that the file gives as one figure is split unevenly, and keeps its energy."""
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    first, second = (datetime.fromisoformat(row[0]).timestamp() for row in rows[:2])
    if first != START:
        raise ValueError(f"{path} does not begin with 2024")
    quarters = int(second - first) // QUARTER_HOUR
    kw = np.repeat([4 * float(row[1]) / quarters for row in rows], quarters)[: EDGES[-1]]
    hours = kw.reshape(-1, 4)
    shape = dice.lognormal(0, spread, hours.shape)
    is_level = np.ptp(hours, axis=1, keepdims=True) < 0.01
    return np.where(is_level, hours * shape / shape.mean(axis=1, keepdims=True), hours).ravel()
