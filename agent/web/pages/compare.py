"""`/compare`: the rates that are open to the account, ranked by what its usage would have cost.

The command `compare` works that out, in a process of its own.
"""

import logging
import math
import re
import threading
from pathlib import Path
from typing import NamedTuple

from flask import Blueprint, current_app

from agent.ledger.intervals import Source
from agent.ledger.tables import CHANGES, Json
from agent.web.jobs.command import CommandFailedError, CommandRefusedError, run_command
from agent.web.visit import heavy, visit
from agent.web.wording import plain
from tariffs.model.time_units import DAY

log = logging.getLogger(__name__)
blueprint = Blueprint("compare", __name__)

WAIT_SECONDS = 15
_LOOK_SECONDS = 60
_NEARLY_A_YEAR = 350 * DAY
_HINT = re.compile(r" \((--\w+|set \w+|\w+_\w+)\)|: name some with --with")


class UsageVersion(NamedTuple):
    """A comparison is out of date once any of these has changed."""

    start: int
    last_day: int
    changes: int


class RateComparison:
    """One account's latest comparison, which a thread brings up to date when asked."""

    def __init__(self, config_path: Path, account: str) -> None:
        self._config_path, self._account = config_path, account
        self._starting = threading.Lock()
        self._thread = threading.Thread()
        self.result: Json | None = None
        self.version: UsageVersion | None = None
        self.begun_at = self.looked_at = -math.inf

    def update(self, version: UsageVersion, now: float) -> None:
        with self._starting:
            if not self._thread.is_alive():
                self.version, self.begun_at = version, now
                self._thread = threading.Thread(target=self._work_out, name="compare", daemon=True)
                self._thread.start()

    def is_ready(self, within_seconds: float) -> bool:
        with self._starting:
            thread = self._thread
        if thread.is_alive():
            thread.join(within_seconds)
        return not thread.is_alive()

    def _work_out(self) -> None:
        try:
            self.result = run_command(self._config_path, self._account, "compare").data
        except (CommandRefusedError, CommandFailedError) as error:
            log.warning("the rates cannot be compared: %s", error)
            self.result = None


@blueprint.get("/compare")
@heavy
def show() -> str:
    comparison, version = _comparison(), _usage_version()
    if version is None:
        return visit.render("compare.html", state="no usage", found=None)
    has_failed = not comparison.result and abs(visit.now - comparison.begun_at) > _LOOK_SECONDS
    if version != comparison.version or has_failed:
        comparison.update(version, visit.now)
    if not comparison.is_ready(WAIT_SECONDS):
        return visit.render("compare.html", state="working", found=None)
    return visit.render("compare.html", state="done", found=comparison.result)


@blueprint.app_template_filter()
def caveat(text: str) -> str:
    """One of the command's remarks, without the flag or key that would answer it."""
    return plain(_HINT.sub("", text))


def rate_advice() -> Json | None:
    """The cheaper rate for the Now page. It never waits, and starts a comparison about once a day."""
    comparison, now = _comparison(), visit.now
    if abs(now - comparison.looked_at) >= _LOOK_SECONDS:
        comparison.looked_at = now
        version, old = _usage_version(), comparison.version
        if version and version.last_day - version.start >= _NEARLY_A_YEAR:
            has_new_history = not old or version.start != old.start
            if has_new_history or (version != old and abs(now - comparison.begun_at) >= DAY):
                comparison.update(version, now)
    return (comparison.result or {}).get("advice")


def _comparison() -> RateComparison:
    """All threads share it, and it lasts until a reload."""
    new = RateComparison(visit.config.path, visit.account)
    found: RateComparison = current_app.extensions.setdefault(f"compare {visit.account}", new)
    return found


def _usage_version() -> UsageVersion | None:
    with visit.ledger() as ledger:
        span = ledger.intervals.span(Source("account", visit.account))
        return span and UsageVersion(span[0], span[1] // DAY * DAY, ledger.state.count(CHANGES))
