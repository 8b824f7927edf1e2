import argparse
import logging
import sqlite3

from agent.commands.common import clock_arguments, clock_from
from agent.commands.release import ReleaseOutcome, release_loads, todays_config
from agent.commands.running_config import last_good_of
from agent.config import Config, load_config
from agent.service.daemon import WorkerDiedError
from agent.service.last_good import RestoreRoute
from agent.service.logs import start_logging
from agent.service.supervisor import Supervisor

log = logging.getLogger(__name__)


def run_arguments(parser: argparse.ArgumentParser) -> None:
    clock_arguments(parser)


def run(args: argparse.Namespace) -> int:
    start_logging()
    last_good = last_good_of(args.config)

    def release_earlier(config: Config) -> None:
        """The daemon restores only what its own ledger holds, and only through its own connections."""
        if earlier := [route for route in last_good.routes() if not route.serves(config)]:
            _log(release_loads(earlier, config))

    try:
        Supervisor(load_config(args.config), clock_from(args), release_earlier, last_good.save).run()
    except WorkerDiedError as error:
        log.critical("%s; stopping, so as to be started afresh", error)
        return 1
    except (ValueError, OSError, sqlite3.Error):
        today, _ = todays_config(args.config)
        # With no config on record, a ledger that will not open is no sign that any load was shed.
        routes = last_good.routes() or ([RestoreRoute(today, {})] if today else [])
        _log(release_loads(routes, today))
        raise
    return 0


def _log(outcome: ReleaseOutcome) -> None:
    for name in outcome.restored:
        log.info("restore %s: an earlier run left it shed", name)
