"""What programs read: the health check, the metrics, and the price forecast for evcc and EMHASS."""

import json
from typing import Any

from flask import Blueprint, request
from werkzeug import Response

from agent.web import metrics
from agent.web.snapshot import instant
from agent.web.visit import plain_text, quick, visit
from tariffs.model.time_units import DAY

blueprint = Blueprint("feeds", __name__)

EMHASS_STEP_MINUTES = 30
"""This is the default of EMHASS's `optimization_time_step`."""
_FEWEST_EMHASS_STEPS = 5


@blueprint.get("/healthz")
@quick
def health() -> Response:
    faults = visit.snapshot.faults()
    return plain_text(503, "\n".join(faults)) if faults else plain_text(200, "ok")


@blueprint.get("/metrics")
@quick
def for_prometheus() -> Response:
    return Response(metrics.metrics(visit.snapshot), content_type=metrics.CONTENT_TYPE)


@blueprint.get("/forecast/evcc.json")
@quick
def for_evcc() -> Response:
    """With no prices it is an empty list: after an error at its start, evcc may never ask again."""
    return _json(_priced_slots(visit.named_account()))


@blueprint.get("/forecast/emhass.json")
@quick
def for_emhass() -> Response:
    snapshot, account = visit.snapshot, visit.named_account()
    asked_step = request.args.get("step_minutes")
    if asked_step and asked_step not in map(str, range(1, 121)):
        return plain_text(400, "step_minutes is a whole number from 1 to 120.")
    step = int(asked_step or EMHASS_STEP_MINUTES)
    slots = _priced_slots(account)
    bill, demand = snapshot.account(account, "bill"), snapshot.account(account, "demand")
    if not (slots and bill):
        return plain_text(503, "No price is known for the hours ahead.")
    # EMHASS fills a gap with the price beside it, so its plan must end before the first one.
    priced_until = snapshot.now
    for slot in slots:
        if instant(slot["start"]) <= priced_until:
            priced_until = instant(slot["end"])
    # It may round the start of its plan up by as much as a step.
    steps = int(min(DAY, priced_until - snapshot.now - 60 * step) // (60 * step))
    if asked_step and steps < _FEWEST_EMHASS_STEPS:
        return plain_text(
            503, f"Prices are not known for the {_FEWEST_EMHASS_STEPS} steps that EMHASS needs."
        )
    return _json(
        {
            "load_cost_forecast": {slot["start"]: slot["value"] for slot in slots},
            "current_period_peak": round(bill["max_kw"] * 1000),
            "capacity_cost_per_kw": max(0.0, demand["next_kw_cost"]) if demand else 0.0,
            "prediction_horizon": max(0, steps),
        }
    )


def _priced_slots(account: str) -> list[dict[str, Any]]:
    """An hour with no price is left out, as a null would be read as free energy."""
    slots = visit.snapshot.account(account, "forecast") or []
    return [slot for slot in slots if slot["value"] is not None and instant(slot["end"]) > visit.now]


def _json(body: object) -> Response:
    return Response(json.dumps(body), mimetype="application/json")
