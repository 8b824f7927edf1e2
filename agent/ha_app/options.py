"""The app's form as tables of the config, and the config's errors in the form's words."""

import re
from typing import Any
from urllib.parse import quote

from drivers.registers.profile_files import CODED_SOURCES

Table = dict[str, Any]

# The key of the config that each option sets.
OPTION_KEYS = {
    "tariff": "accounts.main.tariff",
    "riders": "accounts.main.riders",
    "cycle_day": "accounts.main.cycle_day",
    "solar_kw": "accounts.main.generator_kw",
    "export_price": "accounts.main.adjustments",
    "demand_target_kw": "accounts.main.demand_target_kw",
    "time_zone": "accounts.main.timezone",
    "power_entities": "meters.main.entities.power",
    "import_entities": "meters.main.entities.import",
    "export_entities": "meters.main.entities.export",
    "meter_profile": "meters.main.profile",
    "meter_url": "meters.main.url",
    "meter_serial_port": "meters.main.url",
    "meter_topic": "meters.main.topic",
    "meter_unit": "meters.main.unit",
    "meter_username": "meters.main.username",
    "meter_password": "meters.main.password_file",
    "dry_run": "control.dry_run",
    "broker_url": "mqtt.url",
    "broker_username": "mqtt.username",
    "broker_password": "mqtt.password_file",
    "page_password": "web.password_file",
    "allow_actions": "web.allow_actions",
}
BROKER_OPTIONS = [name for name, key in OPTION_KEYS.items() if key.startswith("mqtt.")]
_METER_OPTIONS = [name for name, key in OPTION_KEYS.items() if key.startswith("meters.")]
_PLACES = ("meter_url", "meter_serial_port", "meter_topic")
_ENTITIES = ("power_entities", "import_entities", "export_entities")
_EARLIEST_MONTH = "2020-01"
# Such as accounts.main.riders[2], at the start of a problem.
_KEY_IN_ERROR = r"(?:^|(?<=; ))([\w.]+)(?:\[[^ :]*)?"


def label(*options: str) -> str:
    """Options as the form names them: cycle_day is "Cycle day"."""
    names = (option.replace("_", " ").capitalize() for option in options)
    return " or ".join(f'"{re.sub("(?i)kw", "kW", name).replace("url", "URL")}"' for name in names)


def filled_in(options: Table) -> Table:
    """A field that was cleared is saved as empty, and a pasted one often ends in a space."""

    def tidy(value: Any) -> Any:
        if isinstance(value, list):
            return [item for item in map(tidy, value) if item]
        if isinstance(value, dict):
            return filled_in(value)
        return value.strip() if isinstance(value, str) else value

    tidied = {name: tidy(value) for name, value in options.items()}
    return {name: value for name, value in tidied.items() if value not in (None, "", [])}


def names_a_meter(options: Table) -> bool:
    return any(name in options for name in _METER_OPTIONS)


def tables_of(options: Table) -> Table:
    """The tables that these options set. Each password must already be the path of its file."""
    tables: Table = {}
    for name in filter(options.__contains__, OPTION_KEYS):
        *steps, key = OPTION_KEYS[name].split(".")
        table = tables
        for step in steps:
            table = table.setdefault(step, {})
        table[key] = _value(name, options)
    if names_a_meter(options):
        _check_meter(options)
        meter = {"profile": "home-assistant", "account": "main"}
        tables["meters"]["main"] = meter | tables["meters"]["main"]
    if "mqtt" in tables and "broker_url" not in options:
        raise ValueError(f"option {label('broker_url')} is needed with a broker's username or password")
    for load in options.get("loads", ()):
        loads = tables.setdefault("loads", {})
        name = _load_id(load)
        if not name or name in loads:
            raise ValueError(
                f"option {label('loads')}: give each load a name of its own, in a to z or digits"
            )
        loads[name] = {key: value for key, value in load.items() if key != "name"}
    return tables


def _value(name: str, options: Table) -> object:
    value = options[name]
    if name == "export_price":
        return [{"from": _EARLIEST_MONTH, "export_per_kwh": value}]
    if name == "meter_serial_port" and options.get("meter_profile", "").lower() not in CODED_SOURCES:
        return f"rtu://{quote(value, safe='/:')}"
    return value


def _check_meter(options: Table) -> None:
    places = [name for name in _PLACES if name in options]
    if any(name in options for name in _ENTITIES):
        if places or options.get("meter_profile", "home-assistant") != "home-assistant":
            unwanted = label(*places or ["meter_profile"])
            raise ValueError(f"option {unwanted}: clear it, or else the entities. The form takes one meter")
    elif len(places) != 1:
        raise ValueError(f"option {label(*_PLACES)}: fill in exactly one")
    elif "meter_profile" not in options:
        raise ValueError(f"option {label('meter_profile')} is needed with {label(*places)}")


def _load_id(load: Table) -> str:
    return "_".join(re.findall("[a-z0-9]+", load.get("name", "").lower()))


def in_form_words(message: str, options: Table) -> str:
    """Each problem of a config's error starts with a key. Put the option that set it in its place."""
    names = {key: f"option {label(name)}" for name, key in OPTION_KEYS.items() if name in options}
    # Some problems are those of a whole table.
    wholes = {
        "accounts.main": ("the rate", ["tariff", "riders"]),
        "meters.main": ("the meter", _METER_OPTIONS),
        "mqtt": ("the broker", BROKER_OPTIONS),
    }
    for key, (part, its_options) in wholes.items():
        if given := [name for name in its_options if name in options]:
            names[key] = f"{part} (option {label(*given)})"
    for load in options.get("loads", ()):
        key = f"loads.{_load_id(load)}"
        names[key] = f'option {label("loads")}, load "{load["name"]}"'
        names |= {f"{key}.{field}": f"{names[key]}, {label(field)}" for field in (*load, "topic")}
    message = re.sub(_KEY_IN_ERROR, lambda found: names.get(found[1], found[0]), message)
    return message.replace(
        "an [mqtt] table is needed", f"install the Mosquitto app or set {label('broker_url')}"
    )
