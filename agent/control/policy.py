"""Deciding what to shed and restore. It sends nothing and stores nothing.

Precedence: an override, then the longest shed, then the minimum times, then event, peak and price.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from agent.accounts.demand import Projection
from agent.control.load import Load, Mode
from agent.control.settings import Cause
from tariffs.events import Event

# Room to spare before a load comes back, as a share of its own size, so that it does not chatter.
RESTORE_MARGIN = 1.1


class Situation(NamedTuple):
    """One account, now."""

    now: float
    price: float | None
    event: Event | None
    """Running or next."""
    projection: Projection | None
    """None while a meter is lost."""
    target_kw: float | None
    headroom_kw: float | None
    settle_seconds: float
    """How long a command takes to show in the readings."""


class Change(NamedTuple):
    load: Load
    mode: Mode
    cause: Cause | None
    reason: str
    rest_seconds: float = 0.0
    """How long it must now run, where that is longer than its minimum."""


def decide(
    loads: Sequence[Load], situation: Situation, monotonic: float, may_restore: bool
) -> Iterator[Change]:
    """`loads` are in order of priority. The caller applies each change before it takes the next."""
    for load in loads:
        if change := _by_rule(load, situation, monotonic):
            yield change
    headroom = _headroom(loads, situation, monotonic)
    if headroom is not None and headroom < 0:
        yield from _shed_for_peak(loads, situation, headroom, monotonic)
    elif may_restore:
        for load in reversed(loads):
            if change := _restore(load, situation, headroom, monotonic):
                yield change
                return  # one at a time: loads that start together make a peak of their own


def _wanted_shed(load: Load, situation: Situation) -> tuple[Cause, str] | None:
    settings, event, price = load.settings, situation.event, situation.price
    if "event" in settings.shed_on and event and event.start <= situation.now:
        return "event", f"{event.kind} event"
    limit = settings.max_price
    if "price" in settings.shed_on and price is not None and limit is not None and price > limit:
        return "price", f"price above ${limit:g}/kWh"
    return None


def _by_rule(load: Load, situation: Situation, monotonic: float) -> Change | None:
    """What follows from the load's own settings, whatever the others do."""
    if monotonic < load.override_until:
        return None if load.mode == "running" else Change(load, "running", None, "override")
    wanted = _wanted_shed(load, situation)
    if load.mode == "shed":
        if monotonic >= load.shed_deadline:
            return Change(load, "running", None, "max_shed_minutes reached", load.rest_seconds)
        return Change(load, "shed", *wanted) if wanted and wanted[0] != load.cause else None
    if wanted and load.may_shed(monotonic):
        return Change(load, "shed", *wanted)
    settings, event = load.settings, situation.event
    ahead = event is not None and 0 < event.start - situation.now <= 60 * settings.prepare_minutes
    if load.mode == "preparing" and not ahead:
        return Change(load, "running", None, "no event to prepare for")
    if load.mode == "running" and event and ahead and settings.prepare_payload is not None and load.is_on:
        return Change(load, "preparing", None, f"ahead of a {event.kind} event")
    return None


def _headroom(loads: Sequence[Load], situation: Situation, monotonic: float) -> float | None:
    """As it will be once the meter has seen our latest commands. In a dry run it never will."""
    if (headroom := situation.headroom_kw) is None:
        return None
    for load in loads:
        unseen = monotonic - load.since < situation.settle_seconds
        if load.mode == "shed" and (unseen or load.dry_run):
            headroom += load.settings.kw
        elif unseen and not load.dry_run and headroom > 0:
            headroom = max(0.0, headroom - load.settings.kw)
    return headroom


def _shed_for_peak(
    loads: Sequence[Load], situation: Situation, headroom: float, monotonic: float
) -> Iterator[Change]:
    for load in loads:
        if headroom < 0 and "peak" in load.settings.shed_on and load.may_shed(monotonic):
            headroom += load.settings.kw
            yield Change(load, "shed", "peak", f"peak above the target of {situation.target_kw:.1f}")


def _restore(load: Load, situation: Situation, headroom: float | None, monotonic: float) -> Change | None:
    if load.mode != "shed" or not load.may_restore(monotonic) or _wanted_shed(load, situation):
        return None
    if "peak" in load.settings.shed_on and headroom is not None and not _fits(load, situation, headroom):
        return None
    if load.cause == "peak":
        reason = "room under the target" if situation.projection else "meter lost"
    else:
        reason = "event over" if load.cause == "event" else "price no longer above the limit"
    return Change(load, "running", None, reason)


def _fits(load: Load, situation: Situation, headroom: float) -> bool:
    assert situation.projection and situation.target_kw is not None
    kw = load.settings.kw
    # Headroom lasts to the end of this interval, but a minimum run time may outlast it.
    outlasts = 60 * load.settings.min_run_minutes > situation.projection.seconds_left
    return headroom >= RESTORE_MARGIN * kw and not (
        outlasts and situation.projection.present_kw + kw > situation.target_kw
    )
