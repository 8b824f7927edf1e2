"""The time that one reading accounts for."""

from typing import NamedTuple

from agent.metering.units import wh_from_watts

# In a gap up to this long, the load is taken to have been no higher than any that is known.
SHORT_GAP_SECONDS = 1800


class Span(NamedTuple):
    """The time since the last reading that was believed. It is saved by field order."""

    seconds: float
    gap: bool
    """It is too long for the power readings at its ends to say what happened within it."""
    ceiling_w: float
    """The most that the site is known to draw."""
    unknown_seconds: float
    """How much longer it may really have been, where the clock cannot be checked."""
    poll_seconds: float
    """The time since the last reading of any kind, believed or not. It is zero if that was a gap."""
    skipped_seconds: float = 0.0
    """The part of `seconds` that the wall clock stepped over, and that so explains no energy."""

    def most_wh(self, seconds: float) -> float:
        """Return the energy of `seconds` at twice the most that the site is known to draw."""
        return wh_from_watts(2 * self.ceiling_w, seconds)

    def after(self, earlier: "Span") -> "Span":
        """Return this span joined to the one before it."""
        return self._replace(
            seconds=self.seconds + earlier.seconds,
            skipped_seconds=self.skipped_seconds + earlier.skipped_seconds,
            gap=self.gap or earlier.gap,
            unknown_seconds=max(self.unknown_seconds, earlier.unknown_seconds),
        )
