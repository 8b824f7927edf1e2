"""An account's money: its bills from the ledger, its events, and its price and demand now."""
