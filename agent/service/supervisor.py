"""One process through its daemons: signals, reloading the config, and starting again on a backup."""

import logging
import signal
from collections.abc import Callable

from agent.config import Config, load_config
from agent.ledger.database import DamagedLedgerError
from agent.service.daemon import Daemon, DaemonCommand
from agent.service.sd_notify import notify
from drivers.model.clock import Clock

log = logging.getLogger(__name__)

MAX_RECOVERIES = 3


class Supervisor:
    def __init__(
        self,
        config: Config,
        clock: Clock,
        before_start: Callable[[Config], None] = lambda _: None,
        starting: Callable[[Config], None] = lambda _: None,
    ) -> None:
        """Each daemon's config goes to `before_start`, and to `starting` once that daemon has its ledger."""
        self._before_start, self._starting = before_start, starting
        self._clock = clock
        self._stopping = self._reload_asked = False
        self._daemon = Daemon(config, clock)

    def run(self) -> None:
        signal.signal(signal.SIGTERM, self._stop)
        signal.signal(signal.SIGINT, self._stop)
        signal.signal(signal.SIGHUP, self._ask_reload)
        previous: Config | None = None
        damage, recoveries = None, 0
        while not self._stopping:
            daemon = self._daemon
            try:
                self._before_start(daemon.config)
                successor = daemon.run(self._reload, damage, self._starting)
                previous, damage = daemon.config, None
            except DamagedLedgerError as error:
                if (recoveries := recoveries + 1) > MAX_RECOVERIES:
                    raise
                successor, damage = Daemon(daemon.config, self._clock), str(error)
                successor.config_problem = daemon.config_problem
            except (ValueError, OSError) as error:
                # Some faults, as of a new ledger, show only once the old daemon has let go.
                if previous is None or daemon.ready:
                    raise
                successor, previous = Daemon(previous, self._clock), None
                _refuse_reload(successor, error)
            if successor is None:
                return
            self._daemon = successor
            if self._reload_asked:  # while the last one was stopping
                successor.inbox.put(DaemonCommand.RELOAD)

    def _stop(self, *_: object) -> None:
        self._stopping = True
        self._daemon.inbox.put(DaemonCommand.STOP)

    def _ask_reload(self, *_: object) -> None:
        self._reload_asked = True
        self._daemon.inbox.put(DaemonCommand.RELOAD)

    def _reload(self) -> Daemon | None:
        self._reload_asked = False
        try:
            successor = Daemon(load_config(self._daemon.config.path), self._clock)
        except (ValueError, OSError) as error:
            _refuse_reload(self._daemon, error)
            return None
        notify("RELOADING=1")
        log.info("reloading %s", successor.config.path)
        return successor


def _refuse_reload(staying: Daemon, error: Exception) -> None:
    staying.config_problem = f"the new config cannot be used, so the old one stays: {error}"
    log.error("%s", staying.config_problem)
