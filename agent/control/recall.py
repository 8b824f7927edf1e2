"""What a load's past actions mean for it when the agent starts."""

from collections.abc import Sequence

from agent.control.actuator import RELEASED, STARTED, STOPPED
from agent.control.load import Load
from agent.ledger.tables import Action

SWITCHINGS = ("shed", "hold", "restore", "leave", "prepare", "test")
# In an event, each restart switches a load on and straight off again. After this many in a row it stays on.
MOST_CUT_SHORT = 5
_AT_A_RESTART = (STOPPED, RELEASED, STARTED)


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
    """Work out how long it must run after its latest restore, before even an event can shed it."""
    shed_at = None
    run_owed = 0.0
    cut_short = 0
    for action in actions:
        time = action.time + offset
        if action.action in ("shed", "hold"):
            shed_at = time if shed_at is None else shed_at
        elif action.action in ("prepare", "test"):
            run_owed = 0.0
        else:
            if shed_at is not None:
                is_cut_short = action.reason in _AT_A_RESTART and time - shed_at < load.min_run_seconds
                cut_short = cut_short + 1 if is_cut_short else 0
                # A restart begins `max_shed_minutes` anew, so it gets a share of its rest.
                rest = load.rest_seconds * min(1, (time - shed_at) / load.longest_shed_seconds)
                run_owed = max(rest, load.min_run_seconds if cut_short >= MOST_CUT_SHORT else 0)
            load.running_since = time
            load.must_run_until = time + run_owed
            shed_at = None
