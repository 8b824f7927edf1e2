"""What one of Home Assistant's sensors says, in kW or Wh."""

from collections.abc import Mapping
from decimal import Context, Decimal, DecimalException
from typing import Any, NamedTuple

_PREFIXES = {"m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
# The case of a unit matters: mWh and MWh are a billion apart.
KW_PER_UNIT = {f"{prefix}W": size / 1000 for prefix, size in _PREFIXES.items()}
WH_PER_UNIT = {
    prefix + unit: size * wh
    for prefix, size in _PREFIXES.items()
    for unit, wh in (("Wh", 1.0), ("J", 1 / 3600), ("cal", 4.184 / 3600))
}
# Further digits are the noise of float arithmetic, as in 0.30000000000000004.
_MEANT_DIGITS = Context(prec=14, Emax=30, Emin=-30)


class ShownNumber(NamedTuple):
    value: float
    step: float
    """The size of its last digit."""


def shown_number(text: str) -> ShownNumber | None:
    """None if the state is not a finite number."""
    try:
        number = Decimal(text)
        if not number.is_finite():
            return None
        if len(number.as_tuple().digits) > _MEANT_DIGITS.prec:
            number = number.normalize(_MEANT_DIGITS)
        number = _MEANT_DIGITS.plus(number)
    except DecimalException:
        return None
    return ShownNumber(float(number), 10.0 ** min(int(number.as_tuple().exponent), 0))


def unit_of(attributes: Mapping[str, Any]) -> str:
    return str(attributes.get("unit_of_measurement") or "")


def is_signed(attributes: Mapping[str, Any]) -> bool:
    """The counter never starts again, and may go down."""
    return attributes.get("state_class") == "total" and not attributes.get("last_reset")


def restarts(attributes: Mapping[str, Any]) -> bool:
    return attributes.get("state_class") == "total_increasing" or bool(attributes.get("last_reset"))


def is_agents_own(registry_entry: object) -> bool:
    """The agent's MQTT discovery starts each unique id with its topic, which a user's renaming keeps."""
    return isinstance(registry_entry, dict) and str(registry_entry.get("unique_id")).startswith(
        "meter-agent/"
    )
