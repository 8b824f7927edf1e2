"""Finding and reading tariff files: the built-in books and a user's own."""

import codecs
import tomllib
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from tariffs.model.errors import TariffError, suggestion
from tariffs.model.field_types import SERVICE_CLASSES, Model, listed, parse_month
from tariffs.ratebook.rate_components import Rates
from tariffs.ratebook.schedule import Schedule
from tariffs.ratebook.syntax import explain_toml

FORMAT = 1
MAX_BYTES = 1024 * 1024
_MAX_VERSIONS = 600
_DATA = Path(__file__).parents[1] / "data"

Table = dict[str, Any]


def builtin_ids() -> list[str]:
    return sorted(f"{path.parent.name}/{path.stem}" for path in _DATA.glob("*/*.toml"))


class TariffName(NamedTuple):
    """This is what a name such as "XFDT+CPP" stands for. Each part is a name that `load` takes."""

    tariff: str
    riders: tuple[str, ...]


def split_name(name: str, base_dir: Path = Path()) -> TariffName:
    """Read a tariff's name as users write it: an id, an alias or a path, and any riders, each after a "+"."""
    parts = [part.strip() for part in name.split("+")]
    # The name of a file may hold a plus sign, and a missing file is reported under its whole name.
    is_path = name.lower().endswith(".toml") and not _is_known(parts[0], base_dir)
    if is_path or not all(parts) or (len(parts) > 1 and _is_file(base_dir / name)):
        return TariffName(name, ())
    tariff, *riders = (code for part in parts for code in _combinations().get(_short(part), [part]))
    return TariffName(tariff, tuple(riders))


def rider_names(name: str, base_dir: Path = Path()) -> tuple[str, ...]:
    """Read one entry of a list of riders. An alias for a schedule with riders stands for the riders alone."""
    if _short(name) in _combinations():
        return split_name(name).riders
    first, others = split_name(name, base_dir)
    return first, *others


def load(id_or_path: str | Path, base_dir: Path = Path(), updates: bool = True) -> Schedule:
    """A built-in schedule by its id, or a file, whose path is relative to `base_dir`.

    Without `updates`, it lacks the built-in prices and factors that begin in its `updates_from` or later.
    """
    found = _find(str(id_or_path), base_dir)
    return _load_builtin(found, updates) if isinstance(found, str) else _load(found, updates)


def _load(source: str | Path, with_updates: bool) -> Schedule:
    table, updates = _resolve(source, ())
    if not with_updates:
        table |= {"factors": {}, "price_rise": None}
    elif updates:
        table = _merge({"prices": updates}, table)
    return _validate(table, str(source))


_load_builtin = cache(_load)


@cache
def _books() -> dict[str, Table]:
    """What each utility's schedules have in common, by the name of their folder."""
    return {path.stem: _read(path) for path in _DATA.glob("*.toml")}


@cache
def _names() -> dict[str, str]:
    """Each id that opens a built-in schedule, and the id of its file."""
    names = {builtin_id: builtin_id for builtin_id in builtin_ids()}
    for folder, book in _books().items():
        aliases = book["aliases"].items()
        names |= {f"{folder}/{alias}": f"{folder}/{code}" for alias, code in aliases if "+" not in code}
    return names


@cache
def _combinations() -> dict[str, list[str]]:
    """Each alias for a schedule with riders, in lower case, and their codes."""
    aliases = (item for book in _books().values() for item in book["aliases"].items())
    return {alias.lower(): codes.split("+") for alias, codes in aliases if "+" in codes}


def _short(name: str) -> str:
    """Put a name in lower case, and take off the name of a book."""
    wanted = name.strip().lower()
    folder, _, code = wanted.partition("/")
    return code if folder in _books() else wanted


def builtin_named(name: str) -> str | None:
    """Return the built-in id that a name stands for, as it is properly spelled."""
    wanted = name.strip().lower()
    for builtin_id in _names():
        if wanted in (builtin_id.lower(), builtin_id.lower().partition("/")[2]):
            return builtin_id
    return None


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _is_known(name: str, base_dir: Path) -> bool:
    return bool(builtin_named(name)) or _short(name) in _combinations() or _is_file(base_dir / name)


def _find(name: str, base_dir: Path) -> str | Path:
    """A built-in id as it is properly spelled, or the path of a file."""
    builtin_id = builtin_named(name)
    if builtin_id:
        return builtin_id
    wanted = name.strip().lower()
    path = base_dir / name
    if wanted.endswith(".toml") or _is_file(path):
        return path
    tariff, riders = split_name(name, base_dir)
    if riders:
        raise TariffError(f"{name} is {tariff} with the rider {' and '.join(riders)}; name only one here")
    known = [builtin_id.partition("/")[2] for builtin_id in _names()]
    known += [alias for book in _books().values() for alias in book["aliases"]]
    hint = suggestion(wanted.rpartition("/")[2], known) or "; `tariffs list` gives each one's id, such as FD"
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
        text = _decode(data).replace("\r\n", "\n").replace("\r", "\n")
        table = tomllib.loads(text, parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        raise TariffError(f"{path}: {explain_toml(error, text)}") from None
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
    """Lay the table over the book's clauses that it names in `include`."""
    merged: Table = {}
    for name in listed(table.get("include", [])):
        if not isinstance(name, str) or name not in clauses:
            hint = suggestion(str(name), clauses) if clauses else "; name the book that has it"
            raise TariffError(f"{where}: include: unknown clause {name!r}{hint}")
        merged = _merge(merged, _with_clauses(clauses[name], clauses, where))
    return _merge(merged, {key: value for key, value in table.items() if key != "include"})


def _resolve(source: str | Path, children: tuple[Path, ...]) -> tuple[Table, Table]:
    """A file's table, with its book's clauses and the schedule that it extends merged in.

    The built-in versions from `updates_from` on come second, apart, for they yield to a user's own prices.
    """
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
    own_table = table
    table = _merge(book["common"], _with_clauses(table, book["clauses"], where))
    if isinstance(source, str):
        updates = _take_updates(table)
        return table | {"id": source, "lineage": [path.stem]}, updates
    own_versions = _stated_versions(table)
    updates = {}
    if parent is not None:
        for key in table.keys() & Rates.model_fields:
            raise TariffError(
                f"{where}: {key}: in a file that extends another, put it under [prices.YYYY-MM]"
            )
        try:
            found = _find(str(parent), path.parent)
        except TariffError as error:
            raise TariffError(f"{where}: extends: {error}") from None
        inherited, updates = _resolve(found, (*children, path.resolve()))
        table = _merge(inherited, {"id": path.stem} | table)
    if any(version.keys() & {"energy", "items"} for version in (*own_versions.values(), own_table)):
        table["price_rise"] = own_table.get("price_rise")  # The book's estimate is for the book's prices.
    return {"id": path.stem, "name": path.stem} | table, _yield_to(own_versions, updates)


def _take_updates(table: Table) -> Table:
    """Take the versions from `updates_from` on out of a built-in table, but never its first."""
    updates_from = table.get("updates_from")
    later = sorted(table["prices"])[1:]
    return {start: table["prices"].pop(start) for start in later if updates_from and start >= updates_from}


def _stated_versions(table: Table) -> dict[str, Table]:
    """Return a file's versions by billing month. Malformed ones are left for `_validate` to report."""
    try:
        return {parse_month(start): dict(version) for start, version in table["prices"].items()}
    except (KeyError, AttributeError, TypeError, ValueError):
        return {}


def _yield_to(own_versions: dict[str, Table], updates: Table) -> Table:
    """Drop from each built-in update the keys that a user's file has stated by that month."""
    kept = {}
    for start, update in updates.items():
        stated = {key for month, version in own_versions.items() if month <= start for key in version}
        rest = {key: value for key, value in update.items() if key not in stated}
        if rest:
            kept[start] = rest
    return kept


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
    versions: Table = {}
    try:
        for start, version in stated.items():
            # A file may spell a month otherwise than the one that it extends, whose versions come first.
            month = parse_month(start)
            versions[month] = _merge(versions.get(month, {}), version)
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
