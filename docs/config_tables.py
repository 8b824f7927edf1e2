"""Writes the tables of keys in config.md from the settings models. `make docs` runs it.

A key's meaning is the docstring under its field. That may go on with "Default: words." where the field's own
default would mislead, and end with "See page.md#heading".

In config.md, `<!-- keys of TABLE: KEY KEY -->` is followed by a table of those keys. The marker that names no
keys gets the rest, so a new key needs no edit there.
"""

import ast
import inspect
import json
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from agent.config import Config

PAGE = Path(__file__).with_name("config.md")
TOP_LEVEL = "the top level"
HEADER = "| Key | Default | Meaning |\n|---|---|---|\n"
MARKER_AND_TABLE = re.compile(r"(<!-- keys of ([^:\n]+)(?:: ([\w ]+))? -->\n)(?:\|.*\n)*")
DOCSTRING = re.compile(r"(?P<meaning>.+?)\.(?: Default: (?P<default>.+?)\.)?(?: See (?P<link>\S+\.md\S*))?")


def docstrings(model: type[BaseModel]) -> dict[str, str]:
    """Python keeps no docstring of a field, so they are read from the source."""
    found = {}
    for owner in reversed(model.__mro__[: model.__mro__.index(BaseModel)]):
        (definition,) = ast.parse(inspect.getsource(owner)).body
        for statement, following in pairwise(definition.body):
            if isinstance(statement, ast.AnnAssign) and isinstance(following, ast.Expr):
                found[statement.target.id] = " ".join(ast.literal_eval(following.value).split())
    return found


def nested_model(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(nested_model, get_args(annotation))), None)


def default_text(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if default in (None, (), {}):
        return ""
    if isinstance(default, frozenset):
        default = sorted(default)
    return f"`{json.dumps(default, default=str)}`"


def rows(model: type[BaseModel], path: tuple[str, ...] = ()) -> Iterator[tuple[str, str, str]]:
    """Yield the table, the key and the row of Markdown for each key of the model and of those within it."""
    meanings = docstrings(model)
    for name, field in model.model_fields.items():
        key = field.alias or name
        if nested := nested_model(field.annotation):
            has_ids = get_origin(field.annotation) is dict
            yield from rows(nested, (*path, f"{key}.ID" if has_ids else key))
            continue
        parts = DOCSTRING.fullmatch(meanings.get(name, ""))
        if not parts:
            raise ValueError(f"{model.__name__}.{name} needs a docstring: one sentence on what the key means")
        link = f". [More]({parts['link']})" if parts["link"] else ""
        row = f"| `{key}` | {parts['default'] or default_text(field)} | {parts['meaning']}{link} |\n"
        yield ".".join(path) or TOP_LEVEL, key, row


def with_tables(page: str, model: type[BaseModel] = Config) -> str:
    unplaced = {(table, key): row for table, key, row in rows(model)}
    named = {(table, key) for _, table, keys in MARKER_AND_TABLE.findall(page) for key in keys.split()}
    if unknown := named - unplaced.keys():
        raise ValueError(f"{PAGE.name} names keys that the config lacks: {sorted(unknown)}")

    def write_table(found: re.Match[str]) -> str:
        marker, table, keys = found.groups("")
        rest = [key for owner, key in unplaced if owner == table and (owner, key) not in named]
        return marker + HEADER + "".join(unplaced.pop((table, key)) for key in keys.split() or rest)

    page = MARKER_AND_TABLE.sub(write_table, page)
    if unplaced:
        table, _ = next(iter(unplaced))
        raise ValueError(f"{PAGE.name} needs the line <!-- keys of {table} -->")
    return page


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text()))
