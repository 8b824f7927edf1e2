"""Each site's saving beside foresight's, and what it cost in sheds beside the released guard."""

import json
import os
import pickle
import subprocess
import sys
import tarfile
from collections import Counter
from collections.abc import Callable, Iterator
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.peak_guard.foresight import lowest_peaks
from benchmarks.peak_guard.sites import HALVES, START, Site, monthly_peaks, read_site
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR

RELEASE = "733fabf"
ROOT = Path(__file__).parents[2]
WANTED_SHARE, WANTED_HOURS = 0.85, 0.5
SHORTEST_SHED, SHORTEST_RUN = 5 * 60, 10 * 60
HEADING = (
    f"{'':<22}foresight |   saved share sheds a day (most) hours short    °F |"
    "  released share sheds a day (most) hours short    °F"
)


class Outcome(NamedTuple):
    saved: float
    sheds_a_day: float
    """This and `hours` are of the average load."""
    most_sheds_a_day: int
    hours: float
    """Shed, in a month."""
    short_cycles: int
    warmest: float

    @classmethod
    def of(cls, site: Site, run: dict) -> "Outcome":
        loads, end = run["switched"], START + site.edges[-1] * QUARTER_HOUR
        length = (site.edges[-1] - site.edges[0]) * QUARTER_HOUR / DAY
        seconds = sum(np.diff([*times, end])[::2].sum() for times in loads)
        spans = [np.diff(times) for times in loads]
        days = Counter(
            (load, (time - START) // DAY) for load, times in enumerate(loads) for time in times[::2]
        )
        return cls(
            site.bills() - site.bills(monthly_peaks(np.array(run["kw"]), site.edges)),
            days.total() / len(loads) / length,
            max(days.values(), default=0),
            seconds / HOUR / len(loads) / len(site.edges[1:]),
            sum((each[::2] < SHORTEST_SHED).sum() + (each[1::2] < SHORTEST_RUN).sum() for each in spans),
            run["warmest"],
        )

    def columns(self, best: float) -> str:
        return (
            f"{self.saved:>8,.0f}{self.saved / best:>6.0%}{self.sheds_a_day:>12.1f}{self.most_sheds_a_day:>7}"
            f"{self.hours:>6.1f}{self.short_cycles:>6}{self.warmest:>6.1f}"
        )


def guarded(site: Site, checkout: Path) -> dict:
    command = [sys.executable, Path(__file__).with_name("closed_loop.py")]
    env = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output(command, input=pickle.dumps(site._asdict()), env=env))


def released_checkout(cache: Path) -> Path:
    if not (checkout := cache / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(checkout, filter="data")
    return checkout


def cached(path: Path, work: Callable[[], object]):
    if not path.exists():
        path.write_text(json.dumps(work()))
    return json.loads(path.read_text())


def yardsticks(site: Site, cache: Path) -> tuple[float, Outcome]:
    """Foresight's saving, and the released guard's outcome. No change to the guard moves either."""
    name = Path(site.name).name
    peaks = cached(cache / f"{name}-foresight.json", lambda: lowest_peaks(site))
    # Last summer's peaks bear on the released guard only through a ratchet.
    kind = "ratchet" if site.past_peaks and site.plan().lookback else "plain"
    run = cached(cache / f"{name}-{kind}.json", lambda: guarded(site, released_checkout(cache)))
    return site.bills() - site.bills(peaks), Outcome.of(site, run)


def peak_guard(folder: Path, half: str, first_year: bool, cache: Path) -> Iterator[str]:
    """Prints a row for each site, and yields what falls short. Each site counts alike in the average."""
    title = f"{half} half, {'first year' if first_year else 'after an earlier summer'}"
    print(f"\nPeak guard, {title}\n{HEADING}")
    shares, hours, short = [], {"LPM": np.zeros(2), "RTA": np.zeros(2)}, 0
    for site in (read_site(folder, name, first_year) for name in HALVES[half]):
        if first_year and not site.plan().lookback:
            continue
        best, released = yardsticks(site, cache)
        ours = Outcome.of(site, guarded(site, ROOT))
        print(
            f"{Path(site.name).name:<22}{best:>9,.0f} |{ours.columns(best)} |  {released.columns(best)}",
            flush=True,
        )
        shares.append(ours.saved / best)
        hours[site.tariff] += ours.hours, released.hours
        short += ours.short_cycles
    print(f"On average {np.mean(shares):.1%} of foresight's saving")
    if np.mean(shares) < WANTED_SHARE:
        yield f"{title}: {np.mean(shares):.1%} of foresight's saving"
    # The homes' hours are so many that they hide the businesses' in the sum, so each is checked too.
    for tariff, (ours_hours, released_hours) in {"all sites": sum(hours.values()), **hours}.items():
        if released_hours:
            line = f"{ours_hours / released_hours:.1%} of the released guard's hours shed on {tariff}"
            print(line)
            if ours_hours > WANTED_HOURS * released_hours:
                yield f"{title}: {line}"
    if short:
        yield f"{title}: {short} short cycles"
