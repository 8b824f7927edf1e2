"""`/`: the price, demand and bill of the moment, from a snapshot and the ledger's history."""

import logging
import sqlite3
from typing import Any

from flask import Blueprint, get_template_attribute
from markupsafe import Markup

from agent.ledger.tables import Json
from agent.web import charts
from agent.web.formatting import cents
from agent.web.history import AccountHistory
from agent.web.pages.compare import rate_advice
from agent.web.snapshot import instant
from agent.web.visit import visit
from tariffs.model.intervals import WH_PER_KWH
from tariffs.model.time_units import DAY, quarter_start

log = logging.getLogger(__name__)
blueprint = Blueprint("now", __name__)

_TOPICS = ("price", "forecast", "demand", "bill", "event", "event/report")


@blueprint.get("/")
def now() -> str:
    return visit.render("now.html", **_figures() if visit.config.accounts else {})


def _figures() -> dict[str, Any]:
    name, snapshot, plan = visit.account, visit.snapshot, visit.plan
    history = visit.kept("history", lambda: AccountHistory(visit.config.ledger_path, visit.setup))
    price, forecast, demand, bill, event, report = (snapshot.account(name, topic) for topic in _TOPICS)
    if not (price and bill):
        return {"bill": None}
    unreadable = advice = None
    try:
        history.update(snapshot.now, forecast, demand and demand["kw"])
        advice = rate_advice()
    except (ValueError, OSError, sqlite3.Error) as error:
        log.warning("the page cannot read the ledger: %s", error)
        unreadable = str(error)
    target_kw = demand["target_kw"] if demand and demand["unit"] == "kW" else None
    pays_for_demand = bill["billing_demand"] is not None or target_kw is not None
    # Drawing is most of a refresh's work, and what is drawn changes only about once a quarter hour.
    made_from = (
        (quarter_start(snapshot.now), forecast, target_kw, pays_for_demand),
        (history.periods_ahead, history.today, history.days, history.past_bills),
        [bill[field] for field in ("start", "end", "ratchet", "demand_unit")],
    )
    drawn = visit.kept("drawn", lambda: _draw(history, forecast, bill, target_kw, pays_for_demand), made_from)
    return drawn | {
        "price": price,
        "marginal_reason": _marginal_reason(price, demand),
        "demand": demand,
        "bill": bill,
        "event": event,
        "report": report if report and snapshot.now - instant(report["end"]) < DAY else None,
        "metered": plan.metered,
        "demand_minutes": plan.demand_seconds(snapshot.now) // 60,
        "unreadable": unreadable,
        "advice": advice,
    }


def _draw(
    history: AccountHistory, forecast: list[Json] | None, bill: Json, target_kw: float | None, peaks: bool
) -> dict[str, Any]:
    """The charts and the past bills as HTML, and the figures that go with them."""
    times, periods = visit.times, visit.plan.periods
    strip = charts.price_strip(forecast or [], history.periods_ahead, times)
    shown = {
        "strip": strip,
        "today": charts.today(history.today, target_kw, times),
        "energy": charts.daily_energy(history.days, bill, periods, times),
        "peaks": charts.daily_peaks(history.days, bill, target_kw, times) if peaks else None,
        "ratchet": charts.ratchet(bill["ratchet"], bill["demand_unit"]),
    }
    draw, tones = get_template_attribute("parts.html", "draw"), charts.tones(periods)
    return {name: chart and draw(chart, tones) for name, chart in shown.items()} | {
        "tones": tones,
        "unpriced_hours": charts.unpriced_hours(strip),
        "today_kwh": sum(quarter.interval.wh for quarter in history.today) / WH_PER_KWH,
        "past_bills": Markup(visit.render("past_bills.html", bills=history.past_bills)),
    }


def _marginal_reason(price: Json, demand: Json | None) -> str | None:
    """Why one more kWh adds something other than the price now."""
    listed, added = price["price"], price["marginal_price"]
    if listed is None or added is None or cents(listed) == cents(added):
        return None
    kw = demand["kw"] if demand else None
    if kw and kw < 0 and "export_price" in price:
        return "The site is exporting, so one more kWh costs only what it would have earned."
    if added == 0:
        return "The bill is heading for the rate's minimum, so a little more use adds nothing."
    share = visit.plan.rules_at(visit.now).part_for(visit.now, kw)
    if share.charge_of[share.timetable.at(visit.now)].blocks:
        block = "cheaper" if added < listed else "dearer"
        return f"This rate is priced in blocks. By the cycle's end, an extra kWh will fall in a {block} one."
    return "That counts all that it changes on this bill and later ones, such as a minimum or a block's size."
