"""`/history`: any day, billing month or year, and its downloads."""

import io
from typing import Any

from flask import Blueprint, abort, redirect, request
from werkzeug import Response

from agent.accounts.billing import AccountBilling
from agent.ledger.intervals import Source
from agent.usage.export import write_intervals, write_table
from agent.web import charts
from agent.web.past.review import SpanReview
from agent.web.past.spans import LEVELS, DateKey, Level, TimeSpan, key_at, span_of
from agent.web.visit import heavy, visit
from tariffs.model.time_units import DAY

blueprint = Blueprint("history", __name__)

_NEARBY = 100 * DAY
"""No billing cycle that is further off can bear on where a month or a year begins and ends."""
_NO_SUCH_DATE = "That is not a date. A day is written 2026-07-16, a billing month 2026-07 and a year 2026."


@blueprint.get("/history")
@blueprint.get("/history/")
def latest() -> Response:
    """Goes to the date field's day, or to the month or year that holds it. With none, to the latest day."""
    meter, asked = _asked_meter(), request.args.get("date", "").strip()
    level: Level = next((level for level in LEVELS if level == request.args.get("level")), "day")
    with visit.ledger() as ledger:
        books = AccountBilling(ledger, visit.setup)
        _, last = ledger.intervals.span(Source("meter", meter) if meter else books.source) or (0, visit.now)
        key = _key(asked) if asked else key_at(books.plan, "day", min(last - 1, visit.now))
        if key.level == "day" and (span := _locate(books, key)):
            key = key_at(books.plan, level, span.start)
    return redirect(visit.link(f"history/{key.text}", meter=meter), 303)


@blueprint.get("/history/<when>")
def day_or_month(when: str) -> str | Response:
    key, meter = _key(when), _asked_meter()
    with visit.ledger() as ledger:
        books = AccountBilling(ledger, visit.setup)
        span = _locate(books, key)
        if not span:
            abort(404, f"No billing cycle ends in {key.title}. Its days are in the next month's bill.")
        review = SpanReview(books, key, span, meter, visit.times)
        if review.total.peak and not meter:
            review.add_costs(visit.snapshot.account(visit.account, "bill"))
        if "download" in request.args:
            return _download(books, review, request.args["download"])
        chart, peaks = review.draw()
        return visit.render(
            "history.html",
            review=review,
            chart=chart,
            peaks=peaks,
            tones=charts.tones(books.plan.periods),
            sub_meters=[] if meter or key.level == "year" else list(review.sub_meters(_part_meters())),
            loads_since=ledger.actions.complete_since(),
            **_other_pages(books, review),
        )


@blueprint.get("/history/<string(length=4):when>")
@heavy
def year(when: str) -> str | Response:
    """The same view, in the lane for slow pages."""
    return day_or_month(when)


def _key(text: str) -> DateKey:
    return DateKey.parse(text) or abort(404, _NO_SUCH_DATE)


def _part_meters() -> list[str]:
    """Those that measure a part of the account's use."""
    own = visit.setup.meters
    return [*(own if len(own) > 1 else ()), *visit.setup.sub_meters]


def _asked_meter() -> str | None:
    name = request.args.get("meter") or None
    if name and name not in (*visit.setup.meters, *visit.setup.sub_meters):
        abort(404, "This account has no meter of that name.")
    return name


def _locate(books: AccountBilling, key: DateKey) -> TimeSpan | None:
    """Closed bills keep their dates. Only those nearby are read, so that more years take no more time."""
    start, end = key.calendar_span(books.plan)
    books.follow_closed_bills(end + _NEARBY, start - _NEARBY)
    return span_of(books.plan, key)


def _other_pages(books: AccountBilling, review: SpanReview) -> dict[str, Any]:
    """The pages before, after, above and below this one."""
    key, span, plan = review.key, review.span, books.plan
    held = books.ledger.intervals.span(review.source)
    # The way down leads to the last part that has readings.
    inside = max((part.span.start for part in review.parts if part.peak), default=span.start)
    levels: dict[Level, DateKey] = {level: key_at(plan, level, inside) for level in reversed(LEVELS)}

    def neighbour(step: int) -> DateKey:
        return key.moved(step if span_of(plan, key.moved(step)) else 2 * step)

    return {
        "levels": levels,
        "previous": neighbour(-1) if held and held[0] < span.start else None,
        "following": neighbour(1) if span.end <= visit.now else None,
        "held": held and [key_at(plan, "day", at) for at in (held[0], held[1] - 1)],
    }


def _download(books: AccountBilling, review: SpanReview, what: str) -> Response:
    data = io.BytesIO()
    out = io.TextIOWrapper(data, "utf-8", newline="")
    if what == "table":
        headings, *rows = review.table()
        out.write("\N{BYTE ORDER MARK}")  # Without it, Excel garbles any accent in a note.
        write_table(out, headings, rows)
    elif what == "readings":
        intervals = books.ledger.intervals.between(review.source, *review.span[:2])
        write_intervals(out, intervals, books.plan.timezone, "csv")
    else:
        abort(404, "There is no such download.")
    out.flush()
    response = Response(data.getvalue(), mimetype="text/csv")
    name = f"{review.source.name}-{review.key.text}-{what}.csv"
    response.headers.set("Content-Disposition", "attachment", filename=name)
    return response
