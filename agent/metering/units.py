"""Conversions between power and energy. They serve for var and varh too."""

from tariffs.model.time_units import HOUR

WATTS_PER_KW = 1000
KW_SECONDS_PER_WH = HOUR / WATTS_PER_KW


def wh_from_kw(kw: float, seconds: float) -> float:
    return kw * seconds / KW_SECONDS_PER_WH


def wh_from_watts(watts: float, seconds: float) -> float:
    return watts * seconds / HOUR


def average_kw(wh: float, seconds: float) -> float:
    return KW_SECONDS_PER_WH * wh / seconds


def trapezoid_wh(watts_before: float, watts_after: float, seconds: float) -> float:
    """Return the energy between two power readings, taking the power to change in a straight line."""
    return wh_from_watts((watts_before + watts_after) / 2, seconds)
