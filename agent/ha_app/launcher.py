"""Writing the daemon's config and its secret files, at each start of the app."""

import argparse
import json
import logging
import os
import secrets
import tomllib
from pathlib import Path

import tomlkit

from agent.config import load_config
from agent.config.reader import SIZE_LIMIT
from agent.ha_app.options import (
    BROKER_OPTIONS,
    Table,
    filled_in,
    in_form_words,
    label,
    names_a_meter,
    tables_of,
)
from agent.ha_app.supervisor import ask_for_broker, ask_for_grid
from agent.service.daemon import Daemon
from agent.service.logs import start_logging
from agent.text import read_text
from drivers.home_assistant.login import HomeAssistantLogin
from drivers.model.clock import Clock
from tariffs.model.toml_text import comment_item, key_item, toml_item
from tariffs.ratebook.syntax import explain_toml

log = logging.getLogger(__name__)

OWN_CONFIG = "meter-agent.toml"
_HEAD = f"The app writes this file at each start. To make changes, use its form or your own {OWN_CONFIG}."
_HOME_ASSISTANT_NAMES = ["homeassistant", "homeassistant.local"]
# With a config of the user's own, only these options count.
_BESIDE_OWN_CONFIG = ("own_config", "dry_run", "page_password", "allow_actions", *BROKER_OPTIONS)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m agent.ha_app", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds options.json, the ledger and secrets")
    parser.add_argument(
        "--config", type=Path, required=True, help="the config to write, in the user's folder"
    )
    parser.add_argument("--supervisor", required=True, metavar="URL")
    parser.add_argument("--listen", required=True, metavar="HOST:PORT")
    parser.add_argument("--ingress-peer", required=True, metavar="ADDRESS")
    args = parser.parse_args(argv)
    start_logging()
    try:
        AppLauncher(args).write_config()
    except (ValueError, OSError) as error:
        log.error("the app cannot start: %s", error)
        return 2
    return 0


class AppLauncher:
    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._data: Path = args.data.absolute()
        self._own_config: Path = args.config.with_name(OWN_CONFIG)
        self._core_url = f"{args.supervisor}/core"
        self._token = os.environ.get("SUPERVISOR_TOKEN", "")
        if not self._token:
            raise ValueError("SUPERVISOR_TOKEN is not set: only Home Assistant can start this image")

    def write_config(self) -> None:
        # The secrets come first. Restoring a load needs today's, even if an option is wrong.
        from_supervisor = self._supervisor_tables()
        options = self._read_options()
        if options.get("own_config"):
            options = {name: options[name] for name in _BESIDE_OWN_CONFIG if name in options}
            own = self._read_own_config()
        else:
            options = self._completed(options)
            own = {}
        form = tables_of(options)
        tables = {"site": "home", "database": str(self._data / "ledger.db")} | from_supervisor | form | own
        if options.get("dry_run"):
            tables["control"] = _table(own, "control") | form["control"]
        tables["web"] = self._web(form.get("web", {}) | _table(own, "web"))
        self._check_and_save(tables, options)

    def _supervisor_tables(self) -> Table:
        token_file = self._keep_secret("supervisor_token", self._token)
        tables: Table = {"home_assistant": {"url": self._core_url, "token_file": token_file}}
        if broker := ask_for_broker(self._args.supervisor, self._token):
            tables["mqtt"] = {"url": broker.url}
            if broker.username and broker.password:
                password_file = self._keep_secret("supervisor_broker_password", broker.password)
                tables["mqtt"] |= {"username": broker.username, "password_file": password_file}
        return tables

    def _read_options(self) -> Table:
        """The options that are filled in, with each password moved to a file and replaced by its path."""
        options = filled_in(json.loads(read_text(self._data / "options.json", SIZE_LIMIT)))
        for name, value in options.items():
            if name.endswith("_password"):
                options[name] = self._keep_secret(name, value)
        return options

    def _completed(self, options: Table) -> Table:
        """Add what Home Assistant knows to what the form leaves out."""
        if "tariff" not in options:
            raise ValueError(f"option {label('tariff')} is needed: the rate on your bill, such as FD")
        # UTC is the zone of a Home Assistant that was never given one. The tariff's own is a better guess.
        zone = os.environ.get("TZ", "").removeprefix("Etc/")
        if zone not in ("", "UTC"):
            options = {"time_zone": os.environ["TZ"]} | options
        if not names_a_meter(options):
            options = options | ask_for_grid(
                HomeAssistantLogin(self._core_url, self._token), self._data / "grid.json"
            )
        return options

    def _read_own_config(self) -> Table:
        if not self._own_config.is_file():
            raise ValueError(f"option {label('own_config')} is on, but there is no {self._own_config}")
        text = read_text(self._own_config, SIZE_LIMIT)
        try:
            return {key.lower(): value for key, value in tomllib.loads(text).items()}
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"{self._own_config} is not valid TOML: {explain_toml(error, text)}") from None

    def _web(self, given: Table) -> Table:
        web = {"allowed_hosts": _HOME_ASSISTANT_NAMES} | given
        if "password_file" not in web:
            # Other apps can reach the port. A password that nobody knows leaves ingress as the only way in.
            web |= {"password_file": self._keep_secret("page_password", secrets.token_urlsafe())}
        return web | {"listen": self._args.listen, "ingress_peer": self._args.ingress_peer}

    def _keep_secret(self, name: str, secret: str) -> str:
        path = self._data / name.replace("_", "-")
        path.touch(0o600)
        path.write_text(f"{secret}\n", encoding="utf-8")
        return str(path)

    def _check_and_save(self, tables: Table, options: Table) -> None:
        """A config that cannot run leaves the last one in place."""
        document = tomlkit.document()
        document.add(comment_item(_HEAD))
        for key, value in tables.items():
            document.add(key_item(key), _item(value))
        draft = self._args.config.with_suffix(".draft")
        draft.write_text(document.as_string(), encoding="utf-8")
        logging.disable(logging.WARNING)  # The daemon gives the same warnings as it starts.
        try:
            Daemon(load_config(draft), Clock())
            draft.replace(self._args.config)
        except ValueError as error:
            message = in_form_words(str(error).removeprefix(f"{draft}: "), options)
            if options.get("own_config") and 'option "' not in message:
                message = f"{self._own_config}: {message.removeprefix(f'{draft} ')}"
            raise ValueError(message) from None
        finally:
            logging.disable(logging.NOTSET)
            draft.unlink(missing_ok=True)


def _table(tables: Table, name: str) -> Table:
    table = tables.get(name, {})
    if not isinstance(table, dict):
        raise ValueError(f"{OWN_CONFIG}: {name} must be a table, [{name}]")
    return {key.lower(): value for key, value in table.items()}


def _item(value: object) -> tomlkit.items.Item:
    if not isinstance(value, dict):
        return toml_item(value)
    table = tomlkit.table()
    for key, each in value.items():
        table.add(key_item(key), _item(each))
    return table
