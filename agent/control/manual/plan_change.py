"""A change to a load's next deadline, or to the kWh that it needs by then."""

import json
import time

from agent.control.manual.requests import LoadRequest, waiting_for
from agent.ledger.daemon_requests import ask_for_live_state
from agent.ledger.database import Ledger
from agent.ledger.tables import LIVE, Json


def ask_to_change_plan(ledger: Ledger, load: str, change: Json, by: str) -> Json | None:
    """`change` is as on the topic plan/set. Gives the new plan, or None while the daemon has not answered."""
    request = LoadRequest("plan", load, None, by, time.time(), change=json.dumps(change))
    with ledger.transaction():
        waiting = waiting_for(ledger, load, "plan")
        if not (waiting and waiting.change == request.change):
            request.leave_in(ledger)
    if not ask_for_live_state(ledger):
        return None
    plan: Json | None = ledger.state.get("site", LIVE)["messages"].get(f"loads/{load}/plan")
    return plan
