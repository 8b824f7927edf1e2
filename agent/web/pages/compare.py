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
from tariffs.ratebook import catalog
from tariffs.ratebook.schedule import Schedule

log = logging.getLogger(__name__)
blueprint = Blueprint("compare", __name__)

WAIT_SECONDS = 15
_LOOK_SECONDS = 60
"""New usage is looked for, and a failed comparison tried again, no more often than this."""
_CAR_RIDER = "PEV"
_NEARLY_A_YEAR = 350 * DAY
_HINT = re.compile(r" \((--\w+|set \w+|\w+_\w+)\)|: name some with --with")


class UsageVersion(NamedTuple):
    """A comparison is out of date once any of these has changed."""

    start: int
    last_day: int
    changes: int


class RateComparison:
    """One account's latest comparison. It stays on show while a thread works out the next."""

    def __init__(self) -> None:
        self.result: Json | None = None
        self.version: UsageVersion | None = None
        self.begun_at = self.looked_at = -math.inf
        self.idle = threading.Event()
        self.idle.set()
        self._starting = threading.Lock()

    def update(self, version: UsageVersion) -> None:
        with self._starting:  # Two visitors at once must not start a process each.
            if self.idle.is_set():
                given = visit.config.path, visit.account, _car_rider()
                self.version, self.begun_at = version, visit.now
                self.idle.clear()
                threading.Thread(target=self._work_out, args=given, name="compare", daemon=True).start()

    def _work_out(self, config_path: Path, account: str, car_rider: Schedule | None) -> None:
        flags = [f"--with={car_rider.code}"] if car_rider else []
        try:
            found = run_command(config_path, account, "compare", *flags).data
            self.result = _with_conditions(found, car_rider) if car_rider else found
        except (CommandRefusedError, CommandFailedError) as error:
            log.warning("the rates cannot be compared: %s", error)
            self.result = None
        finally:
            self.idle.set()


def _car_rider() -> Schedule | None:
    """The discount for a plug-in car, if the account's rate offers it and the account lacks it."""
    contract, rider = visit.plan.rules_at(visit.now).contract, catalog.load(_CAR_RIDER)
    is_offered = set(rider.rider_for) & set(contract.schedule.lineage)
    return rider if is_offered and rider.code not in (own.code for own in contract.riders) else None


def _with_conditions(found: Json, rider: Schedule) -> Json:
    """The command takes it that whoever names a rider may have it. Here nobody named it."""
    for rate in [rate for rate in found["schedules"] if rider.code in rate["riders"] and not rate["own"]]:
        found["schedules"].remove(rate)
        found["conditional"].insert(0, rate | {"unchecked": rider.eligibility.conditions})
    return found


@blueprint.get("/compare")
@heavy
def show() -> str:
    comparison, version = _comparison(), _usage_version()
    if version is None:
        return visit.render("compare.html", state="no usage", found=None)
    has_failed = not comparison.result and abs(visit.now - comparison.begun_at) > _LOOK_SECONDS
    if version != comparison.version or has_failed:
        comparison.update(version)
    if not comparison.idle.wait(WAIT_SECONDS):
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
                comparison.update(version)
    return (comparison.result or {}).get("advice")


def _comparison() -> RateComparison:
    """All threads share it, and it lasts until a reload."""
    found: RateComparison = current_app.extensions.setdefault(f"compare {visit.account}", RateComparison())
    return found


def _usage_version() -> UsageVersion | None:
    with visit.ledger() as ledger:
        span = ledger.intervals.span(Source("account", visit.account))
        return span and UsageVersion(span[0], span[1] // DAY * DAY, ledger.state.count(CHANGES))
