"""One poll of one meter, in the vocabulary that every profile shares."""

from typing import Any, NamedTuple

# The messages that make up one reading come within this time of the first.
BURST_SECONDS = 0.25
# A gap is this many times a meter's pace with no usable reading, and at least this long.
GAP_PACES = 2.5
MIN_GAP_SECONDS = 60.0
SUMMED = ("kw", "kvar", "kva", "import_wh", "export_wh", "net_wh", "import_varh", "export_varh")
"""Power and energy, which add up over channels and take the multiplier. Volts, for example, do neither."""


def gap_seconds(pace_seconds: float) -> float:
    return max(MIN_GAP_SECONDS, GAP_PACES * pace_seconds)


class Count(NamedTuple):
    """An energy counter as the meter shows it, in Wh or varh on the primary side."""

    value: float
    resolution: float
    """The smallest step the counter can take at this value."""
    rollover: float | None = None
    """The counter wraps to zero on reaching this; None where it does not, or that is not known."""


class Reading(NamedTuple):
    """A value that the meter lacks, or marks as unavailable, is left out. All values are finite."""

    values: dict[str, float]
    """`kw` and `kvar` (positive for import and lagging), `kva`, `volts`, `amps`, `hertz`, ..."""
    counters: dict[str, Count]
    """`import_wh`, `export_wh` and `import_varh` (lagging)."""


class SourceReading(Reading):
    """The reading of a meter without Modbus, with what was known of its source at that moment."""

    power_age_seconds: float
    """For how long a load may have run without `kw` showing it."""
    saved: dict[str, Any]
    """What the source needs to carry on from this reading after a restart."""
    revision: int
    """Changes when a kill must not lose `saved`."""
