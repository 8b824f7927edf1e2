"""Released classes and functions that today's code has replaced, as thin wrappers around it.

They are reached through `names.toml`. They may import any package, and no package imports them.
"""
