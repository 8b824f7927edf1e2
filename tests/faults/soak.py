"""Seeded runs of storms on a simulated site, and then real kills of a real daemon: `make soak`."""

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
from tests.faults.storms import StormRun, kind_of
from tests.faults.world import DAY


def run_seed(seed, whole_story=False):
    began = time.process_time()
    gc.collect()
    with tempfile.TemporaryDirectory() as folder:
        run = StormRun(Path(folder), seed)
        try:
            run.run()
            verdict = "ok"
        except Exception as error:
            run.tally["seeds failed"] = 1
            verdict = f"FAILED in storm {len(run.story)}\n{_account_of(error)}"
    if whole_story:
        for number, storm in enumerate(run.story, 1):
            print(f"Storm {number}, in UTC:", *storm, sep="\n")
    print(f"seed {seed} ({kind_of(seed)}): {time.process_time() - began:.1f} s of CPU, {verdict}", flush=True)
    return run.tally


def run_kills(kills):
    with tempfile.TemporaryDirectory() as folder:
        try:
            return kill_at_random(Path(folder), kills)
        except Exception:
            print(f"the real kills FAILED\n{traceback.format_exc()}", flush=True)
            return Counter({"kills failed": 1})


def _account_of(error):
    """A broken invariant explains itself. Anything else needs its traceback."""
    if isinstance(error, AssertionError) and error.args:
        return "\n".join([str(error), *error.__notes__])
    return "".join(traceback.format_exception(error))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200, help="how many runs of storms (default: 200)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default: 0)")
    parser.add_argument("--seed", type=int, help="run only this seed, and print each of its storms")
    parser.add_argument("--kills", type=int, default=200, help="how many real kills (default: 200)")
    parser.add_argument("--jobs", type=int, default=2, help="how many seeds to run at once (default: 2)")
    args = parser.parse_args(argv)
    single = args.seed is not None
    seeds = [args.seed] if single else range(args.first, args.first + args.seeds)
    if single:
        tallies = [run_seed(args.seed, whole_story=True)]
    else:
        # A run makes millions of tuples and hardly a cycle, so garbage is collected only between runs.
        with ProcessPoolExecutor(args.jobs, initializer=gc.disable) as pool:
            tallies = list(pool.map(run_seed, seeds))
    tally = sum(tallies, Counter())
    if args.kills and not single:
        tally += run_kills(args.kills)
    for what, count in sorted(tally.items()):
        print(f"{count:12,.0f} {what.replace('_', ' ')}")
    failed = [seed for seed, each in zip(seeds, tallies, strict=True) if each["seeds failed"]]
    if failed:
        print(
            f"Failed seeds: {', '.join(map(str, failed))}. See one with: make soak ARGS='--seed {failed[0]}'"
        )
    kills = "the real kills FAILED" if tally["kills failed"] else f"{tally['kills_by_SIGKILL']} real kills"
    print(
        f"{len(seeds) - len(failed)} of {len(seeds)} seeds passed: {tally['seconds polled'] / DAY:,.1f} days "
        f"polled, {tally['intervals checked']:,} intervals checked after a fault; {kills}"
    )
    return 1 if failed or tally["kills failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
