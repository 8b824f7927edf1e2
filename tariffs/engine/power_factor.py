"""Work out what a power factor clause charges for: kvar, or a higher demand.

Say the peak is 400 kW with 300 kvar. That is 500 kVA, so the power factor is 80%.

    kvar beyond half of the kW               300 - 200 = 100 kvar
    a target of 90%, by ratio                400 × 90 / 80 = 450 kW
    a target of 90%, at 1% for each point    400 × 110% = 440 kW
"""

from decimal import Decimal

from tariffs.engine.determinants import Determinants
from tariffs.model.field_types import ONE, ZERO
from tariffs.ratebook.rate_components import PowerFactor


def actual_percent(determinants: Determinants, rule: PowerFactor) -> Decimal:
    """Return the power factor at the peak kW, or the cycle's average. With no load it is 100."""
    peak = determinants.peaks.get(("kW", None))
    wh, varh = (peak.wh, peak.varh) if peak and not rule.average else (determinants.wh, determinants.varh)
    return 100 * wh / Decimal(wh**2 + varh**2).sqrt() if wh > 0 else Decimal(100)


def demand_multiplier(determinants: Determinants, rule: PowerFactor | None) -> Decimal:
    """Return what measured demand is multiplied by. A power factor above the target earns no credit."""
    if not (rule and rule.raises_demand and rule.percent):
        return ONE
    actual = min(rule.percent, actual_percent(determinants, rule))
    if rule.raises_demand == "ratio":
        return rule.percent / actual
    return ONE + (rule.percent - actual) * rule.percent_per_point / 100


def charged_kvar(determinants: Determinants, rule: PowerFactor) -> Decimal:
    """Return the reactive demand beyond what the rule allows free."""
    peak = determinants.peaks.get(("kW" if rule.kvar_at_peak else "kvar", None))
    kvar = determinants.kilo(peak.varh) if peak else ZERO
    return max(ZERO, kvar - determinants.demand("kW") * rule.free_kvar_percent / 100)
