"""The charges of one dated version of a schedule, as a tariff file states them."""

from decimal import Decimal
from functools import cached_property
from typing import Annotated, Final, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from tariffs.model.field_types import (
    ALL_YEAR,
    ONE,
    ZERO,
    Amount,
    ByService,
    Model,
    Months,
    Names,
    Number,
    Percent,
    Service,
    listed,
    twelve,
)
from tariffs.model.tou_calendar import Calendar, TouPeriod

Per = Literal["month", "day", "year"]
Prorated = Literal["fixed", "minimum", "blocks", "demand"]
Export = Literal["net-metering", "net-billing", "hourly-net-billing"]
SUMMER_SHARE: Final = "% of summer on-peak kWh"
SUMMER_ON_PEAK = TouPeriod("summer", "on-peak")
WITHIN_HOURS = "hours"
"""This is the period of an adder's own calendar in which it applies."""


def check_edges(edges: list[tuple[Decimal | None, str]]) -> None:
    """Edges in one unit must rise, and only the last block is open."""
    if edges and edges[-1][0] is not None:
        raise ValueError("the last block takes all the rest, so it has no up_to")
    reached: dict[str, Decimal] = {}
    for edge, unit in edges[:-1]:
        if edge is None:
            raise ValueError("every block but the last needs up_to")
        if edge <= reached.get(unit, ZERO):
            raise ValueError(f"blocks are out of order: up_to = {edge} follows {reached.get(unit, ZERO)}")
        reached[unit] = edge


def _ordered(blocks: tuple["EnergyBlock", ...]) -> tuple["EnergyBlock", ...]:
    check_edges([(block.up_to, block.unit) for block in blocks])
    return blocks


class EnergyBlock(Model):
    """A step of an energy price. It has a price, or is itself divided into blocks."""

    up_to: Amount | None = None
    """Counted from zero, not from the block before."""
    unit: Literal["kWh", "kWh/day", "kWh/kW", "kWh/kW/day", "% of summer on-peak kWh"] = "kWh"
    cents: ByService | None = None
    blocks: Annotated[tuple["EnergyBlock", ...], AfterValidator(_ordered)] = ()

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if (self.cents is None) == (not self.blocks):
            raise ValueError("give either cents or blocks")
        return self

    @property
    def units(self) -> set[str]:
        return {self.unit}.union(*(block.units for block in self.blocks))


def first_cents(priced: "EnergyCharge | EnergyBlock", service: Service) -> Decimal:
    """Return the price of the first kWh, without any hourly price."""
    while priced.blocks:
        priced = priced.blocks[0]
    return priced.cents[service] if priced.cents else ZERO


class Charge(Model):
    """When a charge applies. What is left out does not narrow it."""

    label: str | None = None
    months: Months = ALL_YEAR
    """Billing months, whereas a season goes by each interval's date."""
    season: Names = ()
    period: Names = ()

    def covers(self, band: TouPeriod) -> bool:
        return (not self.season or band.season in self.season) and (
            not self.period or band.period in self.period
        )


class EnergyCharge(Charge):
    cents: ByService | None = None
    blocks: Annotated[tuple[EnergyBlock, ...], AfterValidator(_ordered)] = ()
    blocks_count: Literal["own", "all"] = "own"
    """Whether blocks fill with this charge's kWh, or with the bill's and are shared out in proportion."""
    hourly: bool = False
    """At the price of the hour, plus `cents` if given."""
    export_cents: Number | None = None

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if bool(self.blocks) == (self.cents is not None or self.hourly):
            raise ValueError("give either cents, blocks or hourly = true")
        return self


class DemandBlock(Model):
    up_to: Amount | None = None
    dollars: ByService


class DemandCharge(Charge):
    """On the billing demand or, given a season or period, on the highest demand measured in it.

    If its period is that of the billing demand, the ratchet and floors bind it all the same.
    """

    dollars: ByService | None = None
    blocks: tuple[DemandBlock, ...] = ()
    per: Per = "month"
    prorated: bool = False
    """Whether a bill that is only partly in the charge's seasons pays for that share of its days."""

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if (self.dollars is None) == (not self.blocks):
            raise ValueError("give either dollars or blocks")
        check_edges([(block.up_to, "") for block in self.blocks])
        return self

    @property
    def timed(self) -> bool:
        return bool(self.season or self.period)


class Adder(Charge):
    """An adder is a line of its own on top of the schedule's, added after the minimum bill."""

    label: Annotated[str, Field(min_length=1)]
    cents: ByService | None = None
    dollars: ByService | None = None
    percent: Annotated[Number, Field(ge=-100, le=100)] | None = None
    """This is a share of the schedule's own lines, without other adders."""
    dollars_per_generator_kw: Amount | None = None
    hours: Names = ()
    """These spans of the clock apply every day, whatever the schedule's periods."""
    taxed: bool = True
    on_minimum_bill: bool = True
    """If false, a bill that is raised to the minimum does not have this line."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        prices = (self.cents, self.dollars, self.percent, self.dollars_per_generator_kw)
        if sum(price is not None for price in prices) != 1:
            raise ValueError("give one of cents, dollars, percent and dollars_per_generator_kw")
        if self.cents is None and (self.period or self.hours):
            raise ValueError("period and hours choose kWh, so they go with cents; use months or season")
        if self.hours:
            _ = self.calendar
        return self

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.daily(WITHIN_HOURS, self.hours)


class Ratchet(Model):
    percent: Percent
    months: Months = ALL_YEAR
    """The billing months whose peaks count."""
    lookback: Annotated[int, Field(ge=1, le=60)] = 11
    except_seasonal_capacity: bool = False


class DemandRule(Model):
    """Billing demand is the greatest of the measured peak and whichever of these are given."""

    unit: Literal["kW", "kVA"] = "kW"
    period: Names = ()
    """The hours in which peaks are measured, if not all."""
    ratchet: Ratchet | None = None
    contract_percent: Percent | None = None
    floor: ByService | None = None
    floor_per_account: bool = False


class PowerFactor(Model):
    """These are the ways of charging for reactive power. A schedule may use several."""

    percent: Annotated[Decimal, Field(ge=1, le=100)] | None = None
    """This is the target, below which `dollars_per_kva` and `raises_demand` apply."""
    dollars_per_kva: Amount = ZERO
    parallel_generation: bool = False
    """Whether an account with generators is also measured at its highest kvar."""
    raises_demand: Literal["ratio", "per-point"] | None = None
    """Demand is multiplied by target / actual, or rises by `percent_per_point` for each point below."""
    percent_per_point: Percent = ONE
    average: bool = False
    """Whether `raises_demand` goes by the cycle's kWh and kvarh, and not by its peak."""
    dollars_per_kvar: Amount = ZERO
    free_kvar_percent: Percent = ZERO
    """This share of the peak kW is the kvar that cost nothing."""
    kvar_at_peak: bool = False
    """Whether the kvar are those at the peak kW, and not the cycle's highest."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set
        if given.isdisjoint({"dollars_per_kva", "raises_demand", "dollars_per_kvar"}):
            raise ValueError("give dollars_per_kva, raises_demand or dollars_per_kvar")
        if self.percent is None and (self.dollars_per_kva or self.raises_demand):
            raise ValueError("give percent, the power factor below which this applies")
        if self.average and not self.raises_demand:
            raise ValueError("average goes with raises_demand")
        if self.percent_per_point != ONE and self.raises_demand != "per-point":
            raise ValueError('percent_per_point goes with raises_demand = "per-point"')
        if (self.free_kvar_percent or self.kvar_at_peak) and "dollars_per_kvar" not in given:
            raise ValueError("free_kvar_percent and kvar_at_peak go with dollars_per_kvar")
        return self


class TransformerCharge(Model):
    """This is a monthly amount that goes by the account's `transformer_kva`."""

    dollars_per_kva: Amount
    free_kva: Amount = ZERO

    def charged_kva(self, transformer_kva: Decimal | None) -> Decimal:
        return max(ZERO, (transformer_kva or ZERO) - self.free_kva)


class Proration(Model):
    """In a cycle of unusual length, the monthly figures named count `days / month_days` times."""

    of: Annotated[tuple[Prorated, ...], BeforeValidator(listed), Field(min_length=1)]
    month_days: Annotated[Decimal, Field(ge=28, le=31)] = Decimal(30)
    shortest: Annotated[int, Field(ge=1)] = 28
    longest: Annotated[int, Field(ge=1)] = 31
    """A cycle of `shortest` to `longest` days is billed as one month."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.shortest > self.longest:
            raise ValueError(f"shortest = {self.shortest} is more than longest = {self.longest}")
        return self


class Motors(Model):
    dollars_per_hp: Amount
    free_hp: Amount = ZERO


class Minimum(Model):
    """The sum of the named charges, `dollars`, `dollars_per_kw` of billing demand, and `transformer`."""

    charges: tuple[Literal["base", "capacity", "transformation"], ...] = ()
    dollars: Amount = ZERO
    per: Per = "month"
    dollars_per_kw: Amount = ZERO
    dollars_per_kw_with_rider: dict[str, Amount] = Field(default_factory=dict)
    transformer: TransformerCharge | None = None

    @model_validator(mode="after")
    def _yearly_is_a_sum(self) -> Self:
        if self.per == "year" and (self.charges or self.dollars_per_kw or self.transformer):
            raise ValueError("a yearly minimum takes only dollars")
        return self


class Item(Model):
    """Unmetered equipment: priced by the piece, or by its watts."""

    dollars: Amount | None = None
    kwh: Amount = ZERO
    cents_per_kwh: Amount | None = None
    cents_per_watt: Amount | None = None
    hours: Amount = ZERO
    closed: bool = False

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if [self.dollars, self.cents_per_kwh, self.cents_per_watt].count(None) != 2:
            raise ValueError("give one of dollars, cents_per_kwh and cents_per_watt")
        return self


class Facilities(Model):
    percent: Percent
    at_least: Amount = ZERO


class Rates(Model):
    base: Annotated[tuple[Number, ...], BeforeValidator(listed)] = ()
    """For the first account, the second and so on; the last figure holds for all further ones."""
    base_per: Per = "month"
    per_dwelling: bool = False
    energy: tuple[EnergyCharge, ...] = ()
    fuel_cents: Annotated[tuple[Number, ...], BeforeValidator(twelve)] = ()
    """Per kWh, by billing month, until the account gives its own fuel price."""
    adders: tuple[Adder, ...] = ()
    export: Export | None = None
    true_up: Months = frozenset()
    """Under net metering, surplus kWh are carried from bill to bill and settled in these billing months."""
    demand: tuple[DemandCharge, ...] = ()
    billing_demand: DemandRule | None = None
    transformation: dict[Service, Number] = Field(default_factory=dict)
    power_factor: PowerFactor | None = None
    motors: Motors | None = None
    minimum: Minimum | None = None
    items: dict[str, Item] = Field(default_factory=dict)
    items_per: Per = "month"
    facilities: Facilities | None = None
    transformer: TransformerCharge | None = None
    proration: Proration | None = None

    @model_validator(mode="after")
    def _only_net_metering_carries(self) -> Self:
        if self.true_up and self.export != "net-metering":
            raise ValueError('true_up needs export = "net-metering"')
        return self

    @property
    def has_yearly_minimum(self) -> bool:
        return self.minimum is not None and self.minimum.per == "year"

    @cached_property
    def block_units(self) -> set[str]:
        return {unit for charge in self.energy for block in charge.blocks for unit in block.units}

    @property
    def has_blocks_per_kw(self) -> bool:
        return any(unit.startswith("kWh/kW") for unit in self.block_units)

    @property
    def needs_transformer_kva(self) -> bool:
        return bool(self.transformer or (self.minimum and self.minimum.transformer))

    def is_on_billing_demand(self, charge: DemandCharge) -> bool:
        """Tell whether a charge has the hours of the billing demand, so that its ratchet and floors bind."""
        hours = self.billing_demand.period if self.billing_demand else ()
        return not charge.timed or (bool(hours) and set(charge.period) == set(hours))

    @cached_property
    def uses_billing_demand(self) -> bool:
        minimum = self.minimum
        return bool(
            any(map(self.is_on_billing_demand, self.demand))
            or self.transformation
            or self.has_blocks_per_kw
            or (minimum and (minimum.dollars_per_kw or minimum.dollars_per_kw_with_rider))
        )

    @cached_property
    def idle_clauses(self) -> list[str]:
        """These are warnings of clauses that no charge rests on."""
        found = []
        if self.ratchet and not self.uses_billing_demand:
            found.append(
                "No charge uses the ratchet: it binds only a demand charge with no season or period, "
                "or one with the same period as billing_demand"
            )
        if self.power_factor and self.power_factor.raises_demand and not self.demand_rule:
            found.append("The power factor raises demand, but no charge goes by demand")
        if self.export not in (None, "net-billing") and any(charge.hourly for charge in self.energy):
            found.append(
                'Exports do not cancel energy that is priced by the hour: use export = "net-billing"'
            )
        return found

    @cached_property
    def demand_rule(self) -> DemandRule | None:
        """The stated rule, or the measured peak where a charge needs a billing demand."""
        needed = self.demand or self.uses_billing_demand
        return self.billing_demand or (DemandRule() if needed else None)

    @property
    def demand_unit(self) -> Literal["kW", "kVA"]:
        return self.billing_demand.unit if self.billing_demand else "kW"

    @property
    def ratchet(self) -> Ratchet | None:
        return self.billing_demand.ratchet if self.billing_demand else None
