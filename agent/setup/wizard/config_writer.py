"""A first config: its text, and putting it in place whole or not at all."""

import os
import re
import tempfile
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Item

from agent.config import Config, load_config
from agent.service.daemon import Daemon
from agent.setup.installation import service_of
from agent.setup.trial import trial_config
from drivers.model.clock import Clock
from tariffs.model.toml_text import add_at, key_item, table_of, toml_item

Table = dict[str, Any]

_COMMENTS = {
    "database": "the ledger; paths are relative to this file",
    "multiplier": "CT ratio x PT ratio, where the meter shows secondary values",
    "cycle_day": "the day of the month on which the utility reads its meter",
    "generator_kw": "the size of the solar panels or other generator",
    "listen": "127.0.0.1 is this machine alone; 0.0.0.0, its whole network",
}
_COMMENT_COLUMN = 40
_HEAD = "After a change, check it with `meter-agent doctor` and reload the service."
_FOOT = (
    "Alabama Power's fuel, reserve and tax are added for you; each bill says what it leaves out.",
    "To match a paper bill, give its figures to `meter-agent reconcile --write`.",
)


@dataclass
class ConfigDraft:
    tables: dict[str, Table] = field(default_factory=dict)
    """The tables by their headings, such as `meters.main`. The file's top-level keys have an empty one."""
    secrets: dict[str, str] = field(default_factory=dict, repr=False)
    """The passwords and tokens, by the names of the files that will hold them."""

    def keep_secret(self, heading: str, password: str, kind: str = "password") -> None:
        name = self.tables[heading][f"{kind}_file"] = f"{re.sub('[._]', '-', heading)}-{kind}"
        self.secrets[name] = password

    def trial(self, *headings: str) -> AbstractContextManager[Config]:
        """A config of those tables, and of what they may be reached through."""
        wanted = ("mqtt", "home_assistant", *headings)
        tables = {heading: dict(self.tables[heading]) for heading in wanted if heading in self.tables}
        for table in tables.values():
            table.pop("account", None)
        return trial_config(tables, self.secrets)

    @property
    def tables_text(self) -> str:
        return self._document().as_string().strip()

    @property
    def text(self) -> str:
        document = self._document()
        document.add(tomlkit.nl())
        for line in _FOOT:
            document.add(tomlkit.comment(line))
        return document.as_string()

    def _document(self) -> tomlkit.TOMLDocument:
        document = tomlkit.document()
        for heading, table in self.tables.items():
            items = {key: _commented(key, value) for key, value in table.items()}
            if heading:
                add_at(document, heading.split(".", 1), table_of(items))
                continue
            document.add(tomlkit.comment(_HEAD))
            for key, item in items.items():
                document.add(key_item(key), item)
        return document

    def write(self, path: Path, force: bool) -> list[Path]:
        """Returns the files written. With `force`, each one that is replaced is kept as NAME.old."""
        texts = {name: f"{password}\n" for name, password in self.secrets.items()} | {path.name: self.text}
        files = [path.with_name(name) for name in texts]
        for file in files:
            refuse_to_replace(file, force)
        service = service_of(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        # Nobody else can enter it, so a password is never open to others, even for a moment.
        with tempfile.TemporaryDirectory(prefix=".init-", dir=path.parent) as folder:
            for name, text in texts.items():
                with Path(folder, name).open("w", encoding="utf-8") as staged:
                    staged.write(text)
                    staged.flush()
                    if service and name in self.secrets:
                        os.fchown(staged.fileno(), -1, service.group)
                    os.fchmod(staged.fileno(), 0o644 if name == path.name else 0o640 if service else 0o600)
                    os.fsync(staged.fileno())
            try:
                Daemon(load_config(Path(folder, path.name)), Clock())
            except ValueError as error:
                raise ValueError(re.sub(r"^.*?\.init-.*?: ", "", str(error), count=1)) from None
            for file in files:
                with suppress(FileNotFoundError):
                    file.replace(f"{file}.old")
                Path(folder, file.name).replace(file)
        return files


def _commented(key: str, value: object) -> Item:
    item = toml_item(value)
    if key in _COMMENTS:
        item.comment(_COMMENTS[key])
        width = len(f"{key} = {item.as_string()}")
        item.trivia.comment_ws = " " * max(2, _COMMENT_COLUMN - width)
    return item


def refuse_to_replace(file: Path, force: bool) -> None:
    if file.exists() and not file.is_file():
        raise ValueError(f"{file} is not a plain file: name one with --config")
    if os.path.lexists(file) and not force:
        raise ValueError(f"{file} exists already: edit it, or add --force to replace it")
