"""A text file's cells, held in little more memory than the file takes.

A string for each cell and a list for each row would take ten times as much. So the rows are cut
into pages, each column of a page is one string, and a page is split only while it is being read.
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import Any, TypeVar

T = TypeVar("T")
_PAGE_ROWS = 128
_BETWEEN = "\0"
"""No text file holds it: `agent.text.decode` sees to that."""


class PackedRows(Sequence[list[str]]):
    """Reads as a list of rows, but each row is a copy."""

    def __init__(self) -> None:
        self.widths = array("i")
        self._pages: list[list[str]] = []
        self._open: tuple[int, list[tuple[str, ...]]] = (-1, [])

    def add_page(self, rows: list[list[str]]) -> None:
        self.widths.fromlist(list(map(len, rows)))
        self._pages.append(list(map(_BETWEEN.join, zip_longest(*rows, fillvalue=""))))

    def __len__(self) -> int:
        return len(self.widths)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        if not (width := self.widths[index]):
            return []
        page, row = divmod(index % len(self.widths), _PAGE_ROWS)
        if page != self._open[0]:
            self._open = page, list(zip(*(text.split(_BETWEEN) for text in self._pages[page]), strict=True))
        return list(self._open[1][row][:width])

    def column(self, index: int, rows: range) -> "PackedColumn":
        blanks = _BETWEEN * (_PAGE_ROWS - 1)
        return PackedColumn([page[index] if index < len(page) else blanks for page in self._pages], rows)


class PackedColumn(Sequence[str]):
    """Reads as a list of one column's cells in `rows`, which follow one another."""

    def __init__(self, pages: list[str], rows: range) -> None:
        self._pages, self._rows = pages, rows
        self._open: tuple[int, list[str]] = (-1, [])

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[str]:
        first, skipped = divmod(self._rows.start, _PAGE_ROWS)
        cells = chain.from_iterable(text.split(_BETWEEN) for text in self._pages[first:])
        return islice(cells, skipped, skipped + len(self))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        page, row = divmod(self._rows[index], _PAGE_ROWS)
        if page != self._open[0]:
            self._open = page, self._pages[page].split(_BETWEEN)
        return self._open[1][row]


def packed(rows: Iterator[list[str]], max_columns: int) -> Sequence[list[str]]:
    """A plain list if a row has over `max_columns`, as packing pads a whole page to its widest row."""
    held = PackedRows()
    for page in paged(rows):
        if max(map(len, page)) > max_columns:
            return [*held, *page, *rows]
        held.add_page(page)
    return held


def widths_of(rows: Sequence[list[str]]) -> Sequence[int]:
    return rows.widths if isinstance(rows, PackedRows) else list(map(len, rows))


def column_of(rows: Sequence[list[str]], index: int, chosen: Sequence[int]) -> Sequence[str]:
    """A cell of each of the `chosen` rows, which is blank where the row is too short."""
    if not isinstance(rows, PackedRows):
        return [row[index] if index < len(row) else "" for row in map(rows.__getitem__, chosen)]
    if isinstance(chosen, range):
        return rows.column(index, chosen)
    return picked(rows.column(index, range(len(rows))), chosen)


def picked(cells: Sequence[str], rows: Sequence[int]) -> Sequence[str]:
    """The cells in `rows`, packed if `cells` are."""
    if not isinstance(cells, PackedColumn):
        return [cells[row] for row in rows]
    # A long run is quicker to take from a list, and a few cells are not worth making one.
    source = list(cells) if len(rows) > len(cells) / 10 else cells
    pages = paged(map(source.__getitem__, rows))
    return PackedColumn(list(map(_BETWEEN.join, pages)), range(len(rows)))


def text_of(cells: Iterable[str]) -> str:
    """All the cells as one string. A plain `join` would first make a list of them."""
    return "".join(map("".join, paged(cells)))


def paged(items: Iterable[T]) -> Iterator[list[T]]:
    rest = iter(items)
    while page := list(islice(rest, _PAGE_ROWS)):
        yield page
