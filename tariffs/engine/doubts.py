"""A bill's notes on what is in doubt: energy that was left out of demand, and peaks that are estimates."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

from tariffs.account.cycle_rates import CycleRates
from tariffs.engine.billing_demand import Demand, peak_demand, ratchet
from tariffs.engine.determinants import Determinants
from tariffs.model.field_types import plain
from tariffs.model.intervals import WH_PER_KWH
from tariffs.model.tou_calendar import local_text

_NAMED_SPANS = 3
"""A note lists at most this many spans of untimed energy."""


def cycle_doubts(determinants: Determinants) -> Iterator[str]:
    """Yield the notes on a cycle's own usage."""
    if determinants.untimed_wh:
        yield _untimed_note(determinants)
    # One demand interval is often the peak of several measures, and is named once.
    estimates = determinants.estimated_peaks()
    peaks = {peak.at: peak_demand(determinants, unit, peak).reason for unit, peak in estimates}
    if len(peaks) == 1:
        yield f"The peak of {''.join(peaks.values())} is an estimate, not a measurement"
    elif peaks:
        yield f"The peaks of {' and '.join(peaks.values())} are estimates, not measurements"


def ratchet_doubts(rules: CycleRates, held_to: Demand, earlier: Sequence[Determinants]) -> list[str]:
    """Return a note if the ratchet, `held_to`, comes from a peak that is an estimate."""
    rule = rules.main.rates.ratchet
    for determinants in earlier:
        for unit, peak in determinants.estimated_peaks():
            source = peak_demand(determinants, unit, peak)
            size_fits = rule and source.value * rule.percent / 100 == held_to.value
            if size_fits and ratchet(rules, [determinants])[0] == held_to:
                return [f"The ratchet comes from the peak of {source.reason}, which is an estimate"]
    return []


def _untimed_note(determinants: Determinants) -> str:
    """Name the spans that hold the most, so that a few stray Wh cannot hide the one that matters."""
    zone = determinants.rules.zone
    spans = determinants.untimed_spans
    largest = sorted(spans, key=lambda span: span.wh, reverse=True)[:_NAMED_SPANS]
    when = ", ".join(
        f"from {local_text(span.start, zone)} to {local_text(span.end, zone)}" for span in sorted(largest)
    )
    if len(spans) > len(largest):
        when += f" and in {len(spans) - len(largest)} more of the cycle's spans"
    kwh = plain(Decimal(determinants.untimed_wh) / WH_PER_KWH, 3)
    return (
        f"{kwh} kWh recorded {when} are billed as energy but left out of demand, "
        "because it is in doubt when they were used"
    )
