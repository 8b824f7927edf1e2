"""An account's money: its bills from the ledger, its events, and its price and demand now.

It may import `ledger` and `metering`. It publishes nothing and switches nothing.
"""
