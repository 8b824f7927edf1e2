"""`compare` as a whole process, on one year and on ten, beside eeco billing one tariff on the same year.

Also the peak memory of `bill`, `compare` and `import` on ten years.
"""

import os
import random
import resource
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path
from statistics import median

from benchmarks.measuring import AGENT, ENVIRONMENT, RIVALS, RIVALS_BIN, verdict
from tests.rig import CHICAGO, at

ROUNDS = 7
MOST_MB = 120
LAYOUTS = {
    "plain": ("start,kwh", "{start:%FT%T%z},{kwh:.3f}"),
    "with kvarh and export": (
        "start,kwh,kvarh,export_kwh",
        "{start:%FT%T%z},{kwh:.3f},{kvarh:.3f},{sent:.3f}",
    ),
    "a utility's": (
        "Name,A Store\n\nTYPE,DATE,START TIME,END TIME,USAGE (kWh),COST,NOTES",
        "Electric usage,{start:%F,%R},{end:%R},{kwh:.3f},${cost:.2f},",
    ),
}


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


def decade_file(path, heading, row):
    """Written a row at a time, because a child's peak memory starts at its parent's."""
    dice = random.Random(2024)
    with path.open("w") as file:
        print(heading, file=file)
        for each in range(at("2015-01-01"), at("2025-01-01"), 900):
            start, kwh = datetime.fromtimestamp(each, CHICAGO), dice.uniform(30, 90)
            figures = {"kwh": kwh, "kvarh": dice.uniform(9, 40), "sent": dice.uniform(0, 20), "cost": kwh / 8}
            print(row.format(start=start, end=start + timedelta(minutes=14), **figures), file=file)
    return path


def peak_mb(command):
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdout=quiet, stderr=quiet, env=ENVIRONMENT) as process:
        _, status, used = os.wait4(process.pid, 0)
    assert status == 0, command
    return used.ru_maxrss * 1024 / 1e6


def memory_verdict(layout):
    with tempfile.TemporaryDirectory() as name:
        (config := Path(name, "site.toml")).write_text('[accounts.main]\ntariff = "LPM"')
        file = decade_file(Path(name, "decade.csv"), *LAYOUTS[layout])
        peaks = {
            verb: peak_mb([*AGENT, verb, file, "--config", config]) for verb in ("bill", "compare", "import")
        }
    figures = ", ".join(f"{verb} {peak:.0f} MB" for verb, peak in peaks.items())
    return verdict(
        f"ten years, {layout}: {figures}, against under {MOST_MB} for bill", peaks["bill"] < MOST_MB
    )


def children_cpu():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def seconds(command):
    """By the clock, and of CPU. The second is for telling a slow program from a busy machine."""
    began, used = time.perf_counter(), children_cpu()
    subprocess.run(command, check=True, capture_output=True, env=ENVIRONMENT)
    return time.perf_counter() - began, children_cpu() - used


def main():
    met = [memory_verdict(layout) for layout in LAYOUTS]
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
    met += [
        verdict("a year in under a second", one < 1),
        verdict(f"{one / eeco:.2f} of eeco's time, against under 0.5", one < eeco / 2),
        verdict(f"ten years take {ten / one:.1f} times as long, against at most 10", ten <= 10 * one),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
