"""What a utility publishes apart from its rate sheets: fuel, a monthly fee and tax, for all schedules."""

from decimal import Decimal
from typing import Literal, Self

from pydantic import Field, model_validator

from tariffs.model.field_types import (
    ALL_YEAR,
    Amount,
    ByService,
    CustomerClass,
    Model,
    Month,
    Months,
    Number,
    Percent,
)
from tariffs.ratebook.rate_components import check_edges


class FuelFactor(Model):
    months: Months = ALL_YEAR
    cents: ByService


class TaxTier(Model):
    up_to: Amount | None = None
    """The tier ends at so many dollars of one bill, counted from zero."""
    percent: Percent


class Factors(Model):
    """These are the defaults for the adjustments that a schedule leaves out and an account does not set."""

    note: str | None = None
    """A bill that uses any of the defaults carries this sentence."""
    source: str | None = None
    fuel: tuple[FuelFactor, ...] = ()
    fee: dict[CustomerClass | Literal["other"], Amount] = Field(default_factory=dict)
    tax: tuple[TaxTier, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fuel and sorted(month for factor in self.fuel for month in factor.months) != sorted(ALL_YEAR):
            raise ValueError("fuel needs exactly one price for each billing month")
        check_edges([(tier.up_to, "") for tier in self.tax])
        return self

    def fee_for(self, customer_class: CustomerClass | None) -> Decimal | None:
        return self.fee.get(customer_class or "other", self.fee.get("other"))


class PriceRise(Model):
    """By `seen_in`, the utility's known prices per kWh stood this many cents above those of `since`."""

    since: Month
    seen_in: Month
    least_cents: Number
    most_cents: Number
