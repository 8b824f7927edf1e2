"""Readings to quarter-hour intervals, through glitches, gaps and a clock that steps.

It imports no other part of the agent.
"""
