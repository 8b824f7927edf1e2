"""Keeps programs that were written for an earlier release working.

`names.toml` is the one table of old names, and `finder` makes Python follow it. `retired` has thin wrappers
for what now takes other arguments. Each of the other packages imports `finder`, and nothing else from here.
"""
