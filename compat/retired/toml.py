"""The functions of the two TOML writers that tomlkit has replaced."""

from collections.abc import Iterable, Iterator

import tomlkit

from tariffs.model.toml_text import key_item, toml_item
from tariffs.urdb.layout import add_comments, add_section
from tariffs.urdb.record import Table


def toml_key(key: str) -> str:
    return key_item(key).as_string()


def toml_value(value: object) -> str:
    return toml_item(value).as_string()


def comments(texts: Iterable[str], mark: str = "") -> Iterator[str]:
    document = tomlkit.document()
    add_comments(document, texts, mark)
    yield from document.as_string().splitlines()


def section(name: str, table: Table) -> list[str]:
    document = tomlkit.document()
    add_section(document, "", table)
    lines = [f"{key.as_string()} = {item.as_string()}" for key, item in document.body if key]
    return ["", f"[{name}]", *lines] if name and lines else lines
