"""Imported OpenEI records against PySAM's Utilityrate5: `python -m benchmarks.urdb [FILE...]`.

Needs the `bench` extra. Each record of the files, and two hundred made by chance, is billed for 2018 on
standard time with no holidays, for a house and a plant, with and without solar export. PySAM reads the
record with its own converter. Where that leaves something out which PySAM can bill, `mend` puts it in; where
PySAM bills by another rule, `exception` says so, and the difference is shown but not held to the target.
"""

import contextlib
import io
import json
import math
import random
import re
import sys
import tempfile
from collections import Counter
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from PySAM import Utilityrate5
from PySAM.UtilityRateTools import URDBv8_to_ElectricityRates

from benchmarks.billing import START, YEAR, load
from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import bill_usage
from tariffs.model.account_settings import AccountSettings
from tariffs.model.bill import Bill
from tariffs.model.intervals import Quality, Usage
from tariffs.model.market import Market
from tests.needs import SHARED
from tests.tariffs.urdb.records import by_chance, imported

TARGET = 1e-4
ROUNDING = 0.10
"""Dollars a year. We round each line to the cent, which shows only on the smallest bills."""
GENERATED = 200
AGREES, MISSED = "within 0.01%", "NOT EXPLAINED"
DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
Raw = dict[str, Any]


class Site(NamedTuple):
    name: str
    kw: float
    solar: float
    """The array's size as a multiple of `kw`."""


SITES = (
    Site("house", 1.5, 0),
    Site("plant", 300, 0),
    Site("solar house", 1.5, 4),
    Site("solar plant", 300, 2),
)


@cache
def net_wh(site: Site, quarters: int) -> list[int]:
    """Level within each run of so many quarter hours, since PySAM knows only its own time step."""
    sun = (max(0, -math.cos(math.tau * at / 96)) for at in range(YEAR))
    wh = [
        used - round(site.kw * site.solar * 250 * share)
        for used, share in zip(load(site.kw).wh, sun, strict=True)
    ]
    return [wh[at - at % quarters] for at in range(YEAR)]


def our_bills(path: Path, net: list[int]) -> list[Bill]:
    usage = Usage(START, [max(0, wh) for wh in net], bytearray([Quality.MEASURED]) * YEAR)
    usage.export_wh = [max(0, -wh) for wh in net] if min(net) < 0 else None
    return bill_usage(RatePlan(AccountSettings(tariff=str(path)), Path()), usage, Market())


def run_pysam(rates: Raw, net: list[int]) -> tuple[float, float]:
    """The year's total, and its time-of-use demand charges."""
    model = Utilityrate5.new()
    model.assign(
        {
            "Lifetime": {"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0},
            "SystemOutput": {"gen": [max(0, -wh) / 250 for wh in net], "degradation": [0]},
            "Load": {"load": [max(0, wh) / 250 for wh in net]},
            "ElectricityRates": {"rate_escalation": [0], "ur_yearzero_usage_peaks": [0] * 12} | rates,
        }
    )
    model.execute()
    return model.Outputs.utility_bill_w_sys[1], model.Outputs.charge_w_sys_dc_tou[1]


def convert(raw: Raw) -> Raw:
    with contextlib.redirect_stdout(io.StringIO()):
        return dict(URDBv8_to_ElectricityRates(deepcopy(raw)))


def mend(raw: Raw) -> tuple[Raw, list[str]]:
    """PySAM's inputs, with what its converter drops, and the names of those things."""
    raw, mended = deepcopy(raw), []
    if fuel := raw.get("fueladjustmentsmonthly"):
        mended.append("monthly fuel")
        _by_month(raw, "energy", lambda tier, month: tier | {"adj": tier.get("adj", 0) + fuel[month]})
    if "daily" in raw.get("demandrateunit", "") and "demandratestructure" in raw:
        mended.append("daily demand")
        _by_month(raw, "demand", _for_days)
    if "daily" in raw.get("flatdemandunit", "") and "flatdemandstructure" in raw:
        mended.append("daily demand")
        periods = [raw["flatdemandstructure"][period] for period in raw["flatdemandmonths"]]
        raw["flatdemandstructure"] = [
            [_for_days(tier, month) for tier in periods[month]] for month in range(12)
        ]
        raw["flatdemandmonths"] = list(range(12))
    rates = convert(raw)
    if percent := raw.get("lookbackpercent"):
        mended.append("ratchet")
        flags = raw.get("lookbackmonths", [])
        rates["ur_billing_demand_lookback_period"] = raw.get("lookbackrange") or 11
        rates["ur_billing_demand_lookback_percentages"] = [
            [100 * percent * (not any(flags) or flags[month]), 1] for month in range(12)
        ]
        # PySAM bills every period that counts for the ratchet on the one billing demand.
        timed = raw.get("demandratestructure", [[]])
        on_peak = max(range(len(timed)), key=lambda period: sum(tier["rate"] for tier in timed[period]))
        rates["ur_dc_billing_demand_periods"] = [[n + 1, int(n == on_peak)] for n in range(len(timed))]
    if rates["ur_metering_option"] == 0 and (sell := rates["ur_ec_tou_mat"][-1][5]):
        mended.append("price of the year's surplus")
        rates["ur_nm_yearend_sell_rate"] = sell
    return rates, list(dict.fromkeys(mended))


def _for_days(tier: Raw, month: int) -> Raw:
    return tier | {key: tier[key] * DAYS[month] for key in ("rate", "adj") if key in tier}


def _by_month(raw: Raw, kind: str, change: Any) -> None:
    """Give each month periods of its own."""
    periods = raw[f"{kind}ratestructure"]
    raw[f"{kind}ratestructure"] = [
        [change(tier, month) for tier in tiers] for month in range(12) for tiers in periods
    ]
    for key in (f"{kind}weekdayschedule", f"{kind}weekendschedule"):
        raw[key] = [[month * len(periods) + period for period in raw[key][month]] for month in range(12)]


def their_bills(raw: Raw, rates: Raw, net: list[int]) -> float:
    if not (raw.get("lookbackpercent") and "demandratestructure" in raw):
        return run_pysam(rates, net)[0]
    every = {"ur_dc_billing_demand_periods": [[row[0], 1] for row in rates["ur_dc_billing_demand_periods"]]}
    priced = {period for period, tiers in enumerate(raw["demandratestructure"]) if tiers[0]["rate"]}
    if not any(len(month) > 1 and month & priced for month in _periods(raw, "demand")):
        return run_pysam(rates | every, net)[0]
    if not _has_billing_demand(raw):
        return run_pysam(rates, net)[0]
    # PySAM cannot keep a period's charge off the ratchet and still count its peak, so it takes two runs.
    free = every | {"ur_dc_tou_mat": [[*tier[:3], 0] for tier in rates["ur_dc_tou_mat"]]}
    return run_pysam(rates | free, net)[0] + run_pysam(rates | {"ur_enable_billing_demand": 0}, net)[1]


def _periods(raw: Raw, kind: str) -> list[set[int]]:
    """Those of each month."""
    days = raw[f"{kind}weekdayschedule"], raw[f"{kind}weekendschedule"]
    return [{*weekday, *weekend} for weekday, weekend in zip(*days, strict=True)]


def _has_billing_demand(raw: Raw) -> bool:
    return "flatdemandstructure" in raw or "/kW" in raw["energyratestructure"][0][0].get("unit", "")


def exception(raw: Raw, bills: list[Bill]) -> str | None:
    """A rule of PySAM's own that bears on these bills. docs/openei.md explains each."""
    tiers, rule = raw["energyratestructure"][0], raw.get("dgrules", "Net Metering")
    timed = any(len(month) > 1 for month in _periods(raw, "energy"))
    labels = " ".join(line.label for bill in bills for line in bill.lines)
    at_minimum = "minimum" in labels
    reasons = {
        "blocks within a later block": re.search(r"up to [\d,]+ kWh per kW, ", labels),
        "tiers by time of use under net billing": timed and tiers[1:] and rule != "Net Metering",
        "surplus by time of use": timed and "surplus" in labels,
        "daily charge under a minimum": at_minimum and raw.get("fixedchargeunits") == "$/day",
        "export credit under a minimum": at_minimum and "exported" in labels,
        "ratchet on one of several demand charges": raw.get("lookbackpercent")
        and "demandratestructure" in raw
        and (at_minimum or (not _has_billing_demand(raw) and len(raw["demandratestructure"]) != 2)),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


class Outcome(NamedTuple):
    apart: float
    """As a share of PySAM's total for the year."""
    verdict: str


def outcomes(raw: Raw, folder: Path) -> list[Outcome]:
    path, (rates, _) = imported(folder, raw, "Etc/GMT+6"), mend(raw)
    minutes = 60 if raw.get("dgrules") == "Net Billing Hourly" else int(raw.get("demandwindow", 15))
    found = []
    for site in SITES:
        net = net_wh(site, max(1, minutes // 15))
        bills, theirs = our_bills(path, net), their_bills(raw, rates, net)
        dollars = float(sum(bill.total for bill in bills)) - theirs
        apart = dollars / max(abs(theirs), 1)
        if abs(apart) <= TARGET:
            found.append(Outcome(apart, AGREES))
        else:
            found.append(
                Outcome(apart, "rounding" if abs(dollars) < ROUNDING else exception(raw, bills) or MISSED)
            )
    return found


def main(files: list[Path]) -> int:
    verdicts: dict[str, Counter[str]] = {"given": Counter(), "generated": Counter()}
    with tempfile.TemporaryDirectory() as folder:
        print(f"{'Apart, in percent':36}", *(f"{site.name:>11}" for site in SITES))
        for file in files:
            content = json.loads(file.read_text())
            for raw in content.get("items", [content]):
                found = outcomes(raw, Path(folder))
                verdicts["given"].update(outcome.verdict for outcome in found)
                said = [f"mended: {name}" for name in mend(raw)[1]] + sorted(
                    {one.verdict for one in found} - {AGREES}
                )
                print(f"{file.stem:36}", *(f"{one.apart * 100:11.4f}" for one in found), "; ".join(said))
        for seed in range(GENERATED):
            found = outcomes(by_chance(random.Random(seed)), Path(folder))
            verdicts["generated"].update(outcome.verdict for outcome in found)
            if any(outcome.verdict == MISSED for outcome in found):
                print(f"{f'seed {seed}':36}", *(f"{one.apart * 100:11.4f}" for one in found), MISSED)
    for kind, counts in verdicts.items():
        print(f"{counts.total()} years of {kind} records:")
        print(*(f"  {count:5} {verdict}\n" for verdict, count in counts.most_common()), sep="", end="")
    return int(any(counts[MISSED] for counts in verdicts.values()))


if __name__ == "__main__":
    sys.exit(main([Path(name) for name in sys.argv[1:]] or sorted(SHARED.glob("urdb/*.json"))))
