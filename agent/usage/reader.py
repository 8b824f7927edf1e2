"""A usage file of any kind, read into quarter hours, with an account of what was understood."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any

from agent.usage.formats.detect import Xml, documents
from agent.usage.formats.sheets import Watch
from agent.usage.model.options import (
    NO_HINTS,
    FileError,
    Hints,
    MissingUnitError,
    NotUsageError,
    OtherCommodityError,
)
from agent.usage.model.series import Series
from agent.usage.model.vocabulary import UNITS, says, unit_in
from agent.usage.resample import chosen_series, quarter_hours, steps_of
from agent.usage.table.reshape import tables_of
from agent.usage.table.to_series import read_tables, table_series
from agent.usage.table.value_columns import layout_of, price_columns
from tariffs.model.intervals import Quality, Usage
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR

_LISTED_GAPS = 100
_SHORTEST_DAY = DAY - HOUR
_GLANCE = 500
"""Rows enough to tell what a file holds."""
_PARTS = {"import": "usage", "export": "export", "reactive": "reactive energy"}


@dataclass
class UsageFile:
    usage: Usage
    zone: tzinfo
    steps: Counter[int]
    """How many readings there were of each length, in seconds."""
    sources: list[str]
    warnings: list[str]

    @property
    def gaps(self) -> list[tuple[int, int]]:
        """The start and end of each stretch with no data."""
        start = self.usage.start
        runs = re.finditer(b"\0+", self.usage.quality)
        return [(start + run.start() * QUARTER_HOUR, start + run.end() * QUARTER_HOUR) for run in runs]

    @property
    def summary(self) -> str:
        usage, gaps = self.usage, self.gaps
        step_names = dict.fromkeys(_step_name(step) for step, _ in self.steps.most_common())
        steps = " and ".join(list(step_names)[:3])
        text = (
            f"{self.steps.total():,} {steps} reading{'s' * (self.steps.total() > 1)} "
            f"from {self._local(usage.start)} to {self._local(usage.end)} ({self.zone}): "
            f"{sum(usage.wh) / 1000:,.3f} kWh"
        )
        if usage.export_wh:
            text += f", {sum(usage.export_wh) / 1000:,.3f} kWh exported"
        if usage.varh:
            text += f", {sum(usage.varh) / 1000:,.3f} kvarh"
        if gaps:
            start, end = max(gaps, key=lambda gap: gap[1] - gap[0])
            hours = usage.quality.count(Quality.MISSING) / 4
            text += f"; {len(gaps):,} gap{'s' * (len(gaps) > 1)}, {hours:,g} h in all"
            text += f" ({'the longest ' * (len(gaps) > 1)}{self._local(start)} to {self._local(end)})"
        else:
            text += "; no gaps"
        return f"{text}. Read {'; '.join(self.sources)}."

    def to_json(self) -> dict[str, Any]:
        usage, gaps = self.usage, self.gaps
        estimated = sum(
            wh for wh, quality in zip(usage.wh, usage.quality, strict=True) if quality == Quality.ESTIMATED
        )
        return {
            **self._span(usage.start, usage.end),
            "readings": self.steps.total(),
            "step_minutes": self.steps.most_common(1)[0][0] / 60,
            "kwh": sum(usage.wh) / 1000,
            "export_kwh": sum(usage.export_wh or ()) / 1000,
            "kvarh": sum(usage.varh) / 1000 if usage.varh else None,
            "estimated_kwh": estimated / 1000,
            "missing_hours": usage.quality.count(Quality.MISSING) / 4,
            "gaps": [self._span(*gap) for gap in gaps[:_LISTED_GAPS]],
            "summary": self.summary,
            "warnings": self.warnings,
        }

    def _local(self, instant: int) -> str:
        return f"{datetime.fromtimestamp(instant, self.zone):%Y-%m-%d %H:%M}"

    def _span(self, start: int, end: int) -> dict[str, str]:
        first, last = (datetime.fromtimestamp(instant, self.zone).isoformat() for instant in (start, end))
        return {"start": first, "end": last}


def read_usage(
    path: Path, zone: tzinfo, hints: Hints = NO_HINTS, progress: Callable[[float], None] | None = None
) -> UsageFile:
    """Read a file for an account in `zone`. `progress` is told the share done, from 0 to 1.

    Raises FileError, a ValueError, for anything that cannot be read with confidence.
    """
    done = 0.0

    def advance(share: float) -> None:
        nonlocal done
        if progress and share > done:
            done = share
            progress(share)

    warnings: list[str] = []
    if hints.file_unit in UNITS and _lacks_a_unit(path, zone, hints):
        # The flag answers for the readings that have no unit, and leaves the others their own.
        hints = hints._replace(file_unit=None, missing_unit=hints.file_unit)
    found = _all_series(path, zone, hints, warnings, advance)
    advance(0.8)
    chosen = chosen_series(str(path), found, zone, hints, warnings)
    usage = quarter_hours(chosen)
    steps = steps_of(chosen)
    advance(1)
    warnings += _quality_warnings(chosen, usage, steps)
    used = [each for each in chosen if each.part == "import" or (each.part in _PARTS and any(each.values))]
    sources = dict.fromkeys(f"{_PARTS[series.part]} from {series.source}" for series in used or chosen[:1])
    return UsageFile(usage, zone, steps, list(sources), list(dict.fromkeys(warnings)))


def holds_prices(path: Path) -> bool:
    """Whether the file has prices and no usage. A bad file is left for `read_usage` to explain."""
    try:
        for document in documents(path, NO_HINTS, Watch(rows=_GLANCE)):
            if isinstance(document, Xml):
                return False
            try:
                table = tables_of(document._replace(rows=document.rows[:_GLANCE]))[0]
            except NotUsageError:
                continue
            layout = layout_of(table)
            prices = price_columns(table, layout)
            others = [table.headings[index] for index in layout.figures if index not in prices]
            if any(unit_in(heading) or says(heading, "usage") for heading in others):
                return False
            return bool(prices)
    except FileError:
        pass
    return False


def _lacks_a_unit(path: Path, zone: tzinfo, hints: Hints) -> bool:
    try:
        if path.is_file():  # A pipe cannot be read twice.
            _all_series(path, zone, hints._replace(file_unit=None), [], lambda share: None)
    except FileError as error:
        return isinstance(error, MissingUnitError)
    return False


def _all_series(
    path: Path, zone: tzinfo, hints: Hints, warnings: list[str], advance: Callable[[float], None]
) -> list[Series]:
    found: list[Series] = []
    refusals: list[NotUsageError] = []
    watch = Watch(lambda share: advance(0.7 * share))
    for document in documents(path, hints, watch):
        try:
            if isinstance(document, Xml):
                from agent.usage.formats.green_button import feed_series

                found += feed_series(document, zone, hints, warnings, watch.progress)
            else:
                advance(0.2)
                found += read_tables(
                    document, hints, warnings, lambda table, own, notes: table_series(table, zone, own, notes)
                )
        except NotUsageError as refusal:
            refusals.append(refusal)
    found = [series for series in found if series.values]
    if hints.multiplier and hints.multiplier != 1:
        found = [series.times(hints.multiplier) for series in found]
    if not found:
        refusals.sort(key=lambda refusal: not isinstance(refusal, OtherCommodityError))
        raise refusals[0] if refusals else FileError(f"{path} holds no readings")
    warnings += (f"Left out: {refusal}" for refusal in refusals if not str(refusal).endswith("it is empty"))
    return found


def _quality_warnings(chosen: list[Series], usage: Usage, steps: Counter[int]) -> Iterator[str]:
    longest = max(steps)
    uneven = [step for step in steps if QUARTER_HOUR % step]
    if longest >= _SHORTEST_DAY:
        yield (
            f"The {_step_name(longest)} readings were spread evenly and marked as estimated. "
            "The kWh are right, but demand is understated and time-of-use charges are only a guess: "
            "download interval data if the utility has it."
        )
    elif uneven:
        yield (
            f"The {_step_name(max(uneven))} readings were spread evenly over quarter hours and marked as "
            "estimated, so 15-minute demand is understated."
        )
    flagged = sum(sum(series.estimated) for series in chosen if series.part == "import")
    if flagged:
        yield f"The file marks {flagged:,} of its readings as estimated."
    elif not uneven and (count := usage.quality.count(Quality.ESTIMATED)):
        yield f"Quarter hours that readings do not cover exactly were marked as estimated ({count:,})."
    if missing := usage.quality.count(Quality.MISSING):
        yield f"The file has no readings for {missing / 4:,g} of its {len(usage) / 4:,.0f} hours."
    if not any(series.part == "import" for series in chosen):
        yield "The file holds exported energy only."


def _step_name(seconds: int) -> str:
    if seconds >= _SHORTEST_DAY:
        days = round(seconds / DAY)
        return "daily" if days == 1 else "monthly" if 25 <= days <= 36 else f"{days}-day"
    return "hourly" if seconds == HOUR else f"{seconds / 60:g}-minute"
