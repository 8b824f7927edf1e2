"""The read-only status page, metrics and health check.

It may import `control`, `mqtt`, `accounts`, `ledger` and `metering`.
"""
