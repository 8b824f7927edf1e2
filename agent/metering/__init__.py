"""Readings to quarter-hour intervals, through glitches, gaps and a clock that steps.

Start at `integrator`, which takes each reading through the other modules:

    meter_state       whether a meter answers, and when its state must be saved
    integrator        one meter's readings to its intervals
    meter_registers   a meter's import, export and reactive energy, kept in step
    energy_register   one of those energies, from its counter and the power readings
    power_witness     which of a counter's energy the power readings contradict
    freeze            counters that stand still under load
    netting           import and export of the same moment, for a meter that counts phases apart
    unsaved_energy    keeping the published totals from falling after a kill
    counter           which counts to believe
    clock_steps       how the clock stands, and where to go back to if it proves wrong
    interval_cursor   cutting running totals into quarter hours
    site_load         what the site is known to draw
    counter_slope     power for a meter that gives only a counter
    units             conversions between power and energy

It imports no other part of the agent.
"""
