"""Each load's account and kW at any time, so that a change of the config does not rewrite past savings."""

import logging
import math
import sqlite3
from collections.abc import Mapping

from agent.accounts.settings import LoadRating
from agent.ledger.database import Ledger
from agent.ledger.tables import LOAD_RATINGS

log = logging.getLogger(__name__)

Loads = Mapping[str, LoadRating]


class RatingHistory:
    def __init__(self, ledger: Ledger, configured: Loads) -> None:
        self._ledger, self._configured = ledger, configured
        self._versions: list[tuple[float, Loads]] = [
            (since, {name: LoadRating(*fields) for name, fields in loads.items()})
            for since, loads in ledger.state.get("site", LOAD_RATINGS) or []
        ]

    def record(self, now: float) -> None:
        """Note the configured loads, if they differ from those last noted."""
        since, latest = self._versions[-1] if self._versions else (now, {})
        if latest == self._configured:
            return
        self._versions.append((max(now, since), self._configured))
        try:
            self._ledger.state.put("site", LOAD_RATINGS, self._versions)
        except sqlite3.OperationalError as error:
            log.error("the loads' kW cannot be written to the ledger: %s", error)

    def in_force(self, at: float) -> Loads:
        """The loads that the daemon was running with, as far as that was noted."""
        return next((loads for since, loads in reversed(self._versions) if since <= at), {})

    def of(self, load: str, at: float) -> LoadRating | None:
        """For a time before any note of the load, the first note serves, or else today's config."""
        versions = [*self._versions, (math.inf, self._configured)]
        known = [(since, loads[load]) for since, loads in versions if load in loads]
        earlier = [rating for since, rating in known if since <= at]
        return earlier[-1] if earlier else known[0][1] if known else None
