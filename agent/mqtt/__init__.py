"""The broker connection, and every message that goes out or comes in.

It may import `accounts`, `ledger` and `metering`.
"""
