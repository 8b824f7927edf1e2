"""Choose the schedules that an account is compared with, their riders, and the date of their prices."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from tariffs.account.rate_plan import RatePlan
from tariffs.model.account_settings import AccountSettings
from tariffs.model.errors import TariffError
from tariffs.model.field_types import MONTHS_A_YEAR, month_index
from tariffs.ratebook import catalog
from tariffs.ratebook.eligibility import MonthOfUse
from tariffs.ratebook.schedule import Schedule

_ALWAYS = "0001-01"
"""What begins in this billing month holds for all usage."""


class Candidate(NamedTuple):
    """A candidate is a schedule with riders. `tariff` and `riders` are names that the catalog loads."""

    schedule: Schedule
    tariff: str
    riders: tuple[str, ...]

    @property
    def rider_codes(self) -> tuple[str, ...]:
        return tuple(map(_rider_code, self.riders))

    @property
    def key(self) -> tuple[str, frozenset[str]]:
        return self.schedule.id, frozenset(self.rider_codes)


class Candidates:
    """These are the account's own schedule, those that it names, and the built-in ones open to it."""

    def __init__(
        self,
        terms: AccountSettings,
        base_dir: Path,
        use: Sequence[MonthOfUse],
        also: Iterable[str | catalog.TariffName],
        all_trades: bool,
    ) -> None:
        self._terms = terms
        self._base_dir = base_dir
        self._use = use
        self.own = Candidate(catalog.load(terms.tariff, base_dir), terms.tariff, terms.riders)
        self.excluded: dict[str, list[str]] = {}
        self.other_trades = 0
        """This many of the excluded are left out only for being a special trade's."""
        self.warnings: list[str] = []

        named = [self._named(name) for name in also]
        found = [self.own, self._candidate(terms.tariff), *named]
        named_ids = {candidate.schedule.id for candidate in found}
        for schedule in map(catalog.load, catalog.builtin_ids()):
            if schedule.utility != self.own.schedule.utility or schedule.rider_for:
                continue
            objections = self._objections(schedule)
            is_special = schedule.eligibility.is_for_another_trade(self.own.schedule.eligibility, terms)
            if not objections and (all_trades or not is_special):
                found.append(self._candidate(schedule.id))
            elif schedule.id not in named_ids:
                self.excluded[schedule.id] = objections or [schedule.eligibility.for_trade]
                self.other_trades += not objections
            elif objections and schedule.id != self.own.schedule.id:
                self.warnings.append(f"{schedule.code} {'; '.join(objections)}")
        distinct: dict[tuple[str, frozenset[str]], Candidate] = {}
        for candidate in found:
            distinct.setdefault(candidate.key, candidate)
        self.all = list(distinct.values())
        """The account's own comes first."""

    def _candidate(self, tariff: str, riders: tuple[str, ...] = ()) -> Candidate:
        schedule = catalog.load(tariff, self._base_dir)
        riders += lasting_riders(self._terms.riders, schedule, self._base_dir)
        return Candidate(schedule, tariff, tuple({_rider_code(name): name for name in riders}.values()))

    def _named(self, name: str | catalog.TariffName) -> Candidate:
        tariff, riders = catalog.split_name(name, self._base_dir) if isinstance(name, str) else name
        first = catalog.load(tariff, self._base_dir)
        if first.rider_for:  # A rider that is named alone goes on the account's schedule, if it can.
            riders = (tariff, *riders)
            tariff = self.own.tariff if self.own.schedule.takes(first) else first.rider_for[0]
        candidate = self._candidate(tariff, riders)
        for rider in riders:
            is_unpriced = _rider_code(rider) in candidate.schedule.unpriced_riders
            if not (is_unpriced or candidate.schedule.takes(catalog.load(rider, self._base_dir))):
                raise TariffError(f"{rider} is not a rider for {candidate.schedule.code}")
        return candidate

    def _objections(self, schedule: Schedule) -> list[str]:
        rule = schedule.eligibility
        if not schedule.metered:
            return ["is for unmetered service"]
        found = ["is closed to new accounts"] * rule.closed
        found += rule.objections(self._terms) + rule.size_objections(self._terms, self._use)
        found += rule.conflicts(self.own.schedule.eligibility, self._terms)
        if schedule.incremental:
            found.append("is for added load only, above a threshold that the utility sets")
        return found

    def shared_month(self, this_month: str) -> str:
        """Return `this_month`, unless some prices are a year older than others and all share earlier ones."""
        schedules = [candidate.schedule for candidate in self.all]
        latest = [month_index(schedule.version_for(this_month)) for schedule in schedules]
        if max(latest) - min(latest) < MONTHS_A_YEAR:
            return this_month
        shared = set.intersection(*(set(schedule.prices) for schedule in schedules))
        return max((month for month in shared if month <= this_month), default=this_month)

    def plan(self, candidate: Candidate, prices_at: str) -> RatePlan:
        """Return the plan that bills the account's usage on that candidate, at the prices of one month."""
        terms = self._terms
        is_dated = self.own.schedule.factors_for(prices_at) is not None
        # Where the book knows that month's fuel, fee and tax, the account's own are also that month's.
        changed: dict[str, str | None] = {"start": _ALWAYS} if is_dated else {}
        entries = terms.adjustments_until(prices_at) if is_dated else terms.adjustments
        if candidate.schedule.id != self.own.schedule.id:
            changed |= dict.fromkeys(candidate.schedule.included)  # These would count twice.
        adjustments = tuple(entry.model_copy(update=changed) for entry in entries)
        update = {"tariff": candidate.tariff, "riders": candidate.riders, "adjustments": adjustments}
        return _PlanOfOneMonth(terms.model_copy(update=update), self._base_dir, prices_at)


class _PlanOfOneMonth(RatePlan):
    """The rate book's fuel, fee and tax of `prices_at`, if it has any, hold for every cycle too."""

    def __init__(self, terms: AccountSettings, base_dir: Path, prices_at: str) -> None:
        super().__init__(terms, base_dir, prices_at)
        schedules = self._schedule_sets[0].schedules
        factors = schedules[0].factors_for(prices_at)
        if factors:
            schedules[0] = schedules[0].model_copy(update={"factors": {_ALWAYS: factors}})


def lasting_riders(names: Iterable[str], schedule: Schedule, base_dir: Path) -> tuple[str, ...]:
    """Return the riders that go with the premises, as one for a car does, and that `schedule` takes."""

    def lasts(name: str) -> bool:
        if _rider_code(name) in schedule.unpriced_riders:
            return True
        try:
            rider = catalog.load(name, base_dir)
        except TariffError:  # One of the old schedule's unpriced riders need have no file.
            return False
        return rider.only_adds and schedule.takes(rider)

    return tuple(filter(lasts, names))


def _rider_code(name: str) -> str:
    return Path(catalog.builtin_named(name) or name).stem
