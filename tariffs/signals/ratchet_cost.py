"""The bills still to come that look back on the present cycle, through a ratchet or a winter step."""

from decimal import Decimal
from weakref import WeakKeyDictionary

from tariffs.account.cycle_rates import CycleRates
from tariffs.engine.biller import CycleState
from tariffs.engine.billing_demand import Demand, counts, is_well_covered, ratchet, standard_share
from tariffs.engine.determinants import Determinants
from tariffs.engine.line_items import Charges
from tariffs.engine.lookback import Lookback, Summer, look_back
from tariffs.model.field_types import ZERO
from tariffs.model.market import Market
from tariffs.model.time_units import QUARTER_HOUR
from tariffs.signals.load_profile import LoadProfile

_STEP_MONTHS = 11


class LaterBills:
    """Each is assumed to be as it was a year before where that is known, and else to follow the pattern."""

    def __init__(self, rules: CycleRates, earlier: list[Determinants], pattern: LoadProfile) -> None:
        self.basis = rules.cycle, earlier, pattern.revision
        self._index = rules.index
        self._pages: list[CycleState] = []
        """With a past that leaves the present cycle out."""
        self._floors: list[Demand | None] = []
        """The ratchet from real peaks alone."""
        plan, history = pattern.plan, list(earlier)
        months = max(plan.lookback, _STEP_MONTHS if plan.step_calendar else 0)
        while months and (rules := plan.rules_at(rules.cycle.end)).index - self._index <= months:
            tally = _assume(rules, earlier, pattern)
            self._pages.append(CycleState(tally, look_back(rules, history)))
            self._floors.append(ratchet(rules, earlier)[0])
            history.append(tally)

    def _held_to(
        self, rules: CycleRates, floor: Demand | None, present: Determinants, peaks: dict[str, Decimal]
    ) -> Demand | None:
        """A later cycle's ratchet, once the present cycle's peak is counted too."""
        rule, unit = rules.main.rates.ratchet, rules.main.rates.demand_unit
        if rule is None or not counts(rules, self._index):
            return floor
        if unit not in peaks:
            peaks[unit] = standard_share(present, unit).value
        value = peaks[unit] * rule.percent / 100
        return floor if floor and floor.value >= value else Demand(value, "")

    def floors(self, present: Determinants) -> list[tuple[str, float]]:
        """The coming billing months, with the least billing demand that peaks so far allow them."""
        peaks: dict[str, Decimal] = {}
        held = (
            (tally.rules.cycle.billing_month, self._held_to(tally.rules, floor, present, peaks))
            for (tally, _), floor in zip(self._pages, self._floors, strict=True)
        )
        return [(month, float(floor.value)) for month, floor in held if floor and floor.value]

    def extra_cost(self, present: Determinants, changed: Determinants) -> Decimal:
        """What they cost more if the present cycle turns out as `changed`."""
        cost, more_wh = ZERO, changed.summer_on_peak_wh - present.summer_on_peak_wh
        peaks: tuple[dict[str, Decimal], dict[str, Decimal]] = {}, {}
        for tally, past in self._pages:
            before = after = _whole_summer(past.summer, present, tally)
            if before and before is not past.summer:
                after = before._replace(on_peak_wh=before.on_peak_wh + more_wh)
            old = Lookback(self._held_to(tally.rules, past.ratchet, present, peaks[0]), before, [])
            new = Lookback(self._held_to(tally.rules, past.ratchet, changed, peaks[1]), after, [])
            if old != new:
                cost += Charges(tally, new, exact=True).total - Charges(tally, old, exact=True).total
        return cost


def _assume(rules: CycleRates, earlier: list[Determinants], pattern: LoadProfile) -> Determinants:
    for known in earlier:
        if (
            known.rules.index == rules.index - 12
            and known.rules.contract is rules.contract
            and is_well_covered(known)
        ):
            tally = known.copy()
            tally.rules = rules
            return tally
    tally = Determinants(pattern.plan, rules)
    pattern.complete(tally, rules.cycle.start, Market())
    return tally


def _whole_summer(summer: Summer | None, present: Determinants, later: Determinants) -> Summer | None:
    """With the present cycle in it, if it belongs. The utility sees the whole summer even if we do not."""
    cycle = present.rules.cycle
    if summer is None or cycle.end <= summer.start or summer.end <= cycle.start:
        return summer
    overlaps = later.rules.cycle.start < summer.end
    own_wh = later.summer_on_peak_wh * overlaps
    seen = summer.quarters + present.summer_quarters + later.summer_quarters * overlaps
    quarters = (summer.end - summer.start) // QUARTER_HOUR
    wh = summer.on_peak_wh + present.summer_on_peak_wh + own_wh
    if seen < quarters:
        given = later.rules.terms.summer_on_peak_kwh
        wh = wh * quarters // max(seen, 1) if given is None else int(given * 1000)
    return Summer(summer.start, summer.end, quarters, wh - own_wh)


_latest: WeakKeyDictionary[LoadProfile, LaterBills] = WeakKeyDictionary()


def later_bills(rules: CycleRates, earlier: list[Determinants], pattern: LoadProfile) -> LaterBills:
    """Assuming a year takes milliseconds, so it is kept for as long as its basis stands."""
    later = _latest.get(pattern)
    if later is None or later.basis != (rules.cycle, earlier, pattern.revision):
        later = _latest[pattern] = LaterBills(rules, earlier, pattern)
    return later
