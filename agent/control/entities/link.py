"""The loads' connection to Home Assistant. Only a site that needs it imports this."""

from collections.abc import Callable, Iterable

from drivers.home_assistant.connection import HomeAssistantConnection
from drivers.home_assistant.login import HomeAssistantLogin
from drivers.home_assistant.subscription import EntityState, EntitySubscription


class HomeAssistantLink(EntitySubscription):
    def __init__(
        self, login: HomeAssistantLogin, entities: Iterable[str], wake: Callable[[], object] = lambda: None
    ) -> None:
        """`wake` is called from its thread when a state or the connection has changed."""
        super().__init__(login, entities, lambda *_: wake(), wake, self._read_unit)
        self.temperature_unit = ""
        """A thermostat's state does not say it. It is empty if Home Assistant does not either."""

    def alive(self) -> bool:
        return bool(self._thread and self._thread.is_alive())

    def available(self, entity: str) -> EntityState | None:
        state = None if self.problem else self.states.get(entity)
        return state if state and state.has_value else None

    def why_unavailable(self, entity: str) -> str | None:
        state = self.states.get(entity)
        unavailable = f"{entity} is {state.state}" if state and not state.has_value else None
        return self.problem_with(entity) or unavailable

    def _read_unit(self, connection: HomeAssistantConnection) -> None:
        if config := connection.request_if_served("get_config"):
            self.temperature_unit = str(config["unit_system"]["temperature"])
