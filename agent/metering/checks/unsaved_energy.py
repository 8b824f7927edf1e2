"""Keeping the published totals from falling after a kill, which loses what had not been saved.

A counter normally makes that energy up with its first count. Where it cannot, the total is kept back until
it has passed the most that it is likely to have reached before the kill.
"""

from typing import NamedTuple

from agent.metering.clock_steps import ClockReading
from agent.metering.energy_register import EnergyRegister
from agent.metering.interval_cursor import IntervalCursor
from agent.metering.registers.meter_registers import MeterRegisters
from agent.metering.units import wh_from_watts
from drivers.model.reading import Reading
from tariffs.model.time_units import HOUR, QUARTER_HOUR

LONGEST_WAIT_SECONDS = HOUR
# A counter that shows less than this share of what a steady load would have used may have lost some.
LEAST_SHARE = 0.95


class _Saved(NamedTuple):
    """A register as it was last saved."""

    register: EnergyRegister
    counter_name: str
    total: float
    watts: float


class UnsavedEnergy:
    def __init__(
        self, registers: MeterRegisters, cursor: IntervalCursor | None, now: ClockReading, net_counter: bool
    ) -> None:
        """Begin before the restored registers take their first reading, which is at `now`."""
        self._registers = registers
        self._netted = net_counter or registers.netter is not None
        self._until = now.monotonic + LONGEST_WAIT_SECONDS
        self._lacking = [
            _Saved(register, name, register.total, register.watts)
            for register, name in ((registers.imported, "import_wh"), (registers.exported, "export_wh"))
        ]
        self._seconds = 0.0
        """For how long the last run can have gone on after it saved."""
        if cursor:
            self._seconds = cursor.start + QUARTER_HOUR - cursor.time
            if now.time >= cursor.time:
                self._seconds = min(self._seconds, now.time - cursor.time)

    def may_lack(self, register: EnergyRegister) -> bool:
        return any(saved.register is register for saved in self._lacking)

    def is_made_up(self, reading: Reading, monotonic: float) -> bool:
        """Look at the registers after a reading. Say whether both totals are safe to publish."""
        self._lacking = [saved for saved in self._lacking if not self._is_safe(saved, reading, monotonic)]
        return not self._lacking

    def _is_safe(self, saved: _Saved, reading: Reading, monotonic: float) -> bool:
        register = saved.register
        registers = self._registers
        count = reading.counters.get(saved.counter_name)
        if register.counted and not register.count_believed:
            return False
        if self._netted and not registers.placed:
            return False
        if monotonic > self._until:
            return True
        added_wh = register.total - saved.total
        # Netting across the stop cancels import and export that had been published apart.
        both_ways = registers.imported.witness.high_watts > 0 and registers.exported.witness.high_watts > 0
        if not count or register.counter.restarts or (self._netted and both_ways):
            return added_wh >= wh_from_watts(register.witness.high_watts, self._seconds)
        steady_wh = wh_from_watts(min(saved.watts, register.watts), self._seconds)
        return added_wh + max(count.resolution, register.seen.step_wh) >= LEAST_SHARE * steady_wh
