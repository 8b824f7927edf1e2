"""Any of Home Assistant's power and energy sensors as a meter."""

import math

from drivers.home_assistant.connection import HomeAssistantConnection
from drivers.home_assistant.login import HomeAssistantLogin, is_entity_id
from drivers.home_assistant.subscription import EntityState, EntitySubscription
from drivers.model.errors import LinkError, MeterError, ProfileError
from drivers.settings import MeterEntities
from drivers.sources.home_assistant import sensors
from drivers.sources.source import Sample, SampleSource, Sending, SourceSetup

FIRST_STATES_SECONDS = 15.0


class EntitySource(SampleSource):
    name = "Home Assistant"
    sending = Sending.ON_CHANGE
    pace_seconds = 10.0

    def __init__(self, login: HomeAssistantLogin, entities: MeterEntities) -> None:
        super().__init__()
        self.place = login.url
        self._login = login
        self._entities = entities
        self._all = (*entities.power, *entities.import_, *entities.export)
        self._subscription: EntitySubscription | None = None
        self._agents_own: list[str] = []
        self._import_quantity: str | None = None
        self._finest_steps: dict[tuple[str, str], float] = {}
        self._handed_over: set[Sample] = set()

    def fetch(self) -> list[Sample]:
        # After a failure, every value is handed over again.
        before, self._handed_over = self._handed_over, set()
        states = self._current_states()
        samples = [
            self._sample(quantity, channel, entity, states[entity])
            for quantity, entities in self._quantities(states).items()
            for channel, entity in enumerate(entities)
        ]
        self._handed_over = set(samples)
        return [sample for sample in samples if sample not in before]

    def close(self) -> None:
        subscription, self._subscription = self._subscription, None
        if subscription:
            subscription.stop()

    def _current_states(self) -> dict[str, EntityState]:
        if not (subscription := self._subscription):
            subscription = self._subscription = EntitySubscription(
                self._login, self._all, self._announce, self._announce, self._look_for_agents_own
            )
            subscription.start()
            subscription.tried.wait(FIRST_STATES_SECONDS)
        if problem := subscription.problem:
            raise LinkError(problem)
        if self._agents_own:
            raise MeterError(
                f"{self._agents_own[0]} comes from meter-agent itself: name the meter's own sensor"
            )
        states = dict(subscription.states)
        for entity in self._all:
            if entity not in states:
                raise MeterError(subscription.problem_with(entity) or f"{entity} has only just appeared")
        # A meter can do without its power or without its counter, but not without both.
        lists = [entities for entities in (self._entities.power, self._entities.import_) if entities]
        lacking = [[entity for entity in entities if not states[entity].has_value] for entities in lists]
        if all(lacking):
            raise MeterError(", ".join(f"{first} is {states[first].state}" for first, *_ in lacking))
        return states

    def _announce(self, *_: object) -> None:
        self.on_arrival()

    def _look_for_agents_own(self, connection: HomeAssistantConnection) -> None:
        if entries := connection.request_if_served(
            "config/entity_registry/get_entries", entity_ids=self._all
        ):
            self._agents_own = [entity for entity in self._all if sensors.is_agents_own(entries.get(entity))]

    def _quantities(self, states: dict[str, EntityState]) -> dict[str, tuple[str, ...]]:
        quantities = {"kw": self._entities.power, "export_wh": self._entities.export}
        imports = [states[entity] for entity in self._entities.import_]
        # An unavailable sensor hides its `last_reset`, so its kind is known only once it has had a value.
        if not self._import_quantity and all(state.has_value for state in imports):
            is_net = not self._entities.export and all(sensors.is_signed(each.attributes) for each in imports)
            self._import_quantity = "net_wh" if is_net else "import_wh"
        if self._import_quantity:
            quantities[self._import_quantity] = self._entities.import_
        return quantities

    def _sample(self, quantity: str, channel: int, entity: str, state: EntityState) -> Sample:
        if not state.has_value:
            return Sample(quantity, channel, None)
        unit = sensors.unit_of(state.attributes)
        scale = (sensors.KW_PER_UNIT if quantity == "kw" else sensors.WH_PER_UNIT).get(unit)
        if scale is None:
            has = f'is in "{self._login.quote(unit)}"' if unit else "has no unit"
            needed = "power, such as W or kW" if quantity == "kw" else "energy, such as Wh or kWh"
            raise MeterError(f"{entity} {has}, but needs a unit of {needed}")
        if not (number := sensors.shown_number(state.state)):
            raise MeterError(f'{entity} is "{self._login.quote(state.state)}", which is not a number')
        value = number.value * scale
        if quantity == "kw":
            return Sample(quantity, channel, value)
        if value < 0 and quantity != "net_wh":
            raise MeterError(
                f"{entity} is below zero. Only a lifetime total under import, with no export, may count down"
            )
        # Home Assistant drops trailing zeros, so 12.3 can follow 12.299.
        step = min(self._finest_steps.get((entity, unit), math.inf), number.step * scale)
        self._finest_steps[entity, unit] = step
        return Sample(quantity, channel, value, step, sensors.restarts(state.attributes))


def open_source(setup: SourceSetup) -> EntitySource:
    setup.allow_only("entities")
    entities = setup.settings.entities
    if not entities or not (entities.power or entities.import_):
        raise ProfileError('entities needs power or import, as in entities = { import = ["sensor.grid_in"] }')
    named = [*entities.power, *entities.import_, *entities.export]
    for entity in named:
        if not is_entity_id(entity):
            raise ProfileError(f"entities: {entity[:80]!r} is not an entity id, such as sensor.grid_power")
        if named.count(entity) > 1:
            raise ProfileError(f"entities names {entity} twice")
    if entities.export and not entities.import_:
        raise ProfileError("entities has export, so it needs import too")
    if not (login := setup.home_assistant()):
        raise ProfileError("this meter needs a [home_assistant] table, with url and token_file")
    return EntitySource(login, entities)
