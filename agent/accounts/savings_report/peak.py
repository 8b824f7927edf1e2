"""What the peak guard saved: the bill with and without the shed loads' demand.

The loads' energy was only put off, so it must not count as saved. Every bill here therefore has the shed kWh
added. They differ only in how much of that is "untimed", which the engine bills as energy and not as demand.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from agent.accounts.savings_report.estimate import Estimate
from agent.accounts.savings_report.sheds import Shed
from agent.ledger.tables import Action
from tariffs.engine.biller import Biller
from tariffs.model.intervals import WH_PER_KWH, Quality, Usage
from tariffs.model.time_units import QUARTER_HOUR, quarter_start

# The share of the shed kW that counts as demand: none in the bill as it was, half for the low end of the
# saving, and all of it for the estimate.
_SHARES = (0.0, 0.5, 1.0)


class PeakComparison:
    """It is fed every cycle in turn, so a lower ratchet shows once, in each later bill that it lowers."""

    def __init__(self, biller: Biller, sheds: Iterable[Shed], withheld: Iterable[Action]) -> None:
        """`biller` holds the usage from before the first shed. `withheld` tells of loads turned down."""
        self._billers = [biller.fork() for _ in _SHARES]
        self._shed_wh: dict[int, float] = defaultdict(float)
        for shed in sheds:
            for part in shed.parts:
                for start, hours in part.quarters() if part.cause == "peak" else ():
                    self._shed_wh[start] += (shed.kw or 0) * hours * WH_PER_KWH
        for action in withheld:
            self._shed_wh[quarter_start(action.time)] += (action.kwh or 0) * WH_PER_KWH

    def add(self, usage: Usage) -> None:
        # An estimated quarter hour means that the agent or its meter was away, and the shed is in doubt.
        added = {
            place: round(shed_wh)
            for place, quality in enumerate(usage.quality)
            if quality > Quality.ESTIMATED
            and (shed_wh := self._shed_wh.get(usage.start + place * QUARTER_HOUR))
        }
        wh = [own + added.get(place, 0) for place, own in enumerate(usage.wh)]
        for biller, share in zip(self._billers, _SHARES, strict=True):
            untimed_wh = dict(usage.untimed_wh)
            for place, shed_wh in added.items():
                if left_out := round(shed_wh * (1 - share)):
                    untimed_wh[place] = untimed_wh.get(place, 0) + left_out
            biller.add(replace(usage, wh=wh, untimed_wh=untimed_wh))

    def saved(self, at: float) -> tuple[Estimate, Estimate]:
        """The billing demand and the dollars that were kept off the bill at `at`."""
        guarded, *unguarded = (biller.bill(at) for biller in self._billers)
        low_kw, kw = (float((bill.billing_demand or 0) - (guarded.billing_demand or 0)) for bill in unguarded)
        low, dollars = (float(bill.total - guarded.total) for bill in unguarded)
        return Estimate(kw, *sorted((low_kw, kw))), Estimate(dollars, *sorted((low, dollars)))
