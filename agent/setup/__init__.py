"""Setting a site up and finding what is wrong with it: the parts of `init`, `doctor` and an upgrade.

It may import any part of the agent but `commands` and `demo`.
"""
