"""An override: the load comes back at once, and is left alone for a time."""

import time
from typing import NamedTuple

from agent.control.manual.requests import LoadRequest, waiting_for
from agent.ledger.daemon_requests import TIMEOUT_SECONDS, ask_for_live_state
from agent.ledger.database import Ledger
from agent.ledger.lock import daemon_is_running
from agent.ledger.tables import LIVE, Action, Json
from agent.waiting import wait_until

LONGEST_OVERRIDE_MINUTES = 7 * 24 * 60
REPEAT_SECONDS = 20


class OverrideOutcome(NamedTuple):
    daemon_running: bool
    taken: bool
    """If the daemon has not taken it, it waits in the ledger. Its minutes count from when it was asked."""
    state: Json | None
    """The load's state message afterwards. It is None if no daemon answered, or it has no such load."""
    restore_owed: bool
    """The load should be running, but the broker or Home Assistant has not taken its restore."""


def check_minutes(minutes: float, called: str = "minutes") -> None:
    if not 0 <= minutes <= LONGEST_OVERRIDE_MINUTES:
        raise ValueError(f"{called} is from 0, which ends an override, to {LONGEST_OVERRIDE_MINUTES}")


def override_action(now: float, load: str, minutes: float, by: str, dry_run: bool = False) -> Action:
    what = f"run for {minutes:g} minutes" if minutes else "ended"
    return Action(now, load, "override", f"{what}, by {by}", dry_run)


def is_repeat(ledger: Ledger, load: str, minutes: float, now: float) -> bool:
    """Whether the same has just been asked, as by a double tap. `now` is by the daemon's clock."""
    if waiting := waiting_for(ledger, load, "override"):
        return waiting.seconds == 60 * minutes and waiting.age_seconds < REPEAT_SECONDS
    left = (ledger.state.get("override", load) or 0) - now
    if left <= 0:
        return minutes == 0
    return 0 <= 60 * minutes - left < REPEAT_SECONDS


def override_load(ledger: Ledger, load: str, minutes: float, by: str) -> OverrideOutcome:
    """Let a load run for `minutes`, or end its override with 0. It waits some seconds for the daemon.

    `ledger` is the caller's own connection, and `load` an id of the config. `by` is for the record, such as
    "command" or "the page". Raises ValueError if the minutes are out of range.
    """
    check_minutes(minutes)
    running = daemon_is_running(ledger.path)
    request = LoadRequest("override", load, 60 * minutes, by, time.time(), recorded=not running)
    with ledger.transaction():
        request.leave_in(ledger)
        if request.recorded:
            ledger.actions.write(override_action(request.asked_at, load, minutes, by))
    messages = ledger.state.get("site", LIVE)["messages"] if ask_for_live_state(ledger) else {}
    state = messages.get(f"loads/{load}/state")

    def is_restored() -> bool:
        return ledger.state.get("load", load) is None

    owed = bool(minutes) and not wait_until(is_restored, TIMEOUT_SECONDS if state else 0)
    return OverrideOutcome(running, not request.is_waiting(ledger), state, owed)
