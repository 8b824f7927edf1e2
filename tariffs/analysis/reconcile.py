"""A paper bill against ours: where they differ, and the settings that close the gap.

Each setting is tried by billing again, so what is proposed is known to give the total that is shown.
"""

from collections.abc import Callable
from datetime import timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from tariffs.account.rate_plan import RatePlan
from tariffs.analysis.paper_bill import ADDED, Difference, PaperBill, Reconciliation
from tariffs.engine.biller import Biller, CycleState, bill_cycle, open_cycle
from tariffs.engine.billing_demand import Demand, counts, is_well_covered
from tariffs.engine.determinants import Determinants, Peak
from tariffs.engine.line_items import Charges, total_of
from tariffs.model.account_settings import AccountSettings, Adjustment
from tariffs.model.bill import Bill, to_cents
from tariffs.model.errors import TariffError
from tariffs.model.field_types import ONE, ZERO, month_name, plain
from tariffs.model.formatting import money
from tariffs.model.intervals import Quality, Usage
from tariffs.model.market import Market
from tariffs.model.time_units import HOUR, QUARTER_HOUR
from tariffs.model.tou_calendar import midnight

__all__ = ["PaperBill", "Reconciliation", "reconcile"]

_PLAUSIBLE_SHIFT = Decimal("0.08")


def _amount(bill: Bill, kind: str) -> Decimal:
    return sum((line.amount for line in bill.lines if line.kind == kind), ZERO)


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
        self.keys: dict[str, Any] = {}
        self.entry: dict[str, Decimal] = {}
        plan = RatePlan(terms, base_dir)
        self.start = midnight(paper.start, plan.timezone)
        self.end = midnight(paper.end, plan.timezone)
        self.month = str(paper.end - timedelta(1))[:7]
        self._prices_of = RatePlan(terms.without_price_shifts(), base_dir).rules_at(self.end - 1).prices_of
        if plan.cycle_at(self.start)[:2] != (self.start, self.end):
            apart = [
                day
                for day in terms.read_dates
                if not paper.start - timedelta(15) < day < paper.end + timedelta(15)
            ]
            self.keys["read_dates"] = tuple(sorted([*apart, paper.start, paper.end]))
            self.notes.append(
                "The meter was read on other dates than the account's; ours is billed on the paper's."
            )
        if self._plan().cycle_at(self.start).end != self.end:
            raise TariffError("the account changes tariff within the paper bill's dates")

    def adjustment(self, **more: Decimal) -> dict[str, Any]:
        """The entry that is proposed. A shift always names the version that it is added to."""
        values = self.entry | more
        version = {"prices_of": self._prices_of} if "price_shift" in values else {}
        return {"from": self.month, **version, **values}

    def _plan(self, **more: Decimal) -> RatePlan:
        entry = Adjustment.model_validate(self.adjustment(**more))
        update = {**self.keys, "adjustments": (*self.terms.adjustments, entry)}
        return RatePlan(self.terms.model_copy(update=update), self.base_dir)

    def recorded(self, **more: Decimal) -> tuple[CycleState, list[CycleState]]:
        """The period as our usage has it, and the cycles before it."""
        biller = Biller(self._plan(**more), self.market)
        for state in biller.add_by_cycle(self.usage or Usage.of([])):
            if state.rules.cycle.end >= self.end:
                break
        return biller.cycle_state_at(self.start), [
            state for state in biller.cycle_states if state.rules.cycle.end <= self.start
        ]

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
            determinants, lookback = open_cycle(
                self._from_paper(Determinants(determinants.plan, rules)), earlier
            )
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
        charges = {
            id(part.charge_of[tou_period])
            for _, _, tou_period in part.runs(self.start, self.end, self.market.events)
        }
        if rules.extra or part.hourly or part.demand_bands or part.adder_calendars or len(charges) > 1:
            raise TariffError(
                f"{code} prices energy by the time of use, so it needs interval data from {self.paper.start} "
                f"to {self.paper.end}: import it, or give a usage file"
            )
        if part.rates.demand_rule and self.paper.demand is None:
            raise TariffError(
                f"{code} bills demand: give the paper bill's demand, or interval data for its dates"
            )
        count = (self.end - self.start) // QUARTER_HOUR
        wh, rest = divmod(round(self.paper.kwh * 1000), count)
        series = [wh + 1] * rest + [wh] * (count - rest)
        determinants.add(
            Usage(self.start, series, bytearray([Quality.IMPORTED]) * count), 0, count, self.market
        )
        return determinants

    def bill(self, **more: Decimal) -> Bill:
        return bill_cycle(self.as_on_paper(**more))

    def explain_demand(self, state: CycleState, ours: Bill) -> None:
        """A billing demand above ours is most likely a ratchet from a month that we lack."""
        theirs = self.paper.demand
        if (
            theirs is None
            or ours.billing_demand is None
            or abs(theirs - ours.billing_demand) <= max(ONE, theirs / 100)
        ):
            return
        rules = state.rules
        unit = ours.demand_unit
        gap = f"The paper's billing demand is {plain(theirs)} {unit}. Ours is {ours.billing_demand_reason}."
        rule = rules.main.rates.demand_rule
        known = {state.rules.index for state in self.recorded()[1] if is_well_covered(state.tally)}
        lacking = [
            month_name(index)
            for index in range(rules.index - 60, rules.index)
            if counts(rules, index) and index not in known and month_name(index) not in self.terms.past_peaks
        ]
        if rules.extra or rule is None or theirs < ours.billing_demand:
            self.unexplained = True
            advice = "Check the meter's multiplier, past_peaks and contract_capacity."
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

    def match_added(self) -> None:
        """Fuel, fee and tax follow from their own amounts."""
        paper = self.paper
        bill = self.bill()
        if paper.fuel is not None and paper.fuel != _amount(bill, "fuel") and bill.kwh:
            fuel = paper.fuel
            self.entry["fuel_per_kwh"] = _shortest(
                fuel / bill.kwh, range(2, 11), lambda rate: to_cents(rate * bill.kwh) - fuel
            )
        if paper.fee is not None and paper.fee != _amount(bill, "fee"):
            self.entry["monthly_fee"] = paper.fee
        if paper.tax is not None:
            tax = paper.tax
            taxed = paper.total - paper.tax
            if not 0 <= tax <= taxed or not taxed:
                raise TariffError("the tax must be less than half of the total")
            if to_cents(taxed * self.as_on_paper().rules.tax_percent / 100) != tax:
                exact = tax * 100 / taxed
                self.entry["tax_percent"] = _shortest(
                    exact, range(9), lambda rate: to_cents(taxed * rate / 100) - tax
                )

    def match_total(self) -> None:
        """What is left is put down to the price of a kWh."""
        if abs(self.bill().total - self.paper.total) <= Decimal("0.01"):
            return

        def gap(shift: Decimal) -> Decimal:
            return (
                total_of(Charges(*self.as_on_paper(price_shift=shift), exact=True).lines) - self.paper.total
            )

        # The total rises in a straight line with the shift, once it is clear of the minimum bill.
        high = gap(Decimal(2))
        slope = high - gap(Decimal(1))
        shift = 2 - high / slope if slope else None
        if shift is None or abs(shift) > 1 or abs(gap(shift)) > Decimal("0.01"):
            self.notes.append(
                "No price per kWh gives the paper's total: check the tariff and the other settings."
            )
            return
        self.entry["price_shift"] = _shortest(
            shift, range(2, 11), lambda shift: self.bill(price_shift=shift).total - self.paper.total
        )
        rules = self.as_on_paper().rules
        added = zip(ADDED, (rules.fuel, rules.fee, rules.tax_percent), strict=True)
        unset = [name for name, value in added if not value and getattr(self.paper, name) is None]
        if unset:
            self.notes.append(f"The shift also stands in for what was not given: {', '.join(unset)}.")
        if not -_PLAUSIBLE_SHIFT / 4 < shift < _PLAUSIBLE_SHIFT:
            self.notes.append(
                "That is a large shift: check that the paper bill is for this tariff and service."
            )


def reconcile(
    terms: AccountSettings, base_dir: Path, paper: PaperBill, usage: Usage | None, market: Market
) -> Reconciliation:
    """`usage` may reach back before the paper bill, for the ratchet and the winter step."""
    trial = _TrialBill(terms, base_dir, paper, usage, market)
    state, _ = trial.recorded()
    measured = not state.tally.plan.metered or (state.tally.wh and is_well_covered(state.tally))
    before = bill_cycle(state) if measured else trial.bill()
    if before.provisional:
        raise TariffError(f"the period cannot be reconciled yet. {before.warnings[0]}")
    if not measured:
        trial.notes.append(
            "There is no interval data for these dates, so ours is billed on the paper's figures."
        )
    else:
        if abs(before.kwh - paper.kwh) > max(ONE, paper.kwh / 200):
            trial.unexplained = True
            trial.notes.append(
                f"We have {plain(before.kwh)} kWh, the paper {plain(paper.kwh)}. The hour of the reading "
                "explains a day's use at most; beyond that, check the meter's multiplier or the inventory. "
                "No setting is proposed for it."
            )
        trial.explain_demand(state, before)
    trial.match_added()
    trial.match_total()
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
        differences.append(
            Difference(label, "$", getattr(paper, kind), _amount(before, kind), _amount(after, kind))
        )
    differences.append(Difference("Total", "$", paper.total, before.total, after.total))
    settings = trial.keys | ({"adjustments": [trial.adjustment()]} if trial.entry else {})
    closed = not trial.unexplained and abs(after.total - paper.total) <= Decimal("0.01")
    return Reconciliation(before, after, differences, settings, closed, trial.notes)
