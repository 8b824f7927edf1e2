"""A column of numbers, whatever its decimal mark, grouping, sign and unit."""

import re
from array import array
from collections.abc import Collection, Sequence
from contextlib import suppress

from agent.times import PADDING
from agent.usage.formats.packed import paged

_NUMBER = re.compile(
    r"(?P<before>[-+−–(]?\s*[$€£]?\s*[-−]?)"
    r"(?P<figures>(?:\d{1,3}(?:[ '\u2019]\d{3})+|\d+|(?=[.,]\d))(?:[.,]\d+)*\.?)(?P<power>e[-+]?\d\d?)?"
    r"\s*(?P<after>[-)]?)\s*(?:[$€£¢*]|[km]?(?:wh?|varh?)|usd|ct|cents|therms?|ccf|m[3³])?(?:/[km]wh)?",
    re.IGNORECASE | re.ASCII,
)
_BARE = re.compile(r"[-.0-9]+")
_BLANKS = {"", "-", "--", "---", "–", "—", "?", "n/a", "#n/a", "na", "nan", "null", "none", "missing"}
_BLANKS |= {"no data", "unavailable", "not available", "unknown", "no ct"}


class BadCell(ValueError):
    """A cell that cannot be read; whoever holds its column adds the line."""

    def __init__(self, cell: str, cause: str) -> None:
        super().__init__(f"{cell.strip()!r:.60} {cause}")
        self.cell = cell


def is_blank(cell: str) -> bool:
    return cell.strip(PADDING).lower() in _BLANKS


def is_number(cell: str) -> bool:
    return len(cell) < 60 and bool(_NUMBER.fullmatch(cell.strip(PADDING)))


def floats(cells: Collection[str], mark: str | None, separator: str) -> Sequence[float | None]:
    """Each cell's number, or None for a blank."""
    if mark != "comma" and separator != ";":
        with suppress(ValueError):  # The usual case, much faster.
            return _bare_floats(cells)
    values = {cell: float(spelling) for cell, spelling in plain_numbers(cells, mark, separator).items()}
    return [values.get(cell) for cell in cells]


def _bare_floats(cells: Collection[str]) -> Sequence[float]:
    values = array("d")
    for page in paged(cells):
        if not _BARE.fullmatch("".join(page)) or max(map(len, page)) >= 30:
            raise ValueError("not every cell is a bare number")
        values.fromlist(list(map(float, page)))
    return values


def plain_numbers(cells: Collection[str], mark: str | None, separator: str) -> dict[str, str]:
    """Each distinct cell that is not blank, spelled as `float` and `Decimal` read it.

    `mark` is the decimal mark if the user gave it, and `separator` is the file's.
    """
    found = {}
    for cell in dict.fromkeys(cells):
        if not is_blank(cell):
            number = _NUMBER.fullmatch(cell.strip(PADDING)) if len(cell) < 60 else None
            if not number:
                raise BadCell(cell, "is not a number")
            found[cell] = number
    figures = {cell: re.sub("[ '\u2019]", "", number["figures"]) for cell, number in found.items()}
    mark = mark or _decimal_mark(figures, separator)
    point, group = ".," if mark == "point" else ",."
    valid = re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{point}]\d*)?")
    plain = {}
    for cell, number in found.items():
        if not valid.fullmatch(figures[cell]):
            raise BadCell(cell, f"is not a number with a decimal {mark}, like the rest of its column")
        sign = "-" if number["after"] or number["before"].strip("+$€£ ") else ""
        plain[cell] = sign + figures[cell].replace(group, "").replace(point, ".") + (number["power"] or "")
    return plain


def _decimal_mark(figures: dict[str, str], separator: str) -> str:
    votes = {",": 0, ".": 0}
    doubtful: dict[str, str] = {}
    for cell, text in figures.items():
        marks = re.findall("[.,]", text)
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
            doubtful.setdefault(marks[0], cell)
        elif len(marks) > 1 and len(set(marks)) == 1:
            votes["." if marks[0] == "," else ","] += 1
        elif marks:
            votes[marks[-1]] += 1
    if any(votes.values()) or not doubtful:
        return "comma" if votes[","] > votes["."] else "point"
    # Only numbers like 1,234 are left. Beside a bare 987 they are likely to be thousands.
    hundreds = any(len(text) == 3 and text.isdecimal() for text in figures.values())
    if len(doubtful) == 1:
        if "." in doubtful and not (hundreds and separator == ";"):
            return "point"
        if "," in doubtful and hundreds != (separator == ";"):
            return "point" if hundreds else "comma"
    raise BadCell(
        next(iter(doubtful.values())),
        "could have a decimal mark or a thousands separator: give --decimal-mark point or comma",
    )
