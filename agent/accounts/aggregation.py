"""Putting an account's intervals in the ledger: the sum of its meters', or a user's file."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from agent.ledger.database import Ledger
from agent.ledger.intervals import Entry, Source
from agent.ledger.marks import Mark
from tariffs.model.intervals import Interval, Quality, Usage

log = logging.getLogger(__name__)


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
    if retract:
        if gone := ledger.intervals.retract(source, end):
            until, outranked = max(until, gone[0]), max(outranked, gone[1])
            ledger.state.put("retracted", account, (until, outranked))
        for stale in held.keys() - {interval.start for interval in sums}:
            ledger.intervals.retract(source, stale, stale + 1)
    sums = _keep_marks(ledger, account, sums, held, start if retract else None)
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


def _keep_marks(
    ledger: Ledger, account: str, sums: list[Interval], held: dict[int, Entry], retracted_from: int | None
) -> list[Interval]:
    """Apply the user's marks to the new sums, and note those as what an undo goes back to."""
    marks = ledger.marks.of(account)
    if not marks:
        return sums
    unmarked = {interval.start: interval for interval in sums}
    marked = unmarked.copy()
    for mark in marks:
        if mark.undone_at is not None:
            continue
        # As estimates, these sums cannot displace the imported data that replaced them.
        for start in unmarked.keys() & mark.replaced:
            marked[start] = mark.applied_to(unmarked[start])
        for start in list(mark.originals):
            if start in unmarked:
                marked[start] = mark.applied_to(unmarked[start])
                if not (start in held and held[start].imported):
                    mark.originals[start] = unmarked[start]
            elif retracted_from is not None and start >= retracted_from and _is_gone(ledger, account, start):
                # The clock was wrong, and what is recorded when that time truly comes was never marked.
                del mark.originals[start]
    if marks != ledger.marks.of(account):
        ledger.marks.write(account, marks)
    return list(marked.values())


def _is_gone(ledger: Ledger, account: str, start: int) -> bool:
    return not list(ledger.intervals.between(Source("account", account), start, start + 1))


class Imported(NamedTuple):
    added: int
    improved: list[Entry]
    unchanged: int
    kept: int
    """Quarter hours where the ledger's own were better."""


def post_file(ledger: Ledger, account: str, usage: Usage, detailed: bool) -> Imported:
    """Add a file's intervals where they are the best there is. `detailed` means hourly or finer."""
    source = Source("account", account)
    result = stage_usage(ledger, source, usage, detailed)
    post_staged(ledger, source, result.improved)
    return result


def stage_usage(ledger: Ledger, source: Source, usage: Usage, detailed: bool) -> Imported:
    """The slow half of `post_file`, for an account or a sub-meter. It needs no transaction."""
    marked = _by_start(_marks_of(ledger, source))
    improved = []
    unchanged = kept = 0

    def better_entries() -> Iterator[Entry]:
        nonlocal unchanged, kept
        for interval, old in _beside_held(ledger, source, usage):
            if old is None:
                yield Entry(interval, imported=True)
                continue
            mark = marked.get(interval.start)
            original = mark.originals[interval.start] if mark else old.interval
            if interval in (old.interval, original):
                unchanged += 1
            elif mark and interval.quality is not Quality.IMPORTED:
                kept += 1  # A file's estimate is no better than the user's.
            elif _improves(interval, old, detailed):
                improved.append(Entry(interval, old.revision + 1, imported=True))
                yield improved[-1]
            else:
                kept += 1

    ledger.intervals.stage(better_entries())
    given = len(usage) - usage.quality.count(Quality.MISSING)
    return Imported(given - len(improved) - unchanged - kept, improved, unchanged, kept)


def post_staged(ledger: Ledger, source: Source, improved: list[Entry]) -> None:
    """The quick half of `post_file`, which goes in a transaction. What it replaces is unmarked."""
    ledger.intervals.write_staged(source)
    marks = _marks_of(ledger, source)
    marked = _by_start(marks)
    replaced = [entry.interval.start for entry in improved if entry.interval.start in marked]
    for start in replaced:
        del marked[start].originals[start]
        marked[start].replaced.append(start)
    if replaced:
        log.warning("the file replaces marked quarter hours (%d): see `mark --list`", len(replaced))
        ledger.marks.write(source.name, marks)


def _beside_held(ledger: Ledger, source: Source, usage: Usage) -> Iterator[tuple[Interval, Entry | None]]:
    """Each interval with the ledger's own. Ten years of them at once would fill a small Pi's memory."""
    intervals = iter(usage)
    while part := list(islice(intervals, 1000)):
        entries = ledger.intervals.entries(source, part[0].start, part[-1].end)
        held = {entry.interval.start: entry for entry in entries}
        yield from ((interval, held.get(interval.start)) for interval in part)


def _marks_of(ledger: Ledger, source: Source) -> list[Mark]:
    return ledger.marks.of(source.name) if source.kind == "account" else []


def _by_start(marks: list[Mark]) -> dict[int, Mark]:
    return {start: mark for mark in marks if mark.in_force for start in mark.originals}


def without_displacing_imports(ledger: Ledger, source: Source, closed: Sequence[Interval]) -> list[Interval]:
    """Drop a meter's estimates for quarter hours that a file has given, as after a stop."""
    if all(interval.quality is Quality.MEASURED for interval in closed):
        return list(closed)
    held = ledger.intervals.entries(source, closed[0].start, closed[-1].end)
    imported = {entry.interval.start for entry in held if entry.imported}
    return [each for each in closed if each.quality is Quality.MEASURED or each.start not in imported]


def _improves(new: Interval, old: Entry, detailed: bool) -> bool:
    """Better quality wins. Between equals a detailed file wins, except over a measurement."""
    if new.quality != old.interval.quality:
        return new.quality > old.interval.quality
    return detailed and new.quality is not Quality.MEASURED
