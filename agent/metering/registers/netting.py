"""Setting a meter's export against its import of the same moment, as a US utility's meter does.

Some meters count each phase apart. With 3 kW in on one phase and 2 kW out on another, a minute adds 50 Wh
of import and 33 Wh of export. Power reads 1 kW, and only 17 Wh of import are left:

>>> netter = PhaseNetter()
>>> netter.imports.waiting_wh, netter.exports.waiting_wh = 50, 33
>>> netter.net(Span(60, False, 10_000, 0, 60), kw=1.0, step_wh=1)
(17.0, 0.0)

The two counters need not move at the same poll, so the power readings say which energy really flowed each
way, and the rest waits a little for its counterpart.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from agent.metering.registers.span import SHORT_GAP_SECONDS, Span
from agent.metering.units import wh_from_kw
from tariffs.model.time_units import DAY, HOUR

# Energy waits this long for the other counter, which may be refreshed once a minute. Two steps wait longer.
WAIT_SECONDS = 90
# A site at which less than this share cancels is taken to have no opposed phases.
LEAST_SHARE = 0.05


@dataclass
class _Flow:
    """Import or export. It is saved by field name."""

    waiting_wh: float = 0.0
    """Energy that has been counted, and is neither cancelled nor passed on yet."""
    shown_wh: float = 0.0
    """Energy that the power readings have shown, and that has not been passed on yet."""
    waited_seconds: float = 0.0
    seconds_since_count: float = HOUR
    recent_wh: float = 0.0
    """What has been passed on in about the last day."""
    seconds_since_surplus: float = HOUR
    surplus_recurs: bool = False
    """The counter has passed the power readings twice within an hour, which a single jump does not do."""

    @property
    def surplus_wh(self) -> float:
        return max(0.0, self.waiting_wh - self.shown_wh)

    def add(self, wh: float) -> None:
        if wh > 0:
            self.waiting_wh += wh
            self.seconds_since_count = 0.0

    def note_surplus(self, seconds: float, step_wh: float) -> None:
        self.seconds_since_surplus += seconds
        if not self.seconds_since_count and self.surplus_wh >= step_wh:
            self.surplus_recurs = self.seconds_since_surplus < HOUR
            self.seconds_since_surplus = 0.0

    def pass_on(self, opposed: bool, seconds: float, step_wh: float, wait_seconds: float) -> float:
        """Return the energy that has no counterpart to wait for. None has, unless it may be `opposed`."""
        held_wh = self.surplus_wh if opposed else 0.0
        self.waited_seconds = self.waited_seconds + seconds if held_wh > 2 * step_wh else 0.0
        if self.waited_seconds > wait_seconds:
            held_wh = 2 * step_wh
            self.waited_seconds = 0.0
        wh = self.waiting_wh - held_wh
        self.waiting_wh = held_wh
        self.shown_wh = max(0.0, self.shown_wh - wh)
        self.recent_wh += wh
        return wh


@dataclass
class PhaseNetter:
    imports: _Flow = field(default_factory=_Flow)
    exports: _Flow = field(default_factory=_Flow)
    last_kw: float | None = None
    recent_cancelled_wh: float = 0.0

    def net(self, span: Span, kw: float | None, step_wh: float) -> tuple[float, float]:
        """Cancel what flowed both ways at once. Return the import and export Wh that are left."""
        ends_kw = [each for each in (self.last_kw, kw) if each is not None] or [0.0]
        self.last_kw = kw
        if span.gap:
            return self._net_gap(span.seconds, one_way=min(ends_kw) * max(ends_kw) >= 0)

        imports = self.imports
        exports = self.exports
        import_wh = wh_from_kw(max(0.0, *ends_kw), span.seconds)
        export_wh = wh_from_kw(-min(0.0, *ends_kw), span.seconds)
        imports.shown_wh += import_wh
        exports.shown_wh += export_wh
        # Opposed phases put both counters beyond the power readings. One is enough if it keeps doing so.
        surplus_wh = min(imports.surplus_wh, exports.surplus_wh)
        for flow in (imports, exports):
            flow.note_surplus(span.seconds, step_wh)
            if flow.surplus_recurs:
                surplus_wh = max(surplus_wh, flow.surplus_wh)
        self._cancel(min(imports.waiting_wh, exports.waiting_wh, surplus_wh))

        wait_seconds = 0 if kw is None else max(WAIT_SECONDS, span.seconds)
        # Energy waits only for an opposite flow that the power shows, or that was counted in the last hour.
        exporting = export_wh > 0 or exports.seconds_since_count < HOUR
        importing = import_wh > 0 or imports.seconds_since_count < HOUR
        passed = (
            imports.pass_on(exporting, span.seconds, step_wh, wait_seconds),
            exports.pass_on(importing, span.seconds, step_wh, wait_seconds),
        )
        fade = math.exp(-span.seconds / DAY)
        self.recent_cancelled_wh *= fade
        for flow, shown_wh in ((imports, import_wh), (exports, export_wh)):
            if not flow.seconds_since_count:  # A counter that has just moved is at most this far behind.
                flow.shown_wh = min(flow.shown_wh, step_wh + shown_wh)
            flow.seconds_since_count += span.seconds
            flow.recent_wh *= fade
        return passed

    def saved(self) -> list[Any]:
        return [dict(vars(self.imports)), dict(vars(self.exports)), self.last_kw, self.recent_cancelled_wh]

    @classmethod
    def restored(cls, saved: list[Any]) -> "PhaseNetter":
        imports, exports, last_kw, recent_cancelled_wh = saved
        return cls(_Flow(**imports), _Flow(**exports), last_kw, recent_cancelled_wh)

    def _cancel(self, wh: float) -> None:
        self.imports.waiting_wh -= wh
        self.exports.waiting_wh -= wh
        self.recent_cancelled_wh += wh

    def _net_gap(self, seconds: float, one_way: bool) -> tuple[float, float]:
        """Net a gap, of which only the two totals are known, by the share that has lately cancelled."""
        imports = self.imports
        exports = self.exports
        could_cancel_wh = self.recent_cancelled_wh + min(imports.recent_wh, exports.recent_wh)
        share = self.recent_cancelled_wh / could_cancel_wh if could_cancel_wh else 0.0
        if could_cancel_wh > 0 and share < LEAST_SHARE:
            share = 0.0
        elif seconds <= SHORT_GAP_SECONDS and one_way:
            share = 1.0
        cancelled_wh = share * min(imports.waiting_wh, exports.waiting_wh)
        passed = (imports.waiting_wh - cancelled_wh, exports.waiting_wh - cancelled_wh)
        for flow in (imports, exports):
            flow.waiting_wh = 0.0
            flow.shown_wh = 0.0
        return passed
