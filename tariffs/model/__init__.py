"""The plain values that bills are made from and of: intervals, events, calendars, settings and the bill.

It imports nothing else of ours.
"""
