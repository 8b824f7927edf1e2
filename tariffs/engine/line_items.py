"""From a cycle's determinants to the lines of its bill."""

from collections.abc import Iterator
from decimal import Decimal

from tariffs.account.cycle_rates import ScheduleShare
from tariffs.engine.billing_demand import billing_demand, excess_kva, measured_for
from tariffs.engine.determinants import Determinants, Wh
from tariffs.engine.energy_tiers import ENDLESS, Sizes, Step, steps
from tariffs.engine.lookback import Lookback, summer_on_peak_kwh
from tariffs.model.bill import Line, to_cents
from tariffs.model.field_types import ONE, ZERO, plain
from tariffs.model.time_units import DAY
from tariffs.model.tou_calendar import TouPeriod
from tariffs.ratebook.rate_components import Charge, DemandCharge, EnergyCharge, Minimum


def _line(kind: str, label: str, quantity: Decimal, unit: str, rate: Decimal) -> Line:
    return Line(kind, label, quantity, unit, rate, quantity * rate)


def _rounded(line: Line) -> Line:
    return Line(*line[:-1], to_cents(line.amount))


def _kwh(by_band: dict[TouPeriod, Wh], bands: list[TouPeriod]) -> Decimal:
    return Decimal(sum([by_band.get(band, 0) for band in bands])) / 1000


def total_of(lines: list[Line]) -> Decimal:
    return sum([line.amount for line in lines], ZERO)


def charge_label(charge: Charge, noun: str) -> str:
    """Such as "Summer on-peak energy"."""
    return (
        charge.label
        or f"{'/'.join(charge.season)} {'/'.join(charge.period)} {noun}".replace("  ", " ")
        .strip()
        .capitalize()
    )


class ShareCharges:
    """One schedule's charges on a tally."""

    def __init__(self, tally: Determinants, past: Lookback, part: ScheduleShare) -> None:
        self.tally, self.past, self.part = tally, past, part
        self.rules, self.rates, self.terms = tally.rules, part.rates, tally.rules.terms
        self.energy = tally.energy[self.rules.parts.index(part)]
        self.demand = billing_demand(tally, part, past.ratchet)
        self.shift = part.shift or ZERO
        self.sizes = Sizes(
            dwellings=self.terms.dwelling_units if self.rates.per_dwelling else 1,
            days=self.rules.cycle.days,
            demand=self.demand.value if self.demand else ZERO,
            demand_unit=self.rates.demand_unit,
            summer_kwh=summer_on_peak_kwh(tally, past),
        )
        self._offset_wh = self._offsets() if self.rates.export else {}

    def _offsets(self) -> dict[TouPeriod, Wh]:
        """The energy that is taken off what was imported, before that is priced."""
        if self.rates.export != "net-metering":
            return self.energy.netted_wh
        offsets = self.energy.export_wh.copy()
        for band, kwh in self.past.carried_kwh:
            offsets[band] = offsets.get(band, 0) + kwh * 1000
        return offsets

    @property
    def _carries(self) -> bool:
        return bool(self.rates.true_up) and self.rules.month not in self.rates.true_up

    def carried_on(self) -> list[tuple[TouPeriod, Decimal]]:
        """The surplus kWh that this bill leaves to the next."""
        nets = ((bands, self._net_kwh(bands)) for _, bands in (self.part.charges if self._carries else ()))
        return [
            (max(bands, key=lambda band: self._offset_wh.get(band, 0)), -kwh)
            for bands, kwh in nets
            if kwh < 0
        ]

    def offset_kwh(self) -> Decimal:
        """How many imported kWh are not paid for, because exports cancel them."""
        return Decimal(sum(self._offset_wh.values())) / 1000 - sum(kwh for _, kwh in self.carried_on())

    def lines(self, exact: bool) -> list[Line]:
        """Each to the cent, unless `exact`."""
        lines = [*self._base(), *self._demand(), *self._energy(), *self._equipment(), *self._adjustments()]
        if not exact:
            lines = list(map(_rounded, lines))
        if self.rates.minimum:
            minimum = self._minimum(self.rates.minimum, lines)
            minimum = minimum if exact or minimum is None else to_cents(minimum)
            if minimum is not None and (short := minimum - total_of(lines)) > 0:
                label = f"Up to the minimum bill of ${minimum:,.2f}"
                if self.rates.minimum.per == "year":
                    label = f"Up to the yearly minimum of ${self.rates.minimum.dollars:,.2f}"
                lines.append(_line("minimum", label, ONE, "bill", short))
        if self.rates.true_up:  # What the year's surplus earns is paid whatever the minimum.
            lines += [line if exact else _rounded(line) for line in self._surplus()]
        return lines

    def _surplus(self) -> Iterator[Line]:
        for charge, bands in self.part.charges:
            if (kwh := self._net_kwh(bands)) < 0:
                fate, cents = (
                    ("carried on", ZERO) if self._carries else ("settled", charge.export_cents or ZERO)
                )
                yield _line(
                    "export", f"{charge_label(charge, 'energy')}, surplus {fate}", kwh, "kWh", cents / 100
                )

    def _base(self) -> Iterator[Line]:
        base, per = self.rates.base, self.rates.base_per
        if len(base) > 1:
            count = self.terms.account_count
            dollars = sum(base[:count], ZERO) + base[-1] * max(0, count - len(base))
            label = f"Base charge, {count} account{'s' * (count > 1)}"
            yield _line("base", label, self.rules.times(per), per, dollars)
        elif base and self.sizes.dwellings > 1:
            yield _line(
                "base",
                "Base charge",
                Decimal(self.sizes.dwellings),
                "dwelling",
                base[0] * self.rules.times(per),
            )
        elif base:
            yield _line("base", "Base charge", self.rules.times(per), per, base[0])

    def _demand(self) -> Iterator[Line]:
        for charge in self.part.demand_charges:
            if not charge.timed:
                yield from self._demand_blocks(charge, "capacity", self.sizes.demand)
            elif bands := [band for _, band in self.tally.peaks if band and charge.covers(band)]:
                peak = max(measured_for(self.tally, self.part, band).value for band in bands)
                yield from self._demand_blocks(charge, "demand", peak)

    def _demand_blocks(self, charge: DemandCharge, kind: str, demand: Decimal) -> Iterator[Line]:
        label, unit = charge_label(charge, f"{kind} charge"), self.rates.demand_unit
        service, times, start = self.rules.service, self.rules.times(charge.per), ZERO
        if charge.prorated and charge.season:
            runs = self.part.demand_timetable.runs(self.rules.cycle.start, self.rules.cycle.end)
            days = round(sum(end - begin for begin, end, band in runs if band.season in charge.season) / DAY)
            if days < self.sizes.days:
                label, times = f"{label}, {days} of {self.sizes.days} days", times * days / self.sizes.days
        if charge.dollars:
            yield _line(kind, label, demand, unit, charge.dollars[service] * times)
        for block in charge.blocks:
            name = f"over {plain(start)}" if block.up_to is None else f"up to {plain(block.up_to)}"
            end = ENDLESS if block.up_to is None else block.up_to
            if demand > start:
                yield _line(
                    kind,
                    f"{label}, {name} {unit}",
                    min(demand, end) - start,
                    unit,
                    block.dollars[service] * times,
                )
            start = end

    def _steps(self, charge: EnergyCharge, sizes: Sizes | None = None) -> list[Step]:
        if charge.cents is not None:
            return [Step("", ENDLESS, charge.cents[self.rules.service] / 100)]
        return list(steps(charge.blocks, sizes or self.sizes, self.rules.service))

    def _net_kwh(self, bands: list[TouPeriod]) -> Decimal:
        kwh = _kwh(self.energy.wh, bands)
        return kwh - _kwh(self._offset_wh, bands) if self._offset_wh else kwh

    def _counted_kwh(self, charge: EnergyCharge, kwh: Decimal) -> Decimal:
        """What fills the blocks of a charge whose own energy is `kwh`."""
        if charge.blocks_count == "own":
            return kwh
        return sum((max(ZERO, self._net_kwh(bands)) for _, bands in self.part.charges), ZERO)

    def price(self, band: TouPeriod) -> Decimal:
        """Of the next kWh, with the shift. For an hourly charge, what is added to the hour's price."""
        charge = self.part.charge_of[band]
        if charge.hourly:
            return self._steps(charge)[0].price if charge.cents else ZERO
        bands = next(bands for other, bands in self.part.charges if other is charge)
        kwh = max(ZERO, self._counted_kwh(charge, self._net_kwh(bands)))
        # The first kWh of a cycle makes a demand, and so a first block, of its own.
        sizes = self.sizes if self.sizes.demand else self.sizes._replace(demand=ONE)
        return next(step.price for step in self._steps(charge, sizes) if kwh < step.up_to_kwh) + self.shift

    def _energy(self) -> Iterator[Line]:
        if self.past.carried_kwh:
            carried = sum((kwh for _, kwh in self.past.carried_kwh), ZERO)
            yield _line("export", "Surplus from the last bill, netted below", -carried, "kWh", ZERO)
        for charge, bands in self.part.charges:
            if self.energy.wh.keys().isdisjoint(bands):
                continue
            label, kwh = charge_label(charge, "energy"), self._net_kwh(bands)
            if charge.hourly:
                yield from self._hourly(charge, bands, label)
            elif kwh > 0:
                counted, start = self._counted_kwh(charge, kwh), ZERO
                for name, end, price in self._steps(charge):
                    if (filled := min(counted, end) - start if start < counted else ZERO) > 0:
                        share = filled if counted == kwh else filled * kwh / counted
                        yield _line(
                            "energy", f"{label}, {name}" if name else label, share, "kWh", price + self.shift
                        )
                    start = end
            elif kwh < 0 and not self.rates.true_up:  # Net metering, or use below a threshold.
                price = self.price(bands[0]) if charge.export_cents is None else charge.export_cents / 100
                yield _line("energy", f"{label}, credit", kwh, "kWh", price)
            if self.rates.export in ("net-billing", "hourly-net-billing") and (
                exported := _kwh(self.energy.export_wh, bands) - _kwh(self.energy.netted_wh, bands)
            ):
                yield _line(
                    "export", f"{label}, exported", -exported, "kWh", (charge.export_cents or ZERO) / 100
                )

    def _hourly(self, charge: EnergyCharge, bands: list[TouPeriod], label: str) -> Iterator[Line]:
        kwh, unpriced = _kwh(self.energy.wh, bands), _kwh(self.energy.unpriced_wh, bands)
        cost = sum((self.energy.hourly_cost.get(band, ZERO) for band in bands), ZERO) / 1000
        if cost or kwh != unpriced:
            average = cost / (kwh - unpriced) if kwh != unpriced else None
            yield Line("energy", f"{label}, at the hours' prices", kwh - unpriced, "kWh", average, cost)
        if unpriced:
            yield Line("energy", f"{label}, not yet priced", unpriced, "kWh", None, ZERO)
        if charge.cents and kwh:
            yield _line("energy", f"{label}, added charge", kwh, "kWh", self.price(bands[0]))

    def equipment_kwh(self) -> list[Decimal]:
        """The energy that the schedule allows for each row of the inventory."""
        items = self.rates.items
        return [
            ZERO
            if (item := items.get(row.item)) is None
            else row.count
            * (item.kwh + (row.watts or ZERO) * (item.hours if row.hours is None else row.hours) / 1000)
            for row in (self.terms.inventory if items else ())
        ]

    def _equipment(self) -> Iterator[Line]:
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
                amount /= 12 if self.rates.items_per == "year" else 1
                yield Line("equipment", row.item, Decimal(row.count), "each", amount / row.count, amount)
            elif item.cents_per_kwh is not None:
                yield _line("equipment", row.item, kwh, "kWh", item.cents_per_kwh / 100)
            elif item.cents_per_watt is not None:
                yield _line(
                    "equipment", row.item, row.count * (row.watts or ZERO), "W", item.cents_per_watt / 100
                )
        if self.shift:
            yield _line("energy", "Price shift", sum(energy, ZERO), "kWh", self.shift)

    def _adjustments(self) -> Iterator[Line]:
        rates, terms, extra = self.rates, self.terms, self.rules.extra
        if rate := rates.transformation.get(self.rules.service):
            label = f"Transformation {'credit' if rate < 0 else 'charge'}"
            yield _line("transformation", label, self.sizes.demand, rates.demand_unit, rate)
        # It is on the whole load, so a two-part bill charges it once.
        if (rule := rates.power_factor) and (
            self.part is self.rules.own or not (extra and extra.rates.power_factor)
        ):
            kva = excess_kva(self.tally, rule.percent, rule.parallel_generation and terms.parallel_generation)
            if kva:
                yield _line("power-factor", "Low power factor", kva, "kVA", rule.dollars_per_kva)
        if rates.motors and (
            hp := sum((max(ZERO, hp - rates.motors.free_hp) for hp in terms.motors_hp), ZERO)
        ):
            yield _line("motors", "Motor charge", hp, "hp", rates.motors.dollars_per_hp)
        if rates.facilities and (cost := terms.additional_facilities_cost):
            dollars = max(rates.facilities.at_least, cost * rates.facilities.percent / 100)
            yield _line("facilities", "Additional facilities", ONE, "month", dollars)

    def _minimum(self, rule: Minimum, lines: list[Line]) -> Decimal | None:
        """The least that the lines may come to. A yearly minimum is settled in December's bill."""
        if rule.per == "year":
            return rule.dollars - self.past.billed_this_year if self.rules.month == 12 else None
        riders = rule.dollars_per_kw_with_rider
        per_kw = max(
            (riders[code] for code in self.rules.contract.rider_codes if code in riders),
            default=rule.dollars_per_kw,
        )
        named = total_of([line for line in lines if line.kind in rule.charges])
        return (
            named
            + rule.dollars * self.rules.times(rule.per) * self.sizes.dwellings
            + per_kw * self.sizes.demand
        )


class Charges:
    """A whole bill's lines: each part's, then fuel, fee and tax."""

    def __init__(self, tally: Determinants, past: Lookback, exact: bool = False) -> None:
        """`exact` is for weighing changes: nothing is rounded, and the total credits kWh carried on."""
        rules = tally.rules
        self.parts = [ShareCharges(tally, past, part) for part in rules.parts]
        self.kwh = (
            Decimal(tally.wh) / 1000 if tally.plan.metered else sum(self.parts[0].equipment_kwh(), ZERO)
        )
        self.lines: list[Line] = []
        for charges in self.parts:
            lines = charges.lines(exact)
            if rules.extra:
                lines = [line._replace(label=f"{charges.part.schedule.code}: {line.label}") for line in lines]
            self.lines += lines
        self.schedule_total = total_of(self.lines)

        def add(kind: str, label: str, quantity: Decimal, unit: str, rate: Decimal) -> None:
            if rate:
                amount = quantity * rate
                self.lines.append(
                    Line(kind, label, quantity, unit, rate, amount if exact else to_cents(amount))
                )

        main = self.parts[0]
        netted = main.offset_kwh() if main.rates.export else ZERO
        add("fuel", "Fuel", max(ZERO, self.kwh - netted), "kWh", rules.fuel)
        add("fee", "Monthly fee", ONE, "month", rules.fee)
        add("tax", "Tax", total_of(self.lines), "$", rules.tax_percent / 100)
        self.total = total_of(self.lines)
        if exact and main.rates.true_up:
            self.total -= sum(
                kwh * rules.with_fuel_and_tax(main.price(band)) for band, kwh in main.carried_on()
            )
