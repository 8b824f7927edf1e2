"""How to reach Home Assistant, and what it calls an entity."""

import re
from pathlib import Path
from typing import NamedTuple


class HomeAssistantLogin(NamedTuple):
    url: str
    token: str
    ca_file: Path | None = None

    def __repr__(self) -> str:
        return f"HomeAssistantLogin({self.url!r})"

    def quote(self, text: object) -> str:
        """What Home Assistant said, made fit for a log: one short line, without the token."""
        shown = str(text).replace(self.token, "...")[:200]
        return "".join(letter if letter.isprintable() else " " for letter in shown)


def is_entity_id(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(r"[a-z0-9_]+\.[a-z0-9_]+", text))
