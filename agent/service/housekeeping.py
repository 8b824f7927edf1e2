"""The ledger's upkeep. It reads the whole file, so it runs beside the work loop on its own connection."""

import logging
import sqlite3
import threading
from collections.abc import Callable
from pathlib import Path

from agent.ledger.backup import Backups
from agent.ledger.database import DamagedLedgerError
from agent.ledger.integrity import find_damage
from drivers.model.clock import Clock

log = logging.getLogger(__name__)


class Housekeeping:
    def __init__(
        self, path: Path, backups: Backups, clock: Clock, on_damage: Callable[[DamagedLedgerError], None]
    ) -> None:
        self._path = path
        self._backups = backups
        self._clock = clock
        self._on_damage = on_damage
        self._one_at_a_time = threading.Lock()

    def check(self) -> None:
        self._run(lambda: find_damage(self._path))

    def back_up(self) -> None:
        """Make today's copy unless there is one, and drop the oldest."""
        self._run(lambda: self._backups.take(self._clock.time()))

    def _run(self, job: Callable[[], None]) -> None:
        try:
            with self._one_at_a_time:
                job()
        except DamagedLedgerError as error:
            self._on_damage(error)
        except (OSError, sqlite3.Error) as error:
            log.error("the ledger could not be checked or backed up: %s", error)
