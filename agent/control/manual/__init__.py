"""What a person asks of a load, from any thread or process that has opened the ledger.

`override` lets it run, `load_test` sheds it for a moment, and `plan_change` moves its next deadline.
`requests` carries each to the daemon. It may import what `control` may.
"""
