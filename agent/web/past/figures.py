"""The energy, peak and cost of each part of a day, billing month or year."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import groupby
from typing import NamedTuple

from agent.accounts.billing import AccountBilling
from agent.ledger.intervals import Source
from agent.web.history import Day, Quarter
from agent.web.past.spans import TimeSpan, cycles
from tariffs.engine.biller import Biller
from tariffs.model.intervals import WH_PER_KWH, Interval, Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import QUARTER_HOUR


@dataclass
class PartFigures:
    """One bar of a chart, and one row of its table."""

    span: TimeSpan
    by_period: dict[str, float] = field(default_factory=dict)
    export_kwh: float = 0.0
    peak: Quarter | None = None
    """None if there is no reading in it."""
    cost: float | None = None

    @property
    def kwh(self) -> float:
        return sum(self.by_period.values())

    def add(self, by_period: dict[str, float], export_kwh: float, peak: Quarter | None) -> None:
        for period, kwh in by_period.items():
            self.by_period[period] = self.by_period.get(period, 0) + kwh
        self.export_kwh += export_kwh
        if peak and (not self.peak or peak.interval.kw > self.peak.interval.kw):
            self.peak = peak

    def as_day(self) -> Day | None:
        return Day(self.span.start, self.span.end, self.by_period, self.peak) if self.peak else None


class QualityRun(NamedTuple):
    start: int
    end: int
    quality: Quality


class UsageReader:
    """It reads one part at a time, so that a year's quarter hours never sit in memory together."""

    def __init__(self, books: AccountBilling, source: Source, market: Market) -> None:
        self._books, self._source, self._market = books, source, market
        self.runs: list[QualityRun] = []
        """How the quarter hours that were read had been obtained, in order of time."""

    def read(self, span: TimeSpan) -> PartFigures:
        figures = PartFigures(span)
        usage = self._books.ledger.intervals.usage(self._source, span.start, span.end)
        if not usage:
            return figures
        timed_wh = [wh - usage.untimed_wh.get(place, 0) for place, wh in enumerate(usage.wh)]
        for first, last, period in self._periods(usage):
            places = [place for place in range(first, last) if usage.quality[place]]
            if not places:
                continue
            highest = max(places, key=timed_wh.__getitem__)
            peak = Interval(usage.start + highest * QUARTER_HOUR, timed_wh[highest])
            exported_wh = sum(usage.export_wh[first:last]) if usage.export_wh else 0
            kwh = sum(usage.wh[first:last]) / WH_PER_KWH
            figures.add({period: kwh}, exported_wh / WH_PER_KWH, Quarter(peak, period))
        start = usage.start
        for quality, run in groupby(usage.quality):
            end = start + len(list(run)) * QUARTER_HOUR
            self.runs.append(QualityRun(start, end, Quality(quality)))
            start = end
        return figures

    def _periods(self, usage: Usage) -> Iterator[tuple[int, int, str]]:
        """Each period, with its positions in `usage`. A quarter hour has the period in which it begins."""
        plan = self._books.plan
        for cycle in cycles(plan, usage.start, usage.end):
            start, end = max(cycle.start, usage.start), min(cycle.end, usage.end)
            schedule = plan.rules_at(start).part_for(start, None)
            for *edges, tou_period in schedule.runs(start, end, self._market.events):
                first, last = ((edge - usage.start + QUARTER_HOUR - 1) // QUARTER_HOUR for edge in edges)
                yield first, last, tou_period.period


def added_costs(books: AccountBilling, days: list[TimeSpan], market: Market) -> Iterator[float | None]:
    """What each of these consecutive days added to its bill, or None while a price is missing.

    A bill that looks back on earlier months, as with a ratchet, does not divide into days: those get None.
    """
    plan = books.plan
    for cycle, group in groupby(days, lambda day: plan.cycle_at(day.start)):
        if plan.history_start(cycle.start) < cycle.start or not plan.metered:
            yield from (None for _ in group)
            continue
        biller = Biller(plan, market)
        before: Decimal | None = None
        for day in group:
            if before is None:
                biller.add(books.ledger.intervals.usage(books.source, cycle.start, day.start))
                before = biller.bill(cycle.start).total
            usage = books.ledger.intervals.usage(books.source, day.start, min(day.end, cycle.end))
            biller.add(usage)
            bill = biller.bill(cycle.start)
            yield float(bill.total - before) if usage and not bill.provisional else None
            before = bill.total
