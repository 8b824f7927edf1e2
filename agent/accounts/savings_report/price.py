"""What was saved by moving a load's energy from dear time to cheap.

A 4 kW heater that is shed for five hours could have drawn 20 kWh, but few loads run flat out. The meter
tells more: if the site draws 4 kW more for the hour after the restore, the heater had 4 kWh to make up.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from statistics import fmean

from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.estimate import Estimate
from agent.accounts.savings_report.sheds import Shed
from tariffs.engine.biller import Biller
from tariffs.model.intervals import WH_PER_KWH, Quality
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR, QUARTERS_AN_HOUR, quarter_start
from tariffs.signals.price_forecast import timeline

PRICE_CAUSES = ("price", "plan")
# A load has caught up once the site's rise is under the first share of the load's kW, or has fallen from its
# highest by the second.
_RUNNING_SHARE, _STOPPED_SHARE = 0.25, 0.5
# The low end of the range is this share of the estimate, since part of the rise is the load's usual draw.
_LOW_SHARE = 0.5


def average_price(biller: Biller, start: float, end: float) -> float | None:
    """None if any of that time has no price."""
    slots = timeline(biller, start, end)
    if not slots or any(slot.price is None for slot in slots):
        return None
    return fmean([float(slot.price or 0) for slot in slots], [slot.end - slot.start for slot in slots])


def price_savings(
    books: AccountBilling, biller: Biller, sheds: Iterable[Shed]
) -> Iterator[tuple[Estimate, Estimate]]:
    """The kWh moved and the dollars saved, for each shed that was for price and has prices to go by."""
    # Loads that come back together share one rise of the meter: these are the kW of it that are taken.
    taken: dict[int, float] = defaultdict(float)
    for shed in sheds:
        parts = [part for part in shed.parts if part.cause in PRICE_CAUSES and part.end > part.start]
        prices = [average_price(biller, part.start, part.end) for part in parts]
        if not parts or not shed.kw or None in prices:
            continue
        seconds = [part.end - part.start for part in parts]
        dear = fmean([price or 0 for price in prices], seconds)
        kwh, caught_up = _made_up(books, shed, shed.kw, taken)
        cheap = average_price(biller, shed.end, caught_up)
        if cheap is not None:
            # What it made up for an event or the peak in the same shed is not counted here too.
            moved = kwh.times(sum(seconds) / (shed.end - shed.start))
            yield moved, moved.times(dear - cheap)


def _made_up(books: AccountBilling, shed: Shed, kw: float, taken: dict[int, float]) -> tuple[Estimate, float]:
    """The kWh that the load made up after its restore, and when it had done so."""
    restored, seconds = quarter_start(shed.end), shed.end - shed.start
    # It cannot have more to make up than it would draw in the length of the shed.
    after = shed.parts[-1]._replace(start=shed.end, end=shed.end + min(seconds, DAY))
    # The rise is over the site's load in the last hour of the shed, or at least its last quarter hour.
    since = min(restored - QUARTER_HOUR, max(restored - HOUR, quarter_start(shed.start) + QUARTER_HOUR))
    site_kw = {
        interval.start: interval.kw - interval.export_wh * QUARTERS_AN_HOUR / WH_PER_KWH
        for interval in books.ledger.intervals.between(books.source, since, int(after.end))
        if interval.quality > Quality.ESTIMATED
    }
    before = [each for start, each in site_kw.items() if start < restored]
    kwh = most_kwh = 0.0
    caught_up = shed.end + QUARTER_HOUR
    running, highest_kw = bool(before), -math.inf
    for start, hours in after.quarters():
        if start not in site_kw:
            break
        rated_kw = kw * hours * QUARTERS_AN_HOUR
        untaken_kw = site_kw[start] - taken[start]
        rise_kw = min(rated_kw, untaken_kw - fmean(before)) if running else 0
        highest_kw = max(highest_kw, untaken_kw)
        stopped = highest_kw - untaken_kw > _STOPPED_SHARE * kw
        # The restore can fall so late in its quarter hour that the rise is lost there.
        running = running and not stopped and (rise_kw >= _RUNNING_SHARE * rated_kw or start == restored)
        if running and rise_kw > 0:
            taken[start] += rise_kw
            kwh += rise_kw / QUARTERS_AN_HOUR
            caught_up = start + QUARTER_HOUR
        most_kwh += min(rated_kw, max(0.0, site_kw[start])) / QUARTERS_AN_HOUR
    return Estimate(kwh, _LOW_SHARE * kwh, max(kwh, most_kwh)), caught_up
