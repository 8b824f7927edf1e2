"""Meters with no Modbus: the utility's own, clamp monitors, and Home Assistant's entities.

Each kind is a `SampleSource`, which only fetches. `SourceMeter` makes the same `Reading` of any of them.
`legs.py` adds up its channels, `leg_counter.py` carries a counter through restarts, and `pace.py` learns how
often values come. `kinds.py` finds the kind that a profile names, and `identify.py` the one at an
address. It may import `model`, `http`, `home_assistant`, `net_counter` and `settings`, the reading of profile
files from `registers`, and the serial port from `modbus`.
"""
