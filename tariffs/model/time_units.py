"""Lengths of time in seconds. An instant is a number of seconds since the Unix epoch."""

QUARTER_HOUR = 900
HOUR = 3600
DAY = 86400
QUARTERS_AN_HOUR = HOUR // QUARTER_HOUR
YEAR = 366 * DAY
"""A leap year, so that a look back of one year never falls short."""


def quarter_start(instant: float) -> int:
    """The start of the quarter hour that holds `instant`."""
    return int(instant // QUARTER_HOUR) * QUARTER_HOUR
