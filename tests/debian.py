"""A bare Debian 12 for the tests that need a whole system. Made from packages, it needs no registry."""

import os
import subprocess
from pathlib import Path

from tests.needs import ROOT, program


def run(*words):
    done = subprocess.run(list(map(str, words)), cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout.strip()


def make_root(archive, *packages):
    """Write the system's files to a tar archive. What is mounted meanwhile stays in a namespace."""
    assert os.geteuid() == 0, "these tests must be run as root"
    includes = [f"--include={package}" for package in packages]
    run("unshare", "--mount", program("mmdebstrap"), "--variant=apt", *includes, "bookworm", archive)
    return archive


def children(pid):
    threads = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for thread in threads for child in thread.read_text().split()]
