"""`backup`."""

import argparse
from datetime import UTC, datetime
from pathlib import Path

from agent.commands.common import report
from agent.commands.ledgers import refuse_own_files
from agent.config import load_config
from agent.ledger.backup import copy_ledger
from agent.ledger.daemon_requests import ask_for_live_state
from agent.ledger.database import Ledger


def backup_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", nargs="?", type=Path, metavar="PATH", help="a new file, or a folder")
    parser.add_argument("--force", action="store_true", help="replace a file that is there")


def backup(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    target = args.target or config.backup_folder
    if not args.target or target.is_dir():
        target /= f"{config.ledger_path.stem}-{datetime.now(UTC):%Y-%m-%dT%H%M%SZ}.db"
    elif target.exists() and not args.force:
        raise ValueError(f"{target} exists already: name a new file, or add --force")
    refuse_own_files(target, config)
    with Ledger(config.ledger_path, create=False) as ledger:
        ask_for_live_state(ledger)
    copy_ledger(config.ledger_path, target)
    report(args, {"path": str(target), "bytes": target.stat().st_size}, f"Copied the ledger to {target}")
