"""A record's charges as the calendars and the version of a tariff file."""

import re
from collections.abc import Iterator
from decimal import Decimal

from tariffs.model.errors import TariffError
from tariffs.model.field_types import ZERO, month_span_names, plain
from tariffs.urdb.periods import (
    ON_PEAK,
    Grid,
    Month,
    Seasons,
    bare,
    by_billing_month,
    is_timed,
    name_periods,
    read_grid,
    read_months,
)
from tariffs.urdb.record import Record, Table, to_flag, to_number
from tariffs.urdb.tiers import KW_PER_HP, Blocks, Tier, is_priced, read_structure, unit_of

_EXPORT_RULES = {
    "net metering": "net-metering",
    "net billing": "net-billing",
    "net billing instantaneous": "net-billing",
    "net billing hourly": "hourly-net-billing",
    "buy all sell all": "net-billing",
}
_WINDOWS = (15, 30, 60)
_LOOKBACK, _LONGEST_LOOKBACK = 11, 60
_MIN_LIKELY_RATCHET = 10
_MAX_LIKELY_A_DAY = 50


class RecordCharges:
    def __init__(self, record: Record, export: str | None) -> None:
        """`export` replaces the record's rule for exported energy; "none" credits nothing."""
        self.record = record
        self.calendars: Table = {}
        self.demand_minutes: int | None = None
        self._measures: set[str] = set()
        """These are the units of demand that the charges read so far rest on."""
        self._export = self._export_rule(export)

        energy = self._energy()
        blocks_go_by_demand = bool(self._measures)
        flat, timed = self._demand("flatdemandstructure"), self._demand("demandratestructure")
        self._reactive = self._reactive_charge()
        all_hours = bool(blocks_go_by_demand or flat or (timed and not is_timed(timed)))
        rule = self._billing_demand(all_hours, timed)
        fixed, minimum = self._fixed(), self._minimum()
        if not (energy or flat or timed or fixed or minimum):
            raise TariffError("the record has no prices: no energy, demand, fixed or minimum charge")
        if not energy:
            record.assume("energy is free, for the record has no price for it")

        demand = _monthly(flat, "Demand charge")
        if rule.get("period"):
            on_peak = by_billing_month(month.prices.get(ON_PEAK) for month in timed)
            demand += [{"label": "On-peak demand charge"} | charge for charge in on_peak]
            timed = [
                Month(hours, {**prices, ON_PEAK: {}} if ON_PEAK in prices else prices)
                for hours, prices in timed
            ]
        energy_charges, timed_charges = self._lay_out(energy, timed)
        self.version = fixed | {
            "energy": energy_charges or [{"cents": 0}],
            "fuel_cents": self._fuel(),
            "demand": demand + timed_charges,
            "billing_demand": rule,
            "power_factor": self._reactive,
            "minimum": minimum,
            "export": self._export,
            "true_up": "Dec" if self._export == "net-metering" else None,
        }

    def _lay_out(self, energy: list[Month], demand: list[Month]) -> tuple[list[Table], list[Table]]:
        """Return the energy charges and the demand charges, on one calendar if they can share it."""
        energy_charges, demand_charges = [], []
        if not is_timed(energy):
            energy_charges, energy = _monthly(energy), []
        if not is_timed(demand):
            demand_charges, demand = _monthly(demand, "Further demand charge"), []
        years = [year for year in (energy, demand) if year]
        shared = all(one.hours == other.hours for one, other in zip(energy, demand, strict=False))
        if years:
            seasons = Seasons(*years) if shared else Seasons(energy)
            self.calendars["calendar"] = seasons.calendar()
            if energy:
                energy_charges = seasons.charges(energy)
            if not shared:
                seasons = Seasons(demand)
                self.calendars["demand_calendar"] = seasons.calendar()
            if demand:
                demand_charges = seasons.charges(demand, prorated=True)
        return energy_charges, demand_charges

    def _used(self, key: str, structure: list[list[Tier]], grid: Grid) -> Iterator[tuple[int, list[Tier]]]:
        """Yield each period that has hours, with its tiers."""
        used = {number for row in grid for number in row}
        priced = [structure[number] for number in used if number < len(structure)]
        for number, tiers in enumerate(structure):
            if is_priced(tiers) and tiers not in priced:
                self.record.leave_out(key, f"period {number}, which has a price but no hours")
        for number in sorted(used):
            yield number, structure[number] if number < len(structure) else []

    def _energy(self) -> list[Month]:
        record, key = self.record, "energyratestructure"
        structure, blocks = read_structure(record, key), Blocks(record, key)
        if not any(structure):
            return []
        grid, prices = read_grid(record, "energy", len(structure)), {}
        for number, tiers in self._used(key, structure, grid):
            if not tiers:
                raise TariffError(f"{key} has no price for period {number}, which the schedules use")
            prices[number] = blocks.energy(tiers) | self._export_price(tiers)
        self._measures |= blocks.measures
        needs_price = self._export not in (None, "net-metering")
        if needs_price and not any("export_cents" in price for price in prices.values()):
            record.export_warnings.append("Exports earn nothing, for the record has no price for them (sell)")

        year = []
        for row in grid:
            same = all(prices[number] == prices[row[0]] for number in row)
            year.append(name_periods([row[0]] * len(row) if same else row, prices))
        if is_timed(year):
            self._count_blocks(year)
        return year

    def _count_blocks(self, year: list[Month]) -> None:
        """The record does not say whose kWh fill a tier. Limits that all periods share suggest the bill's."""
        limits = [
            {
                tuple((block.get("up_to"), block.get("unit")) for block in price.get("blocks", ()))
                for price in prices.values()
            }
            for _, prices in year
        ]
        if any(len(month) > 1 for month in limits):
            self.record.assume("each period's tiers count only that period's kWh")
            return
        if any(month != {()} and len(prices) > 1 for month, (_, prices) in zip(limits, year, strict=True)):
            self.record.assume(
                "tiers count the kWh of all periods, and each period takes its share of each tier"
            )
        for price in (price for month in year for price in month.prices.values() if "blocks" in price):
            price["blocks_count"] = "all"

    def _export_rule(self, chosen: str | None) -> str | None:
        record = self.record
        stated, old = record.text("dgrules").lower(), record.take("usenetmetering")
        say = record.export_warnings.append
        rule = chosen or _EXPORT_RULES.get(re.sub(r"[\s_,-]+", " ", stated))
        if rule is None and stated:
            record.unbilled.append("dgrules")
            say(f"Not billed: exports, under the rule {stated!r} (dgrules); see `tariffs import --export`")
        elif rule is None and old is not None:
            rule = "net-metering" if to_flag(old, "usenetmetering") else "net-billing"
        elif rule is None:
            rule = "net-metering"
            say(
                "Assumed: net metering, for the record has no rule for exports; see `tariffs import --export`"
            )
        elif stated.startswith("buy") and not chosen:
            say(
                "Assumed: the meter sees all generation as export and all use as import, "
                "as it must under buy all, sell all"
            )
        if rule == "net-metering":
            say("Assumed: surplus kWh are carried from bill to bill and settled in December's (true_up)")
        return None if rule == "none" else rule

    def _export_price(self, tiers: list[Tier]) -> Table:
        sells = list(dict.fromkeys(tier.sell for tier in tiers if tier.sell))
        if sells[1:] or (sells and not self._export):
            self.record.unbilled.append("sell")
            which = "the export prices of all tiers but the first" if self._export else "the export prices"
            self.record.export_warnings.append(f"Not billed: {which} (sell)")
        return {"export_cents": (sells[0] * 100).normalize()} if sells and self._export else {}

    def _fuel(self) -> list[Decimal]:
        key = "fueladjustmentsmonthly"
        prices = [to_number(value, key) or ZERO for value in self.record.array(key)]
        if any(prices) and (len(prices) != 12 or max(map(abs, prices)) > 1):
            self.record.leave_out(key, "fuel adjustments that are not twelve prices of a kWh")
            return []
        return [(price * 100).normalize() for price in prices] if any(prices) else []

    def _demand(self, key: str) -> list[Month]:
        record, flat = self.record, key.startswith("flat")
        structure, blocks = read_structure(record, key), Blocks(record, key)
        if not any(map(is_priced, structure)):
            return []
        unit_key = "flatdemandunit" if flat else "demandrateunit"
        unit = unit_of(record.text(unit_key) or "kW", unit_key, energy=False)
        grid = read_months(record, len(structure)) if flat else read_grid(record, "demand", len(structure))
        prices = {number: blocks.demand(tiers, unit) for number, tiers in self._used(key, structure, grid)}
        if max(prices) >= len(structure):
            record.assume(f"demand is free in period {max(prices)}, which {key} lacks")
        self._measures |= blocks.measures
        # Each priced period has a peak of its own, but free ones are all one.
        free = next((number for number, price in prices.items() if not price), 0)
        year = [name_periods([number if prices[number] else free for number in row], prices) for row in grid]
        return year if any(prices.values()) else []

    def _reactive_charge(self) -> Table:
        key = "demandreactivepowercharge"
        dollars = self.record.number(key)
        if not dollars:
            return {}
        if dollars < 0:
            self.record.leave_out(key, f"a negative price per kvar, of {plain(dollars, 6)}")
            return {}
        self.record.assume(
            f"every kvar of the highest reactive demand is charged ({key}); "
            "if the rate sheet leaves some free, set free_kvar_percent"
        )
        return {"dollars_per_kvar": dollars}

    def _billing_demand(self, all_hours: bool, timed: list[Month]) -> Table:
        """`all_hours` is whether any charge rests on the highest demand of the whole bill."""
        record, measures = self.record, self._measures
        window, ratchet = record.number("demandwindow"), _ratchet(record)
        if window and (measures or self._reactive):
            self.demand_minutes = min(_WINDOWS, key=lambda minutes: abs(minutes - window))
            if window not in _WINDOWS:
                record.assume(f"{self.demand_minutes}-minute demand, though demandwindow is {plain(window)}")
        if "hp" in measures:
            record.assume(f"horsepower is the measured demand at {KW_PER_HP} kW each, not that of nameplates")
        if "kVA" in measures and len(measures) > 1:
            record.assume("kVA equals kW, for the record has charges in both")
        rule: Table = {"unit": "kVA"} if measures == {"kVA"} else {}
        if not ratchet:
            return rule
        if all_hours:
            if is_timed(timed):
                record.assume("the ratchet does not bind the time-of-use demand charges")
        elif any(month.prices.get(ON_PEAK) for month in timed):
            record.assume("the ratchet binds on-peak demand alone, and looks back on on-peak hours")
            rule["period"] = ON_PEAK
        else:
            record.leave_out("lookbackpercent", "a ratchet with no demand charge that it plainly binds")
            return rule
        return rule | {"ratchet": ratchet}

    def _fixed(self) -> Table:
        record = self.record
        first, further, old = map(
            record.number, ("fixedchargefirstmeter", "fixedchargeeaaddl", "fixedmonthlycharge")
        )
        per = _per(record, "fixedchargeunits", first or further)
        if old and not first:
            first, per = old, per if further else None
        elif old and old != first:
            record.leave_out("fixedmonthlycharge", f"a second fixed charge, of ${plain(old)}")
        if per == "day" and first and first > _MAX_LIKELY_A_DAY:
            record.cautions.append(
                f"The fixed charge is ${plain(first)} a day: check that it is not a month's"
            )
        if further:
            record.notes.append("Set account_count if the bill covers several meters (fixedchargeeaaddl)")
            return {"base": [first or ZERO, further], "base_per": per}
        return {"base": first, "base_per": per} if first else {}

    def _minimum(self) -> Table:
        record = self.record
        minimum: Table = {}
        for key in ("mincharge", "minmonthlycharge", "annualmincharge"):
            dollars = record.number(key)
            per = _per(record, "minchargeunits", dollars) if key == "mincharge" else None
            stated = {"dollars": dollars, "per": "year" if key == "annualmincharge" else per}
            if dollars and dollars > 0 and not minimum:
                minimum = stated
            elif dollars and stated != minimum:
                record.leave_out(
                    key, f"a {'second' if dollars > 0 else 'negative'} minimum, of {plain(dollars)}"
                )
        return minimum


def _monthly(year: list[Month], label: str | None = None) -> list[Table]:
    """The charges of a year in which no price changes with the hour."""
    charges = by_billing_month(next(iter(month.prices.values())) for month in year)
    return [{"label": label} | charge for charge in charges]


def _per(record: Record, key: str, amount: Decimal | None) -> str | None:
    """Read what span an amount is for: "day", "year", or None for a month."""
    text = record.text(key).lower()
    if amount and not text:
        record.assume(f"${plain(amount)} is for a month, as {key} is missing")
    if not amount or not text or "month" in text:
        return None
    for per, pattern in (("day", "day|daily"), ("year", "year|annu")):
        if re.search(pattern, text):
            return per
    raise TariffError(f"{key}: {text!r} is not $/month, $/day or $/year")


def _ratchet(record: Record) -> Table:
    percent, span = record.number("lookbackpercent"), record.number("lookbackrange")
    flags = [to_flag(flag, "lookbackmonths") for flag in record.array("lookbackmonths")]
    key, old_key = "lookbackpercent", "demandratchetpercentage"
    old = [to_number(value, old_key) or ZERO for value in record.array(old_key)]
    if shares := set(old) - {ZERO}:
        if not percent and len(shares) == 1 and len(old) in (1, 12):
            key, percent, flags = old_key, max(shares), [bool(share) for share in old] * (12 // len(old))
        elif shares != {percent}:
            record.leave_out(old_key, "a ratchet that differs from month to month, or from lookbackpercent")
    if not percent:
        return {}
    percent = (percent * 100 if percent <= 1 else percent).normalize()
    span_fits = not span or span in range(1, _LONGEST_LOOKBACK + 1)
    if not (0 < percent <= 100 and len(flags) in (0, 12) and span_fits):
        record.leave_out(key, "a ratchet whose percentage or months make no sense")
        return {}
    if percent < _MIN_LIKELY_RATCHET:
        record.assume(f"the ratchet is only {plain(percent)}%, as {key} says; check the rate sheet")
    months = [month for month, flag in enumerate(flags, 1) if flag]
    counted = month_span_names(months) if 0 < len(months) < 12 else None
    if not span:
        peaks = f"the peaks of {', '.join(counted)} in " if counted else ""
        record.assume(f"the ratchet looks back on {peaks}the {_LOOKBACK} months before each bill")
    return {"percent": percent, "months": counted and bare(counted), "lookback": int(span or _LOOKBACK)}
