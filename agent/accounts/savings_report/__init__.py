"""What load control saved, and what it cost, from the ledger alone. `totals.monthly_savings` is the way in.

`sheds` reads the actions, with each load's kW from `ratings`. `event`, `price` and `peak` each work out one
kind of saving as an `Estimate`. It may import the rest of `accounts`, and `ledger`.
"""
