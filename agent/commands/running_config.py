"""Finding the daemon's ledger and broker when the config has changed under it."""

from pathlib import Path

from agent.config import Config, find_config, reader
from agent.ledger.lock import daemon_is_running
from agent.service.last_good import LastGoodConfig
from agent.setup.installation import service_of


def last_good_of(given: Path | None) -> LastGoodConfig:
    """A config that was deleted is looked for where it used to be."""
    found = find_config(given)
    places = reader.USUAL_PLACES if not given and found in (None, *reader.USUAL_PLACES) else [found]
    for path in filter(None, places):
        service = service_of(path)
        last_good = LastGoodConfig(path, service.state if service else None)
        if path == found or last_good.routes():
            break
    return last_good


def running_config(given: Path | None) -> Config | None:
    """The site, ledger and broker of the daemon that was started from this config, if it is running."""
    try:
        latest = [route.config for route in last_good_of(given).routes()[:1]]
        return next((config for config in latest if daemon_is_running(config.ledger_path)), None)
    except (OSError, ValueError):
        return None
