"""`compare` as a whole process, on one year and on ten, beside eeco billing one tariff on the same year."""

import random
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


def seconds(command):
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=ENVIRONMENT)
    return time.perf_counter() - began


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # With no class or industry given, the most schedules are left to bill.
        (config := folder / "site.toml").write_text('[accounts.main]\ntariff = "LPM"')
        year, decade = usage_file(folder / "year.csv", 2024), usage_file(folder / "decade.csv", 2015)
        commands = [[*AGENT, "compare", file, "--config", config] for file in (year, decade)]
        commands.append([RIVALS_BIN / "python", RIVALS / "eeco_year.py", year])
        rounds = [[seconds(command) for command in commands] for _ in range(ROUNDS)]
    one, ten, eeco = map(median, zip(*rounds, strict=True))
    print(f"compare: a year {one:.2f} s, ten years {ten:.2f} s; eeco, one tariff and a year, {eeco:.2f} s")
    met = [
        verdict("a year in under a second", one < 1),
        verdict(f"{one / eeco:.2f} of eeco's time, against under 0.5", one < eeco / 2),
        verdict(f"ten years take {ten / one:.1f} times as long, against at most 10", ten <= 10 * one),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
