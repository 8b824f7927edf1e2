"""Finding the readings in a CSV or xlsx sheet: its table, then its times, then its energy columns.

Within `usage` it may import `formats` and `model`.
"""
