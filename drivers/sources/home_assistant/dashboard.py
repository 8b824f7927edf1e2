"""What a config could use in a Home Assistant: the Energy dashboard's meters, and entities that are loads.

Each function takes an open connection, as in `with HomeAssistantConnection(login) as connection`, changes
nothing, and raises `HomeAssistantError`. Names come from Home Assistant's user, so treat them as text.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from drivers.home_assistant.connection import HomeAssistantConnection
from drivers.sources.home_assistant import sensors

Json = dict[str, Any]

_LOAD_DOMAINS = ("switch", "climate", "water_heater", "number")
_CHARGER_UNITS = ("A", "W", "kW")
# These words of an entity's id say what it measures, and the others say where.
_POWER_WORDS = {"power", "active", "total", "demand", "net", "w", "kw"}
_ENERGY_WORDS = _POWER_WORDS | {"energy", "wh", "kwh", "today", "daily", "lifetime", "summation"}
_ENERGY_WORDS |= {"import", "imported", "in", "delivered", "consumed", "consumption"}
_ENERGY_WORDS |= {"export", "exported", "out", "received", "returned"}


class MeterProposal(NamedTuple):
    name: str
    """What Home Assistant shows it as."""
    entities: dict[str, list[str]]
    """The meter's `entities` key: `import`, and `power` and `export` where there are any."""


class DashboardProposal(NamedTuple):
    grid: MeterProposal | None
    devices: list[MeterProposal]
    """The dashboard's individual devices, as sub-meters."""
    notes: list[str]
    """Sentences for the user, on what was left out or guessed."""


class PossibleLoad(NamedTuple):
    entity: str
    name: str


def propose_meters(connection: HomeAssistantConnection) -> DashboardProposal:
    """The meters of the Energy dashboard. Where it names no power sensor, one on the same device is found."""
    preferences = connection.request_if_served("energy/get_prefs")
    if not preferences:
        return DashboardProposal(None, [], ["Home Assistant's Energy dashboard is not set up."])
    with _checking_shape(connection):
        home = _HomeEntities(connection)
        grids = [source for source in preferences.get("energy_sources", ()) if source["type"] == "grid"]
        # Older versions hold a grid's entities in lists, and newer ones have a source for each.
        nested = [
            part for grid in grids for key in ("flow_from", "flow_to", "power") for part in grid.get(key, ())
        ]
        grid = home.propose("Grid", grids + nested, "stat_energy_from")
        if not grids:
            home.notes.append("The Energy dashboard has no grid connection.")
        devices = [
            home.propose(
                device.get("name") or home.name(device["stat_consumption"]), [device], "stat_consumption"
            )
            for device in preferences.get("device_consumption", ())
        ]
        return DashboardProposal(grid, [device for device in devices if device], home.notes)


def possible_loads(connection: HomeAssistantConnection) -> list[PossibleLoad]:
    """Switches, thermostats, water heaters, and numbers that set a current or a power, in order of id.

    The agent's own entities are left out, as are switches for a device's settings, such as its LED.
    """
    with _checking_shape(connection):
        home = _HomeEntities(connection)
        return [
            PossibleLoad(entity, home.name(entity))
            for entity in sorted(home.attributes)
            if home.is_load(entity)
        ]


def entity_ids(connection: HomeAssistantConnection) -> list[str]:
    with _checking_shape(connection):
        return list(_HomeEntities(connection).attributes)


class _HomeEntities:
    def __init__(self, connection: HomeAssistantConnection) -> None:
        self._quote = connection.login.quote
        self.attributes = {each["entity_id"]: each["attributes"] for each in connection.request("get_states")}
        entries = connection.request_if_served("config/entity_registry/list") or ()
        self._registry = {entry["entity_id"]: entry for entry in entries}
        self.notes: list[str] = []

    def name(self, entity: str) -> str:
        return self._quote(self.attributes.get(entity, {}).get("friendly_name") or entity)

    def is_load(self, entity: str) -> bool:
        domain = entity.partition(".")[0]
        entry = self._registry.get(entity, {})
        if domain not in _LOAD_DOMAINS or sensors.is_agents_own(entry):
            return False
        if domain == "number":
            return sensors.unit_of(self.attributes[entity]) in _CHARGER_UNITS
        return not entry.get("entity_category")

    def propose(self, name: str, parts: list[Json], import_key: str) -> MeterProposal | None:
        imports = self._usable(part.get(import_key) for part in parts)
        if not imports:
            return None
        exports = self._usable(part.get("stat_energy_to") for part in parts)
        power = self._usable(part.get("stat_rate") for part in parts) or self._find_power(imports, exports)
        entities = {"power": power, "import": imports, "export": exports}
        return MeterProposal(self._quote(name), {key: found for key, found in entities.items() if found})

    def _usable(self, statistics: Iterable[str | None]) -> list[str]:
        usable = []
        for statistic in dict.fromkeys(filter(None, statistics)):
            if statistic not in self.attributes:
                self.notes.append(f"{self._quote(statistic)} is left out: it has no live state.")
            elif sensors.is_agents_own(self._registry.get(statistic)):
                self.notes.append(f"{self._quote(statistic)} is left out: it comes from meter-agent itself.")
            else:
                usable.append(statistic)
        return usable

    def _find_power(self, imports: list[str], exports: list[str]) -> list[str]:
        """A power sensor for every counter, or none: a part of the power would pass for the whole."""
        found = [self._power_beside(counter, imports + exports) for counter in imports]
        if None in found:
            return []
        power = list(dict.fromkeys(filter(None, found)))
        self.notes += [
            f"{self._quote(each)} is taken as the power, being on the same device." for each in power
        ]
        return power

    def _power_beside(self, counter: str, counters: list[str]) -> str | None:
        if not (device := self._registry.get(counter, {}).get("device_id")):
            return None
        units = {
            entity: sensors.unit_of(attributes)
            for entity, attributes in self.attributes.items()
            if entity.startswith("sensor.") and self._registry.get(entity, {}).get("device_id") == device
        }
        powers = [entity for entity, unit in units.items() if unit in sensors.KW_PER_UNIT]
        place = _words(counter) - _ENERGY_WORDS
        others = [
            entity for entity, unit in units.items() if unit in sensors.WH_PER_UNIT and entity not in counters
        ]
        # On a device that measures several things, only the name can tell which power goes with the counter.
        if len(powers) > 1 or any(_words(other) - _ENERGY_WORDS != place for other in others):
            powers = [entity for entity in powers if _words(entity) - _POWER_WORDS == place]
        return powers[0] if len(powers) == 1 else None


def _words(entity: str) -> set[str]:
    return set(entity.partition(".")[2].split("_"))


@contextmanager
def _checking_shape(connection: HomeAssistantConnection) -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, TypeError):
        raise connection.failure("it sent a message that was not understood") from None
