"""The daemon's log, which must not fill an SD card by saying the same thing for years."""

import logging
import os
import sys
import time

FIRST_QUIET_SECONDS = 600
LONGEST_QUIET_SECONDS = 86400
MOST_REMEMBERED = 500


class Unrepeating(logging.Filter):
    """A line that comes again is held back, for twice as long each time, and then says how often it came."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[str, tuple[float, float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        line, now = record.getMessage(), time.monotonic()
        shown_at, quiet, held = self._seen.pop(line, (-2 * LONGEST_QUIET_SECONDS, 0.0, 0))
        if now - shown_at < quiet:
            self._seen[line] = (shown_at, quiet, held + 1)
            return False
        if held:
            record.msg, record.args = f"{line} (and {held} more times since it was last logged)", None
        self._seen[line] = (now, min(2 * quiet, LONGEST_QUIET_SECONDS) if held else FIRST_QUIET_SECONDS, 0)
        if len(self._seen) > MOST_REMEMBERED:
            self._seen.pop(next(iter(self._seen)), None)
        return True


def start_logging(level: int = logging.INFO) -> None:
    handler = logging.StreamHandler(sys.stderr)
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # the journal adds its own
    handler.setFormatter(logging.Formatter(f"{stamp}%(levelname)s %(message)s"))
    handler.addFilter(Unrepeating())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("agent", "drivers"):
        logging.getLogger(package).setLevel(level)
