"""The JSON of each message that goes out."""

from collections.abc import Iterable
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # `read` prints the usage message, and has no use for the billing engine
    from agent.accounts.demand_projection import Projection
    from agent.accounts.savings_report.event import EventSaving
    from agent.ledger.intervals import Entry
    from tariffs.model.events import Event
    from tariffs.signals.marginal_cost import CostProjection
    from tariffs.signals.price_forecast import Quote, Slot

Json = dict[str, Any]


def iso_time(time: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time // 1, zone).isoformat()


def number(value: Decimal | float | None, places: int) -> float | None:
    return None if value is None else round(float(value), places) + 0.0  # adding 0.0 turns -0.0 into 0.0


def price_number(price: Decimal | None) -> float | None:
    return number(price, 8)


def usage(
    time: float, zone: tzinfo, values: dict[str, float], import_wh: float | None, export_wh: float | None
) -> Json:
    return {
        "time": datetime.fromtimestamp(time, zone).isoformat(timespec="milliseconds"),
        "kw": None,
        **{name: round(value, 4) + 0.0 for name, value in values.items()},
        "import_kwh": None if import_wh is None else round(import_wh / 1000, 4),
        "export_kwh": None if export_wh is None else round(export_wh / 1000, 4),
    }


def price(time: float, zone: tzinfo, quote: "Quote", outlook: "CostProjection") -> Json:
    return {
        "time": iso_time(time, zone),
        "period": quote.period,
        "price": price_number(quote.price),
        "valid_until": iso_time(quote.valid_until, zone),
        "next_period": quote.next_period,
        "next_price": price_number(quote.next_price),
        "level": quote.level,
        "marginal_price": number(outlook.marginal_price, 6),
        "prices_from": quote.prices_from,
        "warnings": list(quote.warnings),
        **({} if quote.export_price is None else {"export_price": price_number(quote.export_price)}),
    }


def forecast(zone: tzinfo, slots: Iterable["Slot"]) -> list[Json]:
    message = []
    last_end, last_stamp = None, ""
    for slot in slots:
        start = last_stamp if slot.start == last_end else iso_time(slot.start, zone)
        last_end, last_stamp = slot.end, iso_time(slot.end, zone)
        message.append({"start": start, "end": last_stamp, "value": price_number(slot.price)})
    return message


def demand(
    time: float,
    zone: tzinfo,
    interval_end: int,
    unit: str,
    projection: "Projection | None",
    headroom_kw: float | None,
    bill: Json,
    outlook: "CostProjection",
) -> Json:
    return {
        "time": iso_time(time, zone),
        "interval_end": iso_time(interval_end, zone),
        "kw": number(projection.present_kw if projection else None, 3),
        "projected_kw": number(projection.kw if projection else None, 3),
        "projected_kva": number(abs(complex(projection.kw, projection.kvar)) if projection else None, 3),
        "peak_kw": bill["max_kw"],
        "billing_demand": bill["billing_demand"],
        "unit": unit,
        "target_kw": number(outlook.target_kw, 3),
        "headroom_kw": number(headroom_kw, 3),
        "next_kw_cost": number(outlook.next_kw_this_bill + outlook.next_kw_later_bills, 2),
        "next_kw_cost_this_bill": number(outlook.next_kw_this_bill, 2),
        "next_kw_cost_later_bills": number(outlook.next_kw_later_bills, 2),
    }


def interval(time: float, zone: tzinfo, entry: "Entry", period: str) -> Json:
    quarter = entry.interval
    return {
        "time": iso_time(time, zone),
        "start": iso_time(quarter.start, zone),
        "end": iso_time(quarter.end, zone),
        "kwh": quarter.wh / 1000,
        "export_kwh": quarter.export_wh / 1000,
        "kvarh": None if quarter.varh is None else quarter.varh / 1000,
        "untimed_kwh": quarter.untimed_wh / 1000,
        "kw": quarter.kw,
        "period": period,
        "quality": quarter.quality.name.lower(),
        "provisional": entry.provisional,
        "revision": entry.revision,
    }


def bill(time: float, zone: tzinfo, running: Json, outlook: "CostProjection") -> Json:
    return {
        "time": iso_time(time, zone),
        **running,
        "projected_total": number(outlook.heading_for(Decimal(str(running["total"]))), 2),
        "ratchet": [{"billing_month": month, "demand": number(floor, 3)} for month, floor in outlook.ratchet],
    }


def event_fields(zone: tzinfo, event: "Event | None") -> Json:
    if event is None:
        return dict.fromkeys(("id", "kind", "start", "end"))
    return {
        "id": event.id,
        "kind": event.kind,
        "start": iso_time(event.start, zone),
        "end": iso_time(event.end, zone),
    }


def event(time: float, zone: tzinfo, current: "Event | None", hours_left: float | None) -> Json:
    state = "none" if current is None else "active" if current.start <= time else "pending"
    return {
        "time": iso_time(time, zone),
        "state": state,
        **event_fields(zone, current),
        "hours_left_this_year": number(hours_left, 3),
    }


def event_report(time: float, zone: tzinfo, ended: "Event", savings: "EventSaving") -> Json:
    return {"time": iso_time(time, zone), **event_fields(zone, ended), **savings._asdict()}


def result(time: float, zone: tzinfo, accepted: bool, reason: str, **more: object) -> Json:
    return {"time": iso_time(time, zone), **more, "accepted": accepted, "reason": reason}


def load_state(
    time: float,
    zone: tzinfo,
    shed_for: str | None = None,
    reason: str | None = None,
    until: float | None = None,
    override: bool = False,
    dry_run: bool = False,
    state_known: bool | None = None,
    level: tuple[int, float] | None = None,
) -> Json:
    """`level` is in steps and in kW."""
    return {
        "time": iso_time(time, zone),
        "state": "shed" if shed_for else "running",
        "cause": shed_for,
        "reason": reason,
        "until": None if until is None else iso_time(until, zone),
        "override": override,
        "dry_run": dry_run,
        "state_known": state_known,
        **({"level": level[0], "level_kw": round(level[1], 3)} if level else {}),
    }
