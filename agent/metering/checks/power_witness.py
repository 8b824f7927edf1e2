"""The power readings as a second witness to what a counter has counted.

At a steady 40 kW, ten seconds use 111 Wh. If the counter moves 7,111 Wh, then 7,000 are contradicted:

>>> witness = PowerWitness()
>>> witness.see(40_000, seconds=10)
>>> witness.judge(Move(7111, seconds=10, by_power_wh=111, most_wh=111, step_wh=1))
7000.0

Power readings that keep contradicting the counter are themselves at fault, and are set aside.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from agent.metering.units import wh_from_watts
from tariffs.model.time_units import HOUR

# Some meters refresh their registers only every five minutes.
LONGEST_REFRESH_SECONDS = 360
# A counter may pass the power readings by this factor, these seconds of load, a step and these Wh.
TOLERANCE = 1.05
SKEW_SECONDS = 2
NEGLIGIBLE_WH = 50
# Power may read this share too high without seeming to leave the counter behind.
DRIFT = 0.01
# The highest reading is remembered for one to two windows, each of at least this time and these polls.
WINDOW_SECONDS = 1800
WINDOW_POLLS = 48
# Each contradiction adds 1 to a score, and each agreement multiplies the score by `SCORE_DECAY`.
SCORE_DECAY = 0.95
SCORE_TO_DISTRUST = 3
SCORE_TO_TRUST = 0.5
SECONDS_TO_DISTRUST = 120


class Move(NamedTuple):
    """A move of a counter, and what the power readings say of the same time."""

    wh: float
    seconds: float
    by_power_wh: float
    """The best guess from the power readings."""
    most_wh: float
    """The most that they allow, had the load been high whenever they were not looking."""
    step_wh: float


@dataclass
class PowerWitness:
    trusted: bool = True
    contradicted: Move | None = field(default=None, init=False)
    """The latest move that was contradicted, unless the power readings have since borne it out."""
    _highs: tuple[float, float] = (0.0, 0.0)
    """The highest watts of the last window, and of this one."""
    _score: float = 0.0
    _window_seconds: float = field(default=0.0, init=False)
    _window_polls: int = field(default=0, init=False)
    _behind_wh: float = field(default=0.0, init=False)
    """What the power readings have shown and the counter has yet to."""
    _dispute_seconds: float = field(default=0.0, init=False)
    """The time since the first contradiction of the present run of them."""
    _disputed_watts: float = field(default=0.0, init=False)
    """The load that would explain every contradiction of that run."""
    _disputed_seconds: float = field(default=0.0, init=False)
    """The time that the contradictions of that run cover."""
    _disputed_wh: float = field(default=0.0, init=False)
    """The energy of that run in the open interval."""
    _latest_wh: float = field(default=0.0, init=False)
    """The part of that which came with the latest reading."""
    _cleared_wh: float = field(default=0.0, init=False)
    _unseen_watts: float = field(default=0.0, init=False)
    _unseen_seconds: float = field(default=0.0, init=False)

    @property
    def high_watts(self) -> float:
        """The highest recent reading. A load that has been seen may come and go between two polls."""
        return max(self._highs)

    def see(self, watts: float, seconds: float) -> None:
        """Take a power reading, `seconds` after the last."""
        self._window_seconds += seconds
        self._window_polls += 1
        if self._window_seconds >= WINDOW_SECONDS and self._window_polls >= WINDOW_POLLS:
            self._highs = (self._highs[1], watts)
            self._window_seconds = 0.0
            self._window_polls = 0
        elif watts > self._highs[1]:
            self._highs = (self._highs[0], watts)

        self._dispute_seconds += seconds
        self._latest_wh = 0.0
        # Power can be refreshed later than the counter, and so bear out a surge after the event.
        borne_out = 0 < self._disputed_watts <= TOLERANCE * watts
        if borne_out and self.trusted and self._dispute_seconds <= LONGEST_REFRESH_SECONDS:
            self._clear_dispute()
            self.contradicted = None
            self._score = 0.0

    def allow_unseen(self, ceiling_w: float, seconds: float) -> None:
        """Note that the power reading is rare or old, so that any likely load may have run for `seconds`."""
        self._unseen_watts = 2 * ceiling_w
        self._unseen_seconds = seconds

    def judge(self, move: Move) -> float:
        """Return the Wh of a move that are no evidence of demand."""
        behind_wh = self._behind_wh
        unseen_wh = wh_from_watts(self._unseen_watts, min(move.seconds, self._unseen_seconds))
        most_wh = move.most_wh + behind_wh + unseen_wh
        self._behind_wh = max(0.0, behind_wh + (1 - DRIFT) * move.by_power_wh - move.wh)
        self._behind_wh = min(self._behind_wh, move.by_power_wh)
        slack_wh = move.step_wh + NEGLIGIBLE_WH + wh_from_watts(self.high_watts, SKEW_SECONDS)
        if move.wh <= TOLERANCE * most_wh + slack_wh:
            if move.wh <= TOLERANCE * most_wh:
                self._score *= SCORE_DECAY
                self.trusted |= self._score < SCORE_TO_TRUST
            return 0.0

        if self._score < SCORE_TO_TRUST:
            self._dispute_seconds = 0.0
            self._disputed_seconds = 0.0
            self._disputed_watts = 0.0
            self._disputed_wh = 0.0
        self._score = min(self._score + 1, 2 * SCORE_TO_DISTRUST)
        if not self.trusted:
            return 0.0
        self.contradicted = move
        self._disputed_seconds += move.seconds
        watts = HOUR * move.wh / max(move.seconds, 1)
        if self._score >= SCORE_TO_DISTRUST and self._dispute_seconds >= SECONDS_TO_DISTRUST:
            self.trusted = False
            # A true jump among the contradictions must stay untimed.
            like_wh = wh_from_watts(TOLERANCE * watts, self._disputed_seconds)
            self._disputed_wh = min(self._disputed_wh, like_wh)
            self._clear_dispute()
            return 0.0
        wh = move.wh - move.by_power_wh - behind_wh
        self._disputed_wh += wh
        self._latest_wh = wh
        self._disputed_watts = max(self._disputed_watts, watts)
        return wh

    def judge_gap(self, move: Move) -> float:
        """Return the same for a move across a gap, after which nothing is known of the counter's lag."""
        self._behind_wh = 0.0
        wh = self.judge(move)
        self._behind_wh = 0.0
        return wh

    def take_cleared_wh(self) -> float:
        """Return, once, the energy of the open interval that was contradicted and is demand after all."""
        wh = self._cleared_wh
        self._cleared_wh = 0.0
        return wh

    def interval_closed(self, open_share: float) -> None:
        """Keep in dispute only the `open_share` of the latest span, which is in the new interval."""
        self._disputed_wh = open_share * self._latest_wh

    def saved(self) -> list[Any]:
        return [self.trusted, self._highs, self._score]

    @classmethod
    def restored(cls, saved: list[Any]) -> "PowerWitness":
        trusted, (earlier_high, high), score = saved
        return cls(trusted, (earlier_high, high), score)

    def _clear_dispute(self) -> None:
        self._cleared_wh += self._disputed_wh
        self._disputed_wh = 0.0
        self._disputed_watts = 0.0
