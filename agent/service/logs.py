"""The daemon's log, which must not fill an SD card by saying the same thing for years."""

import logging
import os
import sys
import threading
import time
from dataclasses import dataclass

FIRST_QUIET_SECONDS = 600
LONGEST_QUIET_SECONDS = 86400
MAX_REMEMBERED = 500
MAX_CHANGES = 5


@dataclass
class _Line:
    since: float
    quiet_seconds: float = FIRST_QUIET_SECONDS
    shown: int = 0
    held: int = 0


class DuplicateLogFilter(logging.Filter):
    """A line that keeps coming is held back, for twice as long each time, and then says how often it came.

    One that follows a different line from the same module tells of a change, such as a meter going offline
    again, and is held back only when it flaps. What is done to loads is always logged.
    """

    def __init__(self) -> None:
        super().__init__()
        self._lines: dict[str, _Line] = {}
        self._latest: dict[str, str] = {}
        # Every thread logs, and a handler calls its filters before it takes its own lock.
        self._lock = threading.RLock()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.startswith("agent.control") and record.levelno == logging.INFO:
            return True
        with self._lock:
            return self._should_show(record)

    def _should_show(self, record: logging.LogRecord) -> bool:
        text, now = record.getMessage(), time.monotonic()
        line = self._lines[text] = self._lines.pop(text, _Line(now))
        if len(self._lines) > MAX_REMEMBERED:
            self._lines.pop(next(iter(self._lines)), None)
        if now - line.since >= line.quiet_seconds:
            if line.held:
                record.msg, record.args = (
                    f"{text} (and {line.held} more times since it was last logged)",
                    None,
                )
            longer = min(2 * line.quiet_seconds, LONGEST_QUIET_SECONDS)
            line = self._lines[text] = _Line(now, longer if line.held else FIRST_QUIET_SECONDS)
        repeated, self._latest[record.name] = self._latest.get(record.name) == text, text
        if line.shown >= (1 if repeated else MAX_CHANGES):
            line.held += 1
            return False
        line.shown += 1
        return True


def start_logging(level: int = logging.INFO) -> None:
    handler = logging.StreamHandler(sys.stderr)
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # the journal adds its own
    handler.setFormatter(logging.Formatter(f"{stamp}%(levelname)s %(message)s"))
    handler.addFilter(DuplicateLogFilter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("agent", "drivers"):
        logging.getLogger(package).setLevel(level)
