"""Who may take a schedule. Failing a condition brings a warning, and never stops a bill."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Annotated, NamedTuple

from pydantic import Field

from tariffs.model.account_settings import AccountSettings
from tariffs.model.field_types import SERVICE_CLASSES, Amount, CustomerClass, Model, Percent, Service, plain

SicSpans = tuple[Annotated[str, Field(pattern=r"^[0-9]{2,4}(-[0-9]{2,4})?$")], ...]


class MonthOfUse(NamedTuple):
    kwh: Decimal
    max_kw: Decimal
    hours: int


class Eligibility(Model):
    closed: bool = False
    """Whether the schedule takes no new accounts."""
    classes: tuple[CustomerClass, ...] = ()
    sic: SicSpans = ()
    """Leading digits of the industry code, or ranges of them."""
    services: tuple[Service, ...] = tuple(SERVICE_CLASSES)
    min_kw: Amount | None = None
    min_kw_by_class: dict[CustomerClass, Amount] = Field(default_factory=dict)
    min_kw_months: Annotated[int, Field(ge=1, le=12)] = 1
    """In how many months of a year the peak must reach the minimum."""
    max_kw: Amount | None = None
    min_average_kw: Amount | None = None
    max_average_kw: Amount | None = None
    max_annual_kwh: Amount | None = None
    min_load_factor_percent: Percent | None = None
    min_accounts: int = 1
    conditions: tuple[str, ...] = ()
    """These are the conditions that no setting or usage can show to be met."""
    trade: str | None = None
    """The special trade or use that the schedule is for. A schedule with `sic` needs none to be special."""
    trade_sic: SicSpans = ()
    """These industry codes point to the trade. Unlike `sic`, they are no condition."""

    def is_for_another_trade(self, own: "Eligibility", terms: AccountSettings) -> bool:
        """Tell whether this is for a special trade that neither the settings nor the `own` schedule show."""
        if not (self.trade or self.sic):
            return False
        if self.trade and self.trade in (own.trade, terms.customer_class):
            return False
        known = [terms.sic_code] if terms.sic_code else own.sic + own.trade_sic
        return not _sic_codes(known) & _sic_codes(self.sic + self.trade_sic)

    @property
    def for_trade(self) -> str:
        return f"is for a special trade ({self.trade or 'SIC codes ' + ', '.join(self.sic)})"

    @property
    def limits_size(self) -> bool:
        limits = self.min_kw, self.max_kw, self.min_average_kw, self.max_average_kw, self.max_annual_kwh
        return any((*limits, self.min_kw_by_class, self.min_load_factor_percent))

    def objections(self, terms: AccountSettings) -> list[str]:
        """The conditions that the account's settings fail. A setting that is not given fails none."""
        found = []
        if self.classes and terms.customer_class and terms.customer_class not in self.classes:
            found.append(self._for_classes)
        if self.sic and terms.sic_code and not _sic_codes([terms.sic_code]) & _sic_codes(self.sic):
            found.append(self._for_sic)
        if terms.service not in self.services:
            found.append(f"is not offered from {terms.supply} lines with a {terms.transformer} transformer")
        if terms.account_count < self.min_accounts:
            found.append(f"is for {self.min_accounts} or more accounts (account_count)")
        return found

    def size_objections(self, terms: AccountSettings, months: Sequence[MonthOfUse]) -> list[str]:
        """The conditions that the last twelve `months` fail. Fewer can only show a load too large."""
        months = months[-12:]
        peaks = [month.max_kw for month in months]
        kwh = sum(month.kwh for month in months)
        found = []
        if self.max_kw is not None and max(peaks, default=0) > self.max_kw:
            found.append(f"is for demands up to {plain(self.max_kw)} kW")
        if self.max_annual_kwh is not None and kwh > self.max_annual_kwh:
            found.append(f"is for up to {plain(self.max_annual_kwh)} kWh a year")
        if len(months) < 12:
            return found
        least = self.min_kw
        if terms.customer_class in self.min_kw_by_class:
            least = self.min_kw_by_class[terms.customer_class]
        if least is not None and sum(peak >= least for peak in peaks) < self.min_kw_months:
            found.append(f"needs a demand of {plain(least)} kW in {self.min_kw_months} of 12 months")
        if self.min_average_kw is not None and sum(peaks) <= self.min_average_kw * 12:
            found.append(f"needs an average monthly demand over {plain(self.min_average_kw)} kW")
        if self.max_average_kw is not None and sum(peaks) >= self.max_average_kw * 12:
            found.append(f"needs an average monthly demand under {plain(self.max_average_kw)} kW")
        factor = self.min_load_factor_percent
        if factor is not None and kwh * 100 < factor * max(peaks) * sum(month.hours for month in months):
            found.append(f"needs a yearly load factor of about {plain(factor)}%")
        return found

    def conflicts(self, own: "Eligibility", terms: AccountSettings) -> list[str]:
        """The conditions that rule out an account which meets those of its `own` schedule."""
        found = []
        if not terms.customer_class and self.classes and own.classes and not {*self.classes} & {*own.classes}:
            found.append(self._for_classes)
        if not terms.sic_code and self.sic and own.sic and not _sic_codes(self.sic) & _sic_codes(own.sic):
            found.append(self._for_sic)
        return found

    def unchecked(self, own: "Eligibility", terms: AccountSettings, months: int) -> list[str]:
        """The conditions that follow neither from the settings nor from being on the `own` schedule."""
        if self == own:
            return []
        found = []
        class_follows = own.classes and {*own.classes} <= {*self.classes}
        if self.classes and not terms.customer_class and not class_follows:
            found.append(f"{self._for_classes} (set customer_class)")
        if self.sic and not terms.sic_code and not (own.sic and _sic_codes(own.sic) <= _sic_codes(self.sic)):
            found.append(f"{self._for_sic} (set sic_code)")
        if self.limits_size and months < 12:
            found.append("has limits of size that only a year of usage can show")
        return found + [condition for condition in self.conditions if condition not in own.conditions]

    @property
    def _for_classes(self) -> str:
        return f"is for {' or '.join(self.classes)} accounts"

    @property
    def _for_sic(self) -> str:
        return f"is for SIC codes {', '.join(self.sic)}"


def _sic_codes(spans: Sequence[str]) -> set[int]:
    """The four-digit codes in spans such as "54" and "55-57"."""
    ends = ((first, last or first) for first, _, last in (span.partition("-") for span in spans))
    return {
        code for first, last in ends for code in range(int(first.ljust(4, "0")), int(last.ljust(4, "9")) + 1)
    }
