"""The bills still to come that look back on the present cycle, through a ratchet or a winter step."""

from decimal import Decimal
from weakref import WeakKeyDictionary

from tariffs.account.cycle_rates import CycleRates
from tariffs.engine.biller import CycleState
from tariffs.engine.billing_demand import Demand, counts, is_well_covered, ratchet, standard_share
from tariffs.engine.determinants import Determinants, Peak
from tariffs.engine.line_items import Charges
from tariffs.engine.lookback import Lookback, Summer, look_back
from tariffs.model.field_types import MONTHS_A_YEAR, ZERO, month_name
from tariffs.model.intervals import WH_PER_KWH
from tariffs.model.market import Market
from tariffs.model.time_units import QUARTER_HOUR
from tariffs.signals.load_profile import LoadProfile

_STEP_MONTHS = 11
"""Summer use can size the first winter block of a bill this many months later."""
_RISE_A_MONTH, _RISING_MONTHS = 0.03, 3
"""A month that can set the ratchet is expected to peak this much higher for each month that it lies ahead."""


class LaterBills:
    """These are the bills to come that look back on the present cycle.

    Each is assumed to be as it was a year before where that is known, and otherwise to follow `pattern`,
    the site's load profile.
    """

    def __init__(self, rules: CycleRates, earlier: list[Determinants], pattern: LoadProfile) -> None:
        self.basis = rules.cycle, earlier, pattern.revision
        self._index = rules.index
        self._states: list[CycleState] = []
        """The lookback of each later cycle leaves the present cycle out."""
        self._floors: list[Demand | None] = []
        """Each later cycle has this ratchet from real peaks alone."""
        plan = pattern.plan
        history = list(earlier)
        months = max(plan.lookback, _STEP_MONTHS if plan.step_calendar else 0)
        if not months:
            return
        rules = plan.rules_at(rules.cycle.end)
        while rules.index - self._index <= months:
            determinants = assumed_cycle(rules, earlier, pattern, rules.index - self._index)
            self._states.append(CycleState(determinants, look_back(rules, history)))
            self._floors.append(ratchet(rules, earlier)[0])
            history.append(determinants)
            rules = plan.rules_at(rules.cycle.end)

    def _held_to(
        self, rules: CycleRates, floor: Demand | None, present: Determinants, peaks: dict[str, Decimal]
    ) -> Demand | None:
        """Return a later cycle's ratchet with the present cycle's peak counted. `peaks` is a cache."""
        rule = rules.main.rates.ratchet
        unit = rules.main.rates.demand_unit
        if rule is None or not counts(rules, self._index):
            return floor
        if unit not in peaks:
            peaks[unit] = standard_share(present, unit).value
        value = peaks[unit] * rule.percent / 100
        return floor if floor and floor.value >= value else Demand(value, "")

    def floors(self, present: Determinants) -> list[tuple[str, float]]:
        """List the coming billing months, with the least billing demand that peaks so far allow them."""
        peaks: dict[str, Decimal] = {}
        held = (
            (determinants.rules.cycle.billing_month, self._held_to(determinants.rules, floor, present, peaks))
            for (determinants, _), floor in zip(self._states, self._floors, strict=True)
        )
        return [(month, float(floor.value)) for month, floor in held if floor and floor.value]

    def extra_cost(self, present: Determinants, changed: Determinants) -> Decimal:
        """Return how much more the later bills cost if the present cycle turns out as `changed`."""
        cost = ZERO
        more_wh = changed.summer_on_peak_wh - present.summer_on_peak_wh
        present_peaks: dict[str, Decimal] = {}
        changed_peaks: dict[str, Decimal] = {}
        for determinants, lookback in self._states:
            before = _whole_summer(lookback.summer, present, determinants)
            after = before
            if before and before is not lookback.summer:
                after = before._replace(on_peak_wh=before.on_peak_wh + more_wh)
            old_ratchet = self._held_to(determinants.rules, lookback.ratchet, present, present_peaks)
            new_ratchet = self._held_to(determinants.rules, lookback.ratchet, changed, changed_peaks)
            old = Lookback(old_ratchet, before, [])
            new = Lookback(new_ratchet, after, [])
            if old != new:
                was, becomes = (Charges(determinants, past, exact=True).total for past in (old, new))
                cost += becomes - was
        return cost


def known_peaks(rules: CycleRates, earlier: list[Determinants]) -> dict[str, Decimal]:
    """Return the peak of each billing month on record, or in the account's `past_peaks`."""
    unit = rules.own.rates.demand_unit
    measured: dict[str, Decimal] = {}
    for each in earlier:
        month = each.rules.cycle.billing_month  # Two cycles can share one.
        measured[month] = max(each.demand(unit), measured.get(month, ZERO))
    return measured | dict(rules.terms.past_peaks)


def assumed_cycle(
    rules: CycleRates, earlier: list[Determinants], load_profile: LoadProfile, months_ahead: int = 0
) -> Determinants:
    """Return a later cycle's determinants: last year's if known, or else from the load profile."""
    for known in earlier:
        is_year_before = known.rules.index == rules.index - MONTHS_A_YEAR
        if is_year_before and known.rules.contract is rules.contract and is_well_covered(known):
            determinants = known.copy()
            determinants.rules = rules
            return determinants
    determinants = Determinants(load_profile.plan, rules)
    load_profile.complete(determinants, rules.cycle.start, Market())
    rule = rules.main.rates.ratchet
    if months_ahead and rule and rules.index % MONTHS_A_YEAR + 1 in rule.months:
        _expect_peak(determinants, load_profile, months_ahead)
    return determinants


def _expect_peak(determinants: Determinants, load_profile: LoadProfile, months_ahead: int) -> None:
    """Give a month that can set the ratchet a real month's peak, which may outdo the present cycle's.

    That is last year's from `past_peaks`, or else a little over what recent days reach twice a month.
    """
    rules = determinants.rules
    unit = rules.main.rates.demand_unit
    usual = determinants.peaks.get((unit, None))
    if not usual or not usual.size:
        return
    peak = load_profile.peak_within(rules.cycle.days, unit, times=2) or usual
    factor = 1 + _RISE_A_MONTH * min(months_ahead, _RISING_MONTHS)
    if last_year := rules.terms.past_peaks.get(month_name(rules.index - MONTHS_A_YEAR)):
        peak = usual
        factor = float(last_year / determinants.kilo(usual.size))
    expected = Peak(peak.size * factor, usual.at, round(peak.wh * factor), round(peak.varh * factor))
    determinants.peaks[unit, None] = expected
    determinants.peaks["kW", None] = expected._replace(size=expected.wh)


def _whole_summer(summer: Summer | None, present: Determinants, later: Determinants) -> Summer | None:
    """Add the present cycle to the summer, and fill its gaps: the utility sees it all even if we do not."""
    cycle = present.rules.cycle
    if summer is None or cycle.end <= summer.start or summer.end <= cycle.start:
        return summer
    overlaps = later.rules.cycle.start < summer.end
    own_wh = later.summer_on_peak_wh if overlaps else 0
    own_quarters = later.summer_quarters if overlaps else 0
    seen = summer.quarters + present.summer_quarters + own_quarters
    quarters = (summer.end - summer.start) // QUARTER_HOUR
    wh = summer.on_peak_wh + present.summer_on_peak_wh + own_wh
    if seen < quarters:
        given = later.rules.terms.summer_on_peak_kwh
        wh = wh * quarters // max(seen, 1) if given is None else int(given * WH_PER_KWH)
    return Summer(summer.start, summer.end, quarters, wh - own_wh)


_latest: WeakKeyDictionary[LoadProfile, LaterBills] = WeakKeyDictionary()


def later_bills(rules: CycleRates, earlier: list[Determinants], pattern: LoadProfile) -> LaterBills:
    """Return the later bills for the load profile `pattern`.

    Assuming a year takes milliseconds, so the result is kept for as long as its basis stands.
    """
    later = _latest.get(pattern)
    if later is None or later.basis != (rules.cycle, earlier, pattern.revision):
        later = LaterBills(rules, earlier, pattern)
        _latest[pattern] = later
    return later
