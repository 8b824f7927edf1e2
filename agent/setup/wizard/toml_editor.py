"""Setting one value in a TOML file that a person wrote, with every other line left as it is.

tomlkit is given one statement at a time. Given the whole file, it would gather tables that stand apart.
"""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from difflib import SequenceMatcher
from typing import Any, NamedTuple

import tomlkit
from tomlkit.items import Array, InlineTable

from agent.text import encoding_of
from tariffs.model.toml_text import key_item, toml_item

Place = tuple[str | int, ...]
"""The keys that lead to a value. A number is a position in an array."""


class _Statement(NamedTuple):
    text: str
    heading: Place = ()
    key: Place = ()
    """A heading has no key. A comment or a blank line has neither."""

    @property
    def place(self) -> Place:
        return self.heading + self.key


class TomlFile:
    """A file's text with plain newlines, and what it takes to save it as it was saved."""

    def __init__(self, data: bytes) -> None:
        self._encoding = encoding_of(data)
        # Bytes of a Windows code page pass through unread.
        self._errors = "surrogateescape" if self._encoding == "utf-8" else "strict"
        whole = data.decode(self._encoding, self._errors)
        body = whole.lstrip("\ufeff").rstrip("\0\x1a")
        self._mark, _, self._padding = whole.partition(body)
        pieces = re.split("(\r\r\n|\r\n|\r|\n)", body)
        self._lines = pieces[::2]
        self._endings = pieces[1::2]
        self.text = "\n".join(self._lines)

    def to_bytes(self) -> bytes:
        """Each line that is unchanged keeps its own ending, and the others take the commonest."""
        lines = self.text.split("\n")
        usual = max(self._endings, key=Counter(self._endings).__getitem__, default="\n")
        endings = [usual] * (len(lines) - 1)
        for old, new, count in SequenceMatcher(None, self._lines[:-1], lines[:-1]).get_matching_blocks():
            endings[new : new + count] = self._endings[old : old + count]
        body = "".join(line + ending for line, ending in zip(lines, [*endings, ""], strict=True))
        return (self._mark + body + self._padding).encode(self._encoding, self._errors)

    def put(self, place: Place, value: Any) -> None:
        """Set a key of a table that exists, or add a table at the position after an array's last."""
        statements = list(_statements(self.text if self.text.endswith("\n") else f"{self.text}\n"))
        texts = [statement.text for statement in statements]
        for number, statement in enumerate(statements):
            if statement.key and _is_within(place, statement.place):
                texts[number] = _edited(statement.text, place[len(statement.heading) :], value)
                break
        else:
            add = _new_table if isinstance(place[-1], int) else _new_key
            texts.insert(*add(statements, place, value))
        self.text = "".join(texts)


def _is_within(place: Place, outer: Place) -> bool:
    return place[: len(outer)] == outer


def _statements(text: str) -> Iterator[_Statement]:
    """A statement is the fewest lines that are TOML by themselves."""
    heading: Place = ()
    tables_so_far: Counter[Place] = Counter()
    pending = ""
    for line in text.split("\n")[:-1]:
        pending += f"{line}\n"
        try:
            is_empty = not tomllib.loads(pending)
        except tomllib.TOMLDecodeError:
            continue
        start = pending.lstrip()
        if is_empty:
            yield _Statement(pending)
        elif start.startswith("["):
            heading = _keys(pending)
            if start.startswith("[["):
                tables_so_far[heading] += 1
                heading += (tables_so_far[heading] - 1,)
            yield _Statement(pending, heading)
        else:
            key = re.split(r"""((?:"(?:\\.|[^"\\])*"|'[^']*'|[^="'])*)=""", start, maxsplit=1)[1]
            yield _Statement(pending, heading, _keys(f"[{key}]"))
        pending = ""


def _keys(heading: str) -> Place:
    keys = []
    table = tomllib.loads(heading)
    while isinstance(table, dict) and table:
        ((key, table),) = table.items()
        keys.append(key)
    return tuple(keys)


def _edited(statement: str, place: Place, value: Any) -> str:
    document = tomlkit.parse(statement)
    parent: Any = document
    *steps, last = place
    for step in steps:
        if isinstance(step, str) and step not in parent:  # This is the first table of a new array.
            last = step
            value = [value]
            break
        parent = parent[step]
    if isinstance(last, int):
        parent.append(toml_item(value))
    elif last not in parent:
        _add_key(parent, last, value)
    elif isinstance(parent[last], Array):
        _update_array(parent[last], value)
    else:
        parent[last] = toml_item(value)
    return document.as_string()


def _add_key(table: Any, key: str, value: Any) -> None:
    item = toml_item(value)
    if isinstance(table, InlineTable) and table.as_string().endswith(" }"):
        # tomlkit would put the new key after the space that pads the brace.
        table.value.body.pop()
        item.trivia.indent = " "
        item.trivia.trail = " "
    table[key] = item


def _update_array(array: Array, values: list[Any]) -> None:
    """The elements that stay keep their lines and their comments."""
    wanted = list(map(str, values))
    for position in reversed(range(len(array))):
        if str(array[position]) not in wanted:
            del array[position]
    for position, value in enumerate(values):
        if str(value) not in map(str, array):
            array.insert(position, toml_item(value))


def _dotted(place: Place) -> str:
    return ".".join(key_item(str(step)).as_string() for step in place)


def _line(key: Place, value: Any) -> str:
    return f"{_dotted(key)} = {toml_item(value).as_string()}\n"


def _new_key(statements: list[_Statement], place: Place, value: Any) -> tuple[int, str]:
    """It follows the last key of its table, in the same style."""
    table = place[:-1]
    number, last = max(
        (number, each)
        for number, each in enumerate(statements)
        if _is_within(each.place, table) and _is_within(table, each.heading)
    )
    indent = last.text.removesuffix(last.text.lstrip())
    return number + 1, indent + _line(place[len(last.heading) :], value)


def _new_table(statements: list[_Statement], place: Place, value: dict[str, Any]) -> tuple[int, str]:
    """It follows all that the array's owner has, and precedes the next heading with that one's comments."""
    last = max(number for number, each in enumerate(statements) if _is_within(each.place, place[:-2]))
    headings = (number for number, each in enumerate(statements) if each.heading and not each.key)
    position = next((number for number in headings if number > last), len(statements))
    if position < len(statements):
        while statements[position - 1].text.lstrip().startswith("#"):
            position -= 1
    while not statements[position - 1].text.strip():
        position -= 1
    lines = "".join(_line((key,), item) for key, item in value.items())
    return position, f"\n[[{_dotted(place[:-1])}]]\n{lines}"
