"""A rate book applied to one account: its schedules, its billing cycles and the rates in each.

It may import `ratebook` and `model`.
"""
