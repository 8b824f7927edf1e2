"""A paper bill against ours: where they differ, and the settings that close the gap.

Each setting is tried by billing again, so what is proposed is known to give the total that is shown.
"""

from collections.abc import Callable, Sequence
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from tariffs.account.cycle_rates import CycleRates
from tariffs.account.rate_plan import RatePlan
from tariffs.analysis.paper_bill import ADDED, Difference, PaperBill, Reconciliation
from tariffs.analysis.paper_dates import kwh_agree, with_right_dates
from tariffs.engine.biller import Biller, CycleState, bill_cycle, open_cycle
from tariffs.engine.billing_demand import Demand, is_well_covered, ratchet
from tariffs.engine.determinants import Determinants, Peak
from tariffs.engine.line_items import Charges, total_of
from tariffs.model.account_settings import AccountSettings, Adjustment
from tariffs.model.bill import Bill, Line, to_cents
from tariffs.model.errors import TariffError
from tariffs.model.field_types import ONE, ZERO, plain
from tariffs.model.formatting import money
from tariffs.model.intervals import Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import HOUR, QUARTER_HOUR
from tariffs.model.tou_calendar import midnight
from tariffs.ratebook.factors import TaxTier

__all__ = ["PaperBill", "Reconciliation", "needs_intervals", "reconcile"]

_PLAUSIBLE_SHIFT = Decimal("0.08")
_CENT = Decimal("0.01")
_SAME_READING = timedelta(15)
"""One of the account's read dates this close to the paper's period gives way to the paper's dates."""
_HALVINGS = 40
"""They narrow a range of two dollars a kWh to less than the tenth decimal place."""
_KEYS = {"fuel": "fuel_per_kwh", "fee": "monthly_fee", "tax": "tax_percent"}


def _amount(lines: Sequence[Line], kind: str) -> Decimal:
    return total_of([line for line in lines if line.kind == kind])


def _added(rules: CycleRates) -> dict[str, Decimal]:
    return {"fuel": rules.fuel, "fee": rules.fee, "tax": rules.tax_percent}


def needs_intervals(rules: CycleRates, market: Market) -> bool:
    """Whether the cycle's bill depends on when the energy was used, which a paper bill does not say."""
    part = rules.main
    runs = part.runs(rules.cycle.start, rules.cycle.end, market.events)
    charges = {id(part.charge_of[tou_period]) for _, _, tou_period in runs}
    return bool(rules.extra or part.hourly or part.demand_bands or part.adder_calendars or len(charges) > 1)


def _solve(gap: Callable[[Decimal], Decimal]) -> Decimal | None:
    """Find the shift that leaves no gap. The minimum bill and the tax tiers bend the line, so it bisects."""
    low, high = -ONE, ONE
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if gap(middle) > 0:
            high = middle
        else:
            low = middle
    return high if abs(gap(high)) <= _CENT else None


def _shortest(exact: Decimal, places: range, error: Callable[[Decimal], Decimal]) -> Decimal:
    """The figure near `exact` with the least error, and of those the one with the fewest digits."""
    near = (round(exact, count) + Decimal(step).scaleb(-count) for count in places for step in (0, -1, 1))
    return min(near, key=lambda figure: abs(error(figure)))


class _TrialBill:
    """Bills the paper's period under the settings proposed so far."""

    def __init__(
        self, terms: AccountSettings, base_dir: Path, paper: PaperBill, usage: Usage | None, market: Market
    ) -> None:
        self.terms = terms
        self.base_dir = base_dir
        self.paper = paper
        self.usage = usage
        self.market = market
        self.notes: list[str] = []
        self.unexplained = False
        """Whether kWh or demand differ by more than rounding, and no setting accounts for it."""
        self.doubts: list[str] = []
        self.keys: dict[str, Any] = {}
        self.entry: dict[str, Decimal] = {}
        self.moves_on = False
        """Whether the entry ends a shift that has no `prices_of`, and so is needed even if it is empty."""
        plan = RatePlan(terms, base_dir)
        self.start = midnight(paper.start, plan.timezone)
        self.end = midnight(paper.end, plan.timezone)
        self.month = str(paper.end - timedelta(1))[:7]
        if plan.cycle_at(self.start)[:2] != (self.start, self.end):
            since, until = paper.start - _SAME_READING, paper.end + _SAME_READING
            apart = [day for day in terms.read_dates if not since < day < until]
            self.keys["read_dates"] = tuple(sorted([*apart, paper.start, paper.end]))
            self.notes.append(
                "The meter was read on other dates than the account's; ours is billed on the paper's."
            )
        dated = terms.model_copy(update=self.keys)
        self._present = RatePlan(dated, base_dir).rules_at(self.start)
        if self._present.cycle.end != self.end:
            raise TariffError("the account changes tariff within the paper bill's dates")
        self._newest = RatePlan(dated.without_price_shifts(), base_dir).rules_at(self.start)

    def move_on(self) -> None:
        """Fit afresh on the rate book's newer prices and defaults, if an old shift keeps them out."""
        updates_from = self._present.own.schedule.updates_from
        if updates_from and self.month >= updates_from and not self.terms.takes_updates(self.month):
            self.moves_on = True
            self.notes.append(
                f"The price_shift with no prices_of may have stood in for fuel and tax, so it ends with this "
                f"bill. From {self.month} the built-in prices apply, and the built-in fuel, fee and tax "
                "unless the account sets its own. Earlier bills keep the old price_shift."
            )

    def adjustment(self, **more: Decimal) -> dict[str, Any]:
        """The entry that is proposed, which always names its version of the prices."""
        values = self.entry | more
        prices_of = self._newest.prices_of
        if "price_shift" not in values:
            # An entry with `prices_of` ends the shift before it, so a shift that is to stay is said again.
            shift = self._present.main.shift
            earlier = self.terms.price_entry(self.month)
            if shift is not None and not self.moves_on:
                values["price_shift"] = shift
                prices_of = self._present.prices_of
            elif earlier and earlier.start == self.month and earlier.price_shift is not None:
                values["price_shift"] = ZERO
        return {"from": self.month, "prices_of": prices_of, **values}

    def _plan(self, **more: Decimal) -> RatePlan:
        entries = self.terms.adjustments
        if self.entry or more or self.moves_on:
            entries += (Adjustment.model_validate(self.adjustment(**more)),)
        return RatePlan(self.terms.model_copy(update={**self.keys, "adjustments": entries}), self.base_dir)

    def recorded(self, **more: Decimal) -> tuple[CycleState, list[CycleState]]:
        """The period as our usage has it, and the cycles before it."""
        biller = Biller(self._plan(**more), self.market)
        for state in biller.add_by_cycle(self.usage or Usage.of([])):
            if state.rules.cycle.end >= self.end:
                break
        earlier = [state for state in biller.cycle_states if state.rules.cycle.end <= self.start]
        return biller.cycle_state_at(self.start), earlier

    def as_on_paper(self, **more: Decimal) -> CycleState:
        """The period on the paper's kWh and demand, so that what differs is the prices."""
        (determinants, lookback), earlier = self.recorded(**more)
        if not determinants.plan.metered:
            return CycleState(determinants, lookback)
        paper = self.paper
        rules = determinants.rules
        if determinants.wh and is_well_covered(determinants):
            determinants.scale_energy(round(paper.kwh * 1000))
        else:
            from_paper = self._from_paper(Determinants(determinants.plan, rules))
            determinants, lookback = open_cycle(from_paper, earlier)
        if paper.demand is not None and not rules.extra:
            wh = paper.demand * rules.demand_seconds * 1000 / HOUR
            for tou_period in rules.main.billing_bands or (None,):
                key = rules.main.rates.demand_unit, tou_period
                if key in determinants.peaks and determinants.peaks[key].size > wh:
                    determinants.peaks[key] = Peak(float(wh), self.start, round(wh), 0)
            lookback = lookback._replace(ratchet=Demand(paper.demand, "as on the paper bill"))
        return CycleState(determinants, lookback)

    def _from_paper(self, determinants: Determinants) -> Determinants:
        rules = determinants.rules
        part = rules.main
        code = rules.own.schedule.code
        if needs_intervals(rules, self.market):
            raise TariffError(
                f"{code} prices energy by the time of use, so it needs readings from {self.paper.start} "
                f"to {self.paper.end}: import the utility's download of those days, or give a usage file"
            )
        if part.rates.demand_rule and self.paper.demand is None:
            raise TariffError(f"{code} bills demand: give the paper bill's demand, or readings for its dates")
        count = (self.end - self.start) // QUARTER_HOUR
        wh, rest = divmod(round(self.paper.kwh * 1000), count)
        series = [wh + 1] * rest + [wh] * (count - rest)
        usage = Usage(self.start, series, bytearray([Quality.IMPORTED]) * count)
        determinants.add(usage, 0, count, self.market)
        return determinants

    def bill(self, **more: Decimal) -> Bill:
        return bill_cycle(self.as_on_paper(**more))

    def explain_demand(self, state: CycleState, ours: Bill) -> None:
        """A billing demand above ours is most likely a ratchet from a month that we lack."""
        theirs = self.paper.demand
        if theirs is None or ours.billing_demand is None:
            return
        if abs(theirs - ours.billing_demand) <= max(ONE, theirs / 100):
            return
        rules = state.rules
        unit = ours.demand_unit
        gap = f"The paper's billing demand is {plain(theirs)} {unit}. Ours is {ours.billing_demand_reason}."
        rule = rules.main.rates.demand_rule
        _, lacking = ratchet(rules, [earlier.tally for earlier in self.recorded()[1]])
        if rules.extra or rule is None or theirs < ours.billing_demand:
            self.unexplained = True
            advice = (
                "Check the meter's multiplier, the earlier peaks and the contract capacity "
                "(set past_peaks or contract_capacity)."
            )
        elif rule.ratchet and rule.ratchet.percent and lacking:
            peak = round(theirs * 100 / rule.ratchet.percent, 3)
            self.keys["past_peaks"] = {**self.terms.past_peaks, lacking[-1]: peak}
            advice = f"A peak of {plain(peak)} {unit} in one of {', '.join(lacking)} explains it."
        elif rule.contract_percent:
            self.keys["contract_capacity"] = capacity = round(theirs * 100 / rule.contract_percent, 3)
            advice = f"A contract capacity of {plain(capacity)} {unit} explains it."
        else:
            self.unexplained = True
            advice = "No setting explains it: check the meter's multiplier."
        self.notes.append(f"{gap} {advice}")

    def match_fuel_and_fee(self) -> None:
        """Each follows from its own amount. A cent of rounding is no reason to give up the fuel by month."""
        fuel, fee = self.paper.fuel, self.paper.fee
        lines = self.bill().lines
        if fuel is not None and abs(fuel - _amount(lines, "fuel")) > _CENT:
            self._match_rate("fuel", fuel, ONE, range(2, 11))
        if fee is not None and fee != _amount(lines, "fee"):
            self.entry["monthly_fee"] = fee

    def match_tax(self) -> None:
        tax = self.paper.tax
        if tax is None:
            return
        if tax * 2 > self.paper.total:
            raise TariffError("the tax must be less than half of the total")
        bill = self.bill()
        gap = abs(tax - _amount(bill.lines, "tax"))
        if gap > _CENT or (gap and abs(bill.total - self.paper.total) > _CENT):
            self._match_rate("tax", tax, Decimal(100), range(9))

    def _match_rate(self, kind: str, dollars: Decimal, per: Decimal, places: range) -> None:
        """The engine says what the rate is charged on, which leaves out netted kWh and untaxed lines."""
        lines = self.bill(**{_KEYS[kind]: ONE}).lines
        base = sum((line.quantity for line in lines if line.kind == kind), ZERO) / per
        if base > 0 and abs(dollars) <= base * per:
            self.entry[_KEYS[kind]] = _shortest(
                dollars / base, places, lambda rate: to_cents(rate * base) - dollars
            )
        else:
            self.doubt(f"No rate gives the paper's {kind} of {money(dollars)}: check that figure.")

    def _gap(self, state: CycleState, exact: bool = False) -> Decimal:
        """Return our total less the paper's. Where the paper shows its tax, both are taken before tax."""
        lines = Charges(*state, exact=exact).lines
        gap = total_of(lines) - self.paper.total
        return gap if self.paper.tax is None else gap - _amount(lines, "tax") + self.paper.tax

    def _fit_shift(self, state_at: Callable[[Decimal], CycleState]) -> Decimal | None:
        shift = _solve(lambda shift: self._gap(state_at(shift), exact=True))
        if shift is None:
            return None
        return _shortest(shift, range(2, 11), lambda shift: self._gap(state_at(shift)))

    def match_total(self) -> None:
        """What is left is put down to the price of a kWh."""
        if abs(self._gap(self.as_on_paper())) <= _CENT:
            return
        shift = self._fit_shift(lambda shift: self.as_on_paper(price_shift=shift))
        if shift is None:
            self.notes.append(
                "No price per kWh gives the paper's total: check the tariff and the other settings."
            )
            return
        self.entry["price_shift"] = shift
        if absorbed := self._absorbed():
            self.notes.append(
                f"The price_shift also stands in for what was not given: {', '.join(absorbed)}."
            )
        if not -_PLAUSIBLE_SHIFT / 4 < shift < _PLAUSIBLE_SHIFT:
            self.doubt("That is a large shift in price: check that the bill is for this tariff and service.")

    def _absorbed(self) -> list[str]:
        """Name those of fuel, fee and tax that neither we nor the paper's figures show apart."""
        added = _added(self._plan().rules_at(self.start))
        return [kind for kind in ADDED if not added[kind] and getattr(self.paper, kind) is None]

    def entries(self) -> list[dict[str, Any]]:
        """Return the adjustments to propose."""
        if not (self.entry or self.moves_on):
            return []
        self._check_later_shift()
        return [self.adjustment(), *self._entry_for_defaults()]

    def _check_later_shift(self) -> None:
        later = [entry for entry in self.terms.adjustments if entry.sets_prices and entry.start > self.month]
        for entry in sorted(later, key=lambda entry: entry.start):
            self.notes.append(f"From {entry.start}, the account's entry of that month sets the prices.")
            earlier = self.terms.adjustments_until(entry.start)
            own = {key for each in earlier for key, value in each if value}
            if not entry.prices_of and any(self.entry.get(key) for key in set(_KEYS.values()) - own):
                self.doubt(
                    f"The price_shift from {entry.start} may already hold the fuel, fee or tax that is "
                    "proposed here: first reconcile a bill of that month."
                )

    def _entry_for_defaults(self) -> list[dict[str, Any]]:
        """Lower the shift from the month in which the defaults begin, by as much of them as it holds."""
        first = min(self._newest.main.schedule.factors, default="")
        entry = self.adjustment()
        if first <= self.month or not entry.get("price_shift"):
            return []
        plan = self._plan()
        first_day = date.fromisoformat(f"{first}-01")
        then = plan.rules_at(midnight(first_day, plan.timezone))
        in_force = plan.terms.price_entry(first)
        if then.main.shift is None or in_force is None or in_force.start != self.month:
            return []
        own = then.adjustments.own
        twice = [kind for kind in self._absorbed() if _added(then)[kind] and _KEYS[kind] not in own]
        if not twice:
            return []
        # Fuel goes by the season, so the default is that of the paper's month of the year.
        same_month = first_day.replace(month=self._present.month)
        defaults = RatePlan(self.terms.model_copy(update={"adjustments": ()}), self.base_dir)
        rules = defaults.rules_at(midnight(same_month, plan.timezone))
        amounts = {_KEYS[kind]: _added(rules)[kind] for kind in twice}
        tiers: Sequence[TaxTier] = rules.adjustments.tax_tiers if "tax" in twice else ()

        def with_defaults(shift: Decimal) -> CycleState:
            state = self.as_on_paper(price_shift=shift, **amounts)
            if tiers:  # No setting of an account can give tiers.
                state.rules.adjustments.tax_tiers = tiers
            return state

        shift = self._fit_shift(with_defaults) or ZERO
        self.notes.append(
            f"From {first} the built-in {', '.join(twice)} would be counted on top of that, so a second "
            "change takes them out of the price_shift."
        )
        return [{"from": first, "prices_of": entry["prices_of"], "price_shift": shift}]

    def doubt(self, note: str) -> None:
        self.notes.append(note)
        self.doubts.append(note)


def reconcile(
    terms: AccountSettings, base_dir: Path, paper: PaperBill, usage: Usage | None, market: Market
) -> Reconciliation:
    """Hold the paper bill against ours. `usage` may begin earlier, for the ratchet and the winter step."""
    paper, slip = with_right_dates(paper, RatePlan(terms, base_dir), usage)
    trial = _TrialBill(terms, base_dir, paper, usage, market)
    if slip:
        trial.notes.insert(0, slip)
    state, _ = trial.recorded()
    measured = not state.tally.plan.metered or (state.tally.wh and is_well_covered(state.tally))
    before = bill_cycle(state) if measured else trial.bill()
    if before.provisional:
        raise TariffError(f"the period cannot be reconciled yet. {before.warnings[0]}")
    if not measured:
        trial.notes.append("There are no readings for these dates, so ours is billed on the paper's figures.")
        if state.rules.adjustments.export_price:
            trial.notes.append("Exports are not known either: the total must be that before their credit.")
    else:
        if not kwh_agree(before.kwh, paper.kwh):
            trial.unexplained = True
            trial.notes.append(
                f"We have {plain(before.kwh)} kWh, the paper {plain(paper.kwh)}. The hour of the reading "
                "explains a day's use at most. If the gap is larger, check the meter's multiplier, or "
                "the inventory of an unmetered account. No setting is proposed for it."
            )
        trial.explain_demand(state, before)
    trial.move_on()
    trial.match_fuel_and_fee()
    trial.match_total()
    trial.match_tax()
    entries = trial.entries()
    after = trial.bill()
    own = bill_cycle(trial.recorded()[0]).total if measured else after.total
    if own != after.total:
        trial.notes.append(
            f"On our own kWh and demand, rather than the paper's, the settings give {money(own)}."
        )

    differences = [Difference("Energy", "kWh", paper.kwh, before.kwh, after.kwh)]
    if before.billing_demand is not None:
        demands = paper.demand, before.billing_demand, after.billing_demand
        differences.append(Difference("Billing demand", before.demand_unit, *demands))
    for kind, label in ADDED.items():
        ours = _amount(before.lines, kind), _amount(after.lines, kind)
        differences.append(Difference(label, "$", getattr(paper, kind), *ours))
    differences.append(Difference("Total", "$", paper.total, before.total, after.total))
    settings = trial.keys | ({"adjustments": entries} if entries else {})
    closed = not trial.unexplained and abs(after.total - paper.total) <= _CENT
    return Reconciliation(before, after, differences, settings, closed, trial.notes, tuple(trial.doubts))
