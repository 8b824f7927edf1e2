"""A meter's import, export and reactive energy, which are placed in time together."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.metering.energy_register import EnergyRegister, Span
from agent.metering.interval_cursor import Totals
from agent.metering.units import WATTS_PER_KW
from drivers.model.reading import Count, Reading


class LateEnergy(NamedTuple):
    """Energy that the counters have only now shown, but that was used before the last reading."""

    wh: float
    varh: float


@dataclass
class MeterRegisters:
    imported: EnergyRegister = field(default_factory=EnergyRegister)
    exported: EnergyRegister = field(default_factory=EnergyRegister)
    reactive: EnergyRegister = field(default_factory=EnergyRegister)
    has_reactive: bool = False
    """The meter has given reactive energy or power at some time."""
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

    def update(self, reading: Reading, span: Span) -> LateEnergy | None:
        """Take a reading. Return None if it cannot be placed, so that the next span covers this one."""
        kw = reading.values.get("kw")
        kvar = reading.values.get("kvar")
        export_kw = None if kw is None else -kw
        export_count = reading.counters.get("export_wh")
        reactive_count = reading.counters.get("import_varh")

        late_wh = self.imported.update(reading.counters.get("import_wh"), _watts(kw), span)
        usable = late_wh is not None
        late_export_wh = _update_secondary(self.exported, export_count, _watts(export_kw), span, usable)
        late_varh = _update_secondary(self.reactive, reactive_count, _watts(kvar), span, usable)
        if reactive_count is not None:
            self.has_reactive = True
            self._late_varh += late_varh or 0.0
        if late_wh is None:
            return None
        if kvar is not None:
            self.has_reactive = True

        # A gap's other energies should be spread with the rest, so they get one more reading to settle.
        export_held = export_count is not None and late_export_wh is None
        reactive_held = reactive_count is not None and late_varh is None
        self._waited = (export_held or reactive_held) and span.gap and not self._waited
        if self._waited:
            return None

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


def _update_secondary(
    register: EnergyRegister, count: Count | None, watts: float | None, span: Span, import_usable: bool
) -> float | None:
    """Update the export or reactive register, if the reading has anything for it."""
    if count is None:
        if not import_usable:  # The next span will cover this one.
            return None
        if watts is None and not register.counted:  # The meter does not measure this energy.
            return None
    return register.update(count, watts, span)


def _watts(kw: float | None) -> float | None:
    """Return the power in a register's own direction, which is zero while the flow is the other way."""
    return None if kw is None else max(kw, 0.0) * WATTS_PER_KW
