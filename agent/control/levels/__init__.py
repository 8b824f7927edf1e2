"""Loads that are turned down before they are shed, such as a charger by its amps.

`settings` has their keys, `level` sends one load's level, and `follower` shares the headroom among them.
"""
