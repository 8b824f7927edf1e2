"""`compare` as a whole process, on one year and on ten, beside eeco billing one tariff on the same year."""

import random
import resource
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path
from statistics import median

from benchmarks.measuring import AGENT, ENVIRONMENT, RIVALS, RIVALS_BIN, verdict
from tests.rig import CHICAGO, at

ROUNDS = 7


def usage_file(path, first_year):
    dice = random.Random(2024)
    starts = (
        datetime.fromtimestamp(each, CHICAGO)
        for each in range(at(f"{first_year}-01-01"), at("2025-01-01"), 900)
    )
    rows = (
        f"{start.isoformat(timespec='minutes')},{dice.uniform(30, 90):.3f},{dice.uniform(9, 40):.3f}\n"
        for start in starts
    )
    path.write_text("start,kwh,kvarh\n" + "".join(rows))
    return path


def children_cpu():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def seconds(command):
    """By the clock, and of CPU. The second is for telling a slow program from a busy machine."""
    began, used = time.perf_counter(), children_cpu()
    subprocess.run(command, check=True, capture_output=True, env=ENVIRONMENT)
    return time.perf_counter() - began, children_cpu() - used


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # With no class or industry given, and every trade, the most schedules are left to bill.
        (config := folder / "site.toml").write_text('[accounts.main]\ntariff = "LPM"')
        year, decade = usage_file(folder / "year.csv", 2024), usage_file(folder / "decade.csv", 2015)
        commands = [[*AGENT, "compare", file, "--all-trades", "--config", config] for file in (year, decade)]
        commands.append([RIVALS_BIN / "python", RIVALS / "eeco_year.py", year])
        rounds = [[seconds(command) for command in commands] for _ in range(ROUNDS)]
    clock, cpu = (
        [median(run[kind] for run in runs) for runs in zip(*rounds, strict=True)] for kind in (0, 1)
    )
    line = "{}: compare, a year {:.2f} s, ten years {:.2f} s; eeco, one tariff and a year, {:.2f} s"
    print(line.format("Elapsed", *clock), line.format("CPU", *cpu), sep="\n")
    one, ten, eeco = clock
    met = [
        verdict("a year in under a second", one < 1),
        verdict(f"{one / eeco:.2f} of eeco's time, against under 0.5", one < eeco / 2),
        verdict(f"ten years take {ten / one:.1f} times as long, against at most 10", ten <= 10 * one),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
