"""Monitors that give JSON or bare numbers, over HTTP or MQTT. Each device is a TOML profile.

`profile.py` has the format, and the built-in profiles are in `drivers/profiles/monitors/`. `json_source.py`
has the sources, which get samples from `values.py` and log in through `login.py`. `topics.py` says which
topics a device sends on. It may import what `sources` may.
"""
