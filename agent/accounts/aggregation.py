"""Putting an account's intervals in the ledger: the sum of its meters', or a user's file."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from agent.ledger.database import Ledger
from agent.ledger.intervals import Entry, Source
from tariffs.model.intervals import Interval, Quality, Usage


def add_up(parts: Sequence[Interval], meters: int) -> Interval:
    """One quarter hour of an account, from those of its `meters` that have it."""
    if len(parts) == meters == 1:
        return parts[0]
    starts, wh, export_wh, varh, qualities, untimed_wh = zip(*parts, strict=True)
    return Interval(
        starts[0],
        sum(wh),
        sum(export_wh),
        sum(filter(None, varh)) if varh.count(None) < len(parts) else None,
        min(qualities) if len(parts) == meters else Quality.ESTIMATED,
        sum(untimed_wh),
    )


def add_up_all(intervals: Iterable[Interval], meters: int) -> list[Interval]:
    by_start: defaultdict[int, list[Interval]] = defaultdict(list)
    for interval in intervals:
        by_start[interval.start].append(interval)
    return [add_up(by_start[start], meters) for start in sorted(by_start)]


def post_meters(
    ledger: Ledger, account: str, reached: dict[str, float], start: int, retract: bool
) -> list[Entry]:
    """Sum the meters' intervals from `start` on. Returns the account's new and revised ones.

    `reached` gives each meter's latest time. With `retract`, what no meter has any more is removed.
    """
    source = Source("account", account)
    parts = (part for name in reached for part in ledger.intervals.between(Source("meter", name), start))
    sums = add_up_all(parts, len(reached))
    end = sums[-1].end if sums else start
    held = {entry.interval.start: entry for entry in ledger.intervals.entries(source, start, end)}
    # Subscribers have been sent what is taken back, so whatever replaces it must outrank it.
    until, outranked = ledger.state.get("retracted", account) or (0, 0)
    if retract and (gone := ledger.intervals.retract(source, end)):
        until, outranked = max(until, gone[0]), max(outranked, gone[1])
        ledger.state.put("retracted", account, (until, outranked))
    for stale in held.keys() - {interval.start for interval in sums} if retract else ():
        ledger.intervals.retract(source, stale, stale + 1)
    complete_until = min(reached.values())
    # A meter that is new to the account, or has left it, will never report these.
    waiting = ledger.intervals.provisional_before(source, start) if complete_until >= start else []
    changed = [old._replace(revision=old.revision + 1, provisional=False) for old in waiting]
    for interval in sums:
        entry, old = Entry(interval, provisional=interval.end > complete_until), held.get(interval.start)
        if old is None:
            changed.append(entry._replace(revision=outranked + 1) if interval.start < until else entry)
        elif old.imported and interval.quality is not Quality.MEASURED:
            continue
        elif (old.interval, old.provisional) != (interval, entry.provisional):
            changed.append(entry._replace(revision=old.revision + 1))
    ledger.intervals.write(source, changed)
    return changed


class Imported(NamedTuple):
    added: int
    improved: list[Entry]
    unchanged: int
    kept: int
    """Quarter hours where the ledger's own were better."""


def post_file(ledger: Ledger, account: str, usage: Usage, detailed: bool) -> Imported:
    """Add a file's intervals where they are the best there is. `detailed` means hourly or finer."""
    source = Source("account", account)
    held = {entry.interval.start: entry for entry in ledger.intervals.entries(source, usage.start, usage.end)}
    added, improved = [], []
    unchanged = kept = 0
    for interval in usage:
        old = held.get(interval.start)
        if old is None:
            added.append(Entry(interval, imported=True))
        elif old.interval == interval:
            unchanged += 1
        elif _improves(interval, old, detailed):
            improved.append(Entry(interval, old.revision + 1, imported=True))
        else:
            kept += 1
    ledger.intervals.write(source, added + improved)
    return Imported(len(added), improved, unchanged, kept)


def _improves(new: Interval, old: Entry, detailed: bool) -> bool:
    if new.quality != old.interval.quality:
        return new.quality > old.interval.quality and old.interval.quality is not Quality.MEASURED
    return detailed and new.quality is not Quality.MEASURED
