"""Waiting a moment for another thread or process."""

import threading
import time
from collections.abc import Callable


def wait_until(done: Callable[[], object], seconds: float) -> bool:
    """Returns whether `done` came true in time."""
    deadline, pause = time.monotonic() + seconds, threading.Event()
    while not done():
        if time.monotonic() >= deadline:
            return False
        pause.wait(0.005)
    return True
