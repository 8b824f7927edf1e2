"""Finding and reading a profile's TOML file, for a Modbus meter or a monitor."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from drivers.model.errors import ProfileError

MAX_BYTES = 65536
MODBUS_FOLDER = Path(__file__).parents[1] / "profiles"
MONITOR_FOLDER = MODBUS_FOLDER / "monitors"
# The profiles that are code and have no file, each with what makes its source within `drivers.sources`.
CODED_SOURCES = {
    "home-assistant": "home_assistant.entities:open_source",
    "ieee2030.5": "ami.ieee2030_5:SmartEnergyMeter",
    "rainforest-eagle": "ami.eagle:Eagle",
    "rainforest-emu2": "ami.emu2:Emu2",
}

_NOT_INHERITED = ("format", "name", "evidence", "note", "identify")
_MERGED_TABLES = ("points", "scales", "http", "mqtt")
_IS_MODBUS = "is for a Modbus meter, which needs a url such as tcp://HOST or rtu:///dev/ttyUSB0"
_IS_NOT_MODBUS = "is for a device without Modbus, which a Modbus url such as tcp://HOST cannot reach"

Schema = TypeVar("Schema", bound=BaseModel)


class ProfileHeading(BaseModel):
    """The keys that begin a profile of either kind."""

    model_config = ConfigDict(defer_build=True)

    format: Literal[1]
    name: str = Field(min_length=1)
    source: str = ""
    evidence: Literal["dump", "two sources", "one source", "none"] = "none"
    note: str = ""
    phases_apart: bool = False
    """Its import and export counters add up each phase's own, or may, so both can move at once."""


def ids_in(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))


@dataclass(frozen=True)
class ProfileFiles(Generic[Schema]):
    """The profiles of one kind."""

    folder: Path
    """Where the built-in ones are."""
    schema: type[Schema]
    tables: tuple[type[BaseModel], ...]
    """The schema's inner tables, whose keys are suggested for a misspelt one."""
    quantities: tuple[str, ...]

    def load(self, name: str, base_dir: Path) -> Schema:
        """A built-in profile by its id, in any letter case, or a file by its path from `base_dir`."""
        if name.lower() in ids_in(self.folder):
            return self.parse(self._builtin(name), name)
        path = base_dir / name
        try:
            # A pipe or a device would block or never end.
            if path.is_file():
                with path.open("rb") as file:
                    data = file.read(MAX_BYTES + 1)
            elif "/" in name or ("." in name and not name[-1].isdigit()):
                raise OSError("there is no such file")
            else:
                data = self._builtin(name)
        except OSError as error:
            raise ProfileError(f"cannot read the profile {path}: {error.strerror or error}") from None
        return self.parse(data, str(path))

    def parse(self, data: bytes, origin: str) -> Schema:
        try:
            return self.schema.model_validate(self._extended(_table(data)))
        except ValidationError as error:
            problems = "; ".join(self._describe(problem) for problem in error.errors()[:5])
        except RecursionError:
            problems = "it is nested too deeply"
        except ValueError as error:
            problems = str(error)
        raise ProfileError(f"profile {origin}: {problems}")

    def _builtin(self, name: str) -> bytes:
        wanted = name.lower()
        if wanted in ids_in(self.folder):
            return (self.folder / f"{wanted}.toml").read_bytes()
        modbus, others = ids_in(MODBUS_FOLDER), [*ids_in(MONITOR_FOLDER), *CODED_SOURCES]
        if wanted in modbus:
            raise ProfileError(f"the profile {wanted} {_IS_MODBUS}")
        if wanted in others and self.folder == MODBUS_FOLDER:
            raise ProfileError(f"the profile {wanted} {_IS_NOT_MODBUS}")
        if wanted in others:
            raise ProfileError(f"the profile {wanted} has no file to extend")
        # A name such as "shelly" is near to profiles of both kinds, and the url has said which is meant.
        own = modbus if self.folder == MODBUS_FOLDER else others
        hint = _nearest(wanted, own) or _nearest(wanted, modbus + others)
        hint = hint or f"; the built-in ones are {', '.join(modbus + others)}"
        raise ProfileError(f"there is no profile {name!r}{hint}")

    def _extended(self, table: dict[str, Any]) -> dict[str, Any]:
        if self.folder == MODBUS_FOLDER and table.keys() & {"http", "mqtt"}:
            raise ValueError(f"it {_IS_NOT_MODBUS}")
        if self.folder != MODBUS_FOLDER and _has_registers(table):
            raise ValueError(f"it {_IS_MODBUS}")
        if "extends" not in table:
            return table
        base = self._extended(_table(self._builtin(str(table.pop("extends")))))
        for key in _MERGED_TABLES:
            if isinstance(table.get(key), dict):
                merged = base.get(key, {}) | table[key]
                table[key] = {name: entry for name, entry in merged.items() if entry is not False}
        return {key: value for key, value in base.items() if key not in _NOT_INHERITED} | table

    def _describe(self, problem: ErrorDetails) -> str:
        place = [str(part) for part in problem["loc"]]
        message = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            keys = set(self.schema.model_fields).union(*(table.model_fields for table in self.tables))
            message = "unknown key" + _nearest(place[-1], (keys | {"extends"}) - {place[-1]})
        elif place[-1:] == ["[key]"]:
            place.pop()
            if place[-2:-1] == ["points"]:
                message = f"unknown quantity; choose from {', '.join(self.quantities)}"
        return f"{'.'.join(place)}: {message}" if place else message


def _has_registers(table: dict[str, Any]) -> bool:
    points = table["points"].values() if isinstance(table.get("points"), dict) else ()
    return "sunspec" in table or any(isinstance(point, dict) and "address" in point for point in points)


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
    return table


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


def _nearest(word: str, choices: Iterable[str]) -> str:
    from difflib import get_close_matches  # Only a mistake pays for the import.

    close = get_close_matches(word, sorted(choices), 1)
    return f" (did you mean {close[0]}?)" if close else ""
