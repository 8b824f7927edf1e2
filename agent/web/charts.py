"""The page's charts. Each is None while there is nothing to draw."""

from collections.abc import Callable, Iterator
from datetime import timedelta
from itertools import chain, groupby, repeat
from typing import Any, NamedTuple

from agent.ledger.tables import Json
from agent.web.chart_geometry import Bar, Chart, ChartLabel
from agent.web.formatting import TimeFormatter, amount, cents, month
from agent.web.history import Day, Quarter
from agent.web.snapshot import instant
from tariffs.model.intervals import WH_PER_KW_QUARTER, Quality
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR, quarter_start
from tariffs.signals.price_forecast import Slot

PLAIN = "plain"
"""The name of a bar that belongs to no period."""
_BAR_GAP = 0.24
_MAX_LABELS = 18
# Each tone has a colour and a pattern. Legends keep this order.
_TONES = {
    **dict.fromkeys(("off-peak", "flat", "hourly", PLAIN), "low"),
    "intermediate": "raised",
    **dict.fromkeys(("on-peak", "restricted"), "high"),
    **dict.fromkeys(("critical-peak", "suspension"), "event"),
    "exported": "export",
}
_SPARE_TONES = ("low", "raised", "high", "other", "event")


def price_strip(forecast: list[Json], periods: list[Slot], times: TimeFormatter) -> Chart | None:
    start = quarter_start(times.now)
    end = start + 2 * DAY
    prices = {instant(slot["start"]): slot["value"] for slot in forecast}

    def price_and_period(at: int) -> tuple[float | None, str]:
        middle = at + QUARTER_HOUR / 2
        return prices.get(at), next((slot.period for slot in periods if middle < slot.end), PLAIN)

    bars = []
    for (price, period), run in groupby(range(start, end, QUARTER_HOUR), price_and_period):
        quarters = list(run)
        first, last = quarters[0], quarters[-1] + QUARTER_HOUR
        if price is not None:
            title = f"{times.full(first)} to {times.clock(last)}: {period}, {cents(price)}"
            bars.append(
                Bar(first, last, min(0, price * 100), max(0, price * 100), period, title, cents(price))
            )
    if not bars:
        return None
    top = max(bars, key=lambda bar: bar.high + bar.low)
    ticks = [
        (hour, times.clock(hour) if times.local(hour).hour else f"{times.local(hour):%a}")
        for hour in _hours(start + 6 * HOUR, end - HOUR, 12, times)
    ]
    summary = f"Prices for 48 hours. The highest is {top.label} a kWh, from {times.when(top.start)}."
    mark = ChartLabel((top.start + top.end) / 2, top.high, top.label) if len(bars) > 1 else None
    # Hourly prices are too many to label, and the highest has the mark.
    bars = [
        bar._replace(label="") if (mark and bar is top) or len(bars) > _MAX_LABELS else bar for bar in bars
    ]
    return Chart((start, end), bars, [(start, "Now"), *ticks], summary, unit="¢", mark=mark)


def unpriced_hours(strip: Chart | None) -> float:
    return (2 * DAY - sum(bar.end - bar.start for bar in strip.bars)) / HOUR if strip else 0


def today(quarters: list[Quarter], target_kw: float | None, times: TimeFormatter) -> Chart | None:
    midnight = times.local(times.now).replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
    start, end = int(midnight.timestamp()), int((midnight + timedelta(days=1)).timestamp())
    return quarter_hours(quarters, (start, end), target_kw, times)


def quarter_hours(
    quarters: list[Quarter], day: tuple[int, int], target_kw: float | None, times: TimeFormatter
) -> Chart | None:
    if not quarters:
        return None
    bars = []
    for interval, period in quarters:
        estimated = ", estimated" if interval.quality == Quality.ESTIMATED else ""
        title = f"{times.clock(interval.start)}: {amount(interval.kw)} kW, {period}{estimated}"
        bars.append(Bar(interval.start, interval.end, 0, interval.kw, period, title))
        if kw := interval.export_wh / WH_PER_KW_QUARTER:
            title = f"{times.clock(interval.start)}: {amount(kw)} kW exported"
            bars.append(Bar(interval.start, interval.end, -kw, 0, "exported", title))
    peak = max((quarter.interval for quarter in quarters), key=lambda interval: interval.kw)
    mark = ChartLabel(
        peak.start + QUARTER_HOUR / 2, peak.kw, f"{amount(peak.kw)} kW at {times.clock(peak.start)}"
    )
    ticks = [(hour, times.clock(hour)) for hour in _hours(*day, 6, times)]
    summary = f"The day's load by the quarter hour. The peak is {mark.text}."
    return Chart(day, bars, ticks, summary, mark=mark, target=target_kw)


class CalendarAxis(NamedTuple):
    """An axis with a bar for each day, or for each billing month."""

    span: tuple[int, int]
    ticks: list[tuple[int, str]]
    each: str
    name_at: Callable[[int], str]
    """The name of the bar that starts at an instant."""


def days_axis(start: int, end: int, times: TimeFormatter) -> CalendarAxis:
    ticks = [(noon, times.day(noon)) for noon in range(start + DAY // 2, end - DAY, 7 * DAY)]
    return CalendarAxis((start, end), ticks, "day", times.day)


def daily_energy(days: list[Day], bill: Json, periods: list[str], times: TimeFormatter) -> Chart | None:
    chart = energy(days, {}, _cycle_axis(bill, times), periods)
    if chart:
        chart.note = _peak_text(max(days, key=lambda day: day.peak.interval.kw), times)
    return chart


def daily_peaks(days: list[Day], bill: Json, target_kw: float | None, times: TimeFormatter) -> Chart | None:
    return peaks(days, _cycle_axis(bill, times), target_kw, times)


def energy(
    days: list[Day], exported: dict[int, float], axis: CalendarAxis, periods: list[str]
) -> Chart | None:
    """`exported` has the kWh that were sent out, by the start of their bar."""
    if not days:
        return None
    bars = []
    for day in days:
        low, name = 0.0, axis.name_at(day.start)
        for period in sorted(day.kwh, key=[*periods, *day.kwh].index):
            title = f"{name}: {amount(day.kwh[period])} kWh {period}"
            bars.append(Bar(day.start, day.end, low, low + day.kwh[period], period, title))
            low += day.kwh[period]
        if kwh := exported.get(day.start):
            bars.append(Bar(day.start, day.end, -kwh, 0, "exported", f"{name}: {amount(kwh)} kWh exported"))
    top = max(days, key=lambda day: sum(day.kwh.values()))
    most = sum(top.kwh.values())
    mark = ChartLabel((top.start + top.end) / 2, most, f"Most: {amount(most)} kWh, {axis.name_at(top.start)}")
    summary = f"Energy used each {axis.each}. {mark.text}."
    return Chart(axis.span, bars, axis.ticks, summary, mark=mark, gap=_BAR_GAP)


def peaks(days: list[Day], axis: CalendarAxis, target_kw: float | None, times: TimeFormatter) -> Chart | None:
    if not days:
        return None
    bars = [
        Bar(start, end, 0, interval.kw, period, f"{times.full(interval.start)}: {amount(interval.kw)} kW")
        for start, end, _, (interval, period) in days
    ]
    top = max(days, key=lambda day: day.peak.interval.kw)
    mark = ChartLabel((top.start + top.end) / 2, top.peak.interval.kw, _peak_text(top, times))
    summary = f"The highest quarter hour of each {axis.each}. {mark.text}."
    return Chart(axis.span, bars, axis.ticks, summary, mark=mark, target=target_kw, gap=_BAR_GAP)


def ratchet(floors: list[dict[str, Any]], unit: str) -> Chart | None:
    if not floors:
        return None
    bars, ticks = [], []
    for place, floor in enumerate(floors):
        name = month(floor["billing_month"])
        title = f"{name}: at least {amount(floor['demand'])} {unit}"
        bars.append(Bar(place, place + 1, 0, floor["demand"], PLAIN, title, f"{floor['demand']:,.0f}"))
        if len(floors) <= 6 or place % 2 == 0:
            ticks.append((place + 0.5, name[:3]))
    summary = "; ".join(bar.title for bar in bars)
    return Chart((0, max(len(bars), 6)), bars, ticks, summary, gap=_BAR_GAP)


def _peak_text(day: Day, times: TimeFormatter) -> str:
    peak = day.peak.interval
    return f"Peak {amount(peak.kw)} kW, {times.day(peak.start)} at {times.clock(peak.start)}"


def _cycle_axis(bill: Json, times: TimeFormatter) -> CalendarAxis:
    return days_axis(int(instant(bill["start"])), int(instant(bill["end"])), times)


def _hours(start: int, end: int, every: int, times: TimeFormatter) -> Iterator[int]:
    """The instants at which the wall clock shows a multiple of `every` hours."""
    for at in range(start, end, QUARTER_HOUR):
        local = times.local(at)
        if not (local.minute or local.hour % every):
            yield at


def tones(periods: list[str]) -> dict[str, str]:
    """A tariff file may name its periods as it likes: those take the tones that are left, in order."""
    # An imported tariff may have on-peak-2 beside on-peak.
    known = {period: _TONES[stem] for period in periods if (stem := period.rstrip("-0123456789")) in _TONES}
    taken = set(known.values())
    spare = [tone for tone in _SPARE_TONES if tone not in taken]
    unknown = [period for period in periods if period not in known]
    return dict(zip(unknown, chain(spare, repeat("other")), strict=False)) | known | _TONES
