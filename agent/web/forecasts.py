"""The price forecast in the forms that evcc and EMHASS read."""

import json
from typing import Any

from agent.web.http import Response, plain
from agent.web.snapshot import SiteSnapshot, instant
from tariffs.model.time_units import DAY

EMHASS_STEP_MINUTES = 30
"""This is the default of EMHASS's `optimization_time_step`."""
_FEWEST_EMHASS_STEPS = 5


def for_evcc(snapshot: SiteSnapshot, account: str) -> Response:
    """With no prices it is an empty list: after an error at its start, evcc may never ask again."""
    return _json(_priced_slots(snapshot, account))


def for_emhass(snapshot: SiteSnapshot, account: str, step_minutes: str | None) -> Response:
    step = EMHASS_STEP_MINUTES
    if step_minutes is not None:
        if step_minutes not in map(str, range(1, 121)):
            return plain(400, "step_minutes is a whole number from 1 to 120.")
        step = int(step_minutes)
    slots = _priced_slots(snapshot, account)
    bill, demand = snapshot.account(account, "bill"), snapshot.account(account, "demand")
    if not (slots and bill):
        return plain(503, "No price is known for the hours ahead.")
    # EMHASS fills a gap with the price beside it, so its plan must end before the first one.
    priced_until = snapshot.now
    for slot in slots:
        if instant(slot["start"]) <= priced_until:
            priced_until = instant(slot["end"])
    # It may round the start of its plan up by as much as a step.
    steps = int(min(DAY, priced_until - snapshot.now - 60 * step) // (60 * step))
    if step_minutes is not None and steps < _FEWEST_EMHASS_STEPS:
        return plain(503, f"Prices are not known for the {_FEWEST_EMHASS_STEPS} steps that EMHASS needs.")
    return _json(
        {
            "load_cost_forecast": {slot["start"]: slot["value"] for slot in slots},
            "current_period_peak": round(bill["max_kw"] * 1000),
            "capacity_cost_per_kw": max(0.0, demand["next_kw_cost"]) if demand else 0.0,
            "prediction_horizon": max(0, steps),
        }
    )


def _priced_slots(snapshot: SiteSnapshot, account: str) -> list[dict[str, Any]]:
    # An hour with no price is left out: a null would be read as free energy.
    return [
        slot
        for slot in snapshot.account(account, "forecast") or []
        if slot["value"] is not None and instant(slot["end"]) > snapshot.now
    ]


def _json(body: object) -> Response:
    return Response(200, json.dumps(body).encode(), "application/json")
