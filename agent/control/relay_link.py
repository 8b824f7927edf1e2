"""Whether a relay has been out of touch, which tells its own switching on from a person's."""

import json
import math
from dataclasses import dataclass

# A relay reports its state this soon after it returns. A will can be as late after it went.
RETURN_SECONDS = 120
# "Online" with no "offline" before it is a quick restart, or only a heartbeat, so it excuses less.
RESTART_SECONDS = 10
# A relay that answered this many commands in a row, and then missed as many, was not hearing them.
COMMANDS_IN_A_ROW = 2

_AVAILABILITY = {
    **dict.fromkeys(("online", "true", "1", "on", "connected", "ready"), True),
    **dict.fromkeys(("offline", "false", "0", "off", "disconnected", "lost"), False),
}


def read_availability(payload: bytes) -> bool | None:
    """Whether a message says that the device is online, or None if it says neither."""
    text = payload.decode(errors="replace")
    try:
        text = str(json.loads(text)["state"])  # This is Zigbee2MQTT's form.
    except (ValueError, LookupError, TypeError, RecursionError):
        text = text.strip()
    return _AVAILABILITY.get(text.lower())


@dataclass
class RelayLink:
    """Times are on the monotonic clock."""

    offline: bool = False
    _back_until: float = -math.inf
    _answered: int = 0
    _unanswered: int = 0

    def note_availability(self, online: bool, monotonic: float) -> None:
        if online:
            self.interrupted(monotonic, RETURN_SECONDS if self.offline else RESTART_SECONDS)
        self.offline = not online

    def interrupted(self, monotonic: float, seconds: float = RETURN_SECONDS) -> None:
        """The next report, if it comes soon, tells only how the relay came through the interruption."""
        self._back_until = max(self._back_until, monotonic + seconds)

    def note_command(self, first: bool = False) -> None:
        if first:
            self._answered = self._unanswered = 0
        self._unanswered += 1

    def note_report(self, monotonic: float) -> bool:
        """Say whether the relay was out of touch just before this report."""
        fell_silent = min(self._answered, self._unanswered) >= COMMANDS_IN_A_ROW
        was_away = self.offline or fell_silent or monotonic < self._back_until
        if self._unanswered:
            self._answered = self._answered + 1 if self._unanswered == 1 else 0
        self._unanswered = 0
        self._back_until = -math.inf
        return was_away
