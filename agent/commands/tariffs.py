"""`tariffs list`, `tariffs show` and `tariffs import`."""

import argparse
import gzip
import io
import os
import tempfile
import zlib
from datetime import UTC, datetime
from pathlib import Path
from typing import get_args
from zoneinfo import available_timezones

from tzlocal import get_localzone_name

from agent.commands.common import DEFAULT_ZONE, add_shared_arguments, has_terminal, report, warn
from agent.config import load_config
from agent.setup.wizard.prompts import Questions, say
from agent.text import encoding_of
from tariffs.analysis.schedule_text import schedule_json, schedule_text, tariffs_json, tariffs_text
from tariffs.model.errors import TariffError, suggestion
from tariffs.model.formatting import bullets
from tariffs.ratebook import catalog
from tariffs.ratebook.rate_components import Export
from tariffs.urdb.convert import TariffDraft, holidays
from tariffs.urdb.download import choose, read_records
from tariffs.urdb.record import Record

_LARGE_BYTES = 5_000_000
_HOLIDAYS = 'none, nerc (the usual six), federal, or a list such as "Jan 1, last Monday of May"'


def tariffs_arguments(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(dest="verb", required=True)
    show = verbs.add_parser("show", help="one schedule: its periods, prices and rules")
    show.add_argument("id", nargs="?", metavar="ID", help="a built-in id or a path; else the account's")
    listing = verbs.add_parser("list", help="the built-in schedules")
    importing = verbs.add_parser("import", help="write a tariff file from an OpenEI rate record")
    _import_arguments(importing)
    for verb in (show, listing, importing):
        add_shared_arguments(verb)


def _import_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="JSON or CSV from OpenEI, gzipped or not")
    parser.add_argument("--record", metavar="LABEL", help="which of several: its label, or words of its name")
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="what to write (default: FILE's name with .toml, here)"
    )
    parser.add_argument("--force", action="store_true", help="replace a file that is there")
    parser.add_argument("--timezone", metavar="ZONE", help="the site's time zone, such as America/Denver")
    parser.add_argument("--holidays", metavar="DAYS", help=f"the off-peak holidays: {_HOLIDAYS}")
    parser.add_argument(
        "--export",
        choices=(*get_args(Export), "none"),
        help="how exported energy is paid, in place of the record's rule",
    )


def tariffs(args: argparse.Namespace) -> None:
    if args.verb == "list":
        report(args, tariffs_json(), tariffs_text())
        return
    if args.verb == "import":
        _import(args)
        return
    name = args.id
    base_dir = Path()
    if not name:
        config = load_config(args.config)
        name = config.accounts[config.account_id(args.account)].tariff
        base_dir = config.base_dir
    named = catalog.split_name(name, base_dir)
    schedule, *riders = (catalog.load(each, base_dir) for each in (named.tariff, *named.riders))
    shown = schedule_json(schedule)
    if riders:
        shown["riders"] = list(map(schedule_json, riders))
    report(args, shown, "\n\n".join(map(schedule_text, (schedule, *riders))))


def _import(args: argparse.Namespace) -> None:
    try:
        record = _read_record(args.file, args.record)
        draft = TariffDraft(record, datetime.now(UTC).date(), args.export)
    except TariffError as error:
        raise TariffError(f"{args.file}: {error}") from None
    path = _place(args, record)
    interactive = has_terminal()
    questions = Questions(vars(args), interactive)
    local = DEFAULT_ZONE if record.is_alabama_power else _local_zone()
    zone = questions.ask("timezone", "The site's time zone", _zone, local)
    days_off = {}
    if draft.needs_holidays or args.holidays is not None:
        days_off = questions.ask("holidays", f"Holidays with weekend prices: {_HOLIDAYS}", holidays, "none")

    if not interactive and args.timezone is None:
        whose = "Alabama Power's" if record.is_alabama_power else "this machine's"
        # UTC is what a machine has until it is set, so it says nothing of the site.
        said = record.warnings if draft.has_hours and zone.endswith("UTC") else record.cautions
        said.append(f"The time zone is {whose}, {zone}: if the site's is another, give --timezone")
    if not interactive and args.holidays is None and draft.needs_holidays:
        record.cautions.append("Holidays are billed as weekdays, for the record has none: give --holidays")
    _write(path, draft.text(zone, days_off), args.force)

    warn(record.warnings + record.cautions)
    lines = [f"Wrote {path}: {record.title or path.stem}, with prices from {draft.prices_from}"]
    for heading, texts in (("If you export energy", record.export_warnings), ("Notes", record.notes)):
        lines += ["", heading, *bullets(texts, "  ")] if texts else []
    lines += [
        "",
        "Check it against the rate sheet with `meter-agent tariffs show`, and give its path as `tariff`.",
    ]
    summary = {
        "file": str(path),
        "label": record.label,
        "utility": record.utility,
        "name": record.name,
        "prices_from": draft.prices_from,
        "timezone": zone,
        "holidays": days_off.get("holidays", []),
        "not_billed": record.unbilled,
        "warnings": record.warnings + record.cautions,
        "export_warnings": record.export_warnings,
        "notes": record.notes,
    }
    report(args, summary, "\n".join(lines))


def _read_record(path: Path, wanted: str | None) -> Record:
    if path.stat().st_size > _LARGE_BYTES:
        say(f"Searching {path}; the whole database takes a while...")
    with path.open("rb") as file:
        is_gzipped = file.peek(2).startswith(b"\x1f\x8b")
        data = io.BufferedReader(gzip.GzipFile(fileobj=file)) if is_gzipped else file
        try:
            text = io.TextIOWrapper(data, encoding_of(data.peek(400)), errors="surrogateescape")
            return choose(read_records(text), wanted)
        except (UnicodeError, EOFError, zlib.error, gzip.BadGzipFile):
            raise TariffError("the file is damaged or cut short") from None


def _place(args: argparse.Namespace, record: Record) -> Path:
    """One of several records is named for its label, so that the next does not take its place."""
    stem = Path(args.file.name.removesuffix(".gz")).stem
    if args.record and record.label.isalnum():
        stem = record.label
    path: Path = args.output or Path()
    path = path / f"{stem}.toml" if path.is_dir() else path
    if path.exists() and path.samefile(args.file):
        raise ValueError(f"{path} is the record's own file: give another --output")
    return path


def _local_zone() -> str:
    try:
        return _zone(get_localzone_name() or "UTC")
    except (LookupError, ValueError, OSError):
        return "UTC"


def _zone(name: str) -> str:
    zones = {zone.lower(): zone for zone in available_timezones()}
    if zone := zones.get(name.lower().replace(" ", "_")):
        return zone
    raise ValueError(f"{name!r} is not a time zone such as America/Denver{suggestion(name, zones.values())}")


def _write(path: Path, text: str, force: bool) -> None:
    """Whole or not at all, and only once it is known to load."""
    if path.exists() and not (path.is_file() and (force or path.read_bytes() == text.encode())):
        raise ValueError(f"{path} is already there: give --force to replace it, or another --output")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path.parent} is not a folder that this user can write in: give another --output")
    with tempfile.TemporaryDirectory(prefix=".import-", dir=path.parent) as folder:
        staged = Path(folder, path.name)
        with staged.open("wb") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        try:
            catalog.load(staged.absolute())
        except TariffError as error:
            raise TariffError(
                f"the record cannot be billed: {str(error).partition(f'{path.name}: ')[2]}"
            ) from None
        staged.replace(path)
