"""Shedding and restoring loads: `policy` decides, `controller` applies, and `actuator` sends the commands.

It may import `mqtt`, `accounts`, `ledger` and `metering`.
"""
