"""Finding and reading meter profiles."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from drivers.model.errors import ProfileError
from drivers.registers.profile_schema import COUNTERS, Fingerprint, Point, Profile, Scale, SunSpecModel, Value

__all__ = ["MAX_BYTES", "Profile", "builtin_ids", "load_profile", "parse_profile"]

MAX_BYTES = 65536
_BUILTIN = Path(__file__).parents[1] / "profiles"
_NOT_INHERITED = ("format", "name", "evidence", "note", "identify")


def builtin_ids() -> list[str]:
    return sorted(path.stem for path in _BUILTIN.glob("*.toml"))


def load_profile(name: str, base_dir: Path = Path()) -> Profile:
    """A built-in profile by its id, in any letter case, or a file by its path from `base_dir`."""
    if name.lower() in builtin_ids():
        return parse_profile(_builtin(name), name)
    path = base_dir / name
    try:
        # A pipe or a device would block or never end.
        if path.is_file():
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        elif "/" in name or "." in name:
            raise OSError("there is no such file")
        else:
            data = _builtin(name)
    except OSError as error:
        raise ProfileError(f"cannot read the profile {path}: {error.strerror or error}") from None
    return parse_profile(data, str(path))


def parse_profile(data: bytes, origin: str) -> Profile:
    try:
        return Profile.model_validate(_table(data))
    except ValidationError as error:
        problems = "; ".join(_describe(problem) for problem in error.errors()[:5])
    except RecursionError:
        problems = "it is nested too deeply"
    except ValueError as error:
        problems = str(error)
    raise ProfileError(f"profile {origin}: {problems}")


def _builtin(name: str) -> bytes:
    ids = builtin_ids()
    if name.lower() not in ids:
        hint = _nearest(name.lower(), ids) or f"; the built-in ones are {', '.join(ids)}"
        raise ProfileError(f"there is no profile {name!r}{hint}")
    return (_BUILTIN / f"{name.lower()}.toml").read_bytes()


def _likely_cause(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Name a slip in the faulty line that cannot be seen, or is easily missed."""
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1].partition("#")[0] if number else ""
    for char in line:
        if not char.isprintable() and char not in "\t\r":
            name = unicodedata.name(char, "a control character").lower()
            return f"; there is an invisible character there, U+{ord(char):04X} ({name}): retype the line"
    return "; look for a trailing comma" if re.search(r",\s*(}|$)", line) else ""


def _table(data: bytes) -> dict[str, Any]:
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES} bytes")
    text = _text(data)
    # The TOML parser's time and memory grow with the square of a dotted key's length.
    if any(len(line) > 1000 for line in text.split("\n")):
        raise ValueError("a line is longer than 1000 characters")
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"it is not valid TOML: {error}{_likely_cause(text, error)}") from None
    if "format" not in table:
        raise ValueError("it must start with format = 1")
    if table["format"] != 1:
        raise ValueError(f"it has format {table['format']!r}, and this version reads only format 1")
    if "extends" not in table:
        return table
    base = _table(_builtin(str(table.pop("extends"))))
    for key in ("points", "scales"):
        if isinstance(table.get(key), dict):
            merged = base.get(key, {}) | table[key]
            table[key] = {name: entry for name, entry in merged.items() if entry is not False}
    return {key: value for key, value in base.items() if key not in _NOT_INHERITED} | table


def _text(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8") from None


def _describe(problem: ErrorDetails) -> str:
    place = [str(part) for part in problem["loc"]]
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        keys = {
            key for model in (Profile, Point, Scale, Fingerprint, SunSpecModel) for key in model.model_fields
        }
        message = "unknown key" + _nearest(place[-1], (keys | {"extends"}) - {place[-1]})
    elif place[-1:] == ["[key]"]:
        place.pop()
        if place[-2:-1] == ["points"]:
            message = f"unknown quantity; choose from {', '.join((*get_args(Value), *COUNTERS))}"
    return f"{'.'.join(place)}: {message}" if place else message


def _nearest(word: str, choices: Iterable[str]) -> str:
    from difflib import get_close_matches  # Only a mistake pays for the import.

    close = get_close_matches(word, sorted(choices), 1)
    return f" (did you mean {close[0]}?)" if close else ""
