"""What each kind of entity is set to, and how its state shows that.

A setting is the data of one Home Assistant action, such as `{"temperature": 78}`. A payload of the config
becomes a setting only when the entity's state is at hand, as that has the modes and the limits.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

Setting = dict[str, Any]


class ShownState(Protocol):
    @property
    def state(self) -> str: ...
    @property
    def attributes(self) -> Mapping[str, Any]: ...


class Dial(NamedTuple):
    """One thing that can be set on an entity."""

    action: str
    is_state: bool = False
    """It shows as the entity's state. Any other shows as the attribute of its own name."""
    choices: str | None = None
    """The attribute that lists the words that it takes."""
    limits: tuple[str, str, str] | None = None
    """The attributes with the least and the greatest number that it takes, and their step."""


_SET_POINT = Dial("set_temperature", limits=("min_temp", "max_temp", "target_temp_step"))
DIALS = {
    "power": Dial("turn_{power}", is_state=True),
    "hvac_mode": Dial("set_hvac_mode", is_state=True, choices="hvac_modes"),
    "preset_mode": Dial("set_preset_mode", choices="preset_modes"),
    "operation_mode": Dial("set_operation_mode", is_state=True, choices="operation_list"),
    "temperature": _SET_POINT,
    "target_temp_low": _SET_POINT,
    "target_temp_high": _SET_POINT,
    "value": Dial("set_value", is_state=True, limits=("min", "max", "step")),
}


class EntityKind(NamedTuple):
    words: tuple[str, ...] = ()
    """The dials that a word can be meant for."""
    number: str | None = None
    """The dial that a number is meant for."""
    sheds_to: tuple[str, ...] = ()
    """Without a `shed_payload`, the first of these that the entity offers. Else its number is turned down."""
    setback: Mapping[str, float] = {}
    """How far a set-point is turned down, by unit. Any other number goes to its least."""
    wavers: bool = True
    """It is often behind a cloud, which can show the old setting again for minutes after a command."""


_SWITCH = EntityKind(("power",), sheds_to=("off",), wavers=False)
KINDS = {
    **dict.fromkeys(("switch", "input_boolean", "light", "fan"), _SWITCH),
    "climate": EntityKind(("hvac_mode", "preset_mode"), "temperature", setback={"°F": 4, "°C": 2}),
    "water_heater": EntityKind(
        ("operation_mode",), "temperature", ("heat_pump", "eco", "off"), {"°F": 10, "°C": 5}
    ),
    **dict.fromkeys(("number", "input_number"), EntityKind(number="value")),
}
# A car does not charge on less.
LEAST_AMPS = 6
_DEGREES = re.compile(r"(\d+(?:\.\d+)?) degrees?", re.IGNORECASE)
_ACTION = re.compile(r"[a-z_][a-z0-9_]*\.[a-z0-9_]+")


def kind_of(entity: str) -> EntityKind:
    return KINDS[entity.partition(".")[0]]


def is_action(payload: str) -> bool:
    return bool(_ACTION.fullmatch(payload))


def check_payload(entity: str, key: str, payload: str) -> None:
    """Refuse what no entity of this kind could take."""
    kind = kind_of(entity)
    if key == "restore_payload" and is_action(payload):
        return
    if _DEGREES.fullmatch(payload):
        fits = bool(kind.setback) and key != "restore_payload"
    elif _number(payload) is not None:
        fits = bool(kind.number)
    else:
        fits = payload.lower() in ("on", "off") if kind is _SWITCH else bool(kind.words)
    if not fits or (kind is _SWITCH and key == "prepare_payload"):
        raise ValueError(f"{entity} cannot take {payload!r} as its {key}")


def action_for(entity: str, setting: Setting) -> tuple[str, Setting]:
    """The action that makes a setting, and its data."""
    action = DIALS[next(iter(setting))].action.format(**setting)
    data = {dial: value for dial, value in setting.items() if dial != "power"}
    return f"{entity.partition('.')[0]}.{action}", data


def shown(state: ShownState, like: Setting) -> Setting:
    """What the entity shows on the dials of `like`."""
    found: Setting = {}
    for name in like:
        dial = DIALS[name]
        value = state.state if dial.is_state else state.attributes.get(name)
        if dial.limits:
            found[name] = _number(value)
        else:
            found[name] = "none" if value is None else value  # The word "none" clears a preset.
    return found


def named_setting(entity: str, payload: str, state: ShownState) -> Setting:
    """The setting that a word or a number stands for."""
    kind, number = kind_of(entity), _number(payload)
    if kind.number and number is not None:
        least, most, _ = _limits(kind.number, state)
        if not least <= number <= most:
            hint = f'; a change is written "{payload} degrees"' if kind.setback else ""
            raise ValueError(f"{entity} takes {least:g} to {most:g}, not {payload}{hint}")
        if shown(state, {kind.number: None})[kind.number] is None:
            raise ValueError(f"{entity} has no single set-point in {state.state} to set to {payload}")
        return {kind.number: number}
    offered = _words(kind, state)
    if payload.lower() not in offered:
        raise ValueError(f"{entity} offers {', '.join(offered) or 'no modes'}, not {payload!r}")
    return offered[payload.lower()]


def change_of(
    entity: str, payload: str, state: ShownState, unit: str, before: Setting, preparing: bool = False
) -> Setting | None:
    """What sheds or prepares the entity, or None if that would gain nothing.

    `before` is what its dials showed before we changed them, if we have.
    """
    kind = kind_of(entity)
    payload = payload or _default_payload(entity, state, unit)
    degrees = _DEGREES.fullmatch(payload)
    if (degrees or _number(payload) is not None) and state.state in ("dry", "fan_only"):
        return None
    if degrees:
        wanted = _set_back(entity, state, before, float(degrees[1]) * (-1 if preparing else 1))
    else:
        wanted = named_setting(entity, payload, state)
    was = shown(state, wanted) | before
    if kind.number in wanted and (saving := _saving_direction(entity, state)):
        gain = saving * (wanted[kind.number] - was[kind.number])
        return wanted if (-gain if preparing else gain) > 0 else None
    return None if wanted == was else wanted


def _default_payload(entity: str, state: ShownState, unit: str) -> str:
    kind = kind_of(entity)
    if word := next((word for word in kind.sheds_to if word in _words(kind, state)), None):
        return word
    if kind.setback:
        # No room is kept at 50 °C, and no tank at 100 °C.
        hottest_celsius = 50 if entity.startswith("climate.") else 100
        unit = unit or ("°F" if (_number(state.attributes.get("max_temp")) or 0) > hottest_celsius else "°C")
        return f"{kind.setback.get(unit, kind.setback['°C'])} degrees"
    least, most, _ = _limits("value", state)
    in_amps = state.attributes.get("unit_of_measurement") == "A"
    return str(min(max(least, LEAST_AMPS if in_amps else 0), most))


def _saving_direction(entity: str, state: ShownState) -> int:
    """Whether a higher number (1) or a lower one (-1) draws less, or 0 if that cannot be told."""
    return {"cool": 1, "heat": -1}.get(state.state, 0) if entity.startswith("climate.") else -1


def _set_back(entity: str, state: ShownState, before: Setting, degrees: float) -> Setting:
    """Negative degrees go the other way, as to pre-cool."""
    direction = _saving_direction(entity, state)
    moves = {"temperature": direction} if direction else {"target_temp_low": -1, "target_temp_high": 1}
    was = shown(state, moves) | before
    if any(was[dial] is None for dial in moves):
        raise ValueError(f"{entity} has no set-point for heating or cooling in {state.state}")
    least, most, step = _limits("temperature", state)
    if degrees < 0 and not direction:
        # Only the set-point nearer to the room's temperature moves, so that the two do not meet.
        low, high = (was[dial] for dial in moves)
        room = _number(state.attributes.get("current_temperature"))
        moves["target_temp_high" if room is not None and room - low < high - room else "target_temp_low"] = 0
        degrees = max(degrees, (low - high) / 2)
    if step:
        degrees = math.copysign(max(1, round(abs(degrees) / step)) * step, degrees) if degrees else 0
    return {
        # A set-point that is already outside the limits is never moved the wrong way.
        dial: round(min(max(was[dial] + sign * degrees, min(least, was[dial])), max(most, was[dial])), 2)
        for dial, sign in moves.items()
    }


def _words(kind: EntityKind, state: ShownState) -> dict[str, Setting]:
    offered: dict[str, Setting] = {}
    for name in kind.words:
        listed = DIALS[name].choices
        words = state.attributes.get(listed) if listed else ["on", "off"]
        for word in words if isinstance(words, list) else ():
            offered.setdefault(str(word).lower(), {name: word})
    return offered


def _limits(dial: str, state: ShownState) -> tuple[float, float, float | None]:
    least, most, step = (_number(state.attributes.get(name)) for name in DIALS[dial].limits or ())
    return -math.inf if least is None else least, math.inf if most is None else most, step


def _number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None
