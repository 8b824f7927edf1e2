"""What happens between two moves of a counter, and what that shows of how the counter moves."""

import math
from dataclasses import dataclass, field

# A counter that has moved at this many polls in a row is not one that is refreshed rarely.
PROMPT_MOVES = 3


@dataclass
class Standstill:
    """What has happened since the counter last moved."""

    from_step: bool = False
    """It began at a step of the counter, and not at a count of unknown age."""
    seconds: float = 0.0
    drawn_wh: float = 0.0
    """The energy according to the power readings."""
    held_wh: float = 0.0
    """The part of `drawn_wh` that the level could not follow, in the open interval."""
    overdue_wh: float = 0.0
    """The part of `drawn_wh` that the level could not follow, in intervals that have closed."""
    closed_seconds: float = 0.0
    """The part of `seconds` that is in intervals that have closed."""
    stale_seconds: float = 0.0
    """For how long the power reading has not changed either, and so may be out of date."""
    idle_seconds: float = 0.0
    """The part of `seconds` in which both witnesses showed that the flow was the other way."""
    opposed_wh: float = 0.0
    """What the opposite counter has counted beyond the power readings, as when phases are counted apart."""
    excess_wh: float = 0.0
    """How far the power readings were beyond the count that began it."""
    owed_wh: float = 0.0
    """What a gap just before it, in the open interval, lacked. The count may have frozen within that gap."""

    def interval_closed(self, open_seconds: float) -> None:
        """Note that all but the last `open_seconds` belong to an interval that has closed."""
        self.overdue_wh += self.held_wh
        self.held_wh = 0.0
        self.owed_wh = 0.0
        self.closed_seconds = max(0.0, self.seconds - open_seconds)


@dataclass
class SeenSteps:
    """Notices a counter that moves in larger steps, or more rarely, than its profile says."""

    step_wh: float = 0.0
    """The size of the last such step."""
    is_rare: bool = False
    """The counter stands still under load and then catches up, so a count may be minutes old."""
    varies: bool = False
    """Its steps differ in size, so it moves by the clock and not by a fixed amount of energy."""
    _prompt_moves: int = field(default=0, init=False)

    @property
    def fixed_step_wh(self) -> float:
        """The step that the counter may be waiting to fill, for however long that takes."""
        return 0.0 if self.varies and not is_round_step(self.step_wh) else self.step_wh

    def learn(self, moved_wh: float, standstill: Standstill, drawn_wh: float, resolution: float) -> None:
        """Take the move that ends a standstill. The power readings give its own span `drawn_wh`."""
        if standstill.drawn_wh <= resolution:  # The profile explains why it stood still.
            if not standstill.seconds or moved_wh <= 2 * resolution:
                self._prompt_moves += 1
            if self._prompt_moves >= PROMPT_MOVES:
                self.step_wh = 0.0
                self.is_rare = False
                self.varies = False
            return
        self._prompt_moves = 0
        by_power_wh = standstill.drawn_wh + drawn_wh
        matches_power = math.isclose(moved_wh, by_power_wh, rel_tol=0.3)
        # The first step seen was partly used before, so only its round size can show that it is one.
        first_round_step = not standstill.from_step and is_round_step(moved_wh)
        if matches_power or first_round_step:
            self.varies |= self.is_rare and abs(moved_wh - self.step_wh) > 2 * resolution
            self.step_wh = moved_wh
            self.is_rare = True


def is_round_step(wh: float) -> bool:
    """Say whether `wh` is 10, 100, 1,000 or a higher power of ten."""
    if wh < 10:
        return False
    exponent = math.log10(wh)
    return math.isclose(exponent, round(exponent), abs_tol=1e-3)
