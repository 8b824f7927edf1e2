"""Meters that are lost and loads that cannot be switched, and their return."""

from collections.abc import Iterator, Mapping
from datetime import tzinfo

from agent.control.controller import LoadController
from agent.control.entities.record import EntityRestore
from agent.control.entities.switch import EntitySwitch
from agent.control.load import Load
from agent.metering.meter_state import LiveMeter
from agent.notify.notice import Notice, Told
from agent.web.formatting import TimeFormatter
from tariffs.model.time_units import DAY, HOUR

GRACE_SECONDS = 120
GRACE_POLLS = 5
METER_BACK_SECONDS = 60
# After a restart, it takes over five minutes to see again that a relay does not obey.
LOAD_BACK_SECONDS = 600
# With each outage that comes within a day of the last, both waits are this many times as long.
FLAP_FACTOR, LONGEST_WAIT_SECONDS = 4, 2 * HOUR
# The title, and what is said of the load when it fails and when it works again.
_LOAD_WORDS = {
    "restore": ("Load not restored", "could not be switched back on", "is no longer held off"),
    "shed": ("Load cannot be shed", "cannot be shed", "can be shed again"),
}


class OutageNews:
    def __init__(
        self,
        meters: Mapping[str, LiveMeter],
        controller: LoadController | None,
        entities: EntitySwitch | None,
        zone: tzinfo,
    ) -> None:
        self._meters, self._controller, self._entities, self._zone = meters, controller, entities, zone
        self._states: dict[str, tuple[bool, float]] = {}
        """Whether each subject is failing, and since when on the monotonic clock."""

    def meters(self, told: Told, now: float, monotonic: float) -> Iterator[Notice]:
        for name, meter in self._meters.items():
            subject, lost = f"meter {name}", not meter.online or meter.integrator.freeze is not None
            wait = max(GRACE_SECONDS, GRACE_POLLS * meter.pace_seconds) if lost else METER_BACK_SECONDS
            if not (remember := self._change(subject, lost, wait, told, now, monotonic)):
                continue
            since = TimeFormatter(now, self._zone).full(now - monotonic + self._states[subject][1])
            if lost:
                cause = "its readings have stopped changing" if meter.online else meter.error or "no answer"
                text = f"Meter {name} has been lost since {since}. Check its power and connection ({cause})."
                yield Notice("Meter lost", text, now + DAY, remember, urgent=True)
            else:
                yield Notice("Meter back", f"Meter {name} has been back since {since}.", now + DAY, remember)

    def loads(self, told: Told, now: float, monotonic: float) -> Iterator[Notice]:
        if not (controller := self._controller):
            return
        # A load that has left the config can still be owed a restore.
        owed = controller.actuator.pending_restores
        for name in dict.fromkeys([*controller.loads, *owed]):
            load = controller.loads.get(name)
            not_restored = self._why_not_restored(controller, name, load)
            not_shed = load and _why_not_shed(controller, load)
            # These are two subjects, since a load that stays off is worse news than one that stays on.
            for kind, cause in (("restore", not_restored), ("shed", not_shed)):
                subject, (title, words, mended) = f"{kind} {name}", _LOAD_WORDS[kind]
                wait = GRACE_SECONDS if cause else LOAD_BACK_SECONDS
                if not (remember := self._change(subject, bool(cause), wait, told, now, monotonic)):
                    continue
                if cause:
                    text = f"Load {name} {words}: {cause}. Check it, and switch it by hand if need be."
                    yield Notice(title, text, now + DAY, remember, urgent=True)
                else:
                    yield Notice("Load working again", f"Load {name} {mended}.", now + DAY, remember)

    def _why_not_restored(self, controller: LoadController, name: str, load: Load | None) -> str | None:
        restore = controller.actuator.pending_restores.get(name)
        if isinstance(restore, EntityRestore) and self._entities:
            return self._entities.why_not_restored(restore.entity)
        if restore:
            return _unreachable(isinstance(restore, EntityRestore))
        if not load or load.mode != "running":
            return None
        if load.settings.entity:
            return load.unreadable if _still_shows_shed(load) else None
        if load.unanswered_restore_at is None:
            return None
        if load.link.offline:
            return "it is offline"
        # A relay that obeyed the shed is taken to be on from the moment that its restore is sent.
        if load.settings.state_topic and (load.state in ("off", "as shed") or load.obeyed):
            return "it has not reported that it is on"
        return None

    def _change(
        self, subject: str, failing: bool, wait_seconds: float, told: Told, now: float, monotonic: float
    ) -> Told | None:
        """What to remember, if `failing` is not what was last said and has lasted long enough to say."""
        if subject not in self._states or self._states[subject][0] != failing:
            self._states[subject] = failing, monotonic
        # `outages` counts those in a row that each came within a day of the last.
        was_failing, outages, told_at = told.get(subject, (False, 0, 0))
        if failing == was_failing:
            return None
        if abs(now - told_at) > DAY:
            outages = 0
        longer = min(wait_seconds * FLAP_FACTOR**outages, LONGEST_WAIT_SECONDS)
        if monotonic - self._states[subject][1] < max(wait_seconds, longer):
            return None
        return {subject: (failing, outages if failing else min(outages + 1, 10), now)}


def _still_shows_shed(load: Load) -> bool:
    return load.mode == "running" and load.state in ("off", "as shed")


def _why_not_shed(controller: LoadController, load: Load) -> str | None:
    if load.dry_run or (load.settings.entity and _still_shows_shed(load)):
        return None
    if not controller.actuator.can_reach(load.settings):
        return _unreachable(bool(load.settings.entity))
    return controller.faults[load.name]


def _unreachable(is_entity: bool) -> str:
    return f"there is no connection to {'Home Assistant' if is_entity else 'its MQTT broker'}"
