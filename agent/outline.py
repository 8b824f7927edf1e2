"""What a site consists of, for the parts that describe it to people: the page and Home Assistant."""

from typing import NamedTuple


class MeterOutline(NamedTuple):
    account: str | None
    """None for a sub-meter."""
    poll_seconds: float
    """For a meter without Modbus, the pace that it has shown."""


class LoadOutline(NamedTuple):
    account: str
    kw: float
    shed_on: frozenset[str]
    has_plan: bool = False


class SiteOutline(NamedTuple):
    name: str
    meters: dict[str, MeterOutline]
    accounts: list[str]
    loads: dict[str, LoadOutline]
    broker_address: tuple[str, int] | None

    def set_pace(self, meter: str, seconds: float) -> None:
        self.meters[meter] = self.meters[meter]._replace(poll_seconds=seconds)

    def meters_of(self, account: str) -> list[str]:
        return [name for name, meter in self.meters.items() if meter.account == account]

    def loads_of(self, account: str) -> dict[str, LoadOutline]:
        return {name: load for name, load in self.loads.items() if load.account == account}
