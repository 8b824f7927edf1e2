"""A piece of news, and the message that carries one or several."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

MAX_LINES = 8
# This keeps the longest message under ntfy's 4,096 bytes, above which it would become an attachment.
MAX_LINE_BYTES = 480

Told = Mapping[str, Any]
"""What was last said of each subject. It is kept in the ledger, so each value is JSON."""


class Notice(NamedTuple):
    title: str
    text: str
    expires: float
    """After this instant it is not worth sending."""
    told: Told
    """What to remember once it is sent."""
    urgent: bool = False


class Notification(NamedTuple):
    title: str
    text: str
    expires: float
    urgent: bool = False
    doubtful_tries: int = 0
    """How many tries have failed in a way that a repeat could make worse."""

    @classmethod
    def of(cls, site: str, notices: Sequence[Notice]) -> Self:
        """One message for all of `notices`, with the urgent ones first."""
        notices = sorted(notices, key=lambda notice: not notice.urgent)
        lines = [_one_line(notice.text) for notice in notices[:MAX_LINES]]
        if len(notices) > MAX_LINES:
            lines.append(f"And {len(notices) - MAX_LINES} more.")
        others = f", and {len(notices) - 1} more" if len(notices) > 1 else ""
        expires = max(notice.expires for notice in notices)
        return cls(f"{site}: {notices[0].title}{others}", "\n".join(lines), expires, notices[0].urgent)


def _one_line(text: str) -> str:
    """A device's own words can be part of it, and must not pass for another line."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return printable.encode()[:MAX_LINE_BYTES].decode(errors="ignore")
