"""Putting loads back when no daemon is running to do it."""

import json
import logging
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from agent.control.actuator import LEVEL_ENDING, AnyRestore, Restore, from_json, to_json
from agent.control.entities.record import EntityRestore
from agent.control.settings import ControlSettings, LoadSettings
from agent.ledger.database import Ledger
from agent.ledger.integrity import file_size

log = logging.getLogger(__name__)


def copy_pending_restores(ledger: Ledger, path: Path) -> bool:
    """Copy the record of shed loads out of a ledger that a full or read-only disk keeps from opening."""
    if file_size(Path(f"{path.resolve()}-wal")):  # the latest records may be in the log, unseen from here
        return False
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as frozen:
            for name, restore in frozen.execute("SELECT name, value FROM state WHERE kind = 'load'"):
                ledger.state.put("load", name, json.loads(restore))
    except (sqlite3.Error, ValueError):
        return False
    return True


def salvage_entity_restores(path: Path) -> dict[str, AnyRestore]:
    """What entities were before their sheds, which only the ledger knows. Damage often spares that page."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as damaged:
            rows = damaged.execute("SELECT name, value FROM state WHERE kind = 'load'").fetchall()
        restores = {name: from_json(json.loads(value)) for name, value in rows}
    except (sqlite3.Error, ValueError, TypeError):
        return {}
    return {name: restore for name, restore in restores.items() if isinstance(restore, EntityRestore)}


def mark_all_for_restore(
    ledger: Ledger,
    control: ControlSettings,
    loads: Mapping[str, LoadSettings],
    salvaged: Mapping[str, AnyRestore] | None = None,
) -> None:
    """With the record of what was shed lost, a load left off is the greater harm."""
    restores = {**restores_of(control, loads), **(salvaged or {})}
    for name, restore in restores.items():
        ledger.state.put("load", name, to_json(restore))
    for name, settings in loads.items():
        if name not in restores and not (settings.dry_run or control.dry_run):
            log.warning("if %s is set back, set it by hand: what it was has been lost", settings.entity)
        if settings.level_entity and name + LEVEL_ENDING not in restores:
            log.warning(
                "if %s is turned down, set it by hand: what it was has been lost", settings.level_entity
            )


def restores_of(control: ControlSettings, loads: Mapping[str, LoadSettings]) -> dict[str, AnyRestore]:
    """The command that restores each load which can really be shed, where the config alone can tell."""
    restores = {
        name: EntityRestore.of(load) if load.entity else Restore.of(load)
        for name, load in loads.items()
        if not (load.dry_run or control.dry_run)
    }
    for name, load in loads.items():
        if load.level_topic and name in restores:
            restores[name + LEVEL_ENDING] = Restore(load.level_topic, load.payload_at_full)
    return {name: restore for name, restore in restores.items() if restore}
