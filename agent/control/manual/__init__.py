"""What a person asks of a load: `override` lets it run, and `load_test` sheds it for a moment.

`plan_change` moves its next deadline.
Any thread or process that has opened the ledger can ask. `requests` carries that to the daemon.
"""
