"""The ledger's actions, read as spans of time in which a load was shed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.ratings import RatingHistory
from agent.ledger.tables import Action
from tariffs.model.time_units import HOUR, QUARTER_HOUR, quarter_start

OTHER = "other"
# Any other kind of action, such as an override, switches nothing by itself and is passed over.
_BEGINS, _ENDS = ("shed", "hold"), ("restore", "leave", "prepare")


class ShedPart(NamedTuple):
    """A stretch of a shed that has one cause."""

    start: float
    end: float
    cause: str

    def hours_within(self, start: float, end: float) -> float:
        return max(0.0, min(self.end, end) - max(self.start, start)) / HOUR

    def quarters(self) -> Iterator[tuple[int, float]]:
        """The start of each quarter hour that it touches, and its hours there."""
        for start in range(quarter_start(self.start), int(self.end) + 1, QUARTER_HOUR):
            if hours := self.hours_within(start, start + QUARTER_HOUR):
                yield start, hours


@dataclass
class Shed:
    """One cycle of a load, from its shed to its restore."""

    load: str
    kw: float | None
    """None for a load that is in neither the config nor the ledger's notes."""
    dry_run: bool
    parts: list[ShedPart] = field(default_factory=list)

    @property
    def start(self) -> float:
        return self.parts[0].start

    @property
    def end(self) -> float:
        return self.parts[-1].end

    def hours_for(self, cause: str, start: float, end: float) -> float:
        return sum(part.hours_within(start, end) for part in self.parts if part.cause == cause)


def read_turn_downs(books: AccountBilling, actions: Iterable[Action], until: float) -> list[Shed]:
    """The spans in which a load's level was below full, each as if it were a shed."""
    verbs = {"turn_down": "shed", "turn_up": "restore"}
    as_sheds = (action._replace(action=verbs[action.action]) for action in actions if action.action in verbs)
    return read_sheds(books, as_sheds, until)


def read_sheds(books: AccountBilling, actions: Iterable[Action], until: float) -> list[Shed]:
    """The account's sheds, oldest first. One that has no restore is counted up to `until`."""
    ratings = RatingHistory(books.ledger, books.loads)
    sheds: list[Shed] = []
    unrestored: dict[str, Shed] = {}
    for action in actions:
        if action.action not in (*_BEGINS, *_ENDS):
            continue
        shed = unrestored.pop(action.load, None)
        if shed:
            last = shed.parts[-1]
            # A clock that was set back must not make a negative time.
            shed.parts[-1] = last._replace(end=max(last.start, action.time))
        rating = ratings.of(action.load, action.time)
        if action.action in _ENDS or (rating and rating.account != books.account):
            continue
        if not shed or action.action == "shed":
            shed = Shed(action.load, rating.kw if rating else None, action.dry_run)
            sheds.append(shed)
        shed.parts.append(ShedPart(action.time, max(action.time, until), action.cause or OTHER))
        unrestored[action.load] = shed
    return sheds
