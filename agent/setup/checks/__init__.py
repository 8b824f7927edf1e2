"""What `doctor` checks: connections, permissions and data. Each finding has a remedy.

Within `setup` it may import `installation` and `trial`.
"""
