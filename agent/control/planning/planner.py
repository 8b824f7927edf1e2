"""Choosing the quarter hours in which one load runs. It has no clock and no state.

>>> prices = (0.3, 0.1, 0.1, 0.2, 0.3)
>>> quarters = [CandidateQuarter(900 * n, 900 * n + 900, price) for n, price in enumerate(prices)]
>>> plan = make_plan(quarters, kwh=2.5, kw=4)
>>> plan.kwh, plan.runs, round(plan.cost, 2)
({1: 1.0, 2: 1.0, 3: 0.5}, [(900, 3150, 2.5)], 0.3)
"""

import math
from collections.abc import Sequence
from itertools import accumulate, groupby
from typing import NamedTuple

from tariffs.model.time_units import HOUR, QUARTER_HOUR

# The last minutes before the deadline are used only to keep out of a peak or an event.
MARGIN_SECONDS = 15 * 60
# A run leaves equally cheap time after it, in case it is held up: this long, and this share of its length.
SPARE_SECONDS, SPARE_SHARE = 30 * 60, 0.5
# Prices that agree to a tenth of a cent are not worth another start.
PRICE_PLACES = 3
TINY_KWH = 1e-6
_HALVINGS = 12


class CandidateQuarter(NamedTuple):
    """A quarter hour, or the part of one that lies between now and the deadline."""

    start: float
    end: float
    price: float
    room_kw: float = math.inf
    """What can be added to the rest of the site without a new peak."""
    avoid: bool = False
    """It is in an event, or above `max_price`."""


class Plan(NamedTuple):
    kwh: dict[int, float]
    """By position in the list of quarter hours."""
    runs: list[tuple[float, float, float]]
    """The start, end and kWh of each. Where the room is tight, the load slows or pauses within a run."""
    cost: float
    over_kw: float
    """How far above the target the deadline makes it go."""
    takes_any_room: bool = False
    """It has little room to spare, so it should run now if the meter shows more room than was expected."""


def make_plan(
    quarters: Sequence[CandidateQuarter],
    kwh: float,
    kw: float,
    running: bool = False,
    min_run_seconds: float = 0,
    min_shed_seconds: float = 0,
    least_kw: float = math.inf,
    least_margin: float = 0,
) -> Plan:
    """Where `kwh` does not fit, the margin goes first, then the target, and last the events.

    It can be turned down to `least_kw`. With only `least_margin` seconds to spare it would run flat out,
    so those are kept for as long as a lower peak is to be had.
    """
    least_kw = min(kw, least_kw)
    whole = [kw * (quarter.end - quarter.start) / HOUR for quarter in quarters]

    def most_kwh(quarter: CandidateQuarter, over_kw: float, margin: float) -> float:
        room_kw = min(kw, quarter.room_kw + over_kw)
        if room_kw < least_kw:
            room_kw = least_kw * _share(room_kw / least_kw, min_run_seconds, min_shed_seconds)
        before_margin = max(0.0, quarters[-1].end - margin - quarter.start)
        # A run that starts in the last quarter hour has all of its minimum there.
        if quarter is quarters[-1] and room_kw * QUARTER_HOUR < least_kw * min(min_run_seconds, QUARTER_HOUR):
            return 0.0
        return min(room_kw * (quarter.end - quarter.start), kw * before_margin) / HOUR

    def capacity(over_kw: float, margin: float = least_margin) -> list[float]:
        return [0.0 if quarter.avoid else most_kwh(quarter, over_kw, margin) for quarter in quarters]

    over_kw = 0.0
    limits = capacity(0, max(MARGIN_SECONDS, least_margin))
    if sum(limits) < kwh:
        limits = capacity(0)
    if quarters and sum(limits) < kwh:
        too_low = 0.0
        over_kw = max([0.0, *(kw - quarter.room_kw for quarter in quarters)])
        for _ in range(_HALVINGS):
            middle = (too_low + over_kw) / 2
            too_low, over_kw = (middle, over_kw) if sum(capacity(middle)) < kwh else (too_low, middle)
        limits = capacity(over_kw + TINY_KWH)
    if sum(limits) < kwh:
        limits = capacity(over_kw + TINY_KWH, 0)
    chosen: dict[int, float] = {}
    in_events = [most if quarter.avoid else 0.0 for quarter, most in zip(quarters, whole, strict=True)]
    for allowed in (limits, in_events):
        for equals in _by_price(quarters, allowed):
            left = kwh - sum(chosen.values())
            if left > TINY_KWH:
                taken = {*chosen, -1} if running else set(chosen)
                chosen |= _pick({index: allowed[index] for index in equals}, whole, left, kw, taken)
    chosen = dict(sorted(chosen.items()))
    cost = sum(quarters[index].price * amount for index, amount in chosen.items())
    runs = _runs(quarters, chosen, whole, limits)
    return Plan(chosen, runs, cost, over_kw, bool(chosen) and _takes_any_room(quarters, chosen, limits))


def _takes_any_room(
    quarters: Sequence[CandidateQuarter], chosen: dict[int, float], limits: Sequence[float]
) -> bool:
    """Whether the first quarter hour was left out only for want of room, and its kWh would be welcome."""
    dearest = max(quarters[index].price for index in chosen)
    if limits[0] or quarters[0].avoid or round(quarters[0].price - dearest, PRICE_PLACES) > 0:
        return False
    return sum(limits) < (1 + SPARE_SHARE) * sum(chosen.values())


def _share(fits: float, min_run_seconds: float, min_shed_seconds: float) -> float:
    """The share of a quarter hour that a load can run for, where there is room for the share `fits`.

    It runs through the end of one quarter hour and the start of the next, so a run and a pause take two.
    """
    share = min(fits, 1 - min_shed_seconds / (2 * QUARTER_HOUR))
    return share if 2 * QUARTER_HOUR * share >= min_run_seconds else 0.0


def _by_price(quarters: Sequence[CandidateQuarter], allowed: Sequence[float]) -> list[list[int]]:
    priced = sorted(
        (round(quarter.price, PRICE_PLACES), index)
        for index, quarter in enumerate(quarters)
        if allowed[index]
    )
    return [[index for _, index in group] for _, group in groupby(priced, lambda pair: pair[0])]


def _pick(
    equals: dict[int, float], whole: Sequence[float], kwh: float, kw: float, taken: set[int]
) -> dict[int, float]:
    """Take `kwh` from equally cheap quarter hours: with few starts and time to spare, and else late.

    Late is best because water cools, and because a car is the more likely to be there.
    """
    order = list(equals)
    totals = [0.0, *accumulate(equals.values())]
    spare_wanted = kw * SPARE_SECONDS / HOUR + SPARE_SHARE * kwh
    best: tuple[float, int, int] | None = None
    last = 0
    for first in range(len(order)):
        while last < len(order) and totals[last] - totals[first] < kwh - TINY_KWH:
            last += 1
        if totals[last] - totals[first] < kwh - TINY_KWH:
            break
        block = order[first:last]
        used = taken.union(block)
        starts = sum(index - 1 not in used for index in used)
        pauses = sum(equals[index] < whole[index] for index in block) / 2
        spare_lacking = max(0.0, 1 - (totals[-1] - totals[first] - kwh) / spare_wanted)
        # A run with pauses is short of room, and the more likely to be held up.
        score = starts + pauses + (1 + pauses) * spare_lacking
        if best is None or score <= best[0]:
            best = score, first, last
    if best is None:
        return equals
    _, first, last = best
    picked = {index: equals[index] for index in order[first:last]}
    # What is over comes off the end that does not join a cheaper quarter hour.
    loose_end = order[first] if order[last - 1] + 1 in taken else order[last - 1]
    picked[loose_end] = max(TINY_KWH, picked[loose_end] - (totals[last] - totals[first] - kwh))
    return picked


def _runs(
    quarters: Sequence[CandidateQuarter],
    chosen: dict[int, float],
    whole: Sequence[float],
    limits: Sequence[float],
) -> list[tuple[float, float, float]]:
    runs: list[tuple[float, float, float]] = []
    for index, kwh in chosen.items():
        start, end = quarters[index][:2]
        seconds = round((end - start) * kwh / (limits[index] or whole[index]))
        if index - 1 in chosen:
            began, _, so_far = runs.pop()
            runs.append((began, end if index + 1 in chosen else start + seconds, so_far + kwh))
        elif index + 1 in chosen:
            runs.append((max(start, end - seconds), end, kwh))
        else:
            runs.append((start, start + seconds, kwh))
    return runs
