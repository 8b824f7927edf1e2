"""`next_kw_cost` in a first summer on LPM, against what the kW turned out to cost.

Hindsight bills the month and the eleven after it, with the month's peak as it was and one kW higher. The
year's first months stand in for the next year's. Homes are scaled up to a business's size, for more cases.
"""

import math
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.peak_guard.sites import EDGES, HALVES, SUMMER, read_site, usage_of
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import Biller, bill_usage
from tariffs.model.account_settings import AccountSettings
from tariffs.model.market import Market
from tariffs.signals.load_profile import LoadProfile
from tariffs.signals.marginal_cost import project_costs

HOME_SCALE = 30
DAYS = (5, 15, 25)


def hindsight(plan: RatePlan, kw: np.ndarray, month: int) -> float:
    usage = usage_of(np.concatenate([kw, kw]))
    before = bill_usage(plan, usage, Market())
    peak = EDGES[month - 1] + int(kw[EDGES[month - 1] : EDGES[month]].argmax())
    usage.untimed_wh[peak] = -250  # One more kW, and no more energy.
    pairs = list(zip(before, bill_usage(plan, usage, Market()), strict=True))[month - 1 : month + 11]
    return float(sum(higher.total - bill.total for bill, higher in pairs))


def said(plan: RatePlan, kw: np.ndarray) -> float:
    usage, biller, profile = usage_of(kw), Biller(plan, Market()), LoadProfile(plan)
    biller.add(usage)
    profile.add(usage)
    costs = project_costs(biller, profile, usage.end)
    return float(costs.next_kw_this_bill + costs.next_kw_later_bills)


def print_errors(folder: Path) -> None:
    plan = RatePlan(AccountSettings(tariff="LPM"), Path())
    for half, names in HALVES.items():
        factors = []
        for site in (read_site(folder, name, first_year=True) for name in names):
            kw = site.kw * (HOME_SCALE if site.tariff == "RTA" else 1)
            for month in SUMMER:
                # A kW under the ratchet is free, so a dollar is the least that either side counts as.
                true = max(1.0, hindsight(plan, kw, month))
                costs = (max(1.0, said(plan, kw[: EDGES[month - 1] + 96 * day])) for day in DAYS)
                factors += [math.exp(abs(math.log(cost / true))) for cost in costs]
        print(
            f"next_kw_cost, {half} half: out by over twofold in {sum(factor > 2 for factor in factors)}"
            f" of {len(factors)} cases, and by a median factor of {median(factors):.2f}"
        )
