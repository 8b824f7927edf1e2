"""Loads that are Home Assistant's entities.

`setting` says what each kind is set to, `record` is what the ledger keeps of that, and `switch` sends it
through the connection in `link`. Only `link` imports the client. It may import what `control` may.
"""
