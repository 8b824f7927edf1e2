"""What a load's past actions mean for it when the agent starts."""

from collections.abc import Sequence

from agent.control.load import Load
from agent.ledger.tables import Action

SWITCHINGS = ("shed", "hold", "restore", "leave", "prepare", "test")
# This many starts within one minimum run show that the agent keeps restarting.
MOST_QUICK_STARTS = 3


def recall_sheds(load: Load, actions: Sequence[Action], offset: float) -> None:
    """`actions` are its switchings, oldest first. Their times plus `offset` are on the monotonic clock."""
    if load.settings.has_daily_limit:
        _recall_daily_use(load, actions, offset)
    if not load.dry_run:
        _recall_run(load, actions, offset)


def _recall_daily_use(load: Load, actions: Sequence[Action], offset: float) -> None:
    began = None
    for action in actions:
        counts = action.action in ("shed", "hold") and action.cause != "plan"
        if counts and began is None:
            began = action.time
        elif not counts and began is not None:
            load.today.spans.append((began + offset, action.time + offset))
            began = None


def _recall_run(load: Load, actions: Sequence[Action], offset: float) -> None:
    shed_at = None
    starts: list[float] = []
    run_owed = 0.0
    for action in actions:
        time = action.time + offset
        if action.action in ("shed", "hold"):
            shed_at = time if shed_at is None else shed_at
        elif action.action in ("prepare", "test"):
            run_owed = 0.0
        else:
            if shed_at is not None:
                starts.append(time)
                run_owed = _run_owed(load, time - shed_at, starts)
            load.running_since = time
            load.must_run_until = time + run_owed
            shed_at = None


def _run_owed(load: Load, shed_seconds: float, starts: Sequence[float]) -> float:
    """Return how long it must run after its latest start, before even an event can shed it."""
    # A restart begins `max_shed_minutes` anew, so the load gets a share of its rest for what it has used.
    rest = load.rest_seconds * min(1, shed_seconds / load.longest_shed_seconds)
    # In an event each restart switches the load on and straight off again, which must not go on and on.
    quick_starts = sum(starts[-1] - start < load.min_run_seconds for start in starts[-MOST_QUICK_STARTS:])
    return max(rest, load.min_run_seconds if quick_starts == MOST_QUICK_STARTS else 0)
