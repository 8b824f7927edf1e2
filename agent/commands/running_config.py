"""Finding the daemon's ledger and broker when the config has changed under it."""

from pathlib import Path

from agent.config import Config, find_config, reader
from agent.ledger.daemon_requests import ask_for_live_state
from agent.ledger.database import Ledger
from agent.ledger.lock import daemon_is_running
from agent.ledger.tables import LIVE, Json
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


def live_state(ledger: Ledger) -> Json:
    """The daemon's time and latest messages. It is empty if no daemon answers."""
    return ledger.state.get("site", LIVE) if ask_for_live_state(ledger) else {}
