"""The site's latest messages at one instant, and what they say of its health."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

from agent.outline import SiteOutline
from drivers.model.clock import Clock

QUIET_SECONDS = 60
"""A bill, or a reading after the polls it may miss, that is older than this is out of date."""
MISSED_POLLS = 3


def instant(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()


class MeterState(NamedTuple):
    name: str
    state: str
    """One of online, offline, silent (online when last heard of, which is too long ago) or starting."""
    problem: str | None
    usage: dict[str, Any] | None


class SiteSnapshot:
    def __init__(self, outline: SiteOutline, clock: Clock, messages: Mapping[str, Any]) -> None:
        self.outline, self.now, self.messages = outline, clock.time(), messages
        # A fast clock turns a moment's delay into minutes.
        self._quiet_seconds = max(QUIET_SECONDS, 3 * clock.speed)
        self.health: dict[str, Any] = messages.get("health", {})
        self.meters = [self._meter(name) for name in outline.meters]

    def account(self, name: str, topic: str) -> Any:
        return self.messages.get(f"accounts/{name}/{topic}")

    def load(self, name: str) -> Any:
        return self.messages.get(f"loads/{name}/state")

    @property
    def broker_connected(self) -> bool:
        return bool(self.health) and not self.health["broker"]

    @property
    def stalled_at(self) -> float | None:
        """When the work loop last reported, if that is too long ago. It sends each bill every few seconds."""
        times = [
            instant(bill["time"]) for name in self.outline.accounts if (bill := self.account(name, "bill"))
        ]
        return max(times) if times and self.now - max(times) > self._quiet_seconds else None

    def faults(self) -> list[str]:
        """Why metering is not working, in words that give away no name or address."""
        if not self.health:
            return ["the agent is starting"]
        found = {
            "the agent has stalled": self.stalled_at,
            "a meter is not being read": any(meter.state != "online" for meter in self.meters),
            "the ledger cannot be written": self.health["ledger"],
            f"the clock {(self.health['clock'] or '').removeprefix('it ')}": self.health["clock"],
        }
        return [fault for fault, present in found.items() if present]

    def _meter(self, name: str) -> MeterState:
        state = self.messages.get(f"meters/{name}/status", "starting")
        usage = self.messages.get(f"meters/{name}/usage")
        timeout = self._quiet_seconds + MISSED_POLLS * self.outline.meters[name].poll_seconds
        if state == "online" and usage and self.now - instant(usage["time"]) > timeout:
            state = "silent"
        return MeterState(name, state, self.health.get("meters", {}).get(name), usage)
