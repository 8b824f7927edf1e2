"""Many seeded years, and many kills: `make soak`."""

import argparse
import gc
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.faults.kills import kill_at_random
from tests.faults.year import Year


def one_year(seed):
    began = time.process_time()
    gc.collect()
    gc.disable()  # a year makes millions of tuples, and hardly a cycle
    with tempfile.TemporaryDirectory() as folder:
        try:
            tally, verdict = Year(Path(folder), seed).run(), "ok"
        except Exception:
            tally, verdict = Counter(failed_years=1), f"FAILED\n{traceback.format_exc()}"
    print(f"seed {seed}: {time.process_time() - began:.1f} s of CPU, {verdict}", flush=True)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first year's seed")
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        tally = sum(pool.map(one_year, range(args.first, args.first + args.years)), Counter())
    if args.kills:
        with tempfile.TemporaryDirectory() as folder:
            tally += kill_at_random(Path(folder), args.kills)
    for what, count in sorted(tally.items()):
        print(f"{count:15,.0f} {what.replace('_', ' ')}")
    return 1 if tally["failed_years"] else 0


if __name__ == "__main__":
    sys.exit(main())
