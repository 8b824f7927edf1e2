"""All that one history page shows: its figures, costs, notes and charts."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from agent.accounts.billing import AccountBilling
from agent.ledger.intervals import Source
from agent.ledger.tables import Json
from agent.web import charts
from agent.web.chart_geometry import Band, Chart
from agent.web.formatting import TimeFormatter
from agent.web.history import Quarter, bills_between
from agent.web.past.figures import PartFigures, UsageReader, added_costs
from agent.web.past.notes import KINDS, HistoryNote, HistoryNotes
from agent.web.past.spans import DateKey, TimeSpan, parts_of
from agent.web.snapshot import instant
from tariffs.model.intervals import WH_PER_KWH

MAX_ZONES = 12
"""A chart is tapped in at most this many zones, so that each is wide enough for a finger on a phone."""
_QUARTERS_A_ZONE = 12


class SubMeterFigures(NamedTuple):
    name: str
    total: PartFigures
    kw_at_peak: float | None
    """Its load in the quarter hour of the account's peak."""


class SpanReview:
    def __init__(
        self, books: AccountBilling, key: DateKey, span: TimeSpan, meter: str | None, times: TimeFormatter
    ) -> None:
        """With `meter` it shows that meter alone, in the account's periods."""
        self._books, self._times = books, times
        self.key, self.span, self.meter = key, span, meter
        self.source = Source("meter", meter) if meter else books.source
        # A day's cost depends on the days of its cycle before it.
        self._market = books.market(books.plan.cycle_at(span.start).start, span.end)
        reader = UsageReader(books, self.source, self._market)
        self.parts = [reader.read(part) for part in parts_of(books.plan, span, key.level)]
        self.total = PartFigures(span)
        for part in self.parts:
            self.total.add(part.by_period, part.export_kwh, part.peak)
        self.periods = sorted(self.total.by_period, key=[*books.plan.periods, *self.total.by_period].index)
        self.bills: list[Json] = []
        self.average_price: float | None = None
        """It is set where the day's cost is only its share of the bill by kWh."""

        notes = HistoryNotes(span, times.now)
        notes.add_events(self._market.events)
        notes.add_sheds(books)
        if not meter:
            notes.add_account_doubts(books)
        if self.total.peak:
            notes.add_quality(reader.runs)
        self.notes = notes.listed()

    def add_costs(self, running: Json | None) -> None:
        """`running` is the daemon's running bill."""
        books, level = self._books, self.key.level
        self.bills = bills_between(books, *self.span[:2], running, work_out=level != "day")
        if level == "day":
            self.total.cost = next(added_costs(books, [self.span], self._market))
            bill = self.bills[0] if self.bills else None
            if self.total.cost is None and bill and bill["kwh"] and not bill["provisional"]:
                self.average_price = bill["total"] / bill["kwh"]
                self.total.cost = self.total.kwh * self.average_price
            return
        if level == "month":
            costs = list(added_costs(books, [part.span for part in self.parts], self._market))
        else:
            costs = [self._billed(part.span) for part in self.parts]
        for part, cost in zip(self.parts, costs, strict=True):
            part.cost = cost
        self.total.cost = self._billed(self.span)

    def _billed(self, span: TimeSpan) -> float | None:
        totals = [bill["total"] for bill in self.bills if span.start <= instant(bill["start"]) < span.end]
        return round(sum(totals), 2) if totals else None

    def sub_meters(self, names: list[str]) -> Iterator[SubMeterFigures]:
        peak = self.total.peak and self.total.peak.interval
        for name in names:
            source = Source("meter", name)
            total = UsageReader(self._books, source, self._market).read(self.span)
            at_peak = self._books.ledger.intervals.between(source, peak.start, peak.end) if peak else ()
            yield SubMeterFigures(name, total, next((interval.kw for interval in at_peak), None))

    def notes_in(self, part: PartFigures) -> list[HistoryNote]:
        return [note for note in self.notes if note.touches(part.span)]

    def remarks_on(self, zone: list[PartFigures]) -> list[str]:
        """The periods of a day's zone, and what happened in any zone."""
        by_period = self.key.level == "day" and len(self.periods) > 1
        periods = dict.fromkeys(period for part in zone for period in part.by_period if by_period)
        whole = PartFigures(TimeSpan(zone[0].span.start, zone[-1].span.end))
        return [*filter(None, [", then ".join(periods)]), *(note.text for note in self.notes_in(whole))]

    def kinds_in(self, part: PartFigures) -> list[str]:
        return list(dict.fromkeys(note.kind for note in self.notes_in(part)))

    @cached_property
    def past_parts(self) -> list[PartFigures]:
        """Without those that have yet to come."""
        return [part for part in self.parts if part.peak or part.span.end <= self._times.now]

    def zones(self) -> list[list[PartFigures]]:
        """Neighbouring bars that are tapped together."""
        size = _QUARTERS_A_ZONE if self.key.level == "day" else math.ceil(len(self.parts) / MAX_ZONES)
        zones = [self.past_parts[first : first + size] for first in range(0, len(self.past_parts), size)]
        # What is left over, such as the 31st day, would be too narrow by itself.
        if len(zones) > 1 and len(zones[-1]) < size:
            zones[-2:] = [zones[-2] + zones[-1]]
        return zones

    def draw(self) -> tuple[Chart | None, Chart | None]:
        """The main chart and, for a month or a year, that of the peaks."""
        edges, times = self.span[:2], self._times
        if self.key.level == "day":
            quarters = [
                Quarter(peak.interval._replace(export_wh=round(part.export_kwh * WH_PER_KWH)), peak.period)
                for part in self.parts
                if (peak := part.peak)
            ]
            return charts.quarter_hours(quarters, edges, None, times), None
        axis = charts.days_axis(*edges, times) if self.key.level == "month" else self._months_axis()
        days = [day for part in self.parts if (day := part.as_day())]
        exported = {part.span.start: part.export_kwh for part in self.parts}
        return charts.energy(days, exported, axis, self.periods), charts.peaks(days, axis, None, times)

    def lanes(self, chart: Chart) -> dict[str, list[tuple[float, float]]]:
        lanes = chart.lanes(Band(*time, note.kind) for note in self.notes for time in note.times)
        return {kind: lanes[kind] for kind in KINDS if kind in lanes}

    def _months_axis(self) -> charts.CalendarAxis:
        names = {part.span.start: part.span.key.title.split()[0] for part in self.parts if part.span.key}
        every_other = [part.span for part in self.parts[::2]]
        ticks = [((start + end) // 2, names[start][:3]) for start, end, _ in every_other]
        return charts.CalendarAxis(self.span[:2], ticks, "billing month", names.__getitem__)

    def table(self) -> Iterator[list[Any]]:
        """The page's table for a spreadsheet, with its headings first."""
        by_period = [f"{period} kWh" for period in self.periods]
        yield ["start", "end", "kWh", *by_period, "exported kWh", "peak kW", "peak at", "dollars", "notes"]
        for part in self.past_parts:
            row: list[Any] = [self._times.local(at).isoformat() for at in part.span[:2]]
            energy = [part.kwh, *(part.by_period.get(period, 0) for period in self.periods), part.export_kwh]
            row += [round(kwh, 3) if part.peak else None for kwh in energy]
            peak = part.peak and part.peak.interval
            row += [peak.kw, self._times.local(peak.start).isoformat()] if peak else [None, None]
            yield [*row, part.cost, "; ".join(note.text for note in self.notes_in(part))]
