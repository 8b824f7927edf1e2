"""The lowest peaks that a controller who knew the whole month could hold, as a linear programme.

It may run each appliance at any part of its rating, with no minimum times. It cannot run one ahead of its
need, and must make up whatever it holds back within two hours.
"""

import math
from itertools import pairwise

import highspy
import numpy as np

from benchmarks.peak_guard.sites import Site

MAKE_UP_QUARTERS = 8


def lowest_peaks(site: Site) -> list[float]:
    """No bill falls as a peak rises, so these give the lowest bills too, ratchet and all."""
    return [_lowest_peak(site, slice(first, last)) for first, last in pairwise(site.edges)]


def _lowest_peak(site: Site, month: slice) -> float:
    kw = site.kw[month]
    fixed = kw - sum(appliance["needs"][month] for appliance in site.appliances)
    # Only the hours that follow a quarter hour above the highest fixed load can bear on the answer.
    near = np.convolve(kw >= fixed.max(), np.ones(MAKE_UP_QUARTERS + 1))[: len(kw)] > 0
    for _ in range(3):  # Making up energy can push the next hours' aside, and so on.
        near = np.convolve(near, np.ones(MAKE_UP_QUARTERS + 1))[: len(kw)] > 0
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("threads", 1)
    model.addCol(1, fixed.max(), math.inf, 0, [], [])  # The peak.
    quarters = np.flatnonzero(near).tolist()
    draws: dict[int, list[int]] = {quarter: [] for quarter in quarters}
    for appliance in site.appliances:
        needs = appliance["needs"][month]
        kept = math.exp(-0.25 / (appliance["room_hours"] or math.inf))
        # What it is behind by can be no more than the last two hours' need.
        most_behind = np.convolve(needs, kept ** np.arange(MAKE_UP_QUARTERS))
        for quarter in quarters:
            draw = model.getNumCol()
            behind = draw + 1
            model.addVar(0, appliance["kw"])
            model.addVar(0, most_behind[quarter] if quarter + 1 in draws or quarter + 1 == len(kw) else 0)
            terms = {draw: 1.0, behind: 1.0} | ({draw - 1: -kept} if quarter - 1 in draws else {})
            model.addRow(needs[quarter], needs[quarter], len(terms), list(terms), list(terms.values()))
            draws[quarter].append(draw)
    for quarter, columns in draws.items():
        model.addRow(-math.inf, -fixed[quarter], len(columns) + 1, [0, *columns], [-1] + [1] * len(columns))
    model.run()
    if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"no plan was found for {site.name}")
    return model.getObjectiveValue()
