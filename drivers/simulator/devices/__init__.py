"""Simulated meters with no Modbus, each behind a real server, pty or broker.

`device.py` has what they share, and finds the one for a profile.
"""
