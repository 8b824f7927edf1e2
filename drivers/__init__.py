"""Meters: the ways to reach one, its profile, and the simulated meter. It knows nothing of money.

It imports neither `agent` nor `tariffs`.
"""

from compat.finder import install

install(__name__)
