"""What the ledger keeps of an entity that we have changed, and what follows from it."""

from dataclasses import dataclass, field
from typing import Self

from agent.control.entities.setting import (
    DIALS,
    Setting,
    ShownState,
    action_for,
    change_of,
    is_action,
    kind_of,
    named_setting,
    shown,
)
from agent.control.settings import LoadSettings

# A device may round the number that it is sent, as when it works in the other unit of temperature.
ROUNDING = 1.0


@dataclass
class EntityRestore:
    """Kept whole, as the load may be gone from the config by the time it is needed."""

    entity: str
    payload: str = ""
    """The `restore_payload`, which takes the place of `before`."""
    timer: str | None = None
    before: Setting = field(default_factory=dict)
    """What it was. This is empty if the ledger that knew has been lost."""
    sent: list[Setting] = field(default_factory=list)
    """What we have set since, the latest last."""
    confirmed: bool = False
    """The entity has shown the latest setting, which is then held as the entity rounded it."""

    @classmethod
    def of(cls, settings: LoadSettings) -> Self | None:
        """The record by the config alone, for a load that may be shed. None if that gives no restore."""
        assert settings.entity
        payload = settings.restore_payload
        if not payload and "power" in kind_of(settings.entity).words:
            payload = "off" if settings.shed_payload.lower() == "on" else "on"
        return cls(settings.entity, payload, settings.timer) if payload else None

    def after_change(
        self, settings: LoadSettings, state: ShownState, unit: str, preparing: bool
    ) -> Self | None:
        """The record once the load is shed or prepared, or None if that would gain nothing.

        Raises ValueError if the entity cannot do as the settings say.
        """
        # A change is always reckoned from what it was before, and never from a setting of our own.
        taken_over = self.changed_by_another(state) and not self.ours(state)
        before = {} if taken_over else self.without_ours(state)
        payload = (settings.prepare_payload or "") if preparing else settings.shed_payload
        if not (wanted := change_of(self.entity, payload, state, unit, before, preparing)):
            return None
        if before and before.keys() != wanted.keys():
            raise ValueError(f"{self.entity} must be prepared and shed alike: by set-point, or by mode")
        if settings.restore_payload and not is_action(settings.restore_payload):
            named_setting(self.entity, settings.restore_payload, state)
        sent = [*self.sent[-1:], wanted] if before else [wanted]
        before = before or shown(state, wanted)
        return type(self)(self.entity, settings.restore_payload, settings.timer, before, sent)

    def ours(self, state: ShownState, latest: bool = False) -> set[str]:
        """The dials that show what we set."""
        return {
            dial
            for setting in (self.sent[-1:] if latest else self.sent)
            for dial, value in shown(state, setting).items()
            if value != self.before[dial] and self._is_near(value, setting[dial])
        }

    def without_ours(self, state: ShownState) -> Setting:
        """What the entity would show without us. A dial that a person has turned keeps their value."""
        return shown(state, self.before) | {dial: self.before[dial] for dial in self.ours(state)}

    def changed_by_another(self, state: ShownState) -> bool:
        return self.without_ours(state) != self.before

    def is_in_force(self, state: ShownState) -> bool:
        moved = {dial for dial, value in self.sent[-1].items() if value != self.before[dial]}
        return moved <= self.ours(state, latest=True) and not self.changed_by_another(state)

    def is_switched_off(self, state: ShownState) -> bool:
        """It is off, and keeps our set-point or preset for when it is next on."""
        return state.state == "off" and any(not DIALS[dial].is_state for dial in self.before)

    def action(self, state: ShownState) -> tuple[str, Setting] | None:
        """What restores the entity now, or None if that would undo what someone else has set."""
        if self.changed_by_another(state):
            return action_for(self.entity, self.without_ours(state)) if self.ours(state) else None
        if is_action(self.payload):
            return self.payload, {}
        try:
            setting = named_setting(self.entity, self.payload, state) if self.payload else self.before
        except ValueError:
            setting = self.before  # The entity no longer takes the payload.
        return action_for(self.entity, setting) if setting else None

    def _is_near(self, value: object, sent: object) -> bool:
        if not self.confirmed and isinstance(value, float) and isinstance(sent, int | float):
            return abs(value - sent) < ROUNDING
        return value == sent
