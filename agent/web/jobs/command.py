"""Running a command, and the thread that waits for it while the page says that it is at work."""

import json
import logging
import re
import secrets
import sqlite3
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import agent
from agent.ledger.database import LedgerError
from agent.ledger.tables import Json

log = logging.getLogger(__name__)

_LONGEST_SECONDS = 1200
_BAD_INPUT = 2
"""The exit status of a command that refuses what it was given."""
_one_at_a_time = threading.Lock()
"""A small machine has the memory for only one."""


class CommandRefusedError(ValueError):
    """The message is the command's own, so it may name flags and paths."""


class CommandFailedError(Exception):
    """The command broke off, through no fault of its input."""


class CommandOutput(NamedTuple):
    data: Json
    warnings: list[str]


def run_command(config_path: Path, account: str, name: str, *flags: str) -> CommandOutput:
    """Give each flag as `--flag=value`, so that no value can pass for a flag."""
    shared = [f"--config={config_path.absolute()}", f"--account={account}", "--json"]
    try:
        with _one_at_a_time:
            done = subprocess.run(
                [sys.executable, "-Xutf8", "-m", "agent", name, *shared, *flags],
                # From this folder, `-m` can find no other package of that name.
                cwd=Path(agent.__file__).parents[1],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_LONGEST_SECONDS,
                check=False,
            )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CommandFailedError(f"{name}: {error}") from error
    said = done.stderr.decode(errors="replace").strip()
    if done.returncode == _BAD_INPUT:
        raise CommandRefusedError(re.split(r"(?m)^meter-agent[ \w]*: ", said)[-1])
    if done.returncode:
        raise CommandFailedError(f"{name} ended with status {done.returncode}: {said}")
    return CommandOutput(json.loads(done.stdout), re.findall(r"(?m)^warning: (.*)", said))


class Job:
    """What one form asked for. It ends with a `result`, or else with a `problem` for the customer."""

    def __init__(self, account: str, typed: Mapping[str, str], if_failed: str) -> None:
        self.id = secrets.token_urlsafe(6)
        self.account, self.typed, self._if_failed = account, typed, if_failed
        self.result: Json | None = None
        self.problem: str | None = None
        self.ended = threading.Event()

    def start(self, work: Callable[[], None]) -> None:
        threading.Thread(target=self._run, args=[work], name="job", daemon=True).start()

    def _run(self, work: Callable[[], None]) -> None:
        try:
            work()
        except (CommandFailedError, ValueError, LedgerError, sqlite3.Error) as error:
            log.warning("a form of the page could not be carried out: %s", error)
        finally:
            if self.result is None and self.problem is None:
                self.problem = self._if_failed
            self.ended.set()
