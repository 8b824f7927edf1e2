"""Made-up OpenEI records: some to work bills by hand, and any number by chance."""

import io
import json
from datetime import date

from tariffs.urdb.convert import TariffDraft, holidays
from tariffs.urdb.download import choose, read_records

SUMMER = range(6, 10)
TODAY = date(2024, 12, 1)
RULES = ("Net Metering", "Net Billing Instantaneous", "Net Billing Hourly", "Buy All Sell All")


def grid(period=lambda month, hour: 0):
    return [[period(month, hour) for hour in range(24)] for month in range(1, 13)]


def evenings(month, hour):
    return int(16 <= hour < 21)


def record(*periods, **fields):
    """From January 2024. Each period is a list of tiers; by default there is one, at 10¢."""
    return {
        "label": "abc123",
        "utility": "Valley Electric",
        "name": "General service",
        "startdate": 1704096000,
        "energyratestructure": list(periods) or [[{"rate": 0.1}]],
        "energyweekdayschedule": grid(),
        "energyweekendschedule": grid(),
        **fields,
    }


def draft(raw, wanted=None, export=None):
    text = raw if isinstance(raw, str) else json.dumps(raw)
    return TariffDraft(choose(read_records(io.StringIO(text)), wanted), TODAY, export)


def imported(folder, raw, zone="America/Chicago", days="none", export=None):
    path = folder / "imported.toml"
    path.write_text(draft(raw, export=export).text(zone, holidays(days)), encoding="utf-8")
    return path


def _tiers(dice, edges, dearest, **more):
    return [
        {"rate": round(dice.uniform(0.2, 1) * dearest, 5), "adj": round(dice.uniform(-0.1, 0.1) * dearest, 5)}
        | more
        | ({"max": edge} if edge else {})
        for edge in [*edges, None]
    ]


def _edges(dice, size):
    return sorted(size * step for step in dice.sample(range(1, 9), dice.choice((0, 0, 1, 2, 3))))


def _hours(dice, kind, seasons):
    """Each season has up to three periods of its own. Returns the schedules and how many periods they use."""
    days, count = {}, 0
    for season in sorted(set(seasons)):
        periods, start, end = dice.randint(1, 3), dice.randint(7, 15), dice.randint(18, 22)
        weekday = [
            count + (periods - 1 if start + 2 <= hour < end else min(periods - 1, start <= hour <= end))
            for hour in range(24)
        ]
        days[season] = weekday, weekday if dice.random() < 0.2 else [count] * 24
        count += periods
    keys = f"{kind}weekdayschedule", f"{kind}weekendschedule"
    return {key: [list(days[season][off]) for season in seasons] for off, key in enumerate(keys)}, count


def by_chance(dice):
    """A sound record, of any of the common shapes."""
    first, last = dice.randint(2, 7), dice.randint(7, 11)
    seasons = dice.choice([[0] * 12, [int(first <= month <= last) for month in range(1, 13)]])
    if dice.random() < 0.5:
        hours, count = _hours(dice, "energy", seasons)
    else:
        days = ("energyweekdayschedule", "energyweekendschedule")
        hours, count = {key: grid(lambda month, _: seasons[month - 1]) for key in days}, max(seasons) + 1
    unit, size = dice.choice(
        [("kWh", 400), ("kWh", 20_000), ("kWh daily", 10), ("kWh/kW", 60), ("kWh/kW daily", 2)]
    )
    edges, sell = _edges(dice, size), dice.choice(({}, {"sell": 0.03}))
    made = record(*(_tiers(dice, edges, 0.3, unit=unit, **sell) for _ in range(count)), **hours)
    made["dgrules"] = dice.choice(RULES)
    made["fixedchargefirstmeter"] = round(dice.uniform(0, 90), 2)
    made["fixedchargeunits"] = dice.choice(("$/month", "$/month", "$/day", "$/year"))
    if dice.random() < 0.3:
        made |= {
            "mincharge": dice.choice((30, 300, 5000)),
            "minchargeunits": dice.choice(("$/month", "$/year")),
        }
    if dice.random() < 0.5:
        edges = _edges(dice, 40)
        made["flatdemandstructure"] = [_tiers(dice, edges, 15) for _ in range(max(seasons) + 1)]
        made["flatdemandmonths"] = seasons
        if dice.random() < 0.4:
            made |= {"lookbackpercent": dice.choice((0.6, 0.9, 1)), "lookbackrange": dice.choice((0, 3, 11))}
            made["lookbackmonths"] = [not made["lookbackrange"] and month in SUMMER for month in range(1, 13)]
    if dice.random() < 0.4:
        hours, count = _hours(dice, "demand", seasons)
        edges = _edges(dice, 40)
        made |= hours | {
            "demandratestructure": [_tiers(dice, edges, dice.choice((0, 15))) for _ in range(count)]
        }
    if dice.random() < 0.2:
        made["demandwindow"] = dice.choice((15, 30, 60))
    return made
