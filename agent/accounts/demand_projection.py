"""Where the open demand interval is heading, and how much load can still be added to it."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from agent.metering.meter_state import LiveMeter
from tariffs.model.intervals import Interval

# Headroom grows without bound as the interval runs out, and no relay acts that fast.
MIN_SECONDS_LEFT = 5
_KW_SECONDS_PER_WH = 3.6


class Projection(NamedTuple):
    """The open demand interval, should the present load go on to its end."""

    end: int
    seconds: int
    seconds_left: float
    present_kw: float
    kw: float
    kvar: float
    lag_seconds: float = 0
    """How long a change takes to show in full, where power is the slope of a counter."""

    def headroom_kw(self, target: float, unit: str) -> float:
        allowed_kw = math.sqrt(max(0.0, target**2 - self.kvar**2)) if unit == "kVA" else target
        return (allowed_kw - self.kw) * self.seconds / max(self.seconds_left, MIN_SECONDS_LEFT)


def time_to_settle(poll_seconds: float) -> float:
    """How many seconds a change of load takes to show in readings that come at this pace."""
    return 2 * poll_seconds + 3


def project(meters: Sequence[LiveMeter], closed: Iterable[Interval], now: float, seconds: int) -> Projection:
    """`closed` holds the account's latest quarter hours, for a demand of 30 or 60 minutes."""
    start = int(now // seconds) * seconds
    end = start + seconds
    earlier = [interval for interval in closed if interval.start >= start]
    present_kw = kw_seconds = kvar_seconds = 0.0
    for meter in meters:
        integrator = meter.integrator
        kw, kvar = max(0.0, integrator.kw or 0.0), max(0.0, integrator.kvar)
        left = end - min(max(meter.reached, start), end)
        # On a meter's first day, the time before its first reading is taken at that reading's load.
        before = max(0.0, integrator.began - start)
        present_kw += kw
        kw_seconds += kw * left + max(0.0, integrator.first_kw or 0.0) * before
        kvar_seconds += kvar * (left + before)
        if (interval := integrator.open_interval) and start <= interval.start < end:
            earlier.append(interval)
    kw_seconds += _KW_SECONDS_PER_WH * sum(interval.wh - interval.untimed_wh for interval in earlier)
    kvar_seconds += _KW_SECONDS_PER_WH * sum(interval.varh or 0 for interval in earlier)
    lag = max(meter.integrator.lag_seconds for meter in meters)
    return Projection(end, seconds, end - now, present_kw, kw_seconds / seconds, kvar_seconds / seconds, lag)
