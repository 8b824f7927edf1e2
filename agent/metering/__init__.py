"""Readings to quarter-hour intervals, through glitches, gaps and a clock that steps.

Start at `integrator`, which takes each reading through the other modules:

    meter_state       whether a meter answers, and when its state must be saved
    integrator        one meter's readings to its intervals
    placing           the half of that which decides when energy was used
    registers/        a meter's import, export and reactive energy, kept in step and netted
    energy_register   one of those energies, from its counter and the power readings
    checks/           jumps that power contradicts, freezes, and totals that a kill has lost
    counter           which counts to believe
    clock_steps       how the clock stands, and where to go back to if it proves wrong
    interval_cursor   cutting running totals into quarter hours
    site_load         what the site is known to draw
    units             conversions between power and energy

It imports no other part of the agent.
"""
