"""One channel's energy counter, made into a total that carries on through restarts and dips.

A daily counter stands at 30,000 Wh. A minute at 6 kW later it is past midnight and shows 40 Wh. The power
readings supply the 60 Wh that it used before midnight and never sent:

>>> counter = LegCounter(routine=True)
>>> counter.take(30_000, step=1)
>>> counter.pass_time(Elapsed(60, wh=100, kw=6, is_watched=True))
>>> counter.take(40, step=1)
>>> counter.total
30100.0
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# A channel is taken to be able to draw this much, or twice what it has just shown.
LEAST_CEILING_KW = 20.0
# A count may be this much older than its message.
_AGE_SECONDS = 60
# The metering follows power for a count of up to this age. One that is rarer is carried on here.
_RARE_SECONDS = 330
# With no power to go by, a counter that has stood still is taken to be at most this old.
_LONGEST_REFRESH_SECONDS = 900
# A smaller fall is no restart, as in Home Assistant.
_RESTART_SHARE = 0.9
_DAY = 86400


class Elapsed(NamedTuple):
    """Some time, and what the power readings say of it in one counter's direction."""

    seconds: float
    wh: float
    kw: float
    is_watched: bool
    """Power was being read throughout."""
    is_gap: bool = False
    power_age_seconds: float = 0.0


@dataclass
class LegCounter:
    """It is saved by field name."""

    routine: bool = False
    """It starts again from zero as a matter of course."""
    signed: bool = False
    raw: float | None = None
    offset: float = 0.0
    total: float = 0.0
    former: tuple[float, float] | None = None
    """The count and the offset before a fall, in case the counter comes back."""
    before_leap: float | None = None
    """The count before one that the site could not have reached."""
    drawn_wh: float = 0.0
    """The energy since the counter last moved, according to the power readings."""
    blind_seconds: float = 0.0
    """The part of that time of which the power readings say nothing certain."""
    kw: float = 0.0
    """The highest load of that time, or of the counter's last move."""
    is_doubted: bool = field(default=False, init=False)
    """The latest count is a leap, which must not confirm itself by being held."""
    _has_counted: bool = field(default=False, init=False)
    """It has moved in this run."""
    _seconds: float = field(default=0.0, init=False)
    _unseen_seconds: float = field(default=0.0, init=False)
    """For how long a load may have run between two power readings."""
    _carry_seconds: float = field(default=0.0, init=False)

    def saved(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if self.__dataclass_fields__[name].init}

    def pass_time(self, elapsed: Elapsed) -> None:
        self._seconds += elapsed.seconds
        self._unseen_seconds = min(self._seconds, elapsed.power_age_seconds, _RARE_SECONDS)
        self.drawn_wh += elapsed.wh
        self.kw = max(self.kw, elapsed.kw)
        if elapsed.is_gap or (not elapsed.is_watched and self.blind_seconds < _LONGEST_REFRESH_SECONDS):
            self.blind_seconds += elapsed.seconds

    def carry_on(self) -> None:
        """Let the power readings move the total between the counts of a counter that is refreshed rarely."""
        if self.raw is not None and self._seconds <= self._carry_seconds and not self.blind_seconds:
            self.total = max(self.total, self.raw + self.offset + self.drawn_wh)

    def take(self, value: float, step: float) -> None:
        was_doubted = self.is_doubted
        self.is_doubted = False
        raw = self.raw
        if raw is None:
            self.total = value + self.offset
        elif value == raw:
            return
        elif self.signed:
            self._take_signed(raw, value, step)
        elif value > raw:
            self._take_rise(raw, value, step)
            self.is_doubted &= not was_doubted
        elif not self._take_fall(raw, value, step):
            return
        self.raw = value
        self._has_counted = True
        self.total = value + self.offset if self.signed else max(self.total, value + self.offset)
        self.drawn_wh = 0.0
        self.blind_seconds = 0.0
        self._seconds = 0.0

    def _slack_wh(self, step: float, seconds: float = 0.0) -> float:
        return 2 * step + max(LEAST_CEILING_KW, 2 * self.kw) * (_AGE_SECONDS + seconds) / 3.6

    def _most_wh(self, step: float) -> float:
        """Return the most that can have been used since the counter last moved."""
        return 2 * abs(self.drawn_wh) + self._slack_wh(step, self.blind_seconds + self._unseen_seconds)

    def _take_signed(self, raw: float, value: float, step: float) -> None:
        """A net counter may fall, so only a move to near zero that is too quick is a restart."""
        if self.routine and abs(value) <= self._most_wh(step) < abs(value - raw):
            self.offset += raw + max(self.drawn_wh, value, key=abs) - value
        self.kw = 0.0

    def _take_rise(self, raw: float, value: float, step: float) -> None:
        moved_wh = value - raw
        is_leap = moved_wh > self._most_wh(step)
        if self.former and value >= self.former[0]:
            undoes_fall = moved_wh > (self.offset - self.former[1]) / 2
            if (is_leap and undoes_fall) or not (raw or self.routine):
                self.offset = self.former[1]
            self.former = None
        elif is_leap and self.former and not self.routine:  # It is part of the way back from a dip.
            self.offset += self.drawn_wh - moved_wh
        else:
            self.is_doubted = is_leap
            if is_leap:
                self.before_leap = min(raw, self.before_leap or raw)
            is_rare = self._seconds > _RARE_SECONDS and moved_wh > 4 * step and not self.blind_seconds
            agrees = math.isclose(moved_wh, self.drawn_wh, rel_tol=0.3)
            self._carry_seconds = 2 * self._seconds if is_rare and agrees else 0.0
            self.kw = 3.6 * moved_wh / max(self._seconds, _AGE_SECONDS)

    def _take_fall(self, raw: float, value: float, step: float) -> bool:
        """Carry the total on from a lower count. Return False for a slight fall, which is waited out."""
        before_leap = self.before_leap
        self.before_leap = None
        if before_leap and value >= before_leap:  # The leap was false, and the metering has seen it so.
            self.total = value + self.offset
            self.kw = 0.0
            return True
        is_far = value < _RESTART_SHARE * raw or self.blind_seconds > _LONGEST_REFRESH_SECONDS
        # After a power cut the clock may show too short a stop.
        unknown_wh = self._slack_wh(step, _DAY) if self.routine and not self._has_counted else 0.0
        from_zero = is_far and value <= self._most_wh(step) + unknown_wh
        if raw - value <= (2 * step if from_zero else self._slack_wh(step)):
            return False
        if self.routine or not self.former:
            self.former = (raw, self.offset)
        self.offset += raw + max(self.drawn_wh, value if from_zero else 0.0) - value
        return True
