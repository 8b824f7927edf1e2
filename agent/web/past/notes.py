"""What happened in a span of time: events, sheds, and quarter hours that were not measured."""

from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import pairwise

from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.sheds import read_sheds
from agent.web.formatting import in_words, sentence
from agent.web.past.figures import QualityRun
from agent.web.past.spans import TimeSpan, cycles
from tariffs.model.events import SHED, Event
from tariffs.model.intervals import Quality
from tariffs.model.time_units import DAY, QUARTER_HOUR

KINDS = ("event", "load off", "marked", "estimated", "no readings")
"""In the order in which they are listed. Each has a lane under the chart."""
_CAUSES = {
    "event": " for an event",
    "price": " while the price was high",
    "peak": " to hold the peak down",
    "plan": " to wait for a cheaper time",
}
_LONGEST_SHED = 7 * DAY
"""A shed is found if anything was noted of it this long before the span. Most end within a day."""


@dataclass
class HistoryNote:
    """One thing that happened, and each time that it did."""

    kind: str
    text: str
    times: list[tuple[float, float]] = field(default_factory=list)
    """In order, and with no overlap."""

    @property
    def seconds(self) -> float:
        return sum(end - start for start, end in self.times)

    def touches(self, span: TimeSpan) -> bool:
        place = bisect_right(self.times, float(span.start), key=lambda time: time[1])
        return place < len(self.times) and self.times[place][0] < span.end


class HistoryNotes:
    def __init__(self, span: TimeSpan, now: float) -> None:
        self._span, self._now = span, now
        self._notes: dict[str, HistoryNote] = {}

    def listed(self) -> list[HistoryNote]:
        return sorted(self._notes.values(), key=lambda note: KINDS.index(note.kind))

    def add_events(self, events: list[Event]) -> None:
        for event in events:
            name = "Load-shedding" if event.kind == SHED else sentence(event.kind)
            self._add("event", f"{name} event", event.start, event.end)

    def add_sheds(self, books: AccountBilling) -> None:
        """A cycle at a time, since a year can have tens of thousands of actions."""
        for cycle in cycles(books.plan, self._span.start, self._span.end):
            start, end = max(cycle.start, self._span.start), min(cycle.end, self._span.end, self._now)
            actions = books.ledger.actions.between(start - _LONGEST_SHED, end)
            for shed in read_sheds(books, actions, end):
                verb = "would have been held off (a trial)" if shed.dry_run else "held off"
                for part in shed.parts:
                    text = f"{in_words(shed.load)} {verb}{_CAUSES.get(part.cause, '')}"
                    self._add("load off", text, max(start, part.start), part.end)

    def add_account_doubts(self, books: AccountBilling) -> None:
        for mark in books.ledger.marks.of(books.account):
            if mark.in_force and mark.start < self._span.end and self._span.start < mark.end:
                text = "Marked as a wrong reading" + (f": {mark.reason}" if mark.reason else "")
                for start in sorted(mark.originals):
                    self._add("marked", text, start, start + QUARTER_HOUR)
        for start in books.ledger.intervals.provisional_starts(books.source, *self._span[:2]):
            self._add("no readings", "One of the meters has yet to report", start, start + QUARTER_HOUR)

    def add_quality(self, runs: list[QualityRun]) -> None:
        held = [run for run in runs if run.quality != Quality.MISSING]
        for run in held:
            if run.quality == Quality.ESTIMATED:
                self._add("estimated", "Estimated, not measured", run.start, run.end)
        # The quarter hour that has just ended may still be on its way to the ledger.
        due = (self._now // QUARTER_HOUR - 1) * QUARTER_HOUR
        spans = [(0, self._span.start), *(run[:2] for run in held), (due, due)]
        for (_, start), (end, _) in pairwise(spans):
            self._add("no readings", "No readings", start, end)

    def _add(self, kind: str, text: str, start: float, end: float) -> None:
        start, end = max(start, self._span.start), min(end, self._span.end)
        if end <= start:
            return
        if text not in self._notes:
            self._notes[text] = HistoryNote(kind, text)
        times = self._notes[text].times
        # Times that touch become one, in whatever order they come.
        first = bisect_right(times, start - 1, key=lambda time: time[1])
        last = bisect_right(times, end, key=lambda time: time[0])
        edges = [start, end, *(edge for time in times[first:last] for edge in time)]
        times[first:last] = [(min(edges), max(edges))]
