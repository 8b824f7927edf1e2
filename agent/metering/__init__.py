"""Readings to quarter-hour intervals, through glitches, gaps and a clock that steps.

`meter_state` is the way in: whether a meter answers, and when its state must be saved. It hands each reading
to `Integrator.add`, which takes three steps:

1. Count. `energy_register` works out how far a counter may have moved, from `site_load` and the power
   readings, and `counter` says whether to believe the count. `checks/` finds freezes and what the power
   contradicts, and `registers/` keeps import, export and reactive energy in step.
2. Judge the clock. `clock_steps` says how it stands, and whether intervals are taken back.
3. Place. `placing` says how much of the energy is timed, and `interval_cursor` cuts it into quarter hours.

A rule that weighs counts against power belongs in the first step, and a rule about the clock in the others.
It imports no other part of the agent.
"""
