"""What a peak costs over the months, found by billing them again with one thing changed.

Say June peaked at 476 kW, and the ratchet is 90%. October peaks at 300 kW, and is billed for 428.4.

    the ratchet's cost    October's bill, less the same bill for 300 kW
    5% less at the peak   June's bill for 452.2 kW, and October's for 406.98

Each later month counts in the same way, for as long as the ratchet looks back on June.
"""

from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from math import hypot
from typing import NamedTuple

from tariffs.analysis.explanation.demands import ChargedDemand, DemandPeak, ratchet_peak
from tariffs.engine.biller import CycleState, open_cycle
from tariffs.engine.determinants import Determinants, Peak
from tariffs.engine.line_items import Charges
from tariffs.model.field_types import ZERO
from tariffs.model.intervals import WH_PER_KWH
from tariffs.model.market import Market
from tariffs.model.time_units import HOUR
from tariffs.signals.load_profile import LoadProfile
from tariffs.signals.ratchet_cost import assumed_cycle

LESS_PERCENT = 5


class MonthCost(NamedTuple):
    billing_month: str
    so_far: Decimal
    to_come: Decimal

    @property
    def in_all(self) -> Decimal:
        return self.so_far + self.to_come


class PeakCost(NamedTuple):
    """`so_far` is in the bills as they stand. `to_come` is expected of the time that has no data yet."""

    peak: DemandPeak
    so_far: Decimal
    to_come: Decimal
    months: list[MonthCost]


def chained(tallies: Iterable[Determinants], earlier: Sequence[CycleState] = ()) -> list[CycleState]:
    """Return the `earlier` states, and after them each of `tallies` with its lookback."""
    states = list(earlier)
    for tally in tallies:
        since = tally.plan.history_start(tally.rules.cycle.start)
        states.append(open_cycle(tally, [state for state in states if state.rules.cycle.start >= since]))
    return states


class BillSeries:
    """An account's cycles as they stand, and as they are expected to turn out up to a later month."""

    def __init__(
        self, states: list[CycleState], profile: LoadProfile, market: Market, last_index: int
    ) -> None:
        """`profile` has been given the latest usage. `last_index` is the last billing month of interest."""
        self._actual = states
        *earlier, latest = (state.tally for state in states)
        if profile.latest and profile.latest.end < latest.rules.cycle.end:
            latest = latest.copy()
            profile.complete(latest, profile.latest.end, market)
        coming = [latest]
        while coming[-1].rules.index < last_index:
            rules = profile.plan.rules_at(coming[-1].rules.cycle.end)
            coming.append(assumed_cycle(rules, [*earlier, latest], profile))
        self._expected = chained(coming, states[:-1])

    def ratchet_cost(self, place: int, binds: bool) -> PeakCost | None:
        """Cost the ratchet of the cycle at `place` if it `binds`, and otherwise that of the next cycle."""
        history = [state.tally for state in self._actual[: place + 1]]
        rules = history[-1].rules
        following = history[-1].plan.rules_at(rules.cycle.end)
        peak = (None if binds else ratchet_peak(following, history)) or ratchet_peak(rules, history)
        if peak is None:
            return None

        def without_ratchet(states: list[CycleState]) -> list[CycleState]:
            tallies = [state.tally for state in states]
            return [
                CycleState(
                    tally, past._replace(ratchet=None) if ratchet_peak(tally.rules, tallies) == peak else past
                )
                for tally, past in states
            ]

        return self._saved_by(without_ratchet, peak)

    def saving(self, demand: ChargedDemand) -> PeakCost | None:
        """Return the saving if the peak's month had stayed 5% under it, using the same energy."""
        peak = demand.peak
        if demand.billed is None or peak is None or peak.start is None:
            return None
        start = peak.start
        limit = peak.demand * (100 - LESS_PERCENT) / 100

        def with_lower_peak(states: list[CycleState]) -> list[CycleState]:
            place = next(place for place, state in enumerate(states) if start < state.rules.cycle.end)
            lower = _held_to(states[place].tally, limit, peak.unit, demand.periods)
            return chained([lower, *(state.tally for state in states[place + 1 :])], states[:place])

        return self._saved_by(with_lower_peak, peak)

    def _saved_by(self, change: Callable[[list[CycleState]], list[CycleState]], peak: DemandPeak) -> PeakCost:
        def savings(states: list[CycleState]) -> list[Decimal]:
            pairs = zip(states, change(states), strict=True)
            return [ZERO if old == new else Charges(*old).total - Charges(*new).total for old, new in pairs]

        so_far = savings(self._actual)
        so_far += [ZERO] * (len(self._expected) - len(so_far))
        months = [
            MonthCost(state.rules.cycle.billing_month, billed, in_all - billed)
            for state, billed, in_all in zip(self._expected, so_far, savings(self._expected), strict=True)
            if billed or in_all
        ]
        return PeakCost(peak, sum(so_far, ZERO), sum((month.to_come for month in months), ZERO), months)


def _held_to(tally: Determinants, limit: Decimal, unit: str, periods: tuple[str, ...]) -> Determinants:
    """Return the determinants with no demand above `limit` in those periods, or at any hour if none."""
    most = float(limit * tally.rules.demand_seconds * WH_PER_KWH / HOUR)
    lower = tally.copy()
    for (measure, band), peak in tally.peaks.items():
        size = hypot(peak.wh, peak.varh) if unit == "kVA" else peak.wh
        if size > most and (not periods or (band and band.period in periods)):
            wh, varh = (round(value * most / size) for value in (peak.wh, peak.varh))
            lower.peaks[measure, band] = Peak(peak.size * most / size, peak.at, wh, varh)
    return lower
