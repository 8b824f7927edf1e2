"""The unit's settings, and systemd's end of the notify socket."""

import os
import re
import shlex
import socket

import pytest

from tests.broker import PATIENCE
from tests.needs import ROOT

UNIT = ROOT / "systemd/meter-agent.service"

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can change to the service's user")


def settings(key, unit=UNIT):
    return re.findall(rf"(?m)^{key}=(.*)$", unit.read_text())


def command(key, unit=UNIT):
    (line,) = settings(key, unit)
    return shlex.split(line.lstrip("-+"))


class NotifySocket:
    def __init__(self, address):
        self.environment = {"NOTIFY_SOCKET": str(address)}
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(re.sub("^@", "\0", str(address)))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def next(self, seconds=PATIENCE):
        """The first line of the next message, or None if none comes."""
        self._socket.settimeout(seconds)
        try:
            return self._socket.recv(4096).decode().split("\n")[0]
        except TimeoutError:
            return None

    def next_change(self):
        for _ in range(100):
            if (message := self.next()) != "WATCHDOG=1":
                return message
        pytest.fail("only the watchdog is being fed")
