"""Noticing counters that stand still under load, as when a gateway keeps serving its last good registers.

A freeze is a gap that began when the counts last moved. It is noticed only later, so the cursor of that
moment is kept, and what has been placed since is taken back.
"""

from dataclasses import dataclass
from typing import Any

from agent.metering.checks.power_witness import LONGEST_REFRESH_SECONDS
from agent.metering.interval_cursor import IntervalCursor
from agent.metering.registers.span import Span
from agent.metering.registers.standstill import PROMPT_MOVES
from agent.metering.units import wh_from_kw
from drivers.model.reading import Reading
from tariffs.model.time_units import QUARTER_HOUR

# By the power that is shown, a frozen counter has missed this many steps, and this much energy.
MISSED_STEPS = 4
MISSED_WH = 100
# Meters show less than this as noise, and by design do not count it.
STARTING_KW = 0.05
# A counter that had been moving at every poll is frozen after this long.
PROMPT_SECONDS = 120
# A coarse counter can stand still for hours at a low load, so a bill waits for it no longer than this.
LONGEST_SUSPICION_SECONDS = 3600


@dataclass
class FreezeWatch:
    """What has happened since the import or the export count last moved. It is saved by field name."""

    since: IntervalCursor | None = None
    """The cursor to go back to."""
    frozen: bool = False
    import_count: float | None = None
    export_count: float | None = None
    kw: float | None = None
    """The latest power reading that came with these counts."""
    kw_changed: bool = False
    polls: int = 0
    loaded_seconds: float = 0.0
    drawn_wh: float = 0.0
    prompt_moves: int = 0
    """At how many polls in a row the counts had moved, up to then."""
    gap_seconds: float = 0.0
    """The length of the gap after which these counts were first read, if there was one."""
    gap_wh: float = 0.0
    """The energy that they put in that gap."""

    @property
    def owed_export_wh(self) -> float:
        """What the site has exported while the counts stood still, by its power readings."""
        return self.drawn_wh if self.kw and self.kw < 0 else 0.0

    def stands_still(self, reading: Reading) -> bool:
        """Say whether a reading has the same counts as the last one that moved."""
        count = reading.counters.get("import_wh")
        if count is None or count.value != self.import_count:
            return False
        export = reading.counters.get("export_wh")
        return export is None or export.value == self.export_count

    def is_wild_export(self, reading: Reading, most_wh: float) -> bool:
        """Say whether only the export count has changed, and to one that `most_wh` could not reach."""
        count = reading.counters.get("import_wh")
        export = reading.counters.get("export_wh")
        if not count or not export or count.value != self.import_count or self.export_count is None:
            return False
        moved_wh = export.value - self.export_count
        if export.rollover and export.value:
            moved_wh %= export.rollover
        return not 0 <= moved_wh <= most_wh

    def note_still(self, reading: Reading, span: Span, seen_step_wh: float) -> None:
        """Take a reading that stands still, and decide whether that has become a freeze."""
        kw = reading.values.get("kw")
        kw_before = self.kw
        self.polls += 1
        if kw is None:
            return
        self.kw = kw
        self.kw_changed |= kw != kw_before
        # An export counter that has never counted may be one that the meter does not keep.
        load_kw = abs(kw) if self.export_count else kw
        if load_kw <= STARTING_KW or (span.gap and kw != kw_before):
            return
        self.loaded_seconds += span.seconds
        self.drawn_wh += wh_from_kw(load_kw, span.seconds)
        overdue = self.loaded_seconds > self._longest_seconds and self.polls > 1
        self.frozen = overdue and self.drawn_wh > _missed_wh(reading, seen_step_wh)

    def may_take_back(self, cursor: IntervalCursor) -> bool:
        """Say whether intervals have closed while the counts stood still under load, and may be frozen."""
        if self.frozen or not self.since or self.since.start >= cursor.start:
            return False
        return self.loaded_seconds > 0 and cursor.time - self.since.time < LONGEST_SUSPICION_SECONDS

    def ends_freeze(self, reading: Reading, span: Span, seconds_still: float, seen_step_wh: float) -> bool:
        """Say whether a reading whose counts have moved shows that those before it were frozen.

        A freeze at little or no power looks like an idle site, until power and counter leap together.
        """
        if self.frozen:
            return True
        if seconds_still <= self._longest_seconds or self.kw_changed:
            return False
        kw = reading.values.get("kw")
        count = reading.counters.get("import_wh")
        if kw is None or self.kw is None or count is None or self.import_count is None:
            return False
        if kw == self.kw and not self.loaded_seconds:
            return False
        moved_wh = count.value - self.import_count
        export = reading.counters.get("export_wh")
        if export and self.export_count is not None:
            moved_wh = abs(moved_wh - (export.value - self.export_count))
        recent_wh = wh_from_kw(max(abs(kw), abs(self.kw)), span.seconds + self._longest_seconds)
        changed = kw != self.kw or self.drawn_wh > moved_wh / 2
        return changed and moved_wh > recent_wh + _missed_wh(reading, seen_step_wh)

    def timed_wh(self, wh: float, seconds: float, time: float) -> float:
        """Return how much of the energy of a freeze that ends at `time` is demand.

        Counts first read after a gap may have frozen within it, so only the average of both is known.
        That does not matter if both lie in one interval.
        """
        assert self.since
        gap_began_within = self.since.time - self.gap_seconds >= self.since.start
        if not self.gap_seconds or (gap_began_within and time < self.since.start + QUARTER_HOUR):
            return wh
        return min(wh, (wh + self.gap_wh) * seconds / (seconds + self.gap_seconds))

    def after_move(
        self, reading: Reading, cursor: IntervalCursor | None, span: Span, wh: float
    ) -> "FreezeWatch":
        """Return the watch that begins at a reading whose counts have moved by `wh` and been placed."""
        count = reading.counters.get("import_wh")
        export = reading.counters.get("export_wh")
        prompt = count is not None and not self.polls and 0 < span.poll_seconds <= PROMPT_SECONDS / 2
        return FreezeWatch(
            since=cursor,
            import_count=count.value if count else None,
            export_count=export.value if export else self.export_count,
            kw=reading.values.get("kw"),
            prompt_moves=self.prompt_moves + 1 if prompt else 0,
            gap_seconds=span.seconds if span.gap else 0.0,
            gap_wh=wh if span.gap else 0.0,
        )

    def saved(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "FreezeWatch":
        watch = cls(**saved)
        watch.since = IntervalCursor.restored(saved["since"]) if saved["since"] else None
        return watch

    @property
    def _longest_seconds(self) -> float:
        return PROMPT_SECONDS if self.prompt_moves >= PROMPT_MOVES else LONGEST_REFRESH_SECONDS


def _missed_wh(reading: Reading, seen_step_wh: float) -> float:
    step_wh = max(reading.counters["import_wh"].resolution, seen_step_wh)
    return max(MISSED_WH, MISSED_STEPS * step_wh)
