"""The lock that allows one daemon at a time on a ledger."""

import errno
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
    descriptor = _open_lock(path, os.O_CREAT)
    try:
        # `daemon_is_running` takes the lock for an instant, which must not pass for a second daemon.
        if not wait_until(lambda: _lock(descriptor, fcntl.LOCK_EX), patience):
            raise LedgerInUseError(f"another meter-agent is already running on the ledger {path}")
        yield
    finally:
        os.close(descriptor)


def daemon_is_running(path: Path) -> bool:
    try:
        with os.fdopen(_open_lock(path), "rb") as file:
            return not _lock(file.fileno(), fcntl.LOCK_SH)
    except FileNotFoundError:
        return False


def _open_lock(path: Path, flags: int = 0) -> int:
    # Read-only, so that the service's user can lock a file that root made. A link is not followed, or
    # whoever can write the folder could have root create a file anywhere.
    try:
        return os.open(_lock_path(path), flags | os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, 0o644)
    except OSError as error:
        if error.errno == errno.ELOOP:
            raise LedgerError(f"{_lock_path(path)} is a link and not a lock file: remove it") from None
        raise


def _lock_path(path: Path) -> Path:
    real = path.resolve()
    return real.with_name(f"{real.name}.lock")


def _lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
