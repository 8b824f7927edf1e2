"""What the app asks Home Assistant's Supervisor for: the broker, and the Energy dashboard's grid."""

import json
import logging
from pathlib import Path
from typing import NamedTuple

from agent.ha_app.options import Table, label
from drivers.home_assistant.connection import HomeAssistantConnection, HomeAssistantError
from drivers.home_assistant.login import HomeAssistantLogin
from drivers.http import HttpClient, HttpError, describe_status
from drivers.sources.home_assistant.dashboard import propose_meters

log = logging.getLogger(__name__)

_SECONDS = 10
_MAX_BYTES = 1 << 16
_NO_SUCH_SERVICE = 400


class SharedBroker(NamedTuple):
    url: str
    username: str | None
    password: str | None


def ask_for_broker(supervisor: str, token: str) -> SharedBroker | None:
    """The broker that another app offers. Metering needs none, so a failure is only logged."""
    headers = {"Authorization": f"Bearer {token}"}
    try:
        reply = HttpClient().request(f"{supervisor}/services/mqtt", headers, None, _SECONDS, _MAX_BYTES)
        if reply.status == 200:
            data = json.loads(reply.body)["data"]
            url = f"{'mqtts' if data['ssl'] else 'mqtt'}://{data['host']}:{data['port']}"
            return SharedBroker(url, data.get("username"), data.get("password"))
        cause = "no app offers one" if reply.status == _NO_SUCH_SERVICE else describe_status(reply.status)
    except HttpError as error:
        cause = str(error)
    except (ValueError, LookupError, TypeError):
        cause = "its reply cannot be read"
    log.warning("the Supervisor gave no MQTT broker: %s", cause)
    return None


def ask_for_grid(login: HomeAssistantLogin, kept: Path) -> Table:
    """The options that make the Energy dashboard's grid the meter. `kept` holds the last answer."""
    try:
        entities = _grid_entities(login)
    except (HomeAssistantError, ValueError) as error:
        try:
            entities = json.loads(kept.read_text())
        except (OSError, ValueError):
            raise ValueError(
                f"no meter is filled in, and none can be taken from the Energy dashboard ({error}): "
                f"set option {label('import_entities', 'meter_profile')}"
            ) from None
        log.warning("the meter stays as it was: %s", error)
    else:
        kept.write_text(json.dumps(entities))
    log.info("the meter is the Energy dashboard's grid: %s", json.dumps(entities))
    return {f"{kind}_entities": ids for kind, ids in entities.items()}


def _grid_entities(login: HomeAssistantLogin) -> dict[str, list[str]]:
    with HomeAssistantConnection(login) as connection:
        # Until then some sensors are missing, and a part of the grid would pass for the whole.
        if connection.request("get_config").get("state") != "RUNNING":
            raise ValueError("Home Assistant is still starting")
        proposal = propose_meters(connection)
    for note in proposal.notes:
        log.info("%s", note)
    if proposal.grid is None:
        raise ValueError("it has no grid with a live sensor")
    return proposal.grid.entities
