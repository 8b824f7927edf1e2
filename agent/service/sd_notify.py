"""Telling systemd that we are ready, alive, reloading or stopping. Without systemd it does nothing."""

import logging
import os
import socket
import time

log = logging.getLogger(__name__)


def notify(*lines: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as channel:
            # A leading @ names a socket in the abstract namespace.
            channel.sendto("\n".join(lines).encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("systemd cannot be notified: %s", error)


class Watchdog:
    def __init__(self) -> None:
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        self._seconds = int(microseconds) / 4e6 if ours and microseconds.isdecimal() else None
        self._next = 0.0

    def feed(self) -> None:
        if self._seconds and (now := time.monotonic()) >= self._next:
            self._next = now + self._seconds
            notify("WATCHDOG=1")
