"""The record of the quarter hours that a user has marked as wrong. It is kept in the `state` table."""

from dataclasses import asdict, dataclass, field, replace

from agent.ledger.tables import Json, State
from tariffs.model.intervals import Interval, Quality


@dataclass
class Mark:
    """A mark holds the demand of an account's intervals from `start` to `end` down to an estimate."""

    start: int
    end: int
    demand_wh: int
    """At most this much of each quarter hour counts as demand."""
    demand_varh: int | None
    """Likewise for reactive energy. With None, each interval keeps its power factor."""
    reason: str
    marked_at: int
    undone_at: int | None = None
    originals: dict[int, Interval] = field(default_factory=dict)
    """These are the marked intervals by their start, as they would be without the mark."""
    replaced: list[int] = field(default_factory=list)
    """Imported data has taken the place of the intervals with these starts."""

    @property
    def in_force(self) -> bool:
        return self.undone_at is None and bool(self.originals)

    def applied_to(self, interval: Interval) -> Interval:
        """Return the interval as an estimate. Its energy stays, and its demand never rises."""
        timed_wh = interval.wh - interval.untimed_wh
        demand_wh = min(timed_wh, self.demand_wh)
        varh = interval.varh
        if varh and self.demand_varh is not None:
            varh = min(varh, self.demand_varh)
        elif varh and timed_wh:
            varh = round(varh * demand_wh / timed_wh)
        return interval._replace(varh=varh, quality=Quality.ESTIMATED, untimed_wh=interval.wh - demand_wh)


class Marks:
    def __init__(self, state: State) -> None:
        self._state = state

    def of(self, account: str) -> list[Mark]:
        """Return them in the order in which they were made, with those that were undone."""
        return [_from_json(saved) for saved in self._state.get("marks", account) or ()]

    def write(self, account: str, marks: list[Mark]) -> None:
        saved = [asdict(mark) | {"originals": list(mark.originals.values())} for mark in marks]
        self._state.put("marks", account, saved)


def _from_json(saved: Json) -> Mark:
    originals = {
        start: Interval(start, wh, export_wh, varh, Quality(quality), untimed_wh)
        for start, wh, export_wh, varh, quality, untimed_wh in saved["originals"]
    }
    return replace(Mark(**saved), originals=originals)
