"""Work out how large each energy block, or tier, is in one bill.

A rate sheet may size a block by demand, by days, by dwellings or by last summer's use. Take "the first
250 kWh per kW at 10 cents, the rest at 8 cents". With a billing demand of 40 kW, `steps` gives:

    first 250 kWh per kW    up to 10,000 kWh    $0.10
    over 250 kWh per kW     without end         $0.08

So 12,000 kWh cost 10,000 × $0.10 + 2,000 × $0.08 = $1,160.
"""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from tariffs.model.field_types import CENTS_PER_DOLLAR, ONE, ZERO, Service, plain
from tariffs.ratebook.rate_components import SUMMER_SHARE, EnergyBlock

ENDLESS = Decimal("Infinity")


class Step(NamedTuple):
    """A step is one block at its size in this bill, with its price in dollars per kWh."""

    name: str
    up_to_kwh: Decimal
    price: Decimal


class Sizes(NamedTuple):
    """These are the figures of one bill by which a block's edge may be multiplied."""

    dwellings: int
    days: int
    demand: Decimal
    demand_unit: str
    summer_kwh: Decimal | None
    months: Decimal = ONE
    """A monthly block counts this many times, which is other than once only in a prorated cycle."""

    def edge(self, block: EnergyBlock) -> Decimal:
        """Return the kWh at which the block ends."""
        if block.up_to is None:
            return ENDLESS
        if block.unit == SUMMER_SHARE:
            return ENDLESS if self.summer_kwh is None else block.up_to * self.summer_kwh / 100 * self.months
        per_unit_of_demand = block.unit.startswith("kWh/kW")
        edge = block.up_to * (self.demand if per_unit_of_demand else self.dwellings)
        return edge * (self.days if block.unit.endswith("/day") else self.months)


def block_names(blocks: Sequence[EnergyBlock], demand_unit: str) -> Iterator[str]:
    """Yield a name for each block, such as "first 250 kWh per kW" or "over 250 kWh per kW"."""
    edge = ""
    for block in blocks:
        if block.up_to is None:
            yield f"over {edge}" if edge else "all kWh"
        else:
            unit = block.unit.replace("/kW", f"/{demand_unit}").replace("/", " per ")
            word = "up to" if edge else "first"
            space = "" if unit.startswith("%") else " "
            edge = f"{plain(block.up_to)}{space}{unit}"
            yield f"{word} {edge}"


def steps(blocks: Sequence[EnergyBlock], sizes: Sizes, service: Service) -> Iterator[Step]:
    """Flatten blocks into steps with rising edges. A nested block counts from its outer block's start."""
    start = ZERO
    for block, name in zip(blocks, block_names(blocks, sizes.demand_unit), strict=True):
        end = max(start, sizes.edge(block))
        if block.cents is not None:
            yield Step(name, end, block.cents[service] / CENTS_PER_DOLLAR)
        for inner in steps(block.blocks, sizes, service):
            yield Step(f"{name}, {inner.name}", min(end, start + inner.up_to_kwh), inner.price)
        start = end
