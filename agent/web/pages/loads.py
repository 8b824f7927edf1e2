"""`/loads`: what each load is doing and why, its plan, and the forms that override it or change the plan."""

import math
from typing import NamedTuple

from flask import Blueprint, abort, request
from flask.typing import ResponseReturnValue

from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.sheds import Shed, read_sheds
from agent.control.manual.override import LONGEST_OVERRIDE_MINUTES, is_repeat, override_load
from agent.control.manual.plan_change import ask_to_change_plan
from agent.control.settings import MOST_KWH, clock_time
from agent.ledger.tables import Action, Json
from agent.web.chart_geometry import Bar, Chart
from agent.web.charts import PLAIN
from agent.web.formatting import amount, in_words
from agent.web.snapshot import instant
from agent.web.visit import visit
from tariffs.model.time_units import DAY, HOUR
from tariffs.model.tou_calendar import midnight

blueprint = Blueprint("loads", __name__)

_RUN_MINUTES = (15, 30, 120, 240, 480, 1440, 2880, LONGEST_OVERRIDE_MINUTES)
_LOOK_BACK = 7 * DAY
"""A shed that still holds today began within this time."""
_RECENT_ACTIONS = 5
_NOT_ANSWERED = "The agent has not answered yet, and will act on this when it does."


class ShedsToday(NamedTuple):
    sheds: int
    hours: float


@blueprint.post("/loads/override")
def override() -> ResponseReturnValue:
    name = _named_load()
    back = "" if request.form.get("back") == "now" else "loads"
    minutes = request.form.get("minutes", math.nan, type=float)
    if not 0 <= minutes <= LONGEST_OVERRIDE_MINUTES:
        return visit.refused(f"Give the minutes that it may run, up to {LONGEST_OVERRIDE_MINUTES:,}.", back)
    with visit.ledger(writable=True) as ledger:
        is_second_tap = is_repeat(ledger, name, minutes, visit.now)
        outcome = None if is_second_tap else override_load(ledger, name, minutes, visit.actor)
    if minutes:
        text = f"{in_words(name)} may run until {visit.times.when(visit.now + 60 * minutes)}."
    else:
        text = f"{in_words(name)} is under automatic control again."
    if outcome and not outcome.taken:
        text += f" {_NOT_ANSWERED}"
    elif outcome and outcome.restore_owed:
        text += " It cannot be reached just now, and stays off until it can."
    return visit.done(text, back)


@blueprint.post("/loads/plan")
def change_plan() -> ResponseReturnValue:
    name = _named_load()
    plan = visit.snapshot.messages.get(f"loads/{name}/plan")
    if not (plan and plan["ready_by"]):
        return visit.refused(f"{in_words(name)} has no ready-by time to change.", "loads")
    try:
        change = _typed_change(plan)
    except ValueError as error:
        return visit.sent_back(str(error), show)
    if change:
        with visit.ledger(writable=True) as ledger:
            plan = ask_to_change_plan(ledger, name, change, visit.actor)
    if not plan:
        return visit.done(_NOT_ANSWERED, "loads")
    text = f"{in_words(name)} is to have {plan['needs_kwh']:g} kWh by {visit.times.when(plan['ready_by'])}."
    return visit.done(text + (" It will not be ready in time." if plan["can_meet"] is False else ""), "loads")


def _typed_change(plan: Json) -> Json:
    """Only what differs from the plan, so that a second tap asks for nothing."""
    change: Json = {}
    if typed := request.form.get("ready_by"):
        ready_by = clock_time(typed.strip())
        planned = visit.times.local(plan["ready_by"])
        if ready_by != f"{planned:%H:%M}" or planned.timestamp() <= visit.now:
            change["ready_by"] = ready_by
    if request.form.get("needs_kwh"):
        kwh = request.form.get("needs_kwh", math.nan, type=float)
        if not 0 <= kwh <= MOST_KWH:
            raise ValueError(f"the kWh needed is a number from 0 to {MOST_KWH:,}")
        if kwh != plan["needs_kwh"]:
            change["needs_kwh"] = kwh
    return change


def _named_load() -> str:
    name = request.form.get("load", "")
    if name not in visit.config.loads_of(visit.account):
        abort(404, "There is no such load.")
    return name


@blueprint.get("/loads")
def show(problem: str | None = None) -> str:
    now, loads = visit.now, visit.config.loads_of(visit.account)
    day_start = midnight(visit.times.local(now).date(), visit.plan.timezone)
    with visit.ledger() as ledger:
        actions = ledger.actions.between(day_start - _LOOK_BACK, now + 1)
        sheds = read_sheds(AccountBilling(ledger, visit.setup), actions, now)
    plans = {name: visit.snapshot.messages.get(f"loads/{name}/plan") for name in loads}
    return visit.render(
        "loads.html",
        problem,
        loads=loads,
        today={name: _today([shed for shed in sheds if shed.load == name], day_start) for name in loads},
        recent={name: _recent(actions, name) for name in loads},
        plans=plans,
        charts={name: _plan_chart(plan) for name, plan in plans.items() if plan},
        run_minutes=_RUN_MINUTES,
        typed=request.form,
    )


def _today(sheds: list[Shed], day_start: int) -> ShedsToday:
    """As the daily limits count them, which leave out the time that a plan holds a load off."""
    parts = [part for shed in sheds for part in shed.parts if part.cause != "plan"]
    begun = [shed for shed in sheds if shed.start >= day_start and shed.parts[0].cause != "plan"]
    return ShedsToday(len(begun), sum(part.hours_within(day_start, visit.now) for part in parts))


def _recent(actions: list[Action], name: str) -> list[Action]:
    return [action for action in reversed(actions) if action.load == name][:_RECENT_ACTIONS]


def _plan_chart(plan: Json) -> Chart | None:
    """The planned runs at their kW, from now to the deadline."""
    times, bars = visit.times, []
    for run in plan["runs"]:
        start, end = instant(run["start"]), instant(run["end"])
        if end > max(start, visit.now):
            title = f"{times.span(run)}: {amount(run['kwh'])} kWh"
            bars.append(Bar(max(start, visit.now), end, 0, run["kwh"] * HOUR / (end - start), PLAIN, title))
    if not bars:
        return None
    deadline = max(instant(plan["ready_by"]), bars[-1].end)
    every = math.ceil((deadline - visit.now) / HOUR / 4)
    # These are counted back from the deadline, and keep clear of the first label.
    hours = range(int(deadline), int(visit.now + every * HOUR * 0.7), -every * HOUR)
    ticks = [(visit.now, "Now"), *((at, times.clock(at)) for at in hours)]
    summary = f"Planned runs. {'; '.join(bar.title for bar in bars)}."
    return Chart((visit.now, deadline), bars, ticks, summary, unit=" kW")
