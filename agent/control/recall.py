"""What a load's past actions mean for it when the agent starts."""

from collections.abc import Iterable

from agent.control.load import Load
from agent.ledger.tables import Action

SWITCHINGS = ("shed", "hold", "restore", "leave", "prepare", "test")


def recall_sheds(load: Load, actions: Iterable[Action], offset: float) -> None:
    """`actions` are its switchings, oldest first. Their times plus `offset` are on the monotonic clock."""
    shed_at = counted_from = None
    run_owed = 0.0
    for action in actions:
        time = action.time + offset
        if action.action in ("shed", "hold"):
            shed_at = time if shed_at is None else shed_at
        elif action.action in ("prepare", "test"):
            run_owed = 0.0
        elif not action.dry_run:
            if shed_at is not None:
                run_owed = _run_owed(load, time - shed_at)
            load.running_since, load.must_run_until = time, time + run_owed
            shed_at = None
        counts = action.action in ("shed", "hold") and action.cause != "plan"
        if counts and counted_from is None:
            counted_from = time
        elif not counts and counted_from is not None:
            if load.settings.has_daily_limit:
                load.today.spans.append((counted_from, time))
            counted_from = None


def _run_owed(load: Load, shed_seconds: float) -> float:
    """Even an event waits for this run, or each restart would switch the load on and straight off again.

    A restart also begins `max_shed_minutes` anew, so the load gets a share of its rest for what it has used.
    """
    share = min(1, shed_seconds / load.longest_shed_seconds)
    return max(load.min_run_seconds, share * load.rest_seconds)
