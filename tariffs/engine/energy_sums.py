"""Sum one schedule's energy by time-of-use period, and cost it where prices go by the hour."""

from collections.abc import Iterable, Sequence
from copy import copy
from decimal import Decimal
from itertools import compress
from operator import mul
from typing import Self

from tariffs.account.cycle_rates import ScheduleShare
from tariffs.model.field_types import ZERO
from tariffs.model.market import Market, PriceHours
from tariffs.model.time_units import HOUR, QUARTER_HOUR, QUARTERS_AN_HOUR
from tariffs.model.tou_calendar import TouPeriod

Wh = int | Decimal
"""Energy is whole Wh, except where an event or a threshold divides an interval."""
_MICRO = Decimal("1e-6")


def _share(wh: Wh, seconds: int) -> Decimal:
    return (Decimal(wh) * seconds / QUARTER_HOUR).quantize(_MICRO)


def between(series: Sequence[Wh], start: int, end: int) -> Sequence[Wh]:
    """Return the quarter hours between two offsets in seconds, sharing out the end ones by time."""
    if (start, end) == (0, len(series) * QUARTER_HOUR):
        return series
    if not (start % QUARTER_HOUR or end % QUARTER_HOUR):
        return series[start // QUARTER_HOUR : end // QUARTER_HOUR]
    first, skipped = divmod(start, QUARTER_HOUR)
    last, into_last = divmod(end, QUARTER_HOUR)
    piece = list(series[first:last])
    if into_last:
        piece.append(_share(series[last], into_last))
    piece[0] -= _share(series[first], skipped)
    return piece


def _sum_by_hour(start: int, piece: Sequence[Wh]) -> list[Wh]:
    """Sum quarter hours into clock hours, padding the first and last hour with zeros."""
    if start % HOUR or len(piece) % QUARTERS_AN_HOUR:
        piece = [*[0] * (start % HOUR // QUARTER_HOUR), *piece, 0, 0, 0]
    quarters = iter(piece)
    return [a + b + c + d for a, b, c, d in zip(quarters, quarters, quarters, quarters, strict=False)]


class Energy:
    """This is the energy that one schedule bills in a cycle, by time-of-use period."""

    def __init__(self) -> None:
        self.wh: dict[TouPeriod, Wh] = {}
        self.export_wh: dict[TouPeriod, Wh] = {}
        self.netted_wh: dict[TouPeriod, Wh] = {}
        """Under hourly net billing, these imports are cancelled by exports of the same hour."""
        self.within_hours_wh: dict[tuple[tuple[str, ...], TouPeriod], Wh] = {}
        """This is the part of each period's imports that falls within an adder's own hours."""
        self.hourly_cost: dict[TouPeriod, Decimal] = {}
        """The cost is in thousandths of a dollar: Wh times dollars per kWh.

        It and `unpriced_wh` may be under any of a charge's periods, so only their sums by charge count.
        """
        self.unpriced_wh: dict[TouPeriod, Wh] = {}
        self.unpriced_hours: tuple[tuple[int, int], ...] = ()
        """These spans of hours have energy and no price."""

    def copy(self) -> Self:
        twin = copy(self)
        twin.wh = self.wh.copy()
        twin.export_wh = self.export_wh.copy()
        twin.netted_wh = self.netted_wh.copy()
        twin.within_hours_wh = self.within_hours_wh.copy()
        twin.hourly_cost = self.hourly_cost.copy()
        twin.unpriced_wh = self.unpriced_wh.copy()
        return twin

    def add(
        self,
        part: ScheduleShare,
        start: int,
        series: Sequence[Wh],
        exports: Sequence[Wh] | None,
        market: Market,
    ) -> None:
        """Add the quarter hours of `series` and `exports`, which begin at `start`, to their periods."""
        if part.adder_calendars:
            self._add_within_hours(part, start, series, market)
        until = start + len(series) * QUARTER_HOUR
        wh = self.wh
        runs: Iterable[tuple[int, int, TouPeriod]] = part.runs(start, until, market.events)
        if part.hourly:
            runs = list(runs)
            for first, last, tou_period in part.hourly_runs(runs):
                piece = between(series, first - start, last - start)
                by_step = _sum_by_hour(first, piece) if part.price_hours.step == HOUR else piece
                self._price_by_hour(tou_period, first, by_step, part.price_hours, market)
                if len(runs) == 1 and not exports:  # One period has it all, so its hours need only be added.
                    wh[tou_period] = wh.get(tou_period, 0) + sum(by_step)
                    return
        if not (exports or market.events):
            # Billing spends most of its time here, so whole quarter hours are summed directly.
            begin = 0
            for _, last, tou_period in runs:
                end = (last - start) // QUARTER_HOUR
                wh[tou_period] = wh.get(tou_period, 0) + sum(series[begin:end])
                begin = end
            return
        for first, last, tou_period in runs:
            wh[tou_period] = wh.get(tou_period, 0) + sum(between(series, first - start, last - start))
            if exports:
                exported = sum(between(exports, first - start, last - start))
                self.export_wh[tou_period] = self.export_wh.get(tou_period, 0) + exported

    def _add_within_hours(
        self, part: ScheduleShare, start: int, series: Sequence[Wh], market: Market
    ) -> None:
        sums = self.within_hours_wh
        for hours in part.adder_calendars:
            for span in part.spans_within(hours, start, start + len(series) * QUARTER_HOUR):
                for first, last, tou_period in part.runs(*span, market.events):
                    wh = sum(between(series, first - start, last - start))
                    sums[hours, tou_period] = sums.get((hours, tou_period), 0) + wh

    def assume_price(self, price: Decimal) -> None:
        """Charge the energy of the hours that have no price."""
        for tou_period, wh in self.unpriced_wh.items():
            self.hourly_cost[tou_period] += wh * price
        self.unpriced_wh = {}
        self.unpriced_hours = ()

    def _price_by_hour(
        self, tou_period: TouPeriod, start: int, by_step: Sequence[Wh], hours: PriceHours, market: Market
    ) -> None:
        first = hours.step_start(start)
        starts: Sequence[int] = range(first, first + len(by_step) * hours.step, hours.step)
        if not all(by_step):  # An hour with no energy needs no price.
            starts = list(compress(starts, by_step))
            by_step = list(filter(None, by_step))
        price_of = hours.lookup(market)
        try:
            cost = sum(map(mul, map(price_of, starts), by_step), ZERO)
        except TypeError:  # A price is None, which is too rare to look for in every hour.
            cost = ZERO
            for at, wh in zip(starts, by_step, strict=True):
                price = price_of(at)
                if price is None:
                    self._note_unpriced(tou_period, at, at + hours.step, wh)
                else:
                    cost += price * wh
        self.hourly_cost[tou_period] = self.hourly_cost.get(tou_period, ZERO) + cost

    def _note_unpriced(self, tou_period: TouPeriod, start: int, end: int, wh: Wh) -> None:
        self.unpriced_wh[tou_period] = self.unpriced_wh.get(tou_period, 0) + wh
        spans = self.unpriced_hours
        if spans and spans[-1][1] >= start:
            span_start = spans[-1][0]
            self.unpriced_hours = (*spans[:-1], (span_start, end))
        else:
            self.unpriced_hours = (*spans, (start, end))
