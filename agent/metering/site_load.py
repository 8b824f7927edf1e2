"""What a site is known to draw, against which its counts and its clock are judged."""

import math
from dataclasses import dataclass

from agent.metering.units import WATTS_PER_KW, wh_from_kw
from tariffs.model.intervals import Interval, Quality
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR

# A site is assumed able to draw this much, until it has shown more.
MIN_CEILING_KW = 10
# This is assumed instead while there is neither a power reading nor a closed interval to go by.
BLIND_CEILING_KW = 1000
# The highest demand seen is forgotten with a half-life of five weeks.
PEAK_DECAY = 0.9998
# Energy at this many times the highest known load was not used in the time that the clock shows.
SURPRISE = 10
INTERVALS_TO_KNOW_SITE = DAY // QUARTER_HOUR


@dataclass
class SiteLoad:
    peak_kw: float = 0.0
    """The highest demand seen. It decays only with intervals in which the meter was being read."""
    recent_kw: float = 0.0
    """The highest demand seen, decaying through gaps too."""
    intervals_seen: int = 0
    measured_kw: float = 0.0
    """The highest measured demand. Only this vouches for a gap, since an estimate may hold a jump itself."""

    def known_kw(self, kw: float | None, kw_before: float | None) -> float:
        """Return the highest load known, counting the last two power readings in either direction."""
        return max(self.peak_kw, abs(kw or 0.0), abs(kw_before or 0.0))

    def ceiling_w(self, known_kw: float, has_power_reading: bool) -> float:
        """Return the most that the site is taken to draw."""
        assumed_kw = MIN_CEILING_KW if has_power_reading or self.intervals_seen else BLIND_CEILING_KW
        return WATTS_PER_KW * max(known_kw, assumed_kw)

    def credible_wh(self, seconds: float, present_kw: float) -> float:
        """Return the most that a stop of `seconds` explains. More suggests that the clock missed some."""
        if self.intervals_seen >= INTERVALS_TO_KNOW_SITE:
            usual_kw = max(self.recent_kw, present_kw)
            return wh_from_kw(min(self.peak_kw, usual_kw), seconds)
        # Too little is known of a new site to dispute a long stop.
        if seconds >= HOUR:
            return math.inf
        return wh_from_kw(max(self.peak_kw, present_kw), seconds)

    def learn(self, closed: list[Interval], gap: bool) -> None:
        """Take in the one or more intervals that a reading has closed."""
        for interval in closed:
            self.recent_kw = max(self.recent_kw * PEAK_DECAY, interval.kw)
            if interval.quality is Quality.MEASURED:
                self.measured_kw = max(self.measured_kw * PEAK_DECAY, interval.kw)
            if interval.quality is Quality.MEASURED or not gap:
                self.peak_kw = max(self.peak_kw * PEAK_DECAY, interval.kw)
                self.intervals_seen += 1
        self.peak_kw = max(self.peak_kw, closed[-1].kw)
