"""One switched load: what we have done to it, and what its limits allow next."""

import json
import math
from dataclasses import dataclass
from typing import Literal

from agent.control.settings import Cause, LoadSettings

# After its longest shed a load with no minimum run time of its own runs this long, not for one poll.
DEFAULT_REST_SECONDS = 15 * 60
OFF_WORDS = ("off", "false", "0")

Mode = Literal["running", "shed", "preparing"]


@dataclass
class Load:
    """Times are on the monotonic clock, so that a step of the wall clock cannot short-cycle a compressor."""

    name: str
    settings: LoadSettings
    dry_run: bool
    mode: Mode = "running"
    cause: Cause | None = None
    reason: str | None = None
    since: float = -math.inf
    must_run_until: float = -math.inf
    override_until: float = -math.inf
    switched_on: bool | None = None
    """What its state topic last said."""
    told: object = None
    """What its last state message was made from."""

    def note_state(self, payload: bytes) -> None:
        text = payload.decode(errors="replace").strip()
        if key := self.settings.state_key:
            try:
                value = json.loads(text)[key]
            except (ValueError, LookupError, TypeError, RecursionError):
                return  # devices publish other things on the same topic
            text = value if isinstance(value, str) else json.dumps(value)
        if not text or text.lower() in ("unknown", "unavailable"):
            self.switched_on = None
        elif self.settings.state_off_payload is not None:
            self.switched_on = text.lower() != self.settings.state_off_payload.lower()
        else:
            self.switched_on = text.lower() not in (*OFF_WORDS, self.settings.shed_payload.lower())

    @property
    def is_on(self) -> bool:
        """A load that is off, or may be, is left alone: restoring it would switch it on."""
        return not self.settings.state_topic or bool(self.switched_on)

    @property
    def shed_deadline(self) -> float:
        minutes = self.settings.max_shed_minutes
        return math.inf if minutes is None else self.since + 60 * minutes

    @property
    def rest_seconds(self) -> float:
        return 60 * self.settings.min_run_minutes or DEFAULT_REST_SECONDS

    def may_shed(self, monotonic: float) -> bool:
        return (
            self.mode != "shed" and self.is_on and monotonic >= max(self.must_run_until, self.override_until)
        )

    def may_restore(self, monotonic: float) -> bool:
        return monotonic >= self.since + 60 * self.settings.min_shed_minutes
