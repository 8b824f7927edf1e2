"""Users' usage and price files: reading what utilities hand out, and writing what `export` gives.

`reader` is the way in. Of the other parts of the agent it may import only `ledger`.
"""
