"""The daemon and its command line: readings in; intervals, bills, prices and load commands out.

A reading passes through `metering`, `ledger` and `accounts` to `mqtt`, `control` and `web`, and `service`
joins them. It may import `drivers` and `tariffs`.
"""

from compat.finder import install

install(__name__)
