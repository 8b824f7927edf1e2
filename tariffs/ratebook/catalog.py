"""Finding and reading tariff files: the built-in books and a user's own."""

import codecs
import tomllib
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tariffs.model.errors import TariffError, suggestion
from tariffs.model.field_types import SERVICE_CLASSES, Model, listed, parse_month
from tariffs.ratebook.rate_components import Rates
from tariffs.ratebook.schedule import Schedule

FORMAT = 1
MAX_BYTES = 1024 * 1024
_MAX_VERSIONS = 600
_DATA = Path(__file__).parents[1] / "data"

Table = dict[str, Any]


def builtin_ids() -> list[str]:
    return sorted(f"{path.parent.name}/{path.stem}" for path in _DATA.glob("*/*.toml"))


def load(id_or_path: str | Path, base_dir: Path = Path()) -> Schedule:
    """A built-in schedule by its id, or a file, whose path is relative to `base_dir`."""
    found = _find(str(id_or_path), base_dir)
    return _load_builtin(found) if isinstance(found, str) else _validate(_resolve(found, ()), str(found))


@cache
def _load_builtin(builtin_id: str) -> Schedule:
    return _validate(_resolve(builtin_id, ()), builtin_id)


@cache
def _books() -> dict[str, Table]:
    """What each utility's schedules have in common, by the name of their folder."""
    return {path.stem: _read(path) for path in _DATA.glob("*.toml")}


@cache
def _names() -> dict[str, str]:
    """Each id that opens a built-in schedule, and the id of its file."""
    names = {builtin_id: builtin_id for builtin_id in builtin_ids()}
    for folder, book in _books().items():
        names |= {f"{folder}/{alias}": f"{folder}/{code}" for alias, code in book["aliases"].items()}
    return names


def _find(name: str, base_dir: Path) -> str | Path:
    """A built-in id as it is properly spelled, or the path of a file."""
    wanted = name.strip().lower()
    for builtin_id in _names():
        if wanted in (builtin_id.lower(), builtin_id.lower().partition("/")[2]):
            return builtin_id
    path = base_dir / name
    try:
        if wanted.endswith(".toml") or path.is_file():
            return path
    except OSError:
        pass
    hint = suggestion(wanted.rpartition("/")[2], (known.partition("/")[2] for known in _names()))
    raise TariffError(f"there is no built-in tariff or tariff file {name!r}{hint}")


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if 0 in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    return data.decode("utf-8-sig")


def _read(path: Path) -> Table:
    try:
        if not path.is_file():  # A pipe or a device would block.
            raise TariffError("there is no such tariff file")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise TariffError(f"a tariff file may hold at most {MAX_BYTES // 1024} KiB")
        table = tomllib.loads(_decode(data).replace("\r\n", "\n").replace("\r", "\n"), parse_float=Decimal)
    except UnicodeError:
        raise TariffError(f"{path}: this is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    except OSError as error:
        raise TariffError(f"{path}: {error.strerror}") from None
    except (RecursionError, ArithmeticError):
        raise TariffError(f"{path}: a value is too large or nested too deeply") from None
    except ValueError as error:
        raise TariffError(f"{path}: {error}") from None
    version = table.pop("format", None)
    if type(version) is int and version > FORMAT:
        raise TariffError(
            f"{path}: format {version} needs a newer meter-agent; this one reads format {FORMAT}"
        )
    if type(version) is not int or version != FORMAT:
        raise TariffError(f"{path}: format: a tariff file starts with format = {FORMAT}")
    return table


def _merge(under: Table, over: Table) -> Table:
    """Tables merge key by key; anything else is replaced."""
    merged = dict(under)
    for key, value in over.items():
        both = isinstance(value, dict) and isinstance(under.get(key), dict)
        merged[key] = _merge(under[key], value) if both else value
    return merged


def _with_clauses(table: Table, clauses: Table, where: str) -> Table:
    merged: Table = {}
    for name in listed(table.get("include", [])):
        if not isinstance(name, str) or name not in clauses:
            hint = suggestion(str(name), clauses) if clauses else "; name the book that has it"
            raise TariffError(f"{where}: include: unknown clause {name!r}{hint}")
        merged = _merge(merged, _with_clauses(clauses[name], clauses, where))
    return _merge(merged, {key: value for key, value in table.items() if key != "include"})


def _resolve(source: str | Path, children: tuple[Path, ...]) -> Table:
    """A file's table, with its book's clauses and the schedule that it extends merged in."""
    path = _DATA / f"{_names()[source]}.toml" if isinstance(source, str) else source
    table = _read(path)
    where = str(source)
    if path.resolve() in children or len(children) > 20:
        raise TariffError(f"{where}: extends: the files extend each other without end")
    book_name = table.pop("book", None)
    parent = table.pop("extends", None)
    book: Table = {"common": {}, "clauses": {}}
    if book_name is not None:
        if str(book_name) not in _books():
            raise TariffError(
                f"{where}: book: unknown book {book_name!r}{suggestion(str(book_name), _books())}"
            )
        book = _books()[book_name]
    table = _merge(book["common"], _with_clauses(table, book["clauses"], where))
    if isinstance(source, str):
        return table | {"id": source, "lineage": [path.stem]}
    if parent is not None:
        for key in table.keys() & Rates.model_fields:
            raise TariffError(
                f"{where}: {key}: in a file that extends another, put it under [prices.YYYY-MM]"
            )
        try:
            found = _find(str(parent), path.parent)
        except TariffError as error:
            raise TariffError(f"{where}: extends: {error}") from None
        inherited = _resolve(found, (*children, path.resolve()))
        table = _merge(inherited, {"id": path.stem} | table)
    return {"id": path.stem, "name": path.stem} | table


def _validate(table: Table, where: str) -> Schedule:
    """Spell out each version, which keeps whatever it does not restate, and check the whole."""
    rates = {key: table.pop(key) for key in Rates.model_fields if key in table}
    stated = table.get("prices")
    if not isinstance(stated, dict) or not all(isinstance(version, dict) for version in stated.values()):
        raise TariffError(
            f"{where}: prices: give the rates in tables named by billing month, as [prices.2025-01]"
        )
    if len(stated) > _MAX_VERSIONS:
        raise TariffError(f"{where}: prices: at most {_MAX_VERSIONS} versions")
    try:
        versions = {parse_month(start): version for start, version in stated.items()}
    except ValueError as error:
        raise TariffError(f"{where}: prices: {error}") from None
    table["prices"] = {}
    try:
        for start in sorted(versions):
            table["prices"][start] = rates = _merge(rates, versions[start])
        return Schedule.model_validate(table)
    except RecursionError:
        raise TariffError(f"{where}: tables are nested too deeply") from None
    except ValidationError as error:
        raise TariffError(f"{where}: {_explain(error, versions)}") from None


def _known_keys(model: type[Model] = Model) -> set[str]:
    return set(model.model_fields).union(*map(_known_keys, model.__subclasses__()))


def _explain(error: ValidationError, versions: Table) -> str:
    """The first fault, under the key that it has in the file. A misspelt key explains a missing one."""
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    place = [part for part in fault["loc"] if part != "[key]"]
    if len(place) > 2 and place[0] == "prices" and place[2] not in versions.get(str(place[1]), {}):
        place = place[2:]
    if place and place[-1] in SERVICE_CLASSES and "transformation" not in place:
        place.pop()  # One figure in the file stands for all four services.
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        message = "unknown key" + suggestion(str(place[-1]), _known_keys() - {place[-1]})
    return f"{key}: {message}" if key else message
