"""Marking an account's intervals as wrong, and undoing that. Both belong inside a transaction.

Say 14:00 shows 120 kW, between quarter hours of 38 and 42 kW. Marked, it keeps its 30 kWh. Of those, 10 count
as a demand of 40 kW and 20 are untimed. The meters' own intervals are never changed.
"""

from statistics import fmean

from agent.accounts.billing import AccountBilling
from agent.ledger.intervals import Entry
from agent.ledger.marks import Mark
from tariffs.model.intervals import WH_PER_KW_QUARTER, Interval
from tariffs.model.time_units import DAY, QUARTER_HOUR
from tariffs.model.tou_calendar import local_text

LONGEST_DAYS = 31


def add_mark(
    books: AccountBilling, start: int, end: int, kw: float | None, reason: str, now: float
) -> tuple[Mark, list[Entry]]:
    """Hold the demand down to `kw`, or else to the neighbours'. Return the mark and the revised intervals."""
    ledger = books.ledger
    if end - start > LONGEST_DAYS * DAY:
        raise ValueError(f"one mark covers at most {LONGEST_DAYS} days")
    entries = list(ledger.intervals.entries(books.source, start, end))
    if not entries:
        raise ValueError(_no_interval(books, start, end))
    marks = ledger.marks.of(books.account)
    if earlier := _in_force(marks, start, end):
        when = _span_text(books, earlier[0].start, earlier[0].end)
        raise ValueError(f"the time {when} is marked already: `mark --undo` takes that mark back")
    highest_kw = max(entry.interval.kw for entry in entries)
    if kw is not None and kw > highest_kw:
        raise ValueError(f"--kw {kw:g} is above the {highest_kw:g} kW recorded: a mark only lowers demand")
    mark = Mark(start, end, *_estimate(neighbours(books, start, end), kw), reason, int(now))
    mark.originals = {entry.interval.start: entry.interval for entry in entries}
    revised = [_revised(entry, mark.applied_to(entry.interval)) for entry in entries]
    ledger.intervals.write(books.source, revised)
    ledger.marks.write(books.account, [*marks, mark])
    return mark, revised


def undo_marks(books: AccountBilling, start: int, end: int, now: float) -> tuple[list[Mark], list[Entry]]:
    """Undo the whole of each mark that touches that time. Return the marks and the restored intervals."""
    ledger = books.ledger
    marks = ledger.marks.of(books.account)
    undone = _in_force(marks, start, end)
    if not undone:
        when = _span_text(books, start, end)
        if any(start <= at < end for mark in marks for at in mark.replaced):
            raise ValueError(f"imported data has replaced what was marked {when}: there is nothing to undo")
        raise ValueError(f"nothing is marked {when}: `mark --list` shows the marks")
    restored = []
    for mark in undone:
        mark.undone_at = int(now)
        for entry in ledger.intervals.entries(books.source, mark.start, mark.end):
            if original := mark.originals.get(entry.interval.start):
                restored.append(_revised(entry, original))
    ledger.intervals.write(books.source, restored)
    ledger.marks.write(books.account, marks)
    return undone, restored


def neighbours(books: AccountBilling, start: int, end: int) -> list[Interval]:
    """Return the quarter hours just before and just after that time, where the ledger has them."""
    between = books.ledger.intervals.between
    return [
        *between(books.source, start - QUARTER_HOUR, start),
        *between(books.source, end, end + QUARTER_HOUR),
    ]


def _estimate(beside: list[Interval], kw: float | None) -> tuple[int, int | None]:
    """Return the Wh and varh of a quarter hour at `kw`, or at the mean of those `beside` it."""
    if not beside and kw is None:
        raise ValueError("there is no quarter hour on either side to take the demand from: give --kw")
    usual_kw = fmean(interval.kw for interval in beside) if beside else 0
    wh = round((usual_kw if kw is None else kw) * WH_PER_KW_QUARTER)
    varh = [interval.varh for interval in beside if interval.varh is not None]
    if not (varh and usual_kw):
        return wh, None
    # The neighbours' power factor is taken, as the reactive count may be just as wrong.
    return wh, round(fmean(varh) * wh / (usual_kw * WH_PER_KW_QUARTER))


def _in_force(marks: list[Mark], start: int, end: int) -> list[Mark]:
    return [mark for mark in marks if mark.in_force and any(start <= at < end for at in mark.originals)]


def _revised(entry: Entry, interval: Interval) -> Entry:
    return entry._replace(interval=interval, revision=entry.revision + 1)


def _no_interval(books: AccountBilling, start: int, end: int) -> str:
    span = books.ledger.intervals.span(books.source)
    held = f"its intervals run {_span_text(books, *span)}" if span else "it has none yet"
    return f"account {books.account} has no interval {_span_text(books, start, end)}: {held}"


def _span_text(books: AccountBilling, start: int, end: int) -> str:
    zone = books.plan.timezone
    return f"from {local_text(start, zone)} to {local_text(end, zone)}"
