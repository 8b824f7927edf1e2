"""An account's settings resolved into schedules, cycles and the rules of each cycle."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from tariffs.account.adjustments import counted_twice
from tariffs.account.billing_cycles import Cycle, Cycles, CyclesAroundClosed
from tariffs.account.cycle_rates import CycleRates, summer_before
from tariffs.account.schedule_set import ScheduleSet
from tariffs.model.account_settings import AccountSettings
from tariffs.model.errors import TariffError, suggestion
from tariffs.model.events import SHED, Event
from tariffs.model.field_types import month_name
from tariffs.model.market import Market
from tariffs.model.time_units import DAY
from tariffs.model.tou_calendar import local_text, midnight
from tariffs.ratebook.rate_components import SUMMER_SHARE

_CACHED_CYCLES = 32
LONGEST_EVENT_DAYS = 31
_OTHER_MONTHS_OF_A_YEAR = 11


class RatePlan:
    """A rate plan says which schedules, cycles and prices apply to one account at any instant."""

    def __init__(
        self,
        terms: AccountSettings,
        base_dir: Path,
        prices_at: str | None = None,
        closed: Sequence[Cycle] = (),
    ) -> None:
        """Tariff files are found relative to `base_dir`.

        With `prices_at`, a billing month, the prices in force then hold for every cycle.
        `closed` cycles were billed under another time zone or other read dates, and stay as they were.
        """
        self.terms = terms
        first = ScheduleSet(terms, base_dir, prices_at)
        zone = terms.timezone or first.schedule.timezone
        if zone is None:
            raise TariffError(f"{first.schedule.id} names no time zone: set timezone for the account")
        self.timezone = ZoneInfo(zone)
        self.warnings: list[str] = []

        self._schedule_sets = [first]
        self._changes: list[int] = []
        """Each schedule set after the first begins at one of these instants."""
        self._cycles = Cycles(terms, self.timezone)
        self._apply_changes(base_dir, prices_at)
        if closed:
            self._cycles = CyclesAroundClosed(terms, self.timezone, self._changes, closed)
            self._changes = self._cycles.changes
        self._rules: dict[int, CycleRates] = {}
        self._latest: CycleRates | None = None

        schedule_sets = self._schedule_sets
        self.metered = first.schedule.metered
        if any(schedule_set.schedule.metered != self.metered for schedule_set in schedule_sets):
            raise TariffError("changes: an account cannot move between metered and unmetered schedules")
        schedules = [source for schedule_set in schedule_sets for source in schedule_set.sources]
        versions = [rates for schedule in schedules for rates in schedule.prices.values()]
        self.periods = list(dict.fromkeys(each.period for schedule in schedules for each in schedule.bands))
        rules = [item for schedule_set in schedule_sets for item in schedule_set.events.items()]
        self.shed_kinds = {SHED, *(kind for kind, rule in rules if not rule.excludes_demand)}
        """Loads are shed for these kinds of event, which leave out an emergency that only changes a bill."""
        self.uses_hourly_prices = any(charge.hourly for rates in versions for charge in rates.energy)

        # What a later bill looks back on is gathered under every schedule that the account has had.
        self.uses_kva = any(rates.demand_unit == "kVA" for rates in versions)
        clauses = [rates.power_factor for rates in versions if rates.power_factor]
        self.uses_highest_kvar = terms.parallel_generation or any(rule.dollars_per_kvar for rule in clauses)
        self.uses_kvarh = any(rule.average for rule in clauses)
        ratchet_months = max(rates.ratchet.lookback if rates.ratchet else 0 for rates in versions)
        minimum_months = _OTHER_MONTHS_OF_A_YEAR if any(rates.has_yearly_minimum for rates in versions) else 0
        true_up_months = _OTHER_MONTHS_OF_A_YEAR if any(rates.true_up for rates in versions) else 0
        self.lookback = max(ratchet_months, minimum_months)
        # A yearly minimum looks back on bills that have a ratchet of their own.
        self._history_months = max(ratchet_months + minimum_months, true_up_months)
        stepped = (
            schedule
            for schedule in schedules
            if any(SUMMER_SHARE in rates.block_units for rates in schedule.prices.values())
        )
        self.step_calendar = next((schedule.calendar for schedule in stepped), None)
        """The summer on-peak kWh of this calendar size the first winter block, if a schedule has one."""

        self.warnings += dict.fromkeys(
            warning for schedule_set in schedule_sets for warning in schedule_set.warnings
        )
        added = {key for entry in terms.adjustments for key, value in entry if value}
        self.warnings += counted_twice(schedule_sets[-1].schedule, added)
        self._warn_of_unused_keys()
        self.warnings += dict.fromkeys(slip for entry in terms.adjustments for slip in entry.slips())

    def _apply_changes(self, base_dir: Path, prices_at: str | None) -> None:
        starts = {}
        for change in self.terms.changes:
            if isinstance(change.start, date):
                start = midnight(change.start, self.timezone)
                if self._cycles.at(start).start != start:
                    self.warnings.append(
                        f"the change to {change.tariff} on {change.start} cuts a billing cycle in two, "
                        "and each bill carries in full the monthly charges that its tariff does not prorate"
                    )
            else:
                start = self._cycles.first_of(change.start).start
            starts[start] = change
        self._changes = sorted(starts)
        for start in self._changes:
            change = starts[start]
            update = {
                "tariff": change.tariff,
                "riders": change.riders,
                "standard_tariff": change.standard_tariff or self.terms.standard_tariff,
            }
            self._schedule_sets.append(ScheduleSet(self.terms.model_copy(update=update), base_dir, prices_at))
        cuts = [datetime.fromtimestamp(start, self.timezone).date() for start in self._changes]
        self._cycles = Cycles(self.terms, self.timezone, cuts)

    def _warn_of_unused_keys(self) -> None:
        used = set().union(*(schedule_set.used_keys() for schedule_set in self._schedule_sets))
        codes = " or ".join(dict.fromkeys(schedule_set.schedule.code for schedule_set in self._schedule_sets))
        for key in sorted((self.terms.model_fields_set - used) & AccountSettings.model_fields.keys()):
            default = AccountSettings.model_fields[key].get_default(call_default_factory=True)
            if getattr(self.terms, key) != default:
                self.warnings.append(f"{key} has no use on {codes}")

    def rules_at(self, at: float) -> CycleRates:
        """Return the rates of the cycle that holds the instant `at`."""
        rules = self._latest
        if rules is None or not rules.cycle.start <= at < rules.cycle.end:
            cached = list(self._rules.values())  # Another thread may add to them meanwhile.
            known = (rules for rules in cached if rules.cycle.start <= at < rules.cycle.end)
            rules = next(known, None) or self._new_rules(self._cycles.at(at))
            self._latest = rules
        return rules

    def _new_rules(self, cycle: Cycle) -> CycleRates:
        place = bisect_right(self._changes, cycle.start)
        schedule_set = self._schedule_sets[place]
        first = place  # A change of riders alone is not a move to another schedule.
        while first and self._schedule_sets[first - 1].schedule.id == schedule_set.schedule.id:
            first -= 1
        since = self._cycles.at(self._changes[first - 1]).billing_month if first else ""
        if len(self._rules) >= _CACHED_CYCLES:
            self._rules = {}
        rules = CycleRates(schedule_set, cycle, self.timezone, since)
        self._rules[cycle.start] = rules
        return rules

    def cycle_at(self, at: float) -> Cycle:
        return self.rules_at(at).cycle

    def demand_unit(self, at: float) -> str:
        """Return the unit of demand, which is "kW" or "kVA"."""
        return self.rules_at(at).own.rates.demand_unit

    def demand_seconds(self, at: float) -> int:
        return self.rules_at(at).demand_seconds

    def history_start(self, at: float) -> int:
        """Return the start of the first cycle whose usage can change the bill at `at`."""
        rules = self.rules_at(at)
        start = rules.cycle.start
        if self._history_months:
            start = self._cycles.first_of(month_name(rules.index - self._history_months)).start
        if self.step_calendar:
            summer, _ = summer_before(self.step_calendar, rules.cycle.end, self.timezone)
            start = min(start, self._cycles.at(summer).start)
        return start

    def period_at(self, at: float, market: Market) -> str:
        """Name the period at `at`, for a load below the threshold if the schedule has one."""
        second = int(at // 1)
        share = self.rules_at(at).part_for(at, None)
        _, _, tou_period = next(share.runs(second, second + 1, market.events))
        return tou_period.period

    def check_event(self, event: Event, others: list[Event]) -> str | None:
        """Return why the event is refused, or None. It replaces any of `others` that has its id."""
        if event.end <= event.start:
            return "an event must end after it starts"
        if event.end - event.start > LONGEST_EVENT_DAYS * DAY:
            return f"a {event.kind} event lasts at most {LONGEST_EVENT_DAYS} days"
        if event.kind == SHED:
            return None
        try:
            schedule_set = self.rules_at(event.start).contract
        except TariffError as error:
            return str(error)
        rule = schedule_set.events.get(event.kind)
        if rule is None:
            kinds = [*schedule_set.events, SHED]
            hint = suggestion(event.kind, schedule_set.events) or f", only {' and '.join(kinds)}"
            return f"{schedule_set.schedule.code} with this account's riders has no {event.kind} events{hint}"
        alike = [other for other in others if other.kind == event.kind and other.id != event.id]
        reason = rule.refusal(event, alike, self.timezone)
        if reason:
            return reason
        start = event.start
        while rule.during and start < event.end:
            rules = self.rules_at(start)
            part = next((part for part in rules.parts if event.kind in part.events), rules.main)
            for at, _, tou_period in part.timetable.runs(start, min(event.end, rules.cycle.end)):
                if tou_period.period != rule.during:
                    when = local_text(at, self.timezone)
                    found = tou_period.period
                    return f"a {event.kind} event must be wholly {rule.during}, and {when} is {found}"
            start = rules.cycle.end
        return None

    def event_hours_left(self, at: float, events: list[Event]) -> float | None:
        """Return the event hours left in the calendar year of `at`, counting those already planned."""
        for kind, rule in self.rules_at(at).contract.events.items():
            if rule.hours_per_year is not None:
                return rule.hours_left((event for event in events if event.kind == kind), at, self.timezone)
        return None
