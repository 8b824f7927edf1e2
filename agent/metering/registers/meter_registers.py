"""A meter's import, export and reactive energy, which are placed in time together."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.metering.checks.power_witness import LONGEST_REFRESH_SECONDS, PowerWitness
from agent.metering.counter import NOT_NET, NetCount
from agent.metering.energy_register import EnergyRegister
from agent.metering.interval_cursor import Totals
from agent.metering.registers.netting import PhaseNetter
from agent.metering.registers.span import Span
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
    awaits_refresh: bool = field(default=False, init=False)
    """The latest reading was put off only because its count may be minutes old."""
    _wait_seconds: float = field(default=LONGEST_REFRESH_SECONDS, init=False)
    """For how much longer the present gap may wait for that count to move."""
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
        for register, watts in zip(self, _watts(reading), strict=True):
            if watts is not None:
                register.witness.see(watts, seconds)

    def forget_standstill(self, reading: Reading) -> None:
        """Note that the time since the counters last moved is to be placed again, as a gap."""
        self.imported.forget_standstill(reading.counters.get("import_wh"))
        self.exported.forget_standstill(None)
        self.reactive.forget_standstill(None)

    def update(
        self, reading: Reading, span: Span, net: NetCount = NOT_NET, may_wait: bool = True
    ) -> LateEnergy | None:
        """Take a reading. Return None if it cannot be placed, so that the next span covers this one.

        With `may_wait`, a gap goes on until a count that is refreshed rarely has been seen to move.
        """
        watts, export_watts, var = _watts(reading)
        count = reading.counters.get("import_wh")
        export_count = reading.counters.get("export_wh")
        reactive_count = reading.counters.get("import_varh")

        opposed_wh = 0.0
        if self.netter:  # Two counters that rise together bear each other out.
            opposed_wh = min(self.imported.rise_to(count), self.exported.rise_to(export_count))
            opposed_wh = min(opposed_wh, OPPOSED_FACTOR * span.most_wh(span.poll_seconds))
        usable = self.imported.take(count, watts, span, opposed_wh, net)
        export_usable = _take_secondary(self.exported, export_count, export_watts, span, usable, opposed_wh)
        reactive_usable = _take_secondary(self.reactive, reactive_count, var, span, usable)
        # A gap's other energies should be spread with the rest, so they get one more reading to settle.
        export_held = export_count is not None and not export_usable
        reactive_held = reactive_count is not None and not reactive_usable
        waits = usable and (export_held or reactive_held) and span.gap and not self._waited
        self.awaits_refresh = usable and span.gap and may_wait and self._is_of_unknown_age(span)

        self.placed = usable and not waits and not self.awaits_refresh
        if self.imported.counted and self.exported.counted:
            self._set_against_export(count, span, reading.values.get("kw"), export_usable)
        if export_usable:
            self.exported.follow(export_count, span)
        late_varh = self.reactive.follow(reactive_count, span) if reactive_usable else None
        if reactive_count is not None:
            self.has_reactive = True
            self._late_varh += late_varh or 0.0
        if not usable:
            return None
        if var is not None:
            self.has_reactive = True
        self._waited = waits
        if not self.placed:
            return None

        self._wait_seconds = LONGEST_REFRESH_SECONDS
        late_wh = self.imported.follow(count, span)
        self.exported.coast(span, by_power=False)  # It is credited, so it may not run ahead of its counter.
        self.reactive.coast(span, by_power=True)
        late = LateEnergy(late_wh, self._late_varh)
        self._late_varh = 0.0
        return late

    def pull_back(self, placed: Totals, count_age_seconds: float = 0.0) -> None:
        """Bring each level back to its counter, but not below the totals that stay placed."""
        for register, placed_wh in zip(self, placed, strict=True):
            register.pull_back(placed_wh, count_age_seconds)

    def start_over(self) -> None:
        """Carry on from the present totals with counts that mean something else."""
        for register in self:
            register.counter.start_over()
            register.counted = False
            register.witness = PowerWitness()

    def _is_of_unknown_age(self, span: Span) -> bool:
        """Say whether a gap must go on, because its counts are refreshed rarely and have yet to move."""
        if not (self.imported.seen.is_rare or self.exported.seen.is_rare):
            return False
        if not span.poll_seconds:
            self._wait_seconds = LONGEST_REFRESH_SECONDS
        self._wait_seconds -= span.poll_seconds
        if self.imported.just_moved or self.exported.just_moved:
            self._wait_seconds = 0.0
        return self._wait_seconds > 0

    def _set_against_export(
        self, count: Count | None, span: Span, kw: float | None, export_usable: bool
    ) -> None:
        """Net what the two counters have just counted, or else tell the witness why import passes power."""
        imported = self.imported
        exported = self.exported
        export_wh = exported.counted_wh if export_usable else 0.0
        if export_wh:
            imported.note_opposite_moved()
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


def _watts(reading: Reading) -> list[float | None]:
    """Return each register's power, which is zero while the flow is the other way."""
    kw = reading.values.get("kw")
    flows = (kw, None if kw is None else -kw, reading.values.get("kvar"))
    return [None if flow is None else max(flow, 0.0) * WATTS_PER_KW for flow in flows]
