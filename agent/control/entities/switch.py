"""Switching loads through Home Assistant, and telling from their states what has become of them.

Nothing here waits: a call is started, and its outcome is looked at on a later step. A command is sent
again only if it failed or was undone, since a device behind a cloud allows few of them.
"""

import logging
import math
import sqlite3
from concurrent.futures import Future
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from agent.control.entities.record import EntityRestore
from agent.control.entities.setting import Setting, ShownState, action_for, kind_of, shown
from agent.control.load import Load, State
from agent.control.problems import CONFIRM_SECONDS
from agent.control.settings import LoadSettings
from agent.ledger.database import Ledger
from drivers.model.clock import Clock

if TYPE_CHECKING:
    from agent.control.entities.link import HomeAssistantLink

log = logging.getLogger(__name__)

RETRY_SECONDS = 60
# A load's timer is set to run for this long, and is started again at each fifth of that.
TIMER_SECONDS = 300


@dataclass
class _Progress:
    """How our dealings with one entity stand. Times are on the monotonic clock."""

    held: EntityRestore | None = None
    """Its record, while it is shed or prepared."""
    call: Future[Any] | None = None
    sent_at: float = -math.inf
    error: str | None = None
    """Why the last call failed."""
    was_away: bool = False
    """It has been unavailable, so it may have lost our setting."""
    by_hand: bool = False
    """A person has changed it while it was shed."""
    restore_sent: bool = False
    timer_started_at: float = -math.inf

    def is_busy(self) -> bool:
        """Whether a call is on its way. One that has ended leaves its outcome in `error`."""
        if self.call and self.call.done():
            error = self.call.exception()
            self.call = None
            self.error = (str(error) or type(error).__name__) if error else None
        return self.call is not None


class EntitySwitch:
    def __init__(self, link: "HomeAssistantLink", ledger: Ledger, clock: Clock) -> None:
        self.link, self._ledger, self._clock = link, ledger, clock
        self._progress: dict[str, _Progress] = {}
        self._restored: dict[str, dict[str, Any]] = ledger.state.all("restored")
        """By entity, restores that Home Assistant took so lately that our setting may still show."""

    def plan(self, settings: LoadSettings, preparing: bool) -> EntityRestore | None:
        """What to put on record before `send`, or None if the load cannot be switched now."""
        assert settings.entity
        progress, state = self._of(settings.entity), self.link.available(settings.entity)
        if not state or progress.is_busy() or self._restored_lately(settings.entity, state):
            return None
        record = progress.held or EntityRestore(settings.entity)
        try:
            return record.after_change(settings, state, self.link.temperature_unit, preparing)
        except ValueError:
            return None  # `follow` reports it.

    def send(self, record: EntityRestore) -> None:
        progress = self._progress[record.entity] = _Progress(record)
        self._forget_restore(record.entity)
        self._keep_timer_running(record, progress)
        self._call(record.entity, *action_for(record.entity, record.sent[-1]))

    def let_go(self, entity: str) -> EntityRestore | None:
        """Stop holding the entity, and give the record that restores it."""
        progress = self._of(entity)
        record, progress.held = progress.held, None
        if record:
            progress.sent_at = -math.inf
        return record

    def advance_restore(self, record: EntityRestore) -> bool:
        """Take the next step of a restore, and say whether it is done."""
        progress, state = self._of(record.entity), self.link.available(record.entity)
        if progress.is_busy():
            return False
        if not state:
            # Home Assistant also says yes to a call for an entity that it cannot reach.
            progress.restore_sent, progress.sent_at = False, -math.inf
            return False
        if record.is_switched_off(state):
            return False
        # An entity that refused the shed will refuse the restore too, and needs none.
        needless = record.sent and not record.confirmed and not record.ours(state)
        if progress.restore_sent and (needless or not progress.error):
            self._note_restore(record, back=not record.ours(state))
        elif (action := record.action(state)) and (record.ours(state) or not progress.by_hand):
            if self._clock.monotonic() - progress.sent_at >= RETRY_SECONDS:
                progress.restore_sent = True
                self._call(record.entity, *action)
            return False
        self._progress[record.entity] = _Progress()
        if record.timer:
            self._of(record.timer).call = self.link.call_service("timer.cancel", record.timer, {})
        return True

    def had_calls(self) -> bool:
        """Whether any call is on its way, or has ended since it was last looked at."""
        calling = [progress for progress in self._progress.values() if progress.call]
        for progress in calling:
            progress.is_busy()
        return bool(calling)

    def why_not_restored(self, entity: str) -> str | None:
        """None if nothing has failed: someone has switched it off, and its restore waits until it is on."""
        progress = self._of(entity)
        unanswered = "Home Assistant did not answer" if progress.call else None
        return self.link.why_unavailable(entity) or progress.error or unanswered

    def follow(self, load: Load, owed: bool) -> EntityRestore | None:
        """Bring the load up to date with its entity, and give its record if that has changed.

        `owed` says that the entity has yet to be restored.
        """
        entity = load.settings.entity
        assert entity
        progress, state = self._of(entity), self.link.available(entity)
        record, busy = progress.held, progress.is_busy()
        confirmed = record and record.confirmed
        load.obeyed, load.unreadable = None, self.link.why_unavailable(entity)
        if not state:
            load.state, progress.was_away = None, True
        elif record:
            self._keep_timer_running(record, progress)
            if load.mode == "shed":
                load.state = self._follow_shed(load, record, state)
            else:
                load.state = self._readiness(load, record, state)
            failed = progress.error and self._clock.monotonic() - progress.sent_at >= RETRY_SECONDS
            untouched = load.state == "on" and not (load.obeyed or record.changed_by_another(state))
            if untouched and not busy and (failed or progress.was_away) and not record.is_in_force(state):
                record.confirmed = False
                self._call(entity, *action_for(entity, record.sent[-1]))
            progress.was_away &= busy
        elif owed or self._still_shows_ours(load, entity, state):
            load.state = "off" if state.state == "off" else "as shed"
        else:
            load.state = self._readiness(load, EntityRestore(entity), state)
        if state and progress.error and (record or owed):
            load.unreadable = f"Home Assistant could not set {entity}: {progress.error}"
        return record if record and record.confirmed != confirmed else None

    def _follow_shed(self, load: Load, record: EntityRestore, state: ShownState) -> State:
        progress = self._of(record.entity)
        if record.is_in_force(state) and not record.is_switched_off(state):
            record.sent[-1], record.confirmed = shown(state, record.before), True
            load.obeyed, load.unconfirmed_since, progress.error = "as shed", math.inf, None
            return "as shed"
        recent = self._clock.monotonic() - progress.sent_at < CONFIRM_SECONDS
        excused = progress.was_away or (recent and kind_of(record.entity).wavers)
        undone = record.confirmed and not excused
        if undone or record.changed_by_another(state) or record.is_switched_off(state):
            # The policy takes a load that had obeyed, and does not now, to be switched by hand.
            load.obeyed, load.unconfirmed_since, progress.by_hand = "as shed", math.inf, True
            return "off" if state.state == "off" and "power" not in record.before else "on"
        return "on"

    def _readiness(self, load: Load, record: EntityRestore, state: ShownState) -> State | None:
        """A load is "on" only if shedding it would gain something."""
        settings, unit = load.settings, self.link.temperature_unit
        if state.state == "off" and settings.shed_payload.lower() != "on":
            return "off"
        try:
            prepared = settings.prepare_payload and record.after_change(settings, state, unit, preparing=True)
            if prepared:  # This is only to find out whether a shed could follow.
                prepared.after_change(settings, state, unit, preparing=False)
            return "on" if record.after_change(settings, state, unit, preparing=False) else "as shed"
        except ValueError as error:
            load.unreadable = str(error)
            return None

    def _restored_lately(self, entity: str, state: ShownState) -> bool:
        restored = self._restored.get(entity)
        return bool(restored and EntityRestore(**restored["record"]).ours(state))

    def _still_shows_ours(self, load: Load, entity: str, state: ShownState) -> bool:
        """Until a slow device shows its restore, what it shows is not what it is."""
        if not (restored := self._restored.get(entity)):
            return False
        shows_ours = self._restored_lately(entity, state)
        overdue = abs(self._clock.time() - restored["time"]) >= CONFIRM_SECONDS
        may_waver = kind_of(entity).wavers and not overdue
        # "back" says that it has shown its restore. A device that wavers can take that back for a while.
        restored["back"] = not shows_ours or (restored["back"] and not may_waver)
        if restored["back"] and not may_waver:
            self._forget_restore(entity)
            return False
        if overdue:
            load.unreadable = f"{entity} has not shown its restore"
            action = EntityRestore(**restored["record"]).action(state)
            if action and restored.pop("may_repeat", False):
                self._call(entity, *action)
        return shows_ours

    def _note_restore(self, record: EntityRestore, back: bool) -> None:
        if not record.sent:
            return
        restored = {"record": asdict(record), "time": self._clock.time(), "back": back}
        self._store(record.entity, restored)
        # Only this run repeats it. A later one cannot know what people have done meanwhile.
        self._restored[record.entity] = restored | {"may_repeat": True}

    def _forget_restore(self, entity: str) -> None:
        if self._restored.pop(entity, None):
            self._store(entity, None)

    def _store(self, entity: str, restored: object) -> None:
        try:
            if restored:
                self._ledger.state.put("restored", entity, restored)
            else:
                self._ledger.state.remove("restored", entity)
        except sqlite3.OperationalError as error:
            log.error("the restore of %s cannot be written to the ledger: %s", entity, error)

    def _keep_timer_running(self, record: EntityRestore, progress: _Progress) -> None:
        if record.timer and self._clock.monotonic() - progress.timer_started_at >= TIMER_SECONDS / 5:
            progress.timer_started_at = self._clock.monotonic()
            self.link.call_service("timer.start", record.timer, {"duration": TIMER_SECONDS})

    def _call(self, entity: str, action: str, data: Setting) -> None:
        progress = self._of(entity)
        progress.sent_at, progress.was_away = self._clock.monotonic(), False
        progress.call = self.link.call_service(action, entity, data)

    def _of(self, entity: str) -> _Progress:
        return self._progress.setdefault(entity, _Progress())
