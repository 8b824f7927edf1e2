"""What an event came to: its baseline less its use, held to what the shed loads could have drawn."""

import math
from typing import Literal, NamedTuple

from agent.accounts.billing import AccountBilling
from agent.accounts.event_baseline import baseline, used_kwh
from agent.accounts.savings_report.estimate import Estimate
from agent.accounts.savings_report.price import average_price
from agent.accounts.savings_report.ratings import RatingHistory
from agent.accounts.savings_report.sheds import Shed, read_sheds
from tariffs.account.rate_plan import LONGEST_EVENT_DAYS
from tariffs.engine.biller import Biller
from tariffs.model.events import Event
from tariffs.model.time_units import DAY, HOUR

MAKE_UP_SECONDS = 2 * HOUR


class EventSaving(NamedTuple):
    """The fields of the event report, which docs/schemas/event-report.json describes."""

    kwh: float
    baseline_kwh: float | None = None
    baseline_days: int = 0
    saved: float | None = None
    saved_if_made_up: float | None = None
    baseline_kwh_low: float | None = None
    baseline_kwh_high: float | None = None
    range_days: int = 0
    basis: Literal["loads", "meter"] = "meter"
    shed_kwh: float | None = None
    saved_kwh: float | None = None
    saved_kwh_low: float | None = None
    saved_kwh_high: float | None = None
    saved_low: float | None = None
    saved_high: float | None = None
    saved_if_made_up_low: float | None = None
    saved_if_made_up_high: float | None = None


def event_saving(books: AccountBilling, biller: Biller, event: Event) -> EventSaving | None:
    """None until the ledger has the whole event."""
    used = used_kwh(books, event.start, event.end - event.start)
    if used is None:
        return None
    # A load can still be shed from an earlier event, with no action since.
    actions = books.ledger.actions.between(event.start - LONGEST_EVENT_DAYS * DAY, event.end)
    sheds = read_sheds(books, actions, event.end)
    ratings = RatingHistory(books.ledger, books.loads)
    shed_kwh = _shed_kwh(books, event, sheds, ratings)
    report = EventSaving(round(used, 3))
    if shed_kwh is not None:
        report = report._replace(basis="loads", shed_kwh=round(shed_kwh, 3))

    prepared = (
        action.time
        for action in actions
        if action.action == "prepare" and not action.dry_run and 0 < event.start - action.time < DAY / 2
        if (rating := ratings.of(action.load, action.time)) is None or rating.account == books.account
    )
    usual = baseline(books, event, min(prepared, default=None))
    if usual is None:
        return report
    kwh = _capped_saving(usual.kwh - used, usual.miss_kwh, math.inf if shed_kwh is None else shed_kwh)
    saved_kwh = kwh.rounded(3)
    report = report._replace(
        baseline_kwh=round(usual.kwh, 3),
        baseline_kwh_low=round(max(0.0, usual.kwh - usual.miss_kwh), 3),
        baseline_kwh_high=round(usual.kwh + usual.miss_kwh, 3),
        baseline_days=usual.days,
        range_days=usual.range_days,
        saved_kwh=saved_kwh.value,
        saved_kwh_low=saved_kwh.low,
        saved_kwh_high=saved_kwh.high,
    )

    price = average_price(biller, event.start, event.end)
    if price is None:
        return report
    saved = kwh.times(price).rounded(2)
    report = report._replace(saved=saved.value, saved_low=saved.low, saved_high=saved.high)
    later_price = average_price(biller, event.end, event.end + MAKE_UP_SECONDS)
    if later_price is None:
        return report
    net = kwh.times(price - later_price).rounded(2)
    return report._replace(
        saved_if_made_up=net.value, saved_if_made_up_low=net.low, saved_if_made_up_high=net.high
    )


def _shed_kwh(books: AccountBilling, event: Event, sheds: list[Shed], ratings: RatingHistory) -> float | None:
    """The most that the loads shed for it could have drawn. None if the response was not the agent's."""
    shed_hours = [
        (shed, hours) for shed in sheds if (hours := shed.hours_for("event", event.start, event.end))
    ]
    loads = ratings.in_force(event.start).values()
    if not (shed_hours or any(load.for_events and load.account == books.account for load in loads)):
        return None
    real = [(shed.kw, hours) for shed, hours in shed_hours if not shed.dry_run]
    if event.start < books.ledger.actions.complete_since() or any(kw is None for kw, _ in real):
        return None
    return sum(((kw or 0) * hours for kw, hours in real), 0.0)


def _capped_saving(less_kwh: float, miss_kwh: float, most_kwh: float) -> Estimate:
    """The saving, given that it lies between none and `most_kwh`, and that the meter shows `less_kwh`."""
    value = min(max(less_kwh, 0.0), most_kwh)
    # A range around `less_kwh` itself would be cut to nothing just when the baseline is plainly wrong.
    return Estimate(value, max(0.0, value - miss_kwh), min(most_kwh, value + miss_kwh))
