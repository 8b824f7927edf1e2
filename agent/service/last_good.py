"""What restoring needs of the last config that ran, kept where an edit of the config cannot reach it.

It is a file of its own, since only the config says where the ledger is. It names the files that hold
secrets, and holds none.
"""

import hashlib
import json
import logging
import os
import sqlite3
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from agent.config import Config
from agent.control.actuator import AnyRestore, from_json, to_json
from agent.control.release import restores_of
from agent.ledger.database import Ledger

log = logging.getLogger(__name__)

_KEPT_KEYS = {"site", "database", "backup", "mqtt", "home_assistant"}


class RestoreRoute(NamedTuple):
    config: Config
    """Its site, ledger, broker and Home Assistant are all that count."""
    restores: dict[str, AnyRestore]
    """Every load's command, for when the ledger cannot say which are shed."""

    @classmethod
    def of(cls, config: Config) -> Self:
        return cls(config, restores_of(config.control, config.loads))

    def serves(self, config: Config) -> bool:
        return all(
            getattr(self.config, key) == getattr(config, key)
            for key in ("ledger_path", "mqtt", "home_assistant")
        )


class LastGoodConfig:
    def __init__(self, config_path: Path, state_folder: Path | None = None) -> None:
        """`state_folder` is the installed service's, which cannot write beside its config."""
        self._config_path = config_path
        folder = config_path.absolute().parent.resolve()
        digest = hashlib.sha256(bytes(folder / config_path.name)).hexdigest()[:8]
        from_systemd = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        folders = [state_folder, from_systemd, folder]
        with suppress(RuntimeError):  # A container's user may have no home.
            folders.append(
                Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "meter-agent")
            )
        self._places = [Path(each, f".last-good-{digest}.json") for each in folders if each]

    def routes(self) -> list[RestoreRoute]:
        """The last config that ran, and then any earlier ones that left a load shed."""
        for place in self._places:
            try:
                with place.open("rb") as file:
                    # Another user's file could have this one send any file to any broker as a password.
                    if os.fstat(file.fileno()).st_uid in (0, os.geteuid()):
                        return [self._route(entry) for entry in json.load(file)]
            except (OSError, ValueError, LookupError, TypeError):
                continue
        return []

    def save(self, config: Config) -> None:
        earlier = [route for route in self.routes() if not route.serves(config) and _has_shed_loads(route)]
        entries = [
            {
                "config": route.config.model_dump(mode="json", include=_KEPT_KEYS, exclude_unset=True),
                "restores": {name: to_json(each) for name, each in route.restores.items()},
            }
            for route in (RestoreRoute.of(config), *earlier)
        ]
        for place in self._places:
            try:
                _write(place, json.dumps(entries).encode())
            except OSError as error:
                failure = error
            else:
                return
        log.warning("`release` will need a sound config, as this one cannot be noted: %s", failure)

    def _route(self, entry: dict[str, Any]) -> RestoreRoute:
        config = Config.model_validate(entry["config"]).located(self._config_path)
        return RestoreRoute(config, {name: from_json(each) for name, each in dict(entry["restores"]).items()})


def _has_shed_loads(route: RestoreRoute) -> bool:
    try:
        with Ledger(route.config.ledger_path, create=False) as ledger:
            return bool(ledger.state.all("load"))
    except (ValueError, OSError, sqlite3.Error):
        return False


def _write(path: Path, content: bytes) -> None:
    """All or nothing, and not at all if nothing has changed."""
    if os.access(path, os.R_OK) and path.read_bytes() == content:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(prefix=path.name, dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
