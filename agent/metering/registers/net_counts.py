"""Keeping the two counts that a driver splits from a net counter in one series.

The driver compares each count with the one before it, and begins afresh with the process. So after a gap or a
false count only the difference of its two counts holds, and they are split again from the last that were
believed.
"""

from agent.metering.counter import NetCount, Unclaimed
from agent.metering.energy_register import EnergyRegister
from agent.metering.registers.span import SHORT_GAP_SECONDS, Span
from drivers.model.reading import Count, Reading


class NetCounts:
    def __init__(self, imported: EnergyRegister, exported: EnergyRegister) -> None:
        self._imported = imported
        self._exported = exported
        self.power_shows_export = True
        """Otherwise the power readings may be rare or clipped at zero, and set no limit to export."""
        self._shift = 0.0
        """What is added to both of the driver's counts."""
        self._last_net = 0.0
        self._zero = exported.counter.raw or 0.0
        """The export count when import was last believed. After a reset, import counts on from this."""

    def carry_on(self, reading: Reading, span: Span, owed_export_wh: float) -> tuple[Reading, NetCount]:
        """Return the reading with counts that carry on from the last that were believed.

        Before the span, the power readings showed `owed_export_wh` that the counter has yet to show.
        """
        count = reading.counters.get("import_wh")
        export = reading.counters.get("export_wh")
        if count is None or export is None:
            return reading, NetCount(self._zero)
        if self._imported.count_believed:
            self._zero = self._exported.counter.raw or 0.0
        net = Count(count.value - export.value, count.resolution)
        step_wh = abs(net.value - self._last_net)
        self._last_net = net.value
        # A count that follows on from the one before it is to confirm that one, so it is split alike.
        follows = span.poll_seconds > 0 and step_wh <= span.most_wh(span.poll_seconds) + 2 * net.resolution
        is_running = follows and step_wh >= net.resolution / 2
        in_step = self._imported.count_believed and self._exported.count_believed and not span.gap
        last_import = self._imported.counter.raw
        has_fallen = last_import is not None and count.value + self._shift < last_import
        if not follows and last_import is not None and (has_fallen or not in_step):
            self._shift = self._export_count(net, span, owed_export_wh) - export.value
        shifted = {
            "import_wh": count._replace(value=round(count.value + self._shift, 4)),
            "export_wh": export._replace(value=round(export.value + self._shift, 4)),
        }
        return Reading(reading.values, reading.counters | shifted), NetCount(self._zero, is_running)

    def note_restart(self) -> None:
        """Keep a fall that fits no reset, which was export if the stop proves longer than it seems."""
        counter = self._imported.counter
        assert counter.last_restart
        before, after = counter.last_restart
        fall = Unclaimed(if_wrapped=None, if_reset=before - after)
        self._exported.counter.unclaimed = fall if after < before and not counter.was_reset else None

    def most_export_wh(self, span: Span) -> float:
        """Return the most that the site could have exported in the span."""
        if span.seconds <= SHORT_GAP_SECONDS and self.power_shows_export:
            return self._exported.most_from_zero(span)
        return span.most_wh(span.seconds)

    def _export_count(self, net: Count, span: Span, owed_wh: float) -> float:
        """Book a fall as export if the site could have exported it. Any other shows in the import count."""
        exported = self._exported
        most_wh = self.most_export_wh(exported.uncounted(span)) + owed_wh + 2 * net.resolution
        fall_wh = (self._imported.counter.raw or 0.0) - self._zero - net.value
        if fall_wh > most_wh:  # If the meter was reset, it has exported what it shows below zero.
            fall_wh = -net.value
        export_wh = fall_wh if net.value and 0 < fall_wh <= most_wh else 0.0
        return max(self._zero + export_wh, exported.counter.raw or 0.0)
