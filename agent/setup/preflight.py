"""A new release tries the site before it takes over: python -m agent.setup.preflight CONFIG COPY.

It checks the config through, and copies the ledger without opening it as one, which would migrate it.
It prints the ledger's path, if there is one.
"""

import sqlite3
import sys
from pathlib import Path

from agent.config import load_config
from agent.ledger.backup import copy_ledger
from agent.service.daemon import Daemon
from drivers.model.clock import Clock


def main(config_path: Path, copy: Path) -> None:
    config = load_config(config_path)
    Daemon(config, Clock())
    if config.ledger_path.exists():
        copy_ledger(config.ledger_path, copy)
        print(config.ledger_path)


if __name__ == "__main__":
    try:
        main(*map(Path, sys.argv[1:]))
    except (ValueError, OSError, sqlite3.Error) as error:
        sys.exit(f"meter-agent: {error}")
