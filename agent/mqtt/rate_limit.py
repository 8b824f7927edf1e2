"""Limits on what comes in, applied before a message can cost the work loop anything."""

import time

from agent.mqtt.protocol import Message

MAX_BYTES = 16 * 1024
MAX_PRICE_BYTES = 256 * 1024
BURST = 150
PER_SECOND = 5


class RateLimiter:
    """Each topic has its own allowance, so that a flood on one does not shut out an event on another."""

    def __init__(self) -> None:
        self._allowance: dict[str, tuple[float, float]] = {}
        self._refused_at: dict[str, float] = {}

    def admit(self, message: Message) -> Message | None:
        """The message, a refusal to answer it with, or None when a flood has been answered already."""
        now, topic = time.monotonic(), message.topic
        allowance, then = self._allowance.get(topic, (BURST, now))
        allowance = min(BURST, allowance + (now - then) * PER_SECOND)
        self._allowance[topic] = (allowance - 1 if allowance >= 1 else allowance, now)
        limit = MAX_PRICE_BYTES if topic.endswith("/prices/set") else MAX_BYTES
        if allowance < 1:
            if now - self._refused_at.get(topic, now - 1) < 1:
                return None
            self._refused_at[topic] = now
            refusal = f"too many messages: the limit is {BURST} at once, then {PER_SECOND} a second"
        elif len(message.payload) > limit:
            refusal = f"the message is too large: the limit is {limit // 1024} KiB"
        else:
            return message
        return message._replace(payload=b"", refusal=refusal)
