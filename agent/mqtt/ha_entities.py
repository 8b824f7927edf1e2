"""What Home Assistant is told that the site has: a device for the agent and each meter, account and load.

Every entity reads the topics that are published anyway, so discovery adds no message to a poll.
Keys and unique ids name users' history in Home Assistant, and must never change.
"""

import json
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from agent.mqtt.payloads import Json
from agent.mqtt.protocol import site_topic
from agent.outline import SiteOutline
from tariffs.account.rate_plan import RatePlan

OVERRIDE_MINUTES = 60
# Home Assistant's recorder writes a row for each change of state, and a meter is polled every second.
POWER_HOLD_SECONDS, ENERGY_HOLD_SECONDS = 10, 60
MIN_EXPIRY_SECONDS, POLLS_TO_EXPIRY = 60, 4

_TIMESTAMP = {"device_class": "timestamp"}
_DOLLARS = {"device_class": "monetary", "unit_of_measurement": "USD", "suggested_display_precision": 2}


def _measurement(unit: str, places: int) -> Json:
    return {"state_class": "measurement", "unit_of_measurement": unit, "suggested_display_precision": places}


_KW = {**_measurement("kW", 2), "device_class": "power"}
_KVA = _measurement("kVA", 2)  # Home Assistant 2025.4 knows apparent power only in VA
_KWH = {**_measurement("kWh", 2), "device_class": "energy", "state_class": "total_increasing"}
_PRICE = {**_measurement("USD/kWh", 4), "icon": "mdi:currency-usd"}


class HaDevice(NamedTuple):
    path: str
    """Its part of the topic tree, such as `meter-agent/home/meters/main`, which is also its identity."""
    name: str
    model: str
    entities: dict[str, Json]


def site_devices(
    outline: SiteOutline, plans: dict[str, RatePlan], accept_commands: bool
) -> Iterator[HaDevice]:
    site = outline.name
    yield _device(outline, "", f"{site} meter-agent", "Agent", _agent())
    for name in outline.meters:
        yield _device(outline, f"meters/{name}", f"{site} {name} meter", "Meter", _meter(outline, name))
    for name, plan in plans.items():
        entities = _bill() | _event() | (_prices(plan) if plan.metered else {})
        if plan.metered and (meters := outline.meters_of(name)):
            entities |= _demand(outline, plan, meters)
        yield _device(outline, f"accounts/{name}", f"{site} {name}", "Account", entities)
    for name, load in outline.loads.items():
        entities = _load(accept_commands) | (_plan() if load.has_plan else {})
        yield _device(outline, f"loads/{name}", f"{site} {name}", "Load", entities)


def _device(outline: SiteOutline, topic: str, name: str, model: str, entities: dict[str, Json]) -> HaDevice:
    path = site_topic(outline.name, topic).rstrip("/")
    for key, entity in entities.items():
        entity |= {"~": path, "unique_id": f"{path}/{key}"}
        if entity.get("device_class") != "connectivity":  # which is there to say that the agent is down
            statuses = ["status", *(f"meters/{meter}/status" for meter in entity.pop("meters", ()))]
            entity["availability"] = [{"topic": site_topic(outline.name, status)} for status in statuses]
            entity["availability_mode"] = "all"
    return HaDevice(path, name, model, entities)


def _sensor(name: str, topic: str, value: str, *kinds: Json, **more: object) -> Json:
    """`value` is a template expression. A null renders as None, which Home Assistant shows as unknown."""
    entity = {"platform": "sensor", "name": name, "state_topic": f"~/{topic}"}
    options = {key: option for kind in (*kinds, more) for key, option in kind.items()}
    return {**entity, "value_template": f"{{{{ {value} }}}}", **options}


def _enum(*options: str) -> Json:
    return {"device_class": "enum", "options": list(options)}


def _attributes(topic: str, *fields: str) -> Json:
    """Never `time`: an attribute that changes with each message makes a recorder row of each."""
    pairs = ", ".join(f"{field}=value_json.{field}" for field in fields)
    template = f"{{{{ dict({pairs}) | tojson }}}}"
    return {"json_attributes_topic": f"~/{topic}", "json_attributes_template": template}


def _held(field: str, seconds: int) -> str:
    """A number gives way to another only after `seconds`: until then it is empty, which is ignored."""
    fresh = f"is_number(this.state) and (now() - this.last_changed).total_seconds() | abs < {seconds}"
    return f"'' if value_json.{field} is not none and {fresh} else value_json.{field}"


def _polled(outline: SiteOutline, meters: Sequence[str]) -> Json:
    """Unavailable while a meter is offline, and when the messages stop with no word of why."""
    slowest = max(outline.meters[meter].poll_seconds for meter in meters)
    return {"meters": meters, "expire_after": expiry_seconds(slowest)}


def expiry_seconds(poll_seconds: float) -> int:
    return max(MIN_EXPIRY_SECONDS, math.ceil(POLLS_TO_EXPIRY * poll_seconds))


def _agent() -> dict[str, Json]:
    flag = {"platform": "binary_sensor", "entity_category": "diagnostic"}
    online = "'ON' if value == 'online' else 'OFF'"
    parts, by_name = ("ledger", "clock", "config"), ("meters", "loads", "load_warnings")
    faults = " or ".join(
        [f"value_json.{part}" for part in parts]
        + [f"value_json.{part}.values() | select | list" for part in by_name]
    )
    reasons = _attributes("health", *by_name, *parts)
    return {
        "online": _sensor("Online", "status", online, flag, device_class="connectivity"),
        "problem": _sensor(
            "Problem", "health", f"'ON' if {faults} else 'OFF'", flag, reasons, device_class="problem"
        ),
    }


def _meter(outline: SiteOutline, name: str) -> dict[str, Json]:
    polled = _polled(outline, [name])
    imported, exported = (_held(field, ENERGY_HOLD_SECONDS) for field in ("import_kwh", "export_kwh"))
    return {
        "power": _sensor("Power", "usage", _held("kw", POWER_HOLD_SECONDS), _KW, polled),
        "energy_imported": _sensor("Energy imported", "usage", imported, _KWH, polled),
        "energy_exported": _sensor("Energy exported", "usage", exported, _KWH, polled),
    }


def _prices(plan: RatePlan) -> dict[str, Json]:
    periods = _enum(*plan.periods)
    return {
        "price": _sensor("Price", "price", "value_json.price", _PRICE),
        "marginal_price": _sensor("Marginal price", "price", "value_json.marginal_price", _PRICE),
        "price_level": _sensor("Price level", "price", "value_json.level", state_class="measurement"),
        "period": _sensor("Period", "price", "value_json.period", periods),
        "next_change": _sensor("Next change", "price", "value_json.valid_until", _TIMESTAMP),
        "next_period": _sensor("Next period", "price", "value_json.next_period", periods),
        "next_price": _sensor("Next price", "price", "value_json.next_price", _PRICE),
    }


def _bill() -> dict[str, Json]:
    cycle = {"state_class": "total", "last_reset_value_template": "{{ value_json.start }}"}
    about = _attributes("bill", "billing_month", "tariff", "provisional")
    return {
        "bill": _sensor("Bill", "bill", "value_json.total", _DOLLARS, cycle, about),
        "projected_bill": _sensor("Projected bill", "bill", "value_json.projected_total", _DOLLARS),
    }


def _event() -> dict[str, Json]:
    about = _attributes("event", "kind", "hours_left_this_year")
    saving = _attributes("event/report", "saved_low", "saved_high", "saved_kwh", "saved_if_made_up", "basis")
    return {
        "event": _sensor("Event", "event", "value_json.state", _enum("none", "pending", "active"), about),
        "event_start": _sensor("Event start", "event", "value_json.start", _TIMESTAMP),
        "event_end": _sensor("Event end", "event", "value_json.end", _TIMESTAMP),
        "event_saving": _sensor("Last event saving", "event/report", "value_json.saved", _DOLLARS, saving),
    }


def _demand(outline: SiteOutline, plan: RatePlan, meters: Sequence[str]) -> dict[str, Json]:
    polled = _polled(outline, meters)
    entities = {
        "demand": _sensor("Demand", "demand", _held("projected_kw", POWER_HOLD_SECONDS), _KW, polled),
        "headroom": _sensor("Headroom", "demand", _held("headroom_kw", POWER_HOLD_SECONDS), _KW, polled),
        "peak_demand": _sensor("Peak demand", "bill", "value_json.max_kw", _KW),
        "next_kw_cost": _sensor(
            "Next kW cost", "demand", "value_json.next_kw_cost", _measurement("USD/kW", 2)
        ),
    }
    # An entity cannot change its unit, so an account that may be billed in either has a set for each.
    if not plan.uses_kva or plan.terms.changes or plan.terms.standard_tariff:
        entities |= _billed_in("kW", "", _KW)
    if plan.uses_kva:
        entities |= _billed_in("kVA", " kVA", _KVA)
        held = _held("projected_kva", POWER_HOLD_SECONDS)
        entities["demand_kva"] = _sensor("Demand kVA", "demand", held, _KVA, polled)
    return entities


def _billed_in(unit: str, suffix: str, kind: Json) -> dict[str, Json]:
    return {
        f"{name}{suffix}".lower().replace(" ", "_"): _sensor(
            f"{name}{suffix}", "demand", f"value_json.{field} if value_json.unit == '{unit}' else None", kind
        )
        for name, field in (("Demand target", "target_kw"), ("Billing demand", "billing_demand"))
    }


def _plan() -> dict[str, Json]:
    about = _attributes("plan", "state", "needs_kwh", "had_kwh", "to_go_kwh", "can_meet", "cost", "runs")
    return {"ready_by": _sensor("Ready by", "plan", "value_json.ready_by", _TIMESTAMP, about)}


def _load(accept_commands: bool) -> dict[str, Json]:
    about = _attributes("state", "cause", "reason", "until", "dry_run")
    entities = {"state": _sensor("State", "state", "value_json.state", _enum("running", "shed"), about)}
    if accept_commands:
        switch = {
            "platform": "switch",
            "command_topic": "~/override/set",
            "payload_on": json.dumps({"run_minutes": OVERRIDE_MINUTES}),
            "payload_off": json.dumps({"run_minutes": 0}),
            "state_on": "True",
            "state_off": "False",
            "qos": 1,
        }
        entities["override"] = _sensor("Override", "state", "value_json.override", switch)
    return entities
