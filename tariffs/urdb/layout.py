"""How an imported tariff file is laid out: a charge to a line, cents in full, and wrapped comments."""

import re
from collections.abc import Iterable
from decimal import Decimal
from textwrap import wrap
from typing import Any

import tomlkit
from tomlkit.items import Array, Item

from tariffs.model.toml_text import add_at, comment_item, inline_table, key_item, table_of, toml_item
from tariffs.urdb.record import Table

WIDTH = 110
_INDENT = "    "
_MONEY_KEYS = ("base", "dollars", "dollars_per_kvar")


def add_comments(document: tomlkit.TOMLDocument, texts: Iterable[str], mark: str = "") -> None:
    """Add each text as a paragraph, which begins with `mark`."""
    width = WIDTH - len("# ")
    hanging = " " * len(mark)
    for text in texts:
        for line in wrap(text, width, initial_indent=mark, subsequent_indent=hanging, break_on_hyphens=False):
            document.add(comment_item(line))


def add_section(document: tomlkit.TOMLDocument, name: str, table: Table) -> None:
    """Add the keys that have values, under a dotted heading. The top of the file has no name."""
    items = {key: _item(value, key, "", len(f"{key} = ")) for key, value in _stated(table).items()}
    if not name:
        for key, item in items.items():
            document.add(key_item(key), item)
    elif items:
        add_at(document, name.split("."), table_of(items))


def _stated(table: Table) -> Table:
    return {key: value for key, value in table.items() if value not in (None, "", [], {})}


def _item(value: Any, key: str, indent: str, column: int) -> Item:
    if isinstance(value, dict):
        return inline_table(
            {name: _item(item, name, indent, column) for name, item in _stated(value).items()}
        )
    if isinstance(value, list):
        return _array(value, key, indent, column)
    if isinstance(value, Decimal):
        digits = f"{value:f}"
        if key in _MONEY_KEYS and re.search(r"\.\d$", digits):
            digits += "0"
        return tomlkit.value(digits)
    return toml_item(value)


def _array(values: list[Any], key: str, indent: str, column: int) -> Array:
    """An array on one line, unless it is too long for that or holds several charges."""
    inner = indent + _INDENT
    items = [_item(value, key, inner, len(inner)) for value in values]
    one_line = tomlkit.array()
    one_line.extend(items)
    text = one_line.as_string()
    several_charges = len(values) > 1 and isinstance(values[0], dict)
    if not several_charges and "\n" not in text and column + len(text) <= WIDTH:
        return one_line
    lines = tomlkit.array()
    for item in items:
        lines.add_line(item, indent=inner)
    lines.add_line(indent=indent)
    return lines
