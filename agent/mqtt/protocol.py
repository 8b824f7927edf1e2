"""What the rest of the program knows of a broker."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

Receipt = Callable[[], bool]
"""Whether the broker has acknowledged a message yet."""


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False
    refusal: str | None = None
    """Set, with the payload dropped, when the message is over a limit."""


class Connected:
    """A new connection: the broker may have forgotten everything."""


class Broker(Protocol):
    problem: str | None

    @property
    def connected(self) -> bool: ...

    def publish(self, topic: str, payload: str, retain: bool = False, qos: int = 0) -> Receipt | None:
        """Send now or never: None means that there is no connection."""


def site_topic(site: str, topic: str) -> str:
    return f"meter-agent/{site}/{topic}"
