"""Explains a JSON or TOML error whose cause is easy to miss. Only that character is ever quoted."""

import json
import re
import tomllib
import unicodedata


def explain_json(error: json.JSONDecodeError) -> str:
    """Return the parser's message, followed by the cause if it is one of those."""
    return error.msg + _cause(error.doc, error.pos)


def explain_toml(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Return the parser's message and any such cause. `text` is what was parsed, with plain newlines."""
    place = re.search(r"at line (\d+), column (\d+)", str(error))
    if not place:
        return str(error)
    if str(error).startswith("Cannot declare"):
        return f"{error}; that heading comes twice: put all of its keys under the first"
    lines_before = text.split("\n")[: int(place[1]) - 1]
    position = sum(len(line) + 1 for line in lines_before) + int(place[2]) - 1
    return str(error) + _cause(text, position)


def _cause(text: str, position: int) -> str:
    char = text[position : position + 1]
    if char and char not in "\t\n\r" and not char.isprintable():
        name = unicodedata.name(char, "a control character").lower()
        return f"; there is an invisible character there, U+{ord(char):04X} ({name}): retype the line"
    if char and char in "\u2018\u2019\u201c\u201d":
        return f'; {char} is a curly quote: use a straight one, "'
    closes_after_comma = char in ("}", "]") and text[:position].rstrip().endswith(",")
    ends_with_comma = re.match(r",\s*?([}\]#\n]|$)", text[position:]) and text[:position].rstrip()[-1:] != ","
    return "; remove the trailing comma" if closes_after_comma or ends_with_comma else ""
