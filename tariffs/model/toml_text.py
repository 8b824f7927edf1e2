"""Values, keys and comments for a tomlkit document, such that numbers stay exact and text stays text.

Only commands that write TOML import this. The daemon reads with tomllib, and does without tomlkit's memory.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import cast

import tomlkit
from tomlkit.items import Comment, InlineTable, Item, SingleKey, Table


def toml_item(value: object) -> Item:
    """A value on one line. A number loses its trailing zeros, and any type that TOML lacks becomes text."""
    if isinstance(value, Decimal):
        # tomlkit takes no Decimal, but it keeps the digits of a number that it has parsed.
        digits = f"{value:f}"
        return tomlkit.value(digits.rstrip("0").rstrip(".") if "." in digits else digits)
    if isinstance(value, float):
        return tomlkit.value(str(value).removesuffix(".0"))
    if isinstance(value, int | date):
        return tomlkit.item(value)
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(map(toml_item, value))
        return array
    if isinstance(value, dict):
        return inline_table({key: toml_item(item) for key, item in value.items()})
    return _string(str(value))


def _string(text: str) -> Item:
    if text.isprintable():
        return tomlkit.string(text)
    # tomlkit would leave invisible characters as they are, and write ESC as \e, which tomllib refuses.
    escaped = (char if char.isprintable() and char not in '"\\' else f"\\U{ord(char):08x}" for char in text)
    return tomlkit.value(f'"{"".join(escaped)}"')


def key_item(key: str) -> SingleKey:
    """One key, in quotes where it needs them. A dot in it is part of the name."""
    return SingleKey(key) if key.isprintable() else SingleKey(key, original=_string(key).as_string())


def comment_item(line: str) -> Comment:
    """One line of comment. A line break would end it, so every control character becomes a space."""
    return tomlkit.comment("".join(char if char.isprintable() else " " for char in line))


def inline_table(items: Mapping[str, Item]) -> InlineTable:
    """A table with a space inside each brace, as in the rate book's files."""
    table = tomlkit.inline_table()
    for key, item in items.items():
        table.add(key_item(key), item)
    if values := list(items.values()):
        values[0].trivia.indent = " "
        values[-1].trivia.trail = " "
    return table


def table_of(items: Mapping[str, Item]) -> Table:
    """A table with a heading of its own and a key on each line."""
    table = tomlkit.table(is_super_table=False)
    for key, item in items.items():
        table.add(key_item(key), item)
    return table


def add_at(document: tomlkit.TOMLDocument, path: Sequence[str], item: Item) -> None:
    """Put a table, or an array of tables, at a path such as ("accounts", "main")."""
    parent: tomlkit.TOMLDocument | Table = document
    for name in path[:-1]:
        if name not in parent:
            parent.add(key_item(name), tomlkit.table(is_super_table=True))
        parent = cast(Table, parent[name])
    parent.add(key_item(path[-1]), item)
