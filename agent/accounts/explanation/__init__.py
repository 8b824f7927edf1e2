"""A bill explained from the ledger, for the command `peaks` and for the page.

`reading` gathers what `tariffs.analysis.explanation` works on, and `wording` puts the result in a
customer's words. It may import what `accounts` may.
"""
