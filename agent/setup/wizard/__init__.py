"""What `init` asks, the config that it writes from the answers, and the edits that a paper bill makes to it.

Within `setup` it may import `installation` and `trial`.
"""
