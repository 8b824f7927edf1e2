"""One cycle's fuel, fee, tax and export price: the account's own, or else the rate book's defaults."""

from collections.abc import Container, Iterator, Sequence
from decimal import Decimal

from tariffs.model.account_settings import AccountSettings
from tariffs.model.field_types import CENTS_PER_DOLLAR, MONTHS_A_YEAR, ZERO, month_index
from tariffs.ratebook.factors import TaxTier
from tariffs.ratebook.rate_components import Rates
from tariffs.ratebook.schedule import Schedule

_NAMES = {"fuel_per_kwh": "fuel", "monthly_fee": "monthly fees", "tax_percent": "tax"}


class CycleAdjustments:
    """Each value is the account's if it sets one, even to 0, and otherwise the tariff's."""

    def __init__(
        self, terms: AccountSettings, billing_month: str, schedules: Sequence[Schedule], rates: Rates
    ) -> None:
        """`rates` is the version in force of the first of `schedules`, which is the standard one of two."""
        self.own: dict[str, Decimal] = {}
        """These are the values that the account sets."""
        for entry in terms.adjustments_until(billing_month):
            for key in (*_NAMES, "export_per_kwh"):
                value = getattr(entry, key)
                if value is not None:
                    self.own[key] = value
        self.export_price = self.own.get("export_per_kwh")
        self.fuel = self.own.get("fuel_per_kwh", ZERO)
        self.fee = self.own.get("monthly_fee", ZERO)
        self.tax_tiers: Sequence[TaxTier] = ()
        if self.own.get("tax_percent"):
            self.tax_tiers = [TaxTier(percent=self.own["tax_percent"])]

        self._month = month_index(billing_month) % MONTHS_A_YEAR + 1
        held = set(self.own).union(*[schedule.included for schedule in schedules])
        self._missing = [key for key in schedules[-1].not_included if key not in held]
        if rates.fuel_cents and "fuel_per_kwh" not in self.own:
            self.fuel = rates.fuel_cents[self._month - 1] / CENTS_PER_DOLLAR
            self._missing = [key for key in self._missing if key != "fuel_per_kwh"]
        self.note: str | None = None
        """This says on the bill what the defaults rest on. It is no warning, as there is nothing to mend."""
        self._take_defaults(terms, schedules[0], billing_month)

    def _take_defaults(self, terms: AccountSettings, schedule: Schedule, billing_month: str) -> None:
        factors = schedule.factors_for(billing_month)
        if factors is None:
            return
        classes = schedule.eligibility.classes
        fee = factors.fee_for(terms.customer_class or (classes[0] if len(classes) == 1 else None))
        known = {"fuel_per_kwh": factors.fuel, "monthly_fee": fee is not None, "tax_percent": factors.tax}
        taken = [key for key in self._missing if key in schedule.not_included and known[key]]
        if "fuel_per_kwh" in taken:
            factor = next(factor for factor in factors.fuel if self._month in factor.months)
            self.fuel = factor.cents[terms.service] / CENTS_PER_DOLLAR
        if "monthly_fee" in taken:
            self.fee = fee or ZERO
        if "tax_percent" in taken:
            self.tax_tiers = factors.tax
        self._missing = [key for key in self._missing if key not in taken]
        self.note = factors.note if taken else None

    def tax_percent_at(self, dollars: Decimal) -> Decimal:
        """Return the tax on the next dollar of a bill whose taxed lines come to `dollars`."""
        for tier in self.tax_tiers:
            if tier.up_to is None or dollars < tier.up_to:
                return tier.percent
        return ZERO

    def warnings(self) -> Iterator[str]:
        if self._missing:
            names = ", ".join(_NAMES[key] for key in self._missing)
            yield f"Not included: {names} (set {', '.join(self._missing)} under adjustments)"


def counted_twice(schedule: Schedule, adjustments: Container[str]) -> list[str]:
    """Warn of each adjustment that the schedule's prices already include."""
    return [
        f"{schedule.code}'s prices already include {_NAMES[key]}, so {key} counts it twice"
        for key in schedule.included
        if key in adjustments
    ]
