"""Requests about loads, which wait in the ledger until the daemon has dealt with them."""

import logging
import sqlite3
import time
from typing import Literal, NamedTuple

from agent.ledger.database import Ledger
from agent.ledger.tables import Json

log = logging.getLogger(__name__)


class LoadRequest(NamedTuple):
    kind: Literal["override", "test", "end test", "plan"]
    load: str
    seconds: float | None
    by: str
    asked_at: float
    """By the system's clock, as the daemon's own can be sped up for a trial."""
    recorded: bool = False
    """It is among the load's actions already."""
    change: str = ""
    """A change of plan, as JSON."""

    @property
    def key(self) -> str:
        return f"{self.load} {self.asked_at!r}"

    @property
    def age_seconds(self) -> int:
        return max(0, int(time.time() - self.asked_at))

    def leave_in(self, ledger: Ledger) -> None:
        ledger.state.put("request", self.key, self)

    def is_waiting(self, ledger: Ledger) -> bool:
        return ledger.state.get("request", self.key) is not None

    def answer(self, ledger: Ledger, result: Json | float) -> None:
        """Only a test is answered: with the most seconds that it can take, and then with its result."""
        try:
            ledger.state.put("test", self.key, result)
        except sqlite3.OperationalError as error:
            log.error("the test of load %s cannot be written to the ledger: %s", self.load, error)

    def answer_in(self, ledger: Ledger) -> Json | None:
        answer = ledger.state.get("test", self.key)
        return answer if isinstance(answer, dict) else None

    def seconds_to_wait(self, ledger: Ledger) -> float:
        """This is 0 unless the test is under way."""
        answer = ledger.state.get("test", self.key)
        return answer if isinstance(answer, int | float) else 0

    def remove_from(self, ledger: Ledger) -> None:
        try:
            ledger.state.remove("request", self.key)
        except sqlite3.OperationalError as error:
            log.error("a request for load %s cannot be taken out of the ledger: %s", self.load, error)


def _waiting(ledger: Ledger) -> set[LoadRequest]:
    return {LoadRequest(*saved) for saved in ledger.state.all("request").values()}


def waiting_for(ledger: Ledger, load: str, kind: str) -> LoadRequest | None:
    """The latest such request that the daemon has yet to take."""
    alike = [request for request in _waiting(ledger) if (request.load, request.kind) == (load, kind)]
    return max(alike, key=lambda request: request.asked_at, default=None)


class RequestReader:
    """Gives each request once, even if it cannot be taken out of the ledger."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._seen: set[LoadRequest] = set()

    def new(self) -> list[LoadRequest]:
        waiting = _waiting(self._ledger)
        new, self._seen = waiting - self._seen, waiting
        return sorted(new, key=lambda request: request.asked_at)
