"""Readings to quarter-hour intervals, through glitches, gaps and a clock that steps."""
