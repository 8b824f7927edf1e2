"""Price one schedule's energy: by block, by the hour, and net of what was exported."""

from collections.abc import Iterator
from decimal import Decimal

from tariffs.account.cycle_rates import ScheduleShare
from tariffs.engine.billing_demand import billing_demand
from tariffs.engine.charge_lines import charge_label, priced_line
from tariffs.engine.determinants import Determinants
from tariffs.engine.energy_sums import Wh
from tariffs.engine.energy_tiers import ENDLESS, Sizes, Step, steps
from tariffs.engine.lookback import Lookback, summer_on_peak_kwh
from tariffs.model.bill import Line
from tariffs.model.field_types import CENTS_PER_DOLLAR, ONE, ZERO
from tariffs.model.intervals import WH_PER_KWH
from tariffs.model.tou_calendar import TouPeriod
from tariffs.ratebook.rate_components import EnergyCharge


def _kwh(by_period: dict[TouPeriod, Wh], tou_periods: list[TouPeriod]) -> Decimal:
    return Decimal(sum([by_period.get(tou_period, 0) for tou_period in tou_periods])) / WH_PER_KWH


class EnergyCharges:
    """These are the energy charges of one schedule in one cycle. `ShareCharges` adds the other kinds."""

    def __init__(self, tally: Determinants, past: Lookback, part: ScheduleShare) -> None:
        """`tally` is the cycle's determinants, `past` its lookback and `part` the schedule's share."""
        self.tally = tally
        self.past = past
        self.part = part
        self.rules = tally.rules
        self.rates = part.rates
        self.terms = tally.rules.terms
        self.energy = tally.energy[self.rules.parts.index(part)]
        self.demand = billing_demand(tally, part, past.ratchet)
        self.shift = part.shift or ZERO
        self.sizes = Sizes(
            dwellings=self.terms.dwelling_units if self.rates.per_dwelling else 1,
            days=self.rules.cycle.days,
            demand=self.demand.value if self.demand else ZERO,
            demand_unit=self.rates.demand_unit,
            summer_kwh=summer_on_peak_kwh(tally, past),
            months=part.prorate("blocks", ONE),
        )
        self._offset_wh = self._offsets() if self.rates.export else {}

    def _offsets(self) -> dict[TouPeriod, Wh]:
        """Return the energy that is taken off what was imported, before that is priced."""
        if self.rates.export != "net-metering":
            return self.energy.netted_wh
        offsets = self.energy.export_wh.copy()
        for tou_period, kwh in self.past.carried_kwh:
            offsets[tou_period] = offsets.get(tou_period, 0) + kwh * WH_PER_KWH
        return offsets

    @property
    def _carries(self) -> bool:
        """A surplus is carried to the next bill in every month but that of a true-up."""
        return bool(self.rates.true_up) and self.rules.month not in self.rates.true_up

    def carried_on(self) -> list[tuple[TouPeriod, Decimal]]:
        """Return the surplus kWh that this bill leaves to the next, under the period that exported most."""
        if not self._carries:
            return []
        surplus = []
        for _, tou_periods in self.part.charges:
            kwh = self._net_kwh(tou_periods)
            if kwh < 0:
                largest = max(tou_periods, key=lambda tou_period: self._offset_wh.get(tou_period, 0))
                surplus.append((largest, -kwh))
        return surplus

    def offset_kwh(self) -> Decimal:
        """Return how many imported kWh are not paid for, because exports cancel them."""
        return Decimal(sum(self._offset_wh.values())) / WH_PER_KWH - sum(kwh for _, kwh in self.carried_on())

    def _steps(self, charge: EnergyCharge, sizes: Sizes | None = None) -> list[Step]:
        if charge.cents is not None:
            return [Step("", ENDLESS, charge.cents[self.rules.service] / CENTS_PER_DOLLAR)]
        return list(steps(charge.blocks, sizes or self.sizes, self.rules.service))

    def _net_kwh(self, tou_periods: list[TouPeriod]) -> Decimal:
        kwh = _kwh(self.energy.wh, tou_periods)
        return kwh - _kwh(self._offset_wh, tou_periods) if self._offset_wh else kwh

    def _counted_kwh(self, charge: EnergyCharge, kwh: Decimal) -> Decimal:
        """Return the kWh that fill the blocks of a charge whose own energy is `kwh`."""
        if charge.blocks_count == "own":
            return kwh
        return sum((max(ZERO, self._net_kwh(tou_periods)) for _, tou_periods in self.part.charges), ZERO)

    def price(self, band: TouPeriod) -> Decimal:
        """Return the price of the next kWh in the period `band`, with the price shift.

        For an hourly charge, this is what is added to the hour's price.
        """
        charge = self.part.charge_of[band]
        if charge.hourly:
            return self._steps(charge)[0].price if charge.cents else ZERO
        tou_periods = next(tou_periods for other, tou_periods in self.part.charges if other is charge)
        kwh = max(ZERO, self._counted_kwh(charge, self._net_kwh(tou_periods)))
        # The first kWh of a cycle makes a demand, and so a first block, of its own.
        sizes = self.sizes if self.sizes.demand else self.sizes._replace(demand=ONE)
        return next(step.price for step in self._steps(charge, sizes) if kwh < step.up_to_kwh) + self.shift

    def export_price(self, charge: EnergyCharge) -> Decimal | None:
        """Return what the export rule pays for a kWh. The account's own price replaces the file's."""
        own = self.rules.adjustments.export_price
        if own is not None and self.rates.export:
            return own
        return None if charge.export_cents is None else charge.export_cents / CENTS_PER_DOLLAR

    def _energy_lines(self) -> Iterator[Line]:
        if self.past.carried_kwh:
            carried = sum((kwh for _, kwh in self.past.carried_kwh), ZERO)
            yield priced_line("export", "Surplus from the last bill, netted below", -carried, "kWh", ZERO)
        for charge, tou_periods in self.part.charges:
            if self.energy.wh.keys().isdisjoint(tou_periods):
                continue
            label = charge_label(charge, "energy")
            kwh = self._net_kwh(tou_periods)
            if charge.hourly:
                yield from self._hourly_lines(charge, tou_periods, label)
            elif kwh > 0:
                yield from self._block_lines(charge, kwh, label)
            elif kwh < 0 and not self.rates.true_up:  # Net metering, or use below a threshold.
                price = self.export_price(charge)
                if price is None:
                    price = self.price(tou_periods[0])
                yield priced_line("energy", f"{label}, credit", kwh, "kWh", price)
            if self.rates.export in ("net-billing", "hourly-net-billing"):
                exported = _kwh(self.energy.export_wh, tou_periods) - _kwh(self.energy.netted_wh, tou_periods)
                if exported:
                    price = self.export_price(charge) or ZERO
                    yield priced_line("export", f"{label}, exported", -exported, "kWh", price)

    def _block_lines(self, charge: EnergyCharge, kwh: Decimal, label: str) -> Iterator[Line]:
        """Yield a line for each block that the energy reaches."""
        counted = self._counted_kwh(charge, kwh)
        start = ZERO
        for name, end, price in self._steps(charge):
            filled = min(counted, end) - start if start < counted else ZERO
            if filled > 0:
                # Where all periods fill the blocks together, this charge takes its share of each.
                share = filled if counted == kwh else filled * kwh / counted
                block_label = f"{label}, {name}" if name else label
                yield priced_line("energy", block_label, share, "kWh", price + self.shift)
            start = end

    def _hourly_lines(self, charge: EnergyCharge, tou_periods: list[TouPeriod], label: str) -> Iterator[Line]:
        kwh = _kwh(self.energy.wh, tou_periods)
        unpriced = _kwh(self.energy.unpriced_wh, tou_periods)
        thousandths = sum((self.energy.hourly_cost.get(tou_period, ZERO) for tou_period in tou_periods), ZERO)
        cost = thousandths / WH_PER_KWH
        if cost or kwh != unpriced:
            average = cost / (kwh - unpriced) if kwh != unpriced else None
            yield Line("energy", f"{label}, at the hours' prices", kwh - unpriced, "kWh", average, cost)
        if unpriced:
            yield Line("energy", f"{label}, not yet priced", unpriced, "kWh", None, ZERO)
        if charge.cents and kwh:
            yield priced_line("energy", f"{label}, added charge", kwh, "kWh", self.price(tou_periods[0]))

    def _surplus_lines(self) -> Iterator[Line]:
        for charge, tou_periods in self.part.charges:
            kwh = self._net_kwh(tou_periods)
            if kwh < 0:
                fate = "carried on" if self._carries else "settled"
                price = ZERO if self._carries else (self.export_price(charge) or ZERO)
                label = f"{charge_label(charge, 'energy')}, surplus {fate}"
                yield priced_line("export", label, kwh, "kWh", price)
