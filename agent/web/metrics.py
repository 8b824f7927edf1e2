"""The latest messages in Prometheus's text format."""

from collections.abc import Iterator
from typing import NamedTuple

from agent.web.snapshot import SiteSnapshot, instant

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Name and help, by the field of the message that gives the value.
_METER = {
    "import_kwh": ("import_kwh_total", "Energy taken from the grid."),
    "export_kwh": ("export_kwh_total", "Energy sent to the grid."),
}
_ACCOUNT = {
    "price": {
        "price": ("price_dollars_per_kwh", "The price now."),
        "marginal_price": ("marginal_price_dollars_per_kwh", "What one more kWh adds to all bills."),
        "level": ("price_level", "0 low, 1 raised, 2 high, 3 during an event."),
    },
    "demand": {
        "projected_kw": ("demand_projected_kw", "Where this demand interval is heading."),
        "target_kw": ("demand_target_kw", "The demand to stay under, in the schedule's unit."),
        "headroom_kw": ("demand_headroom_kw", "Room under the target until the interval ends."),
        "next_kw_cost": ("next_kw_cost_dollars", "What one more kW of peak adds to all bills."),
    },
    "bill": {
        "total": ("bill_dollars", "The running bill."),
        "projected_total": ("bill_projected_dollars", "What the bill is heading for."),
        "kwh": ("bill_kwh", "Energy in this billing cycle."),
        "max_kw": ("bill_peak_kw", "The highest demand in this billing cycle."),
        "billing_demand": ("billing_demand", "The demand that is billed, in the schedule's unit."),
    },
}


class _Sample(NamedTuple):
    name: str
    about: str
    label: str
    """Its value is an id, which holds nothing that needs escaping."""
    value: float | None


def metrics(snapshot: SiteSnapshot) -> str:
    """A value that is not known is left out, rather than given as zero."""
    families: dict[str, list[str]] = {}
    for short_name, about, label, value in _samples(snapshot):
        if value is not None:
            name = f"meter_agent_{short_name}"
            kind = "counter" if name.endswith("_total") else "gauge"
            lines = families.setdefault(name, [f"# HELP {name} {about}", f"# TYPE {name} {kind}"])
            lines.append(f"{name}{label} {float(value)}")
    return "".join(f"{line}\n" for lines in families.values() for line in lines)


def _samples(snapshot: SiteSnapshot) -> Iterator[_Sample]:
    outline = snapshot.outline
    yield _Sample("healthy", "1 while metering works, as /healthz tells.", "", not snapshot.faults())
    if outline.broker_address:
        yield _Sample("broker_connected", "1 while the broker is connected.", "", snapshot.broker_connected)
    for meter in snapshot.meters:
        label, online = f'{{meter="{meter.name}"}}', meter.state == "online"
        yield _Sample("meter_online", "1 while the meter is being read.", label, online)
        if usage := meter.usage:
            yield _Sample("power_kw", "Active power.", label, usage["kw"] if online else None)
            yield _Sample("reading_timestamp_seconds", "The latest reading.", label, instant(usage["time"]))
            yield from (_Sample(*metric, label, usage[field]) for field, metric in _METER.items())
    for name in outline.accounts:
        label = f'{{account="{name}"}}'
        for topic, fields in _ACCOUNT.items():
            if message := snapshot.account(name, topic):
                yield from (_Sample(*metric, label, message[field]) for field, metric in fields.items())
        if event := snapshot.account(name, "event"):
            yield _Sample("event_active", "1 during an event.", label, event["state"] == "active")
    for name in outline.loads:
        if load := snapshot.load(name):
            shed = load["state"] == "shed" and not load["dry_run"]
            yield _Sample("load_shed", "1 while the load is shed.", f'{{load="{name}"}}', shed)
