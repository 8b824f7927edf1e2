"""The SQLite file that holds intervals, events, prices, bills and what was done to loads.

It imports no other part of the agent.
"""
