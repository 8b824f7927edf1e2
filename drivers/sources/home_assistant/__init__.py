"""Home Assistant's entities as a meter.

`entities.py` is the source, `sensors.py` reads one entity, and `dashboard.py` proposes entities for a config.
Beyond what `sources` may import, it uses the client in `drivers.home_assistant`.
"""
