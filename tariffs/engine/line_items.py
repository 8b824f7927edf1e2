"""Turn a cycle's determinants into the lines of its bill.

`ShareCharges` gives one schedule's lines, in the order base, demand, energy, equipment, service, facilities
and minimum. `Charges` joins those of each schedule, and puts adders, fuel, fee, tax and exports after them.
"""

from collections.abc import Iterable, Iterator
from decimal import Decimal

from tariffs.engine.billing_demand import charged_peak, excess_kva, floors
from tariffs.engine.charge_lines import charge_label, priced_line
from tariffs.engine.determinants import Determinants
from tariffs.engine.energy_charges import EnergyCharges
from tariffs.engine.energy_tiers import ENDLESS
from tariffs.engine.lookback import Lookback
from tariffs.engine.power_factor import charged_kvar
from tariffs.model.bill import Line, to_cents
from tariffs.model.field_types import CENTS_PER_DOLLAR, DECEMBER, MONTHS_A_YEAR, ONE, ZERO, plain
from tariffs.model.intervals import WH_PER_KWH
from tariffs.model.time_units import DAY
from tariffs.model.tou_calendar import Timetable, TouPeriod
from tariffs.ratebook.rate_components import Adder, DemandCharge, Minimum, Per, PowerFactor, Prorated


def _rounded(line: Line) -> Line:
    return Line(*line[:-1], to_cents(line.amount))


def total_of(lines: list[Line]) -> Decimal:
    return sum([line.amount for line in lines], ZERO)


class ShareCharges(EnergyCharges):
    """These are all the charges of one schedule in one cycle."""

    def lines(self, exact: bool) -> list[Line]:
        """Return the schedule's lines, each rounded to the cent unless `exact`."""
        lines = [
            *self._prorated("fixed", self._base_lines(), self.rates.base_per),
            *self._demand_lines(),
            *self._energy_lines(),
            *self._equipment_lines(),
            *self._prorated("demand", self._service_lines()),
            *self._prorated("fixed", self._facility_lines()),
        ]
        if not exact:
            lines = list(map(_rounded, lines))
        if self.rates.minimum:
            lines += self._minimum_lines(self.rates.minimum, lines, exact)
        if self.rates.true_up:  # What the year's surplus earns is paid whatever the minimum.
            lines += [line if exact else _rounded(line) for line in self._surplus_lines()]
        return lines

    def _prorated(self, what: Prorated, lines: Iterable[Line], per: Per = "month") -> Iterable[Line]:
        """Scale lines to a short or long cycle, if the schedule says so. A daily price needs no scaling."""
        rule = self.part.proration
        if rule is None or what not in rule.of or per == "day":
            return lines
        return [
            line._replace(
                label=f"{line.label}, prorated",
                rate=line.rate and self.part.prorate(what, line.rate),
                amount=self.part.prorate(what, line.amount),
            )
            for line in lines
        ]

    def _base_lines(self) -> Iterator[Line]:
        base = self.rates.base
        per = self.rates.base_per
        if len(base) > 1:  # Each account has its own charge, and the last one repeats.
            count = self.terms.account_count
            dollars = sum(base[:count], ZERO) + base[-1] * max(0, count - len(base))
            label = f"Base charge, {count} account{'s' * (count > 1)}"
            yield priced_line("base", label, self.rules.times(per), per, dollars)
        elif base and self.sizes.dwellings > 1:
            each = base[0] * self.rules.times(per)
            yield priced_line("base", "Base charge", Decimal(self.sizes.dwellings), "dwelling", each)
        elif base:
            yield priced_line("base", "Base charge", self.rules.times(per), per, base[0])

    def _demand_lines(self) -> Iterator[Line]:
        for charge in self.part.demand_charges:
            demand = self._timed_demand(charge) if charge.timed else self.sizes.demand
            if demand is not None:
                lines = self._demand_blocks(charge, "demand" if charge.timed else "capacity", demand)
                yield from self._prorated("demand", lines, charge.per)

    def _timed_demand(self, charge: DemandCharge) -> Decimal | None:
        """Return the demand that a charge with a season or period is on, or None if it has none yet."""
        demands = [
            charged_peak(self.tally, self.part, tou_period)
            for _, tou_period in self.tally.peaks
            if tou_period and charge.covers(tou_period)
        ]
        if self.rates.is_on_billing_demand(charge) and (
            not charge.season or self._days_in(charge.season, self.part.demand_timetable)
        ):
            demands += floors(self.rules, self.part, self.past.ratchet)
        return max((demand.value for demand in demands), default=None)

    def _demand_blocks(self, charge: DemandCharge, kind: str, demand: Decimal) -> Iterator[Line]:
        label = charge_label(charge, f"{kind} charge")
        unit = self.rates.demand_unit
        service = self.rules.service
        times = self.rules.times(charge.per)
        if charge.prorated and charge.season:
            days = self._days_in(charge.season, self.part.demand_timetable)
            if days < self.sizes.days:
                label = f"{label}, {days} of {self.sizes.days} days"
                times = times * days / self.sizes.days
        if charge.dollars:
            yield priced_line(kind, label, demand, unit, charge.dollars[service] * times)
        start = ZERO
        for block in charge.blocks:
            name = f"over {plain(start)}" if block.up_to is None else f"up to {plain(block.up_to)}"
            end = ENDLESS if block.up_to is None else block.up_to
            if demand > start:
                rate = block.dollars[service] * times
                yield priced_line(kind, f"{label}, {name} {unit}", min(demand, end) - start, unit, rate)
            start = end

    def _days_in(self, seasons: tuple[str, ...], timetable: Timetable[TouPeriod]) -> int:
        runs = timetable.runs(self.rules.cycle.start, self.rules.cycle.end)
        seconds = sum(end - begin for begin, end, tou_period in runs if tou_period.season in seasons)
        return round(seconds / DAY)

    def billed_kwh(self) -> Decimal:
        """Return the kWh that the schedule charges for, after any netting of exports."""
        if self.rates.items:
            return sum(self.equipment_kwh(), ZERO)
        kwh = Decimal(sum(self.energy.wh.values())) / WH_PER_KWH
        return max(ZERO, kwh - self.offset_kwh()) if self.rates.export else kwh

    def _adder_kwh(self, adder: Adder) -> Decimal:
        if not (adder.hours or adder.season or adder.period):
            return self.billed_kwh()
        if self.rates.items:
            return self.billed_kwh() * self._season_share(adder)
        tou_periods = list(filter(adder.covers, self.part.charge_of))
        if adder.hours:
            sums = self.energy.within_hours_wh
            return Decimal(sum(sums.get((adder.hours, each), 0) for each in tou_periods)) / WH_PER_KWH
        kwh = self._net_kwh(tou_periods)
        return max(ZERO, kwh) if self.rates.export else kwh

    def _season_share(self, adder: Adder) -> Decimal:
        """Return the share of the bill's days that lie in the adder's seasons."""
        if not adder.season:
            return ONE
        return Decimal(self._days_in(adder.season, self.part.timetable)) / max(1, self.sizes.days)

    def adder_line(self, adder: Adder, own_total: Decimal) -> Line:
        """Return an adder's line, unrounded. `own_total` is the sum of the schedule's own lines."""
        service = self.rules.service
        if adder.cents is not None:
            rate = adder.cents[service] / CENTS_PER_DOLLAR
            return priced_line("adder", adder.label, self._adder_kwh(adder), "kWh", rate)
        share = self._season_share(adder)
        if adder.percent is not None:
            return priced_line("adder", adder.label, own_total * share, "$", adder.percent / 100)
        months = self.part.prorate("fixed", share)
        if adder.dollars is not None:
            return priced_line("adder", adder.label, months, "month", adder.dollars[service])
        kw = self.terms.generator_kw or ZERO
        return priced_line("adder", adder.label, kw, "kW", (adder.dollars_per_generator_kw or ZERO) * months)

    def added_per_kwh(self, adder: Adder, band: TouPeriod, price: Decimal) -> Decimal:
        """Return what an adder puts on one more kWh, which the schedule prices at `price`."""
        if adder.percent is not None:
            return price * self._season_share(adder) * adder.percent / 100
        if adder.cents is not None and adder.covers(band):
            return adder.cents[self.rules.service] / CENTS_PER_DOLLAR
        return ZERO

    def equipment_kwh(self) -> list[Decimal]:
        """Return the energy that the schedule allows for each row of the inventory."""
        if not self.rates.items:
            return []
        allowances = []
        for row in self.terms.inventory:
            item = self.rates.items.get(row.item)
            if item is None:
                allowances.append(ZERO)
                continue
            hours = item.hours if row.hours is None else row.hours
            kwh_each = item.kwh + (row.watts or ZERO) * hours / WH_PER_KWH
            allowances.append(row.count * kwh_each)
        return allowances

    def _equipment_lines(self) -> Iterator[Line]:
        if not self.rates.items:
            return
        energy = self.equipment_kwh()
        for row, kwh in zip(self.terms.inventory, energy, strict=True):
            item = self.rates.items.get(row.item)
            if item is None:  # Only a later version has it.
                continue
            if item.dollars is not None:
                # Dividing last keeps an exact half cent from turning into a hair less.
                amount = row.count * item.dollars * (self.sizes.days if self.rates.items_per == "day" else 1)
                amount /= MONTHS_A_YEAR if self.rates.items_per == "year" else 1
                line = Line("equipment", row.item, Decimal(row.count), "each", amount / row.count, amount)
                yield from self._prorated("fixed", [line], self.rates.items_per)
            elif item.cents_per_kwh is not None:
                yield priced_line("equipment", row.item, kwh, "kWh", item.cents_per_kwh / CENTS_PER_DOLLAR)
            elif item.cents_per_watt is not None:
                watts = row.count * (row.watts or ZERO)
                yield priced_line("equipment", row.item, watts, "W", item.cents_per_watt / CENTS_PER_DOLLAR)
        if self.shift:
            yield priced_line("energy", "Price shift", sum(energy, ZERO), "kWh", self.shift)

    def _service_lines(self) -> Iterator[Line]:
        """Yield the charges for transformation and for the power factor."""
        rates = self.rates
        rate = rates.transformation.get(self.rules.service)
        if rate:
            label = f"Transformation {'credit' if rate < 0 else 'charge'}"
            yield priced_line("transformation", label, self.sizes.demand, rates.demand_unit, rate)
        # The power factor is that of the whole load, so a two-part bill charges for it once.
        own = self.rules.own
        if rates.power_factor and (self.part is own or not own.rates.power_factor):
            yield from self._power_factor_lines(rates.power_factor)

    def _power_factor_lines(self, rule: PowerFactor) -> Iterator[Line]:
        if rule.dollars_per_kva and rule.percent:
            at_highest_kvar_too = rule.parallel_generation and self.terms.parallel_generation
            kva = excess_kva(self.tally, rule.percent, at_highest_kvar_too)
            if kva:
                yield priced_line("power-factor", "Low power factor", kva, "kVA", rule.dollars_per_kva)
        if rule.dollars_per_kvar:
            kvar = charged_kvar(self.tally, rule)
            if kvar:
                yield priced_line("power-factor", "Reactive demand", kvar, "kvar", rule.dollars_per_kvar)

    def _facility_lines(self) -> Iterator[Line]:
        """Yield the charges that go by the account's settings, whatever it uses."""
        rates = self.rates
        if rates.transformer:
            kva = rates.transformer.charged_kva(self.terms.transformer_kva)
            if kva:
                rate = rates.transformer.dollars_per_kva
                yield priced_line("transformation", "Transformer capacity", kva, "kVA", rate)
        if rates.motors:
            charged_hp = sum((max(ZERO, hp - rates.motors.free_hp) for hp in self.terms.motors_hp), ZERO)
            if charged_hp:
                yield priced_line("motors", "Motor charge", charged_hp, "hp", rates.motors.dollars_per_hp)
        cost = self.terms.additional_facilities_cost
        if rates.facilities and cost:
            dollars = max(rates.facilities.at_least, cost * rates.facilities.percent / 100)
            yield priced_line("facilities", "Additional facilities", ONE, "month", dollars)

    def _minimum_lines(self, rule: Minimum, lines: list[Line], exact: bool) -> list[Line]:
        """Return the line that brings `lines` up to the minimum bill, if they fall short of it."""
        minimum = self._minimum(rule, lines)
        if minimum is None:
            return []
        if not exact:
            minimum = to_cents(minimum)
        shortfall = minimum - total_of(lines)
        if shortfall <= 0:
            return []
        if rule.per == "year":
            label = f"Up to the yearly minimum of ${rule.dollars:,.2f}"
        else:
            label = f"Up to the minimum bill of ${minimum:,.2f}"
        return [priced_line("minimum", label, ONE, "bill", shortfall)]

    def _minimum(self, rule: Minimum, lines: list[Line]) -> Decimal | None:
        """Return the least that the lines may come to. A yearly minimum is settled in December's bill."""
        if rule.per == "year":
            return rule.dollars - self.past.billed_this_year if self.rules.month == DECEMBER else None
        riders = rule.dollars_per_kw_with_rider
        per_kw = max(
            (riders[code] for code in self.rules.contract.rider_codes if code in riders),
            default=rule.dollars_per_kw,
        )
        named = total_of([line for line in lines if line.kind in rule.charges])
        monthly = per_kw * self.sizes.demand
        if rule.transformer:
            kva = rule.transformer.charged_kva(self.terms.transformer_kva)
            monthly += kva * rule.transformer.dollars_per_kva
        dollars = rule.dollars * self.sizes.dwellings
        if rule.per == "day":
            return named + dollars * self.sizes.days + self.part.prorate("minimum", monthly)
        return named + self.part.prorate("minimum", dollars + monthly)


class Charges:
    """These are the lines of a whole bill: each schedule's, then adders, fuel, fee, tax and exports."""

    def __init__(self, tally: Determinants, past: Lookback, exact: bool = False) -> None:
        """Price the determinants `tally`, given the lookback `past`.

        `exact` is for weighing changes: nothing is rounded, and the total credits kWh carried on.
        """
        rules = tally.rules
        self.parts = [ShareCharges(tally, past, part) for part in rules.parts]
        self.kwh = (
            Decimal(tally.wh) / WH_PER_KWH if tally.plan.metered else sum(self.parts[0].equipment_kwh(), ZERO)
        )
        self._rules = rules
        self._exact = exact
        self.lines: list[Line] = []
        own_lines = [charges.lines(exact) for charges in self.parts]
        for charges, lines in zip(self.parts, own_lines, strict=True):
            if rules.extra:
                code = charges.part.schedule.code
                lines = [Line(line.kind, f"{code}: {line.label}", *line[2:]) for line in lines]
            self.lines += lines
        self.schedule_total = total_of(self.lines)

        self._untaxed = ZERO
        for charges, lines in zip(self.parts, own_lines, strict=True):
            if charges.part.adders:
                self._add_adders(charges, lines)
        main = self.parts[0]
        netted = main.offset_kwh() if main.rates.export else ZERO
        self._add("fuel", "Fuel", max(ZERO, self.kwh - netted), "kWh", rules.fuel)
        self._add("fee", "Monthly fee", ONE, "month", rules.fee)
        taxed = total_of(self.lines) - self._untaxed if rules.adjustments.tax_tiers else ZERO
        self.tax_percent = rules.adjustments.tax_percent_at(taxed)
        """This is the tax on the bill's next dollar."""
        self._add_tax(taxed)
        export_price = rules.adjustments.export_price
        if export_price and tally.export_wh and not main.rates.export:
            # The utility buys this energy, so it lowers neither the minimum bill nor the tax.
            exported = Decimal(tally.export_wh) / WH_PER_KWH
            self._add("export", "Exported energy", -exported, "kWh", export_price)
        self.total = total_of(self.lines)
        if exact and main.rates.true_up:
            adders = [adder for adder in main.part.adders if not adder.hours]
            for tou_period, kwh in main.carried_on():
                self.total -= kwh * self.full_price(main, tou_period, main.price(tou_period), adders)

    def _add(self, kind: str, label: str, quantity: Decimal, unit: str, rate: Decimal) -> None:
        if rate:
            amount = quantity * rate if self._exact else to_cents(quantity * rate)
            self.lines.append(Line(kind, label, quantity, unit, rate, amount))

    def _add_adders(self, charges: ShareCharges, own_lines: list[Line]) -> None:
        on_minimum = any(line.kind == "minimum" for line in own_lines)
        own_total = total_of(own_lines)
        for adder in charges.part.adders:
            line = charges.adder_line(adder, own_total)
            if line.amount and (adder.on_minimum_bill or not on_minimum):
                line = line if self._exact else _rounded(line)
                self.lines.append(line)
                if not adder.taxed:
                    self._untaxed += line.amount

    def _add_tax(self, taxed: Decimal) -> None:
        start = ZERO
        for tier in self._rules.adjustments.tax_tiers:
            end = taxed if tier.up_to is None else min(taxed, tier.up_to)
            label = f"Tax, over ${plain(start)}" if start else "Tax"
            self._add("tax", label, end - start, "$", tier.percent / 100)
            if end == taxed:
                return
            start = end

    def full_price(
        self, charges: ShareCharges, band: TouPeriod, price: Decimal, adders: Iterable[Adder]
    ) -> Decimal:
        """Return a schedule's `price` for one more kWh with those adders, fuel, and the tax tier reached."""
        taxed = price + self._rules.fuel
        untaxed = ZERO
        for adder in adders:
            if adder.taxed:
                taxed += charges.added_per_kwh(adder, band, price)
            else:
                untaxed += charges.added_per_kwh(adder, band, price)
        return taxed * (100 + self.tax_percent) / 100 + untaxed
