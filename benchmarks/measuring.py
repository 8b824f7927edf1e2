"""Running a program, and reading what it costs from Linux's /proc."""

import os
import random
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from drivers.simulator import RecordedLoad
from tests.broker import eventually, listening
from tests.needs import ROOT, free_port

AGENT = [sys.executable, "-m", "agent"]
RIVALS = ROOT / "benchmarks" / "rivals"
RIVALS_BIN = Path(os.environ.get("RIVALS_VENV", ROOT / ".venv-rivals")) / "bin"
# An installed program runs from compiled bytecode.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


@contextmanager
def running(*command):
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet, env=ENVIRONMENT)
    try:
        yield process
        assert process.poll() in (None, 0), f"{command} failed"
    finally:
        process.kill()
        process.wait()


@contextmanager
def simulated_meter(*flags):
    """Yields its port."""
    port = free_port()
    with running(
        *AGENT, "simulate", "--profile", "eastron-sdm630", "--url", f"tcp://127.0.0.1:{port}", *flags
    ):
        eventually(lambda: listening(port))
        yield port


def moving_load(kw, start, seconds, step_seconds=1):
    """A load that is somewhere else within 3% of `kw` at each step, as a real one is at each poll."""
    dice = random.Random(1)
    wh = [kw * dice.uniform(0.97, 1.03) * step_seconds / 3.6 for _ in range(round(seconds / step_seconds))]
    return RecordedLoad(start, step_seconds, wh, varh=[0.45 * each for each in wh], initial_wh=12_345_678)


def cpu_seconds(process):
    """Of all its threads, to the nanosecond."""
    return (
        sum(
            int(task.read_text().split()[0]) for task in Path(f"/proc/{process.pid}/task").glob("*/schedstat")
        )
        / 1e9
    )


def proc_figure(process, file, name):
    lines = Path(f"/proc/{process.pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def resident_mib(process):
    return proc_figure(process, "status", "VmRSS") / 1024


def verdict(label, met):
    print(f"  {'met' if met else 'MISSED'}: {label}", flush=True)
    return met
