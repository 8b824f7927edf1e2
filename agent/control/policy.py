"""Deciding what to shed and restore. It sends nothing and stores nothing.

Precedence: an override, then the longest shed and the daily limits, then the minimum times, then event,
peak and price.
"""

from collections.abc import Iterator, Sequence

from agent.control.demand_limiter import GIVE_WAY_RUN_SECONDS, DemandBudget
from agent.control.inputs import ControlInputs, LoadChange
from agent.control.load import Load
from agent.control.settings import Cause

# A shed command sent this lately may reach the device after what it has just reported.
IN_FLIGHT_SECONDS = 2
# The most of its longest shed that a load gives up for the sake of the stagger.
EARLY_SHARE = 0.1


def decide(
    loads: Sequence[Load], situation: ControlInputs, monotonic: float, restored_at: float, stagger: float
) -> Iterator[LoadChange]:
    """`loads` are in order of priority. The caller applies each change before it takes the next.

    `restored_at` is when any of the site's loads last came back.
    """
    for load in loads:
        if change := _by_rule(load, situation, monotonic):
            yield change
    room = None if situation.headroom_kw is None else DemandBudget(loads, situation, monotonic)
    free = [load for load in loads if load.may_restore(monotonic) and not _wanted_shed(load, situation)]
    restored_at = max([restored_at, *(load.restored_at for load in loads)])
    if monotonic - restored_at >= stagger and (
        change := _restore_one(free, situation, room) or _due_back_first(loads, monotonic, stagger, room)
    ):
        yield change  # one at a time: loads that start together make a peak of their own
        room = room and DemandBudget(loads, situation, monotonic)
    if not room:
        return
    reason = f"demand would pass the target of {situation.target_kw:.1f}"
    for load in free:
        if load.mode == "shed" and load.cause != "peak" and load.guards_peak and not room.fits(load):
            yield LoadChange(load, "shed", "peak", reason)
    for load in room.to_shed():
        yield LoadChange(load, "shed", "peak", reason)


def why_waiting(load: Load, situation: ControlInputs, monotonic: float) -> str | None:
    """For a load that is still shed though its cause has passed."""
    if load.mode != "shed" or _wanted_shed(load, situation):
        return None
    if load.cause == "peak" and situation.headroom_kw is not None:
        return None
    held = "waiting its turn" if load.may_restore(monotonic) else "waiting for min_shed_minutes"
    return f"{_why_over(load, situation)}; {held}"


def _wanted_shed(load: Load, situation: ControlInputs) -> tuple[Cause, str] | None:
    if load.plan:
        return ("plan", f"plan: {load.plan.reason}") if load.plan.hold else None
    settings, event, price = load.settings, situation.event, situation.price
    if "event" in settings.shed_on and event and event.start <= situation.now < event.end:
        return "event", f"{event.kind} event"
    limit = settings.price_limit
    if price is not None and limit is not None and price > limit and not _must_take_cheapest(load, situation):
        return "price", f"price above ${limit:g}/kWh"
    return None


def _must_take_cheapest(load: Load, situation: ControlInputs) -> bool:
    """This is the cheapest period of a day on which the load's limit would never let it run."""
    cheapest, limit = situation.cheapest, load.settings.price_limit
    return cheapest is not None and limit is not None and cheapest.is_now and cheapest.price > limit


def _by_rule(load: Load, situation: ControlInputs, monotonic: float) -> LoadChange | None:
    """What follows from the load's own settings and state, whatever the others do."""
    if change := _by_hand(load, monotonic):
        return change
    if monotonic < load.override_until:
        return None if load.mode == "running" else LoadChange(load, "running", None, "override")
    wanted = _wanted_shed(load, situation)
    if load.mode == "shed":
        if load.plan and load.plan.is_urgent and load.may_restore(monotonic):  # It cannot wait its turn.
            return LoadChange(load, "running", None, _why_over(load, situation))
        if monotonic >= load.daily_deadline:
            return LoadChange(load, "running", None, "max_shed_hours_per_day reached")
        if monotonic >= load.shed_deadline:
            limit = "max_shed_minutes reached" if load.settings.max_shed_minutes else "shed for a whole day"
            return LoadChange(load, "running", None, limit, load.rest_seconds)
        return LoadChange(load, "shed", *wanted) if wanted and wanted != (load.cause, load.reason) else None
    if wanted and load.may_shed(monotonic, wanted[0]):
        return LoadChange(load, "shed", *wanted)
    settings, event = load.settings, situation.event
    ahead = event is not None and 0 < event.start - situation.now <= 60 * settings.prepare_minutes
    if load.mode == "preparing" and not ahead:
        begun = event and event.start <= situation.now
        return LoadChange(
            load, "running", None, "the event has begun" if begun else "no event to prepare for"
        )
    if load.mode == "running" and event and ahead and settings.prepare_payload is not None and load.is_on:
        return LoadChange(load, "preparing", None, f"ahead of a {event.kind} event")
    return None


def _by_hand(load: Load, monotonic: float) -> LoadChange | None:
    """Someone has switched a load that we were holding. A topic that repeats our commands shows their
    setting, which a restore would overwrite; any other may hide a set-point that is still ours."""
    if load.mode == "shed" and load.obeyed and load.state == "on":
        crossed = monotonic - load.repeated_at < IN_FLIGHT_SECONDS and not load.settings.entity
        change = LoadChange(
            load, "running", None, "switched on by hand", command=load.obeyed == "off" or crossed
        )
        return change._replace(override_seconds=60 * load.settings.hand_run_minutes)
    off_while_shed = load.mode == "shed" and load.obeyed == "as shed" and load.state == "off"
    if off_while_shed or (load.mode == "preparing" and load.state in ("off", "as shed")):
        return LoadChange(load, "running", None, "switched off by hand", command=False)
    if load.left_prepared and load.is_on:
        return LoadChange(load, "running", None, "switched on again after preparing")
    return None


def _restore_one(
    free: Sequence[Load], situation: ControlInputs, room: DemandBudget | None
) -> LoadChange | None:
    """`free` are the shed loads that only the peak can still hold."""
    if room and (load := room.next_turn([load for load in free if load.cause == "peak"])):
        return LoadChange(load, "running", None, "taking its turn to run", load.rest_seconds)
    for load in sorted(free, key=lambda load: (-load.settings.priority, load.shed_deadline)):
        if not (room and load.guards_peak) or (room.settled and room.fits(load)):
            return LoadChange(load, "running", None, _why_over(load, situation))
    if room and (load := room.due_a_run(free)):
        return LoadChange(load, "running", None, "taking its turn to run")
    if room and (load := room.held_too_long(free)):
        return LoadChange(load, "running", None, "the target cannot be held", GIVE_WAY_RUN_SECONDS)
    return None


def _due_back_first(
    loads: Sequence[Load], monotonic: float, stagger: float, room: DemandBudget | None
) -> LoadChange | None:
    """The longest shed outranks the stagger, so loads that would reach it together must go a little early."""
    held = sorted(
        (load for load in loads if load.may_restore(monotonic)), key=lambda load: load.shed_deadline
    )
    if not any(load.shed_deadline - place * stagger <= monotonic for place, load in enumerate(held)):
        return None
    first = held[0]
    if monotonic < first.shed_deadline - EARLY_SHARE * first.longest_shed_seconds:
        return None
    if room and first.guards_peak and not room.fits(first, first.rest_seconds):
        return None
    return LoadChange(first, "running", None, "max_shed_minutes nearly reached", first.rest_seconds)


def _why_over(load: Load, situation: ControlInputs) -> str:
    if load.plan or load.cause == "plan":
        return f"plan: {load.plan.reason if load.plan else 'nothing to hold it for'}"
    if load.cause == "event":
        return "event over"
    if load.cause == "price":
        if _must_take_cheapest(load, situation):
            return "the day's cheapest period"
        return "price unknown" if situation.price is None else "price no longer above the limit"
    if not situation.projection:
        return "meter lost"
    return "no target to hold" if situation.target_kw is None else "room under the target"
