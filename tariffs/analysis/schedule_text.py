"""Schedules as a person reads them, for `tariffs list` and `tariffs show`."""

import json
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import groupby
from typing import Any

from tariffs.engine.charge_lines import charge_label
from tariffs.engine.energy_tiers import block_names
from tariffs.model.events import EventRule
from tariffs.model.field_types import (
    ALL_YEAR,
    SERVICE_CLASSES,
    Service,
    month_span_names,
    plain,
    version_name,
)
from tariffs.model.formatting import bullets, money, table
from tariffs.model.tou_calendar import Calendar, clock
from tariffs.ratebook import catalog
from tariffs.ratebook.factors import Factors
from tariffs.ratebook.rate_components import (
    Adder,
    Charge,
    DemandRule,
    EnergyBlock,
    Item,
    Minimum,
    PowerFactor,
    Rates,
    TransformerCharge,
)
from tariffs.ratebook.schedule import Schedule

Row = tuple[str, str]


def _summary(schedule: Schedule) -> dict[str, Any]:
    rates = schedule.prices[max(schedule.prices)]
    kinds = {
        "rider": schedule.rider_for,
        "unmetered": not schedule.metered,
        "incremental": schedule.incremental,
        "hourly": any(charge.hourly for charge in rates.energy),
        "time-of-use": any(charge.period for charge in rates.energy),
        "demand": rates.demand or rates.has_blocks_per_kw,
        "energy": True,
    }
    return {
        "id": schedule.id,
        "name": schedule.name,
        "kind": next(kind for kind, fits in kinds.items() if fits),
        "closed": schedule.eligibility.closed,
        "prices_from": version_name(max(schedule.prices)),
    }


def tariffs_json() -> list[dict[str, Any]]:
    return [_summary(catalog.load(builtin_id)) for builtin_id in catalog.builtin_ids()]


def tariffs_text() -> str:
    rows = [
        (row["id"], row["name"], row["kind"], row["prices_from"], "closed" if row["closed"] else "open")
        for row in tariffs_json()
    ]
    return "\n".join(table([("Id", "Name", "Kind", "Prices", "New accounts"), *rows]))


def schedule_json(schedule: Schedule) -> dict[str, Any]:
    """The keys of its tariff file, with clauses and versions spelled out."""
    keys = schedule.model_dump(exclude={"lineage"}, exclude_none=True)
    # JSON has no sets and no Decimals.
    text = json.dumps(
        keys, default=lambda value: sorted(value) if isinstance(value, frozenset) else float(value)
    )
    return _summary(schedule) | dict(json.loads(text))


def schedule_text(schedule: Schedule) -> str:
    rates = schedule.prices[max(schedule.prices)]
    sections = {
        "Who may take it": bullets(_who(schedule), "  "),
        f"Periods ({schedule.timezone or 'local time'})": _week(schedule.calendar),
        "Demand periods": _week(schedule.demand_calendar) if schedule.demand_calendar else [],
        **{
            f"Prices from {version_name(start)}": table(list(_prices(schedule.prices[start])), indent="  ")
            for start in sorted(schedule.prices, reverse=True)
        },
        **{
            f"Added from {start}, unless the account sets its own": table(
                list(_factors(factors, schedule)), indent="  "
            )
            for start, factors in sorted(schedule.factors.items(), reverse=True)
        },
        "Billing demand": bullets(_demand(rates.demand_rule, schedule), "  ") if rates.demand_rule else [],
        "Events": bullets((_event(kind, rule) for kind, rule in schedule.events.items()), "  "),
        "Notes": bullets(_notes(schedule), "  "),
    }
    lines = [f"{schedule.id}: {schedule.name}"]
    for heading, body in sections.items():
        lines += ["", heading, *body] if body else []
    return "\n".join(lines)


def _who(schedule: Schedule) -> Iterator[str]:
    rule = schedule.eligibility
    yield "Closed to new accounts" if rule.closed else "Open to new accounts"
    if schedule.rider_for:
        yield f"A rider for {' or '.join(schedule.rider_for)}, whose other terms stand"
    if rule.classes:
        yield f"Classes: {', '.join(rule.classes)}"
    if rule.sic:
        yield f"SIC codes that begin {', '.join(rule.sic)}"
    if len(rule.services) < len(SERVICE_CLASSES):
        yield f"Supply and owner of the transformer: {', '.join(rule.services)}"
    limits = [
        (rule.min_kw, f"A demand of {{}} kW in at least {rule.min_kw_months} of 12 months"),
        *((kw, f"For {name} accounts, {{}} kW") for name, kw in rule.min_kw_by_class.items()),
        (rule.max_kw, "A demand of at most {} kW"),
        (rule.min_average_kw, "An average monthly demand over {} kW"),
        (rule.max_average_kw, "An average monthly demand under {} kW"),
        (rule.max_annual_kwh, "At most {} kWh a year"),
        (rule.min_load_factor_percent, "A yearly load factor of about {}% or more"),
        (rule.min_accounts if rule.min_accounts > 1 else None, "{} or more accounts"),
    ]
    yield from (text.format(plain(limit)) for limit, text in limits if limit is not None)
    yield from rule.conditions


def _week(calendar: Calendar) -> list[str]:
    """For each season, the hours down the side and the days across."""
    if len({tou_period.period for tou_period in calendar.bands}) == 1:
        return []
    lines = []
    for name, season in calendar.seasons.items():
        rows = [("", "Mon-Fri", "Sat, Sun" + ", holidays" * bool(calendar.holidays))]
        quarter = 0
        for periods, run in groupby(zip(*season.grid, strict=True)):
            start = quarter
            quarter = quarter + len(list(run))
            rows.append((f"{clock(start)}-{clock(quarter)}", *periods))
        lines += [f"  {name.capitalize()}: {', '.join(season.dates)}", *table(rows, indent="    ")]
    if calendar.holidays:
        moves = "; Sunday's moves to Monday" * calendar.sunday_holiday_moves
        moves += "; Saturday's moves to Friday" * calendar.saturday_holiday_moves
        lines += bullets([f"Holidays: {', '.join(calendar.holidays)}{moves}"], "  ")
    return lines


def _months(months: frozenset[int]) -> str:
    return ", ".join(month_span_names(months))


def _by_service(figures: dict[Service, Decimal], form: str) -> str:
    """One figure, one for each class, or else one for each service."""
    if len(set(figures.values())) == 1:
        return form.format(next(iter(figures.values())))
    by_class = {SERVICE_CLASSES[service]: figure for service, figure in figures.items()}
    fits = all(by_class[SERVICE_CLASSES[service]] == figure for service, figure in figures.items())
    return ", ".join(
        f"{form.format(figure)} {name}" for name, figure in (by_class if fits else figures).items()
    )


def _dollars(figures: dict[Service, Decimal]) -> str:
    return _by_service(figures, "${}").replace("$-", "-$")


def _label(charge: Charge, noun: str) -> str:
    return charge_label(charge, noun) + (
        "" if charge.months == ALL_YEAR else f", bills of {_months(charge.months)}"
    )


def _blocks(blocks: Sequence[EnergyBlock], unit: str, indent: str) -> Iterator[Row]:
    for block, name in zip(blocks, block_names(blocks, unit), strict=True):
        yield indent + name, _by_service(block.cents, "{}¢") + " per kWh" if block.cents else ""
        yield from _blocks(block.blocks, unit, indent + "  ")


def _item(item: Item, per: str) -> str:
    if item.dollars is not None:
        text = f"{money(item.dollars)} a {per}" + f", {plain(item.kwh)} kWh a month" * bool(item.kwh)
    elif item.cents_per_watt is None:
        text = f"{item.cents_per_kwh}¢ per kWh, {plain(item.hours)} hours a month"
    else:
        text = f"{item.cents_per_watt}¢ per watt, {plain(item.hours)} hours a month"
    return text + " (no longer installed)" * item.closed


def _transformer(charge: TransformerCharge) -> str:
    free = f" over {plain(charge.free_kva)}" * bool(charge.free_kva)
    return f"{money(charge.dollars_per_kva)} per kVA of transformer_kva{free}"


def _power_factor(rule: PowerFactor) -> Iterator[Row]:
    if rule.dollars_per_kva:
        yield "Low power factor", f"{money(rule.dollars_per_kva)} per kVA beyond a factor of {rule.percent}%"
    factor = "the cycle's average factor" if rule.average else "the factor at the peak"
    if rule.raises_demand == "ratio":
        yield "Low power factor", f"demand × {rule.percent}% / {factor}, if that is lower"
    elif rule.raises_demand:
        rise = f"demand rises {rule.percent_per_point}% for each point"
        yield "Low power factor", f"{rise} that {factor} is below {rule.percent}%"
    if rule.dollars_per_kvar:
        when = "at the peak" if rule.kvar_at_peak else "at its highest"
        free = f", beyond {rule.free_kvar_percent}% of the peak kW" * bool(rule.free_kvar_percent)
        yield "Reactive demand", f"${rule.dollars_per_kvar} per kvar {when}{free}"


def _minimum(rule: Minimum, unit: str) -> str:
    terms = [f"{kind} charge" for kind in rule.charges if kind != "transformation"]
    terms += [f"{money(rule.dollars)} a {rule.per}"] * bool(rule.dollars)
    riders = "".join(f" ({money(rate)} with {code})" for code, rate in rule.dollars_per_kw_with_rider.items())
    terms += [f"{money(rule.dollars_per_kw)} per {unit}{riders}"] * bool(rule.dollars_per_kw or riders)
    terms += [_transformer(rule.transformer)] if rule.transformer else []
    return " + ".join(terms + ["transformation"] * ("transformation" in rule.charges))


def _prices(rates: Rates) -> Iterator[Row]:
    unit = rates.demand_unit
    if rates.base:
        each = " for the first, second, ... and each further account" * (len(rates.base) > 1)
        each += "; it and the blocks count for each dwelling" * rates.per_dwelling
        yield "Base charge", f"{', '.join(map(money, rates.base))} a {rates.base_per}{each}"
    for demand in rates.demand:
        per = f" per {unit}" + f" a {demand.per}" * (demand.per != "month")
        per += ", prorated by its days in the bill" * demand.prorated
        per += " of billing demand" * (demand.timed and rates.is_on_billing_demand(demand))
        label = _label(demand, "demand charge" if demand.timed else "capacity charge")
        yield label, _dollars(demand.dollars) + per if demand.dollars else ""
        for block in demand.blocks:
            name = "the rest" if block.up_to is None else f"up to {plain(block.up_to)} {unit}"
            yield f"  {name}", _dollars(block.dollars) + per
    for charge in rates.energy:
        price = ["the hour's price"] * charge.hourly
        price += [_by_service(charge.cents, "{}¢") + " per kWh"] if charge.cents else []
        yield _label(charge, "energy"), " + ".join(price)
        yield from _blocks(charge.blocks, unit, "  ")
        if charge.export_cents is not None:
            yield "  exported", f"{charge.export_cents}¢ per kWh credited"
    if rates.fuel_cents:
        yield "Fuel, January first", ", ".join(f"{cents}¢" for cents in rates.fuel_cents) + " per kWh"
    if rates.export:
        carried = f"; surplus kWh are carried until the bill of {_months(rates.true_up)}"
        yield "Exports", rates.export + carried * bool(rates.true_up)
    yield from ((name, _item(item, rates.items_per)) for name, item in rates.items.items())
    for service, dollars in rates.transformation.items():
        supply, owner = service.split("/")
        yield f"Transformation, {supply}, {owner}'s", f"{money(dollars)} per {unit}"
    if rates.power_factor:
        yield from _power_factor(rates.power_factor)
    if rates.transformer:
        yield "Transformer capacity", _transformer(rates.transformer)
    if motors := rates.motors:
        each = f"{money(motors.dollars_per_hp)} per hp over {motors.free_hp} hp"
        yield "Motor charge", f"{each}, for each motor"
    if facilities := rates.facilities:
        share = f"{facilities.percent}% of their cost a month"
        yield "Additional facilities", f"{share}, at least {money(facilities.at_least)}"
    if rates.minimum:
        yield "Minimum bill", _minimum(rates.minimum, unit)
    yield from map(_adder, rates.adders)
    if proration := rates.proration:
        cycles = f"cycles under {proration.shortest} or over {proration.longest} days"
        yield "Proration", f"{', '.join(proration.of)}: by days / {proration.month_days}, in {cycles}"


def _adder(adder: Adder) -> Row:
    if adder.cents is not None:
        price = _by_service(adder.cents, "{}¢") + " per kWh"
    elif adder.dollars is not None:
        price = _dollars(adder.dollars) + " a month"
    elif adder.percent is not None:
        price = f"{adder.percent}% of the schedule's own lines"
    else:
        price = f"${adder.dollars_per_generator_kw} a month per kW of generator_kw"
    terms = [price, *filter(None, ("/".join(adder.season), "/".join(adder.period)))]
    if adder.hours:
        terms.append(f"{' and '.join(adder.hours)} every day")
    if not adder.taxed:
        terms.append("not taxed")
    if not adder.on_minimum_bill:
        terms.append("not on a minimum bill")
    return _label(adder, "adder"), ", ".join(terms)


def _left_out(schedule: Schedule) -> list[str]:
    """List the adjustments that the schedule's latest prices leave to the account or to the defaults."""
    held = set(schedule.included)
    if schedule.prices[max(schedule.prices)].fuel_cents:
        held.add("fuel_per_kwh")
    return [] if schedule.rider_for else [key for key in schedule.not_included if key not in held]


def _factors(factors: Factors, schedule: Schedule) -> Iterator[Row]:
    left_out = _left_out(schedule)
    if "fuel_per_kwh" in left_out:
        for fuel in factors.fuel:
            yield f"Fuel, bills of {_months(fuel.months)}", _by_service(fuel.cents, "{}¢") + " per kWh"
    if "monthly_fee" in left_out and any(factors.fee.values()):
        yield "Monthly fee", ", ".join(f"{money(dollars)} {name}" for name, dollars in factors.fee.items())
    if "tax_percent" in left_out and factors.tax:
        tiers = (
            f"{tier.percent}%" + ("" if tier.up_to is None else f" up to ${plain(tier.up_to)}")
            for tier in factors.tax
        )
        yield "Tax", ", then ".join(tiers)


def _demand(rule: DemandRule, schedule: Schedule) -> Iterator[str]:
    above = " above the threshold" * bool(schedule.incremental)
    hours = f" in {' or '.join(rule.period)} hours" * bool(rule.period)
    yield f"The cycle's highest {schedule.demand_minutes}-minute {rule.unit}{hours}{above}"
    ratchet = rule.ratchet
    if ratchet:
        months = f" in the bills of {_months(ratchet.months)}" * (ratchet.months != ALL_YEAR)
        unless = ", leaving out months of seasonal capacity" * ratchet.except_seasonal_capacity
        peak = f"the highest{months} of the {ratchet.lookback} months before{unless}"
        yield f"At least {plain(ratchet.percent)}% of {peak}"
    if rule.contract_percent:
        yield f"At least {plain(rule.contract_percent)}% of the contract capacity"
    if rule.floor:
        floor = _by_service(rule.floor, "{} " + rule.unit)
        yield f"At least {floor}" + " for each account" * rule.floor_per_account


def _event(kind: str, rule: EventRule) -> str:
    limits = [
        (rule.during, "wholly {}"),
        (rule.excludes_demand or None, "sets no demand"),
        (rule.min_hours, "at least {} h"),
        (rule.max_hours, "at most {} h"),
        (rule.hours_per_day, "{} h a day"),
        (rule.per_day, "{} a day"),
        (rule.per_week, "{} a week"),
        (rule.hours_per_year, "{} h a calendar year"),
    ]
    stated = ", ".join(text.format(limit) for limit, text in limits if limit is not None)
    return f"{kind}: {stated or 'no limits'}"


def _notes(schedule: Schedule) -> Iterator[str]:
    rule = schedule.incremental
    if rule:
        below = ", and credits use below it" * rule.credit_below_threshold
        standards = ", ".join(rule.standard_tariffs) or "any"
        yield f"It bills the load above a threshold{below}. The rest goes to a standard schedule: {standards}"
    left_out = _left_out(schedule)
    if left_out:
        before = f" for bills before {min(schedule.factors)}" if schedule.factors else ""
        yield f"Not in these prices; set under adjustments{before}: {', '.join(left_out)}"
    if left_out and schedule.factors:
        factors = schedule.factors[max(schedule.factors)]
        yield from filter(None, (factors.note, factors.source and f"Source of the factors: {factors.source}"))
    if schedule.included:
        yield f"Already in these prices; do not set under adjustments: {', '.join(schedule.included)}"
    yield from schedule.prices[max(schedule.prices)].idle_clauses
    yield from schedule.warnings + schedule.export_warnings
    if schedule.source:
        yield f"Source: {schedule.source}"
    yield from schedule.notes
