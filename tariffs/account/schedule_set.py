"""The schedules that an account takes together, checked against its settings."""

from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

from tariffs.model.account_settings import AccountSettings
from tariffs.model.errors import TariffError, suggestion
from tariffs.model.events import EventRule
from tariffs.ratebook import catalog
from tariffs.ratebook.rate_components import SUMMER_SHARE, Rates
from tariffs.ratebook.schedule import Schedule

Settings = TypeVar("Settings", bound=AccountSettings)
ALWAYS_USED = frozenset(
    {"tariff", "riders", "changes", "adjustments", "cycle_day", "read_dates", "timezone"}
    | {"supply", "transformer", "customer_class", "sic_code", "generator_kw"}
)


def spelled_out(terms: Settings, base_dir: Path) -> Settings:
    """Return the settings with a name such as "XFDT+CPP" put as one tariff and a list of riders."""
    tariff, riders = catalog.split_name(terms.tariff, base_dir)
    riders += tuple(rider for name in terms.riders for rider in catalog.rider_names(name, base_dir))
    return terms.model_copy(update={"tariff": tariff, "riders": tuple(dict.fromkeys(riders))})


def _charges_for_generator(schedule: Schedule) -> bool:
    adders = (adder for rates in schedule.prices.values() for adder in rates.adders)
    return any(adder.dollars_per_generator_kw for adder in adders)


class ScheduleSet:
    """This is a schedule with its riders and, if it is incremental, the standard schedule under it."""

    def __init__(
        self, terms: AccountSettings, base_dir: Path, prices_at: str | None = None, updates: bool = True
    ) -> None:
        """Without `updates`, the schedules lack the rate book's updated prices and its defaults."""
        terms = spelled_out(terms, base_dir)
        self.terms = terms
        self.updates = updates
        self._base_dir = base_dir
        self._prices_at = prices_at
        self.schedule = self._load(terms.tariff)
        if self.schedule.rider_for:
            raise TariffError(
                f'{self.schedule.code} is a rider: set tariff = "{self.schedule.rider_for[0]}" '
                f'and riders = ["{terms.tariff}"]'
            )
        self.standard = self._load_standard() if self.schedule.incremental else None
        self.schedules = [schedule for schedule in (self.standard, self.schedule) if schedule]
        self.warnings = [
            f"{schedule.code} {objection}; it is billed all the same"
            for schedule in self.schedules
            for objection in self._objections(schedule)
        ]
        self.riders: list[Schedule] = []
        """The riders belong to the first of `schedules`."""
        self.rider_codes = {name.strip().upper() for name in terms.riders}
        for name in terms.riders:
            self._add_rider(name)
        self._check_generator()
        if terms.transformer_kva is None and any(rates.needs_transformer_kva for rates in self.versions):
            self.warnings.append("charges by transformer size are left out until transformer_kva is set")
        self._check_inventory()
        self._without_updates: ScheduleSet | None = None
        if updates and not all(terms.takes_updates(entry.start) for entry in terms.adjustments):
            self._without_updates = ScheduleSet(terms, base_dir, prices_at, updates=False)

    def for_month(self, billing_month: str) -> "ScheduleSet":
        """Return the schedules that bill that month, which are without updates under an old price shift."""
        if self._without_updates is None or self.terms.takes_updates(billing_month):
            return self
        return self._without_updates

    @property
    def versions(self) -> list[Rates]:
        return [rates for schedule in self.schedules for rates in schedule.prices.values()]

    @property
    def sources(self) -> list[Schedule]:
        """These are the schedules, and then the riders."""
        return self.schedules + self.riders

    @property
    def events(self) -> dict[str, EventRule]:
        return {kind: rule for source in self.sources for kind, rule in source.events.items()}

    def _load(self, name: str) -> Schedule:
        schedule = catalog.load(name, self._base_dir, self.updates)
        if self._prices_at is None:
            return schedule
        version = schedule.version_for(self._prices_at)
        return schedule.model_copy(update={"prices": {version: schedule.prices[version]}})

    def _objections(self, schedule: Schedule) -> Iterator[str]:
        yield from schedule.eligibility.objections(self.terms)
        allowed = schedule.incremental.standard_tariffs if schedule.incremental else ()
        if allowed and self.standard and not set(allowed) & set(self.standard.lineage):
            yield f"goes with {', '.join(allowed)}, not with {self.standard.code}"

    def _threshold_keys(self) -> list[str]:
        rule = self.schedule.incremental
        if rule is None:
            return []
        if rule.thresholds == "one":
            return ["threshold_kw"]
        return ["threshold_on_peak_kw", "threshold_off_peak_kw"]

    def _load_standard(self) -> Schedule:
        missing = [
            key for key in ("standard_tariff", *self._threshold_keys()) if getattr(self.terms, key) is None
        ]
        if missing:
            raise TariffError(
                f"{self.schedule.code} is an incremental schedule and needs {', '.join(missing)}"
            )
        standard = self._load(str(self.terms.standard_tariff))
        if standard.incremental or standard.rider_for or not standard.metered:
            raise TariffError(f"standard_tariff: {standard.code} cannot stand under {self.schedule.code}")
        return standard

    def _add_rider(self, name: str) -> None:
        host = self.schedules[0]
        code = (catalog.builtin_named(name) or name).strip().upper().rpartition("/")[2]
        if any(rates.minimum and code in rates.minimum.dollars_per_kw_with_rider for rates in self.versions):
            self.rider_codes.add(code)  # It only changes the minimum bill, so it needs no file.
            return
        if code not in host.unpriced_riders or catalog.builtin_named(name):
            try:
                rider = self._load(name)
            except TariffError as error:
                raise TariffError(f"riders: {error}") from None
            if not rider.rider_for:
                raise TariffError(f"riders: {rider.code} is a schedule, not a rider")
            named_by_host = host.metered and {code, *rider.lineage} & set(host.unpriced_riders)
            if named_by_host or host.takes(rider):
                self._take_rider(rider, host)
                return
        self.warnings.append(f"rider {name} does not apply to {host.code}, and is left out")

    def _take_rider(self, rider: Schedule, host: Schedule) -> None:
        if not (rider.only_adds or set(host.bands_with(rider.events)) <= set(rider.bands)):
            raise TariffError(f"riders: {rider.code} and {host.code} have different calendars")
        if rider.only_adds and self.terms.service not in rider.eligibility.services:
            self.warnings.append(f"rider {rider.code} has no price for this service, and is left out")
        elif _charges_for_generator(rider) and self.terms.generator_kw is None:
            self.warnings.append(f"rider {rider.code}'s charge is left out until generator_kw is set")
        elif rider not in self.riders:
            self.riders.append(rider)

    def _check_generator(self) -> None:
        if self.terms.generator_kw and not any(map(_charges_for_generator, self.sources)):
            lacking = [code for code in self.schedules[0].unpriced_riders if code not in self.rider_codes]
            advice = f"; add {' or '.join(lacking)} to riders" if lacking else ""
            self.warnings.append(f"generator_kw is set, but nothing is charged for it{advice}")

    def _check_inventory(self) -> None:
        if self.schedule.metered:
            return
        code = self.schedule.code
        if not self.terms.inventory:
            raise TariffError(
                f"{code} is unmetered and needs an inventory; `tariffs show {code}` lists the items"
            )
        items = self.schedule.prices[max(self.schedule.prices)].items
        for row in self.terms.inventory:
            if row.item not in items:
                raise TariffError(f"inventory: {code} has no item {row.item!r}{suggestion(row.item, items)}")
            if items[row.item].dollars is None and row.watts is None:
                raise TariffError(f"inventory: {row.item} is billed by its watts, so give watts")
            if items[row.item].dollars is not None and (row.watts, row.hours) != (None, None):
                raise TariffError(
                    f"inventory: {row.item} is billed by the piece, so it takes no watts or hours"
                )

    def used_keys(self) -> set[str]:
        """Return the settings that can change one of its bills."""
        used = {*ALWAYS_USED, *self._threshold_keys()}
        if self.standard:
            used |= {"standard_tariff", "incremental_capacity", "credit_below_threshold"}
        if any(rates.needs_transformer_kva for rates in self.versions):
            used.add("transformer_kva")
        for rates in self.schedules[0].prices.values():
            rule = rates.billing_demand
            needs = {
                "contract_capacity": rule and rule.contract_percent,
                "past_peaks": rates.ratchet,
                "seasonal_capacity_months": rates.ratchet and rates.ratchet.except_seasonal_capacity,
                "summer_on_peak_kwh": SUMMER_SHARE in rates.block_units,
                "motors_hp": rates.motors,
                "dwelling_units": rates.per_dwelling,
                "account_count": len(rates.base) > 1 or (rule and rule.floor_per_account),
                "parallel_generation": rates.power_factor and rates.power_factor.parallel_generation,
                "inventory": rates.items,
                "additional_facilities_cost": rates.facilities,
            }
            used.update(key for key, needed in needs.items() if needed)
        return used
