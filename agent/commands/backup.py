import argparse
import os
import shutil
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from agent.commands.common import report
from agent.commands.ledgers import refuse_own_files
from agent.commands.sudo import emptied
from agent.config import Config, load_config
from agent.ledger.backup import copy_ledger
from agent.ledger.daemon_requests import ask_for_live_state
from agent.ledger.database import Ledger


def backup_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target", nargs="?", type=Path, metavar="PATH", help="the new file, or a folder to put it in"
    )
    parser.add_argument("--force", action="store_true", help="replace a file that is there")


def backup_output(args: argparse.Namespace) -> Path | None:
    """Settle the copy's name, since a file that has been opened for it would pass for an earlier one."""
    if not args.target:
        return None
    target = _target(args, load_config(args.config)).absolute()
    args.target = target
    args.force = True
    return target


def backup(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    opened = getattr(args, "opened_output", None)
    target = args.target if opened else _target(args, config)
    with Ledger(config.ledger_path, create=False) as ledger:
        ask_for_live_state(ledger)
    if opened:
        size = _copy_into(opened, config.ledger_path)
    else:
        copy_ledger(config.ledger_path, target)
        size = target.stat().st_size
    report(args, {"path": str(target), "bytes": size}, f"Copied the ledger to {target}")


def _target(args: argparse.Namespace, config: Config) -> Path:
    target: Path = args.target or config.backup_folder
    if not args.target or target.is_dir():
        target /= f"{config.ledger_path.stem}-{datetime.now(UTC):%Y-%m-%dT%H%M%SZ}.db"
    elif target.exists() and not args.force:
        raise ValueError(f"{target} exists already: name a new file, or add --force")
    refuse_own_files(target, config)
    return target


def _copy_into(file: BinaryIO, ledger_path: Path) -> int:
    """SQLite writes only to a path of its own, so the copy is made there first. Returns its size."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.db")
        copy_ledger(ledger_path, copy)
        with copy.open("rb") as source:
            shutil.copyfileobj(source, emptied(file))
    file.flush()
    os.fsync(file.fileno())
    return file.tell()
