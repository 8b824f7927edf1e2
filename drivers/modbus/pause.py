"""Learns how long a device is deaf after a reply, or after it accepts a connection."""

_STEPS = (0.0, 0.02, 0.06, 0.15, 0.3, 0.6)
LONGEST_PAUSE_SECONDS = _STEPS[-1]
_ANSWERS_TO_SETTLE = 2
_ANSWERS_TO_SHORTEN, _MOST_ANSWERS_TO_SHORTEN = 50, 50_000


class Pause:
    """Grows a step when two requests in a row are lost, and shrinks a step after a run of answers.

    `gap` is how long the line had been quiet when a request went out. A request that waited longer than
    the next step, as the first of a poll does, says nothing about this step.
    """

    def __init__(self) -> None:
        self._step = 0
        self._answers = 0
        self._losses = 0
        self._answers_to_shorten = _ANSWERS_TO_SHORTEN
        self._on_trial = False
        """True from a shortening until the first answer under it."""

    @property
    def seconds(self) -> float:
        return _STEPS[self._step]

    @property
    def settled(self) -> bool:
        """Whether there is a pause, and it has been seen to work."""
        return self._step > 0 and self._answers >= _ANSWERS_TO_SETTLE

    def answered(self, gap: float) -> None:
        if not self._bears_on_step(gap):
            return
        self._answers += 1
        self._losses = 0
        self._on_trial = False
        if self._step and self._answers >= self._answers_to_shorten:
            self._step -= 1
            self._answers = 0
            self._on_trial = True

    def lost(self, gap: float) -> None:
        """For a request that was answered only when it was sent again."""
        if not self._bears_on_step(gap):
            return
        self._losses += 1
        if self._losses < 2 or self.seconds == LONGEST_PAUSE_SECONDS:
            return
        self._step += 1
        self._answers = 0
        if self._on_trial:
            # A failed trial costs two timeouts, so a device that needs its pause is tried ever more rarely.
            self._answers_to_shorten = min(10 * self._answers_to_shorten, _MOST_ANSWERS_TO_SHORTEN)
            self._on_trial = False

    def _bears_on_step(self, gap: float) -> bool:
        return self.seconds == LONGEST_PAUSE_SECONDS or gap < _STEPS[self._step + 1]
