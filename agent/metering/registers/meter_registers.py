"""A meter's import, export and reactive energy, which are placed in time together."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.metering.checks.power_witness import PowerWitness
from agent.metering.energy_register import SHORT_GAP_SECONDS, EnergyRegister, Span
from agent.metering.interval_cursor import Totals
from agent.metering.registers.netting import PhaseNetter
from agent.metering.units import WATTS_PER_KW
from drivers.model.reading import Count, Reading

# Opposed phases are believed at once up to this many times the most that the site may draw.
OPPOSED_FACTOR = 3


class LateEnergy(NamedTuple):
    """Energy that the counters have only now shown, but that was used earlier or is contradicted."""

    wh: float
    varh: float


@dataclass
class MeterRegisters:
    imported: EnergyRegister = field(default_factory=EnergyRegister)
    exported: EnergyRegister = field(default_factory=EnergyRegister)
    reactive: EnergyRegister = field(default_factory=EnergyRegister)
    has_reactive: bool = False
    """The meter has given reactive energy or power at some time."""
    netter: PhaseNetter | None = None
    """There is one if import and export of the same moment are to cancel."""
    placed: bool = field(default=False, init=False)
    """The latest reading could be placed."""
    _export_shift: float = field(default=0.0, init=False)
    """What is added to both counts of a net counter, so that they carry on from those before a gap."""
    _last_net: float = field(default=0.0, init=False)
    _late_varh: float = field(default=0.0, init=False)
    """Late reactive energy from readings that could not be placed."""
    _waited: bool = field(default=False, init=False)
    """The last usable reading was put off, for an export or reactive count to be confirmed."""

    def __iter__(self) -> Iterator[EnergyRegister]:
        """Yield the registers in the order in which they are saved."""
        return iter((self.imported, self.exported, self.reactive))

    @property
    def levels(self) -> Totals:
        return Totals(self.imported.level, self.exported.level, self.reactive.level)

    def see_power(self, reading: Reading, seconds: float) -> None:
        """Show the witnesses the power readings, whatever becomes of the counts."""
        kw = reading.values.get("kw")
        kvar = reading.values.get("kvar")
        if kw is not None:
            self.imported.witness.see(max(kw, 0.0) * WATTS_PER_KW, seconds)
            self.exported.witness.see(max(-kw, 0.0) * WATTS_PER_KW, seconds)
        if kvar is not None:
            self.reactive.witness.see(max(kvar, 0.0) * WATTS_PER_KW, seconds)

    def carry_on_net(self, reading: Reading, span: Span) -> Reading:
        """Make the two counts that were split from a net counter carry on from the last that were believed.

        The split begins afresh with the process, so across a gap only the difference of the two holds.
        """
        count = reading.counters.get("import_wh")
        export = reading.counters.get("export_wh")
        if count is None or export is None:
            return reading
        last_import = self.imported.counter.raw
        last_export = self.exported.counter.raw
        net = count.value - export.value
        # A count that follows on from the one before it is to confirm that one, so it is split alike.
        follows = abs(net - self._last_net) <= span.most_wh(span.poll_seconds) + 2 * count.resolution
        follows = follows and span.poll_seconds > 0
        self._last_net = net
        if span.gap and not follows and last_import is not None and last_export is not None:
            fall_wh = last_import - last_export - net
            short = span.seconds <= SHORT_GAP_SECONDS
            most_wh = self.exported.most_from_zero(span) if short else span.most_wh(span.seconds)
            # Any other fall shows in the import count, and is judged like that of any meter.
            exported = net != 0 and 0 < fall_wh <= most_wh + 2 * count.resolution
            self._export_shift = last_export + (fall_wh if exported else 0.0) - export.value
        shifted = {
            "import_wh": count._replace(value=round(count.value + self._export_shift, 4)),
            "export_wh": export._replace(value=round(export.value + self._export_shift, 4)),
        }
        return Reading(reading.values, reading.counters | shifted)

    def forget_standstill(self, reading: Reading) -> None:
        """Note that the time since the counters last moved is to be placed again, as a gap."""
        self.imported.forget_standstill(reading.counters.get("import_wh"))
        self.exported.forget_standstill(None)
        self.reactive.forget_standstill(None)

    def update(self, reading: Reading, span: Span) -> LateEnergy | None:
        """Take a reading. Return None if it cannot be placed, so that the next span covers this one."""
        kw = reading.values.get("kw")
        kvar = reading.values.get("kvar")
        export_kw = None if kw is None else -kw
        count = reading.counters.get("import_wh")
        export_count = reading.counters.get("export_wh")
        reactive_count = reading.counters.get("import_varh")

        opposed_wh = 0.0
        if self.netter:  # Two counters that rise together bear each other out.
            opposed_wh = min(self.imported.rise_to(count), self.exported.rise_to(export_count))
            opposed_wh = min(opposed_wh, OPPOSED_FACTOR * span.most_wh(span.poll_seconds))
        usable = self.imported.take(count, _watts(kw), span, opposed_wh)
        export_usable = _take_secondary(
            self.exported, export_count, _watts(export_kw), span, usable, opposed_wh
        )
        reactive_usable = _take_secondary(self.reactive, reactive_count, _watts(kvar), span, usable)
        # A gap's other energies should be spread with the rest, so they get one more reading to settle.
        export_held = export_count is not None and not export_usable
        reactive_held = reactive_count is not None and not reactive_usable
        waits = usable and (export_held or reactive_held) and span.gap and not self._waited

        self.placed = usable and not waits
        if self.imported.counted and self.exported.counted:
            self._set_against_export(count, span, kw, export_usable)
        if export_usable:
            self.exported.follow(export_count, span)
        late_varh = self.reactive.follow(reactive_count, span) if reactive_usable else None
        if reactive_count is not None:
            self.has_reactive = True
            self._late_varh += late_varh or 0.0
        if not usable:
            return None
        if kvar is not None:
            self.has_reactive = True
        self._waited = waits
        if waits:
            return None

        late_wh = self.imported.follow(count, span)
        self.exported.coast(span, by_power=False)  # It is credited, so it may not run ahead of its counter.
        self.reactive.coast(span, by_power=True)
        late = LateEnergy(late_wh, self._late_varh)
        self._late_varh = 0.0
        return late

    def start_over(self) -> None:
        """Carry on from the present totals with counts that mean something else."""
        for register in self:
            register.counter.start_over()
            register.counted = False
            register.witness = PowerWitness()

    def _set_against_export(
        self, count: Count | None, span: Span, kw: float | None, export_usable: bool
    ) -> None:
        """Net what the two counters have just counted, or else tell the witness why import passes power."""
        imported = self.imported
        exported = self.exported
        export_wh = exported.counted_wh if export_usable else 0.0
        netter = self.netter
        if not netter:
            imported.note_opposed(export_wh - exported.drawn_wh)
            return
        netter.imports.add(imported.counted_wh)
        netter.exports.add(export_wh)
        imported.withheld += imported.counted_wh
        exported.withheld += export_wh
        if self.placed and count:
            import_wh, export_wh = netter.net(span, kw, count.resolution)
            imported.withheld -= import_wh
            exported.withheld -= export_wh


def _take_secondary(
    register: EnergyRegister,
    count: Count | None,
    watts: float | None,
    span: Span,
    import_usable: bool,
    opposed_wh: float = 0.0,
) -> bool:
    """Give the export or reactive register what the reading has for it. Say whether that is of use."""
    if count is None:
        if not import_usable:  # The next span will cover this one.
            return False
        if watts is None and not register.counted:  # The meter does not measure this energy.
            return False
    return register.take(count, watts, span, opposed_wh)


def _watts(kw: float | None) -> float | None:
    """Return the power in a register's own direction, which is zero while the flow is the other way."""
    return None if kw is None else max(kw, 0.0) * WATTS_PER_KW
