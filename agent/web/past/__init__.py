"""What the history pages show of any day, billing month or year.

`spans` says what time an address means, `figures` and `notes` read that time from the ledger, and `review`
puts them together. Each reads only the time that it shows, so a long ledger makes no page slower.
"""
