"""TOML laid out as a person would write it. TOML libraries write neither comments nor a charge to a line."""

import json
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from textwrap import wrap
from typing import Any

from tariffs.urdb.record import Table

WIDTH = 110
_INDENT = "    "


def comments(texts: Iterable[str], mark: str = "") -> Iterator[str]:
    """Each text must be free of control characters."""
    for text in texts:
        yield from wrap(
            text,
            WIDTH,
            initial_indent=f"# {mark}",
            subsequent_indent="# " + " " * len(mark),
            break_on_hyphens=False,
        )


def section(name: str, table: Table) -> list[str]:
    """Nothing, if it has no values. The top of the file has no name."""
    lines = [f"{key} = {_value(value, key, '', len(key) + 3)}" for key, value in _stated(table)]
    return ["", f"[{name}]", *lines] if name and lines else lines


def _stated(table: Table) -> list[tuple[str, Any]]:
    return [(key, value) for key, value in table.items() if value not in (None, "", [], {})]


def _value(value: Any, key: str, indent: str, column: int) -> str:
    if isinstance(value, dict):
        pairs = (f"{name} = {_value(item, name, indent, column)}" for name, item in _stated(value))
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        inner = indent + _INDENT
        items = [_value(item, key, inner, len(inner)) for item in value]
        line = f"[{', '.join(items)}]"
        several_charges = len(value) > 1 and isinstance(value[0], dict)
        if not several_charges and "\n" not in line and column + len(line) <= WIDTH:
            return line
        return "".join(["[\n", *(f"{inner}{item},\n" for item in items), indent, "]"])
    if isinstance(value, Decimal):
        text = f"{value:f}"
        return re.sub(r"(\.\d)$", r"\g<1>0", text) if key in ("base", "dollars") else text
    # JSON's strings, whole numbers and booleans are TOML's too.
    return json.dumps(value, ensure_ascii=False)
