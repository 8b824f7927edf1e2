"""Energy blocks at their size in one bill."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from tariffs.model.field_types import ZERO, Service, plain
from tariffs.ratebook.rate_components import SUMMER_SHARE, EnergyBlock

ENDLESS = Decimal("Infinity")


class Step(NamedTuple):
    name: str
    up_to_kwh: Decimal
    price: Decimal


class Sizes(NamedTuple):
    """What the units of a block's edge are worth in this bill."""

    dwellings: int
    days: int
    demand: Decimal
    demand_unit: str
    summer_kwh: Decimal | None

    def edge(self, block: EnergyBlock) -> Decimal:
        if block.up_to is None:
            return ENDLESS
        if block.unit == SUMMER_SHARE:
            return ENDLESS if self.summer_kwh is None else block.up_to * self.summer_kwh / 100
        edge = block.up_to * (self.demand if block.unit.startswith("kWh/kW") else self.dwellings)
        return edge * self.days if block.unit.endswith("/day") else edge


def block_names(blocks: Sequence[EnergyBlock], demand_unit: str) -> Iterator[str]:
    """Such as "first 250 kWh per kW" and "over 250 kWh per kW"."""
    edge = ""
    for block in blocks:
        if block.up_to is None:
            yield f"over {edge}" if edge else "all kWh"
        else:
            unit = block.unit.replace("/kW", f"/{demand_unit}").replace("/", " per ")
            word = "up to" if edge else "first"
            edge = f"{plain(block.up_to)}{'' if unit.startswith('%') else ' '}{unit}"
            yield f"{word} {edge}"


def steps(blocks: Sequence[EnergyBlock], sizes: Sizes, service: Service) -> Iterator[Step]:
    """Blocks, nested ones too, as one list with rising edges. Inner edges count from their block's start."""
    start = ZERO
    for block, name in zip(blocks, block_names(blocks, sizes.demand_unit), strict=True):
        end = max(start, sizes.edge(block))
        if block.cents is not None:
            yield Step(name, end, block.cents[service] / 100)
        for inner in steps(block.blocks, sizes, service):
            yield Step(f"{name}, {inner.name}", min(end, start + inner.up_to_kwh), inner.price)
        start = end
