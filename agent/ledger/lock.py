"""The lock that allows one daemon at a time on a ledger."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from agent.ledger.database import LedgerError
from agent.waiting import wait_until


class LedgerInUseError(LedgerError):
    pass


@contextmanager
def daemon_lock(path: Path, patience: float = 0.5) -> Iterator[None]:
    """Hold the daemon's lock. The kernel lets go of it however the process ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Read-only, so that the service's user can lock a file that root made.
    descriptor = os.open(_lock_path(path), os.O_RDONLY | os.O_CREAT, 0o644)
    try:
        # `daemon_is_running` takes the lock for an instant, which must not pass for a second daemon.
        if not wait_until(lambda: _lock(descriptor, fcntl.LOCK_EX), patience):
            raise LedgerInUseError(f"another meter-agent is already running on the ledger {path}")
        yield
    finally:
        os.close(descriptor)


def daemon_is_running(path: Path) -> bool:
    try:
        with _lock_path(path).open("rb") as file:
            return not _lock(file.fileno(), fcntl.LOCK_SH)
    except FileNotFoundError:
        return False


def _lock_path(path: Path) -> Path:
    real = path.resolve()
    return real.with_name(f"{real.name}.lock")


def _lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
