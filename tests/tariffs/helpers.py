"""Made-up loads and accounts. Times are Alabama's unless they say otherwise."""

import random
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

from tariffs.account.rate_plan import RatePlan
from tariffs.engine.biller import Biller, bill_usage
from tariffs.model.account_settings import AccountSettings
from tariffs.model.events import Event
from tariffs.model.field_types import month_index, month_name
from tariffs.model.intervals import Quality, Usage
from tariffs.model.market import Market

CENTRAL = ZoneInfo("America/Chicago")


def at(text):
    moment = datetime.fromisoformat(text)
    return int((moment if moment.tzinfo else moment.replace(tzinfo=CENTRAL)).timestamp())


def event(kind, start, end, id="e"):
    return Event(id, kind, at(start), at(end))


def steady(kw, start, end, kvar=None, peaks=None):
    """A flat load. `peaks` gives the kW, or (kW, kvar), of single quarter hours."""
    count = (at(end) - at(start)) // 900
    usage = Usage(at(start), [round(kw * 250)] * count, bytearray([Quality.MEASURED]) * count)
    usage.varh = None if kvar is None else [round(kvar * 250)] * count
    for when, peak in (peaks or {}).items():
        place = (at(when) - usage.start) // 900
        if isinstance(peak, tuple):
            peak, usage.varh[place] = peak[0], round(peak[1] * 250)
        usage.wh[place] = round(peak * 250)
    return usage


def month_of(kwh, month):
    """A calendar month that comes to exactly `kwh`, spread evenly."""
    usage = steady(0, f"{month}-01", f"{month_name(month_index(month) + 1)}-01")
    each, rest = divmod(kwh * 1000, len(usage))
    usage.wh = [each + 1] * rest + [each] * (len(usage) - rest)
    return usage


def noisy(kw, start, end):
    usage, dice = steady(kw, start, end, kvar=0), random.Random(1)
    usage.wh = [dice.randint(0, 2 * wh) for wh in usage.wh]
    usage.varh = [dice.randint(0, wh) for wh in usage.wh]
    return usage


def hourly(price, start, end):
    return dict.fromkeys(range(at(start), at(end), 3600), Decimal(price))


def plan(tariff, **settings):
    return RatePlan(AccountSettings(tariff=str(tariff), **settings), Path())


def biller(tariff, usage=None, market=None, **settings):
    made = Biller(plan(tariff, **settings), market or Market())
    if usage:
        made.add(usage)
    return made


def bills(tariff, usage, market=None, **settings):
    return bill_usage(plan(tariff, **settings), usage, market or Market())


def last_bill(tariff, usage, market=None, **settings):
    return bills(tariff, usage, market, **settings)[-1]


def amounts(bill):
    return [str(line.amount) for line in bill.lines]


def warns(bill, text):
    return any(text in warning for warning in bill.warnings)


def tariff_file(folder, text, name="own.toml"):
    path = folder / name
    path.write_text('format = 1\ntimezone = "America/Chicago"\n' + text)
    return path
