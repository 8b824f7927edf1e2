"""Why a bill differs from the one before.

The earlier bill is turned into the later one a step at a time, and is priced after each step:

    days     as many days, at the same use each day
    use      the later kWh, and the hours in which they were used
    peak     the later peaks and ratchet
    prices   the later season, prices and events, which is all that is left

Each part is the difference of two whole bills, so the parts add up to the cent.
"""

from collections.abc import Mapping
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from tariffs.engine.biller import CycleState
from tariffs.engine.determinants import Determinants
from tariffs.engine.energy_sums import Wh
from tariffs.engine.line_items import Charges
from tariffs.model.tou_calendar import TouPeriod


class Change(NamedTuple):
    """Each part is in dollars, and is above zero where it made the later bill higher."""

    days: Decimal
    use: Decimal
    peak: Decimal
    prices: Decimal


def change_between(before: CycleState, after: CycleState) -> Change:
    """Split the difference of two bills. For a running bill, `before` holds as long a time as `after`."""
    old, new = before.tally, after.tally
    stretch = Decimal(new.quarters) / old.quarters
    longer = _with_energy(old, round(old.wh * stretch), round(old.export_wh * stretch))
    longer.rules = old.rules.lasting(new.rules.cycle.end - new.rules.cycle.start)

    used = _with_energy(longer, new.wh, new.export_wh)
    used.varh = new.varh
    same_schedules = _schedules(old) == _schedules(new)
    same_periods = same_schedules and _seasons_and_events(old) == _seasons_and_events(new)
    if same_periods and not any(part.hourly for part in old.rules.parts):
        used.energy = new.energy
    past = before.past._replace(carried_kwh=after.past.carried_kwh) if same_periods else before.past

    peaked = used.copy()
    by_name = {(measure, band and band.period): peak for (measure, band), peak in new.peaks.items()}
    for measure, band in old.peaks:
        peak = by_name.get((measure, band and band.period))
        if peak and old.rules.demand_seconds == new.rules.demand_seconds:
            peaked.peaks[measure, band] = peak
    if same_periods:
        peaked.peaks = new.peaks
    held = past._replace(ratchet=after.past.ratchet) if same_schedules else past

    steps = [before, (longer, before.past), (used, past), (peaked, held), after]
    totals = [Charges(*step).total for step in steps]
    return Change(*(later - earlier for earlier, later in pairwise(totals)))


def _schedules(tally: Determinants) -> list[tuple[str, set[str]]]:
    return [(part.schedule.id, set(part.events)) for part in tally.rules.parts]


def _seasons_and_events(tally: Determinants) -> set[str]:
    """Where two cycles differ in these, their kWh by period cannot be exchanged."""
    events = {kind for part in tally.rules.parts for kind in part.events}
    bands = [band for energy in tally.energy for band in energy.wh]
    return {band.season for band in bands} | {band.period for band in bands if band.period in events}


def _with_energy(tally: Determinants, wh: int, export_wh: int) -> Determinants:
    """Return the determinants with that much energy, of which each period keeps its share."""
    changed = tally.copy()
    main = changed.energy[0]
    if tally.wh:
        changed.scale_energy(wh)
        for energy in changed.energy:
            unpriced = energy.unpriced_wh.items()
            energy.unpriced_wh = {band: Decimal(each) * wh / tally.wh for band, each in unpriced}
    else:
        changed.wh = wh
        main.wh = _spread(wh, main.wh)
    if export_wh != tally.export_wh:
        changed.export_wh = export_wh
        netted = Decimal(sum(main.netted_wh.values())) * export_wh / (tally.export_wh or 1)
        main.netted_wh = _spread(min(netted, Decimal(wh)), main.netted_wh)
        main.export_wh = _spread(export_wh, main.export_wh or main.wh)
    return changed


def _spread(wh: Wh, like: Mapping[TouPeriod, Wh]) -> dict[TouPeriod, Wh]:
    whole = sum(like.values())
    return {
        band: Decimal(wh) * each / whole if whole else Decimal(wh) / len(like) for band, each in like.items()
    }
