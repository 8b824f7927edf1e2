"""A usage file of any kind, read into quarter hours."""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from agent.text import parse_time, read_text
from agent.usage.hints import NO_HINTS, Hints
from tariffs.usage import Interval, Quality, Usage


@dataclass
class UsageFile:
    usage: Usage
    summary: str
    warnings: list[str]

    def to_json(self) -> dict[str, object]:
        return {"summary": self.summary, "warnings": self.warnings}


def read_usage(
    path: Path, zone: ZoneInfo, hints: Hints = NO_HINTS, progress: Callable[[float], None] | None = None
) -> UsageFile:
    usage = Usage.of(
        Interval(
            int(parse_time(row["start"], zone)),
            round(float(row["kwh"]) * 1000),
            varh=round(float(row["kvarh"]) * 1000) if row.get("kvarh") else None,
            quality=Quality.IMPORTED,
        )
        for row in csv.DictReader(read_text(path, 1 << 27).splitlines())
    )
    return UsageFile(usage, f"{sum(usage.wh) / 1000} kWh", [])


def holds_prices(path: Path) -> bool:
    return "price" in read_text(path, 1 << 27).partition("\n")[0]
