"""What a file holds, told by its content and not its name: sheets of rows, or XML."""

import io
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from agent.text import decode, encoding_of
from agent.usage.formats.sheets import Sheet, Watch, text_sheet, workbook_sheets
from agent.usage.model.options import FileError, Hints, NotUsageError

MEGABYTE = 1_000_000
MAX_TEXT_BYTES = 100 * MEGABYTE
MAX_BYTES = 400 * MEGABYTE
"""For XML, which is read as a stream, and for all that an archive or workbook unpacks to."""
MAX_MEMBERS = 1000

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xml", ".json", ".zip")
_REFUSED = {
    b"%PDF": "a PDF: download the usage as CSV, xlsx or Green Button XML",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file: save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
}


class Xml(NamedTuple):
    name: str
    file: IO[bytes]
    size: int
    title: str = ""


def documents(path: Path, hints: Hints, watch: Watch) -> Iterator[Sheet | Xml]:
    """Each sheet or member in turn. XML must be read before the next is asked for."""
    titles = []
    chosen = False
    try:
        with path.open("rb") as file:
            # A pipe has no size, and cannot be read twice.
            source = file if path.is_file() else io.BytesIO(file.read(MAX_TEXT_BYTES + 1))
            size = source.seek(0, io.SEEK_END)
            _check_size(str(path), size, MAX_BYTES if source is file else MAX_TEXT_BYTES)
            source.seek(0)
            for document in _opened(str(path), source, size, watch, nested=False):
                titles.append(document.title)
                if not hints.sheet or hints.sheet.casefold() == document.title.casefold():
                    chosen = True
                    yield document
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror or error}") from None
    if not titles:
        raise NotUsageError(f"{path} holds no CSV, xlsx, JSON or XML file")
    if not chosen:
        choices = ", ".join(repr(title) for title in titles if title) or "none"
        raise FileError(f"{path} has no sheet {hints.sheet!r}; it has {choices}. Choose one with --sheet")


def _opened(name: str, file: IO[bytes], size: int, watch: Watch, nested: bool) -> Iterator[Sheet | Xml]:
    head = file.read(4096)
    file.seek(0)
    for mark, what in _REFUSED.items():
        if head.startswith(mark):
            raise FileError(f"{name} is {what}")
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        yield from _unpacked(name, file, watch, nested)
    elif re.match(r"[\ufeff\s]*<[?!\w]", head.decode(encoding_of(head), errors="replace")):
        yield Xml(name, file, size)
    else:
        _check_size(name, size, MAX_TEXT_BYTES)
        try:
            text = decode(file.read(size), name)
        except ValueError as error:
            raise FileError(str(error)) from None
        sheet = text_sheet(name, text)
        del text  # This generator would keep it for as long as the sheet is being read.
        yield sheet


def _unpacked(name: str, file: IO[bytes], watch: Watch, nested: bool) -> Iterator[Sheet | Xml]:
    import zipfile
    import zlib

    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if len(members) > MAX_MEMBERS:
                raise FileError(f"{name} holds more than the limit of {MAX_MEMBERS:,} files")
            # zipfile stops at a member's stated size, so the stated sizes can be trusted.
            _check_size(f"{name}, unpacked,", sum(member.file_size for member in members), MAX_BYTES)
            if "xl/workbook.xml" in archive.namelist():
                yield from workbook_sheets(name, file, watch)
                return
            if nested or "mimetype" in archive.namelist():
                raise FileError(f"{name} is not an xlsx workbook: unpack it, or save it as xlsx or CSV")
            for member in members:
                inner = PurePosixPath(member.filename)
                if inner.name.startswith(".") or inner.suffix.lower() not in _SUFFIXES:
                    continue
                if member.flag_bits & 1:
                    raise FileError(f"{name} is protected by a password: unpack it first")
                with archive.open(member) as packed:
                    while packed.read(MEGABYTE):  # Damage shows here, not halfway through parsing.
                        pass
                    packed.seek(0)
                    place = f"{name}, {inner.name}"
                    for document in _opened(place, packed, member.file_size, watch, nested=True):
                        yield document._replace(title=document.title or inner.name)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError) as error:
        raise FileError(f"{name} is a damaged zip archive or workbook: {error}") from None


def _check_size(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise FileError(f"{name} is larger than the limit of {limit // MEGABYTE} MB: split it")
