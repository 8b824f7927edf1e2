"""Home Assistant's entities as a meter.

`entities.py` is the source, `sensors.py` reads one entity, and `dashboard.py` proposes entities for a config.
It may import what `sources` may.
"""
