"""The site's loads: applies the policy's decisions, takes overrides, and says what state each is in."""

import json
import logging
import math
import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import datetime, tzinfo
from typing import TYPE_CHECKING

from agent.accounts.signals import AccountSignals
from agent.control.actuator import STARTED, STOPPED, LoadActuator, Restore
from agent.control.entities.switch import EntitySwitch
from agent.control.inputs import ControlInputs, LoadChange
from agent.control.levels.follower import LevelFollower
from agent.control.levels.level import Level
from agent.control.load import Load, Mode
from agent.control.manual.load_test import STALE_SECONDS, LoadTest
from agent.control.manual.override import LONGEST_OVERRIDE_MINUTES, check_minutes, override_action
from agent.control.manual.requests import LoadRequest, RequestReader
from agent.control.policy import decide, why_waiting
from agent.control.problems import CONFIRM_SECONDS, fault, price_warning
from agent.control.recall import SWITCHINGS, recall_sheds
from agent.control.relay_link import RESTART_SECONDS, RETURN_SECONDS, read_availability
from agent.control.settings import ControlSettings, LoadSettings
from agent.ledger.database import Ledger
from agent.ledger.tables import Action
from agent.metering.meter_state import LiveMeter
from agent.mqtt import payloads
from agent.mqtt.protocol import Broker
from agent.mqtt.publisher import Publisher
from tariffs.model.tou_calendar import midnight

if TYPE_CHECKING:
    from agent.control.planning.follower import PlanFollower
    from agent.control.planning.need import LoadNeed

log = logging.getLogger(__name__)

# A relay's timer may have run out when no command has gone to it for this many repeats, and this long.
LAPSE_REPEATS, LAPSE_SECONDS = 3, 240
# A day's sheds are looked for among this many of the latest actions for each load.
ACTIONS_A_DAY = 500


class LoadController:
    def __init__(
        self,
        settings: ControlSettings,
        loads: Mapping[str, Mapping[str, LoadSettings]],
        ledger: Ledger,
        broker: Broker | None,
        publisher: Publisher,
        zone: tzinfo,
        entities: EntitySwitch | None = None,
    ) -> None:
        """`loads` is by account, and then by id."""
        self.actuator = LoadActuator(ledger, broker, entities)
        self._of_account = {
            account: [
                Load(name, load, load.dry_run or settings.dry_run)
                for name, load in sorted(of_account.items(), key=lambda item: item[1].priority)
            ]
            for account, of_account in loads.items()
        }
        self.loads = {load.name: load for of_account in self._of_account.values() for load in of_account}
        self._settings, self._ledger, self._publisher, self._zone = settings, ledger, publisher, zone
        self._restored_at = -math.inf
        self._requests = RequestReader(ledger)
        self.test: LoadTest | None = None
        self.meters_seeing: dict[str, Sequence[LiveMeter]] = {}
        """By load, the meters that should show its test."""
        self._levels = {
            name: Level(load, self.actuator, ledger, entities)
            for name, load in self.loads.items()
            if load.settings.min_kw
        }
        self._level_followers = {
            account: LevelFollower([self._levels[load.name] for load in its if load.name in self._levels])
            for account, its in self._of_account.items()
        }
        self._entity_loads = [load for load in self.loads.values() if load.settings.entity]
        self.faults: dict[str, str | None] = dict.fromkeys(self.loads)
        self.warnings: dict[str, str | None] = dict.fromkeys(self.loads)
        self._entities = entities
        self._followers: dict[str, PlanFollower] = {}
        self.needs: dict[str, LoadNeed] = {}
        """Of the loads that have a `ready_by`."""

    def plan_by(self, signals: AccountSignals, meters: Mapping[str, LiveMeter]) -> None:
        if loads := [load for load in self._of_account[signals.account.name] if load.settings.ready_by]:
            from agent.control.planning.follower import PlanFollower

            follower = PlanFollower(loads, meters, signals, self._publisher, self.actuator, self._entities)
            self._followers[signals.account.name] = follower
            self.needs |= {need.load.name: need for need in follower.needs}

    def change_plan(self, name: str, message: object, now: float, by: str) -> None:
        """Set `ready_by`, `needs_kwh` or both, for the next deadline only. `by` says where that was asked."""
        if name not in self.needs:
            raise ValueError(f"load {name} has no ready_by in the config")
        outcome = self.needs[name].change(message, now)
        self.actuator.note(Action(now, name, "plan", f"{outcome}, by {by}", self.loads[name].dry_run))

    def has_price_limit(self, account: str) -> bool:
        return any(load.settings.price_limit is not None for load in self._of_account[account])

    def start(self, now: float, monotonic: float) -> None:
        overrides = self._ledger.state.all("override")
        for level in self._levels.values():
            level.start(now, monotonic)
        for name, load in self.loads.items():
            if name in overrides and 0 < overrides[name] - now <= 60 * LONGEST_OVERRIDE_MINUTES:
                load.override_until = monotonic + overrides[name] - now
            self._announce(load, None, now, monotonic)
        owed = {name.partition(".")[0] for name in self.actuator.pending_restores}
        for name in owed - self.loads.keys():  # no longer in the config
            self._publisher.retain(f"loads/{name}/state", payloads.load_state(now, self._zone))
        for name in self._ledger.state.all("plan").keys() - self.needs.keys():
            self._publisher.retain(f"loads/{name}/plan", "")  # The broker then drops the old plan.
        self._recall_sheds(now, monotonic)
        self.actuator.restore_pending(now, STARTED)
        self.take_requests(now, monotonic)
        self._follow_late_restores(monotonic)

    def step(self, account: str, situation: ControlInputs, monotonic: float) -> None:
        loads = [load for load in self._of_account[account] if not load.testing]
        self._follow_late_restores(monotonic)
        for load in loads:
            if load.settings.has_daily_limit and (zone := situation.zone):
                since = situation.now - midnight(datetime.fromtimestamp(situation.now, zone).date(), zone)
                load.today.begin_at(monotonic - since)
        if follower := self._followers.get(account):
            situation = follower.step(situation, monotonic)
        site_kw = situation.projection.present_kw if situation.projection else None
        # The room that a test makes is not for other loads to take.
        restored_at = math.inf if self.test else self._restored_at
        with self._level_followers[account].around(loads, situation, monotonic, not self.test) as inputs:
            for change in decide(loads, inputs, monotonic, restored_at, self._settings.stagger_seconds):
                self._apply(change, situation.now, monotonic, site_kw)
        for load in loads:
            self._announce(load, situation, situation.now, monotonic)
            _note_problem(self.warnings, load.name, price_warning(load.settings, situation.cheapest))

    def follow_entities(self) -> bool:
        """Take in the states of the loads that are entities, and say whether any has changed."""
        if not self._entity_loads:
            return False
        self.actuator.collect()
        before = [(load.state, load.obeyed) for load in self._entity_loads]
        for load in self._entity_loads:
            self.actuator.follow(load)
        return before != [(load.state, load.obeyed) for load in self._entity_loads]

    def keep_up(self, monotonic: float) -> None:
        """Repeat the shed commands: a relay with a timer switches on by itself once they stop coming."""
        self.actuator.collect()
        for load in self.loads.values():
            self._check(load, monotonic)
            self._note_lapse(load, monotonic)
            due = monotonic - load.repeated_at >= self._settings.repeat_seconds
            if load.mode == "shed" and due and load.settings.topic and not load.dry_run:
                load.repeated_at = monotonic
                load.link.note_command()
                self.actuator.send(load.settings.topic, load.settings.shed_payload)

    def take_state(self, name: str, payload: bytes, now: float, monotonic: float) -> None:
        load = self.loads[name]
        self._note_lapse(load, monotonic)
        if not load.note_state(payload):
            return
        was_away = load.link.note_report(monotonic)
        if was_away and load.mode == "shed" and load.state == "on" and not load.dry_run:
            if load.obeyed:
                reason = "it came on while out of touch"
                self.actuator.note(Action(now, name, "shed", reason, cause=load.cause))
                log.info("shed %s: %s", name, reason)
            load.repeated_at, load.obeyed = -math.inf, None

    def take_availability(self, name: str, payload: bytes, now: float, monotonic: float) -> None:
        load, online = self.loads[name], read_availability(payload)
        if online is None:
            raise ValueError("it says neither online nor offline")
        changed = online == load.link.offline
        sent_at = load.unanswered_restore_at
        if changed and not online and sent_at is not None and monotonic - sent_at > RETURN_SECONDS:
            load.unanswered_restore_at = None  # It was online long enough to have heard it.
        load.link.note_availability(online, monotonic)
        if changed and monotonic - load.by_hand_at < RESTART_SECONDS:
            # Its report overtook the news of its restart, so no person switched it.
            load.running_since = load.by_hand_at = -math.inf
            self._keep_running(load, 0, now, monotonic)
        if changed and online:
            load.repeated_at = -math.inf
            if load.mode == "running" and sent_at is not None:
                load.unanswered_restore_at = monotonic
                action = Action(now, name, "restore", "it was offline for the last restore")
                self.actuator.restore(action, Restore.of(load.settings))

    def reconnected(self) -> None:
        self.actuator.reconnected()
        for level in self._levels.values():
            level.sent_at = -math.inf
        for load in self.loads.values():
            if load.settings.topic:
                # If it is on now, that is its own timer's doing and not a person's.
                load.repeated_at, load.obeyed = -math.inf, None

    def override(self, name: str, message: object, now: float, monotonic: float) -> None:
        minutes = message.get("run_minutes") if isinstance(message, dict) else None
        if isinstance(minutes, bool) or not isinstance(minutes, int | float):
            raise ValueError('an override is {"run_minutes": N}')
        check_minutes(minutes, "run_minutes")
        load = self.loads[name]
        self.actuator.note(override_action(now, name, minutes, "MQTT", load.dry_run))
        self._override(load, 60 * minutes, now, monotonic)

    def take_requests(self, now: float, monotonic: float) -> bool:
        """Take what commands and the page have left in the ledger, and say whether there was any."""
        requests = self._requests.new()
        for request in requests:
            load = self.loads.get(request.load)
            if request.kind == "plan":
                try:
                    self.change_plan(request.load, json.loads(request.change), now, request.by)
                except ValueError as error:
                    log.warning("a change of plan was ignored: %s", error)
            elif load and request.kind != "override":
                self._take_test(request, load, now, monotonic)
            elif load:
                seconds = request.seconds or 0
                if not request.recorded:
                    action = override_action(now, load.name, seconds / 60, request.by, load.dry_run)
                    self.actuator.note(action)
                self._override(load, max(0, seconds - request.age_seconds), now, monotonic)
            request.remove_from(self._ledger)
        return bool(requests)

    def step_test(self, now: float, monotonic: float) -> None:
        if (test := self.test) and not test.step(now, monotonic):
            self.test = None
            test.request.answer(self._ledger, asdict(test.result))

    def stop(self, now: float, monotonic: float) -> None:
        if self.test:
            self._end_test(self.test.load, STOPPED, now, monotonic)
        for need in self.needs.values():
            need.save(now)
        for load in self.loads.values():
            if load.mode != "running":
                self._apply(LoadChange(load, "running", None, STOPPED), now, monotonic)
                self._announce(load, None, now, monotonic)
        for level in self._levels.values():
            level.set(level.full, STOPPED, now, monotonic)
            self._announce(level.load, None, now, monotonic)

    def _take_test(self, request: LoadRequest, load: Load, now: float, monotonic: float) -> None:
        def switch(load: Load, mode: Mode, now: float, monotonic: float) -> None:
            reason = f"test, by {request.by}" if mode == "shed" else "test over"
            self._apply(LoadChange(load, mode, None, reason), now, monotonic)
            self._announce(load, None, now, monotonic)

        if request.kind == "end test":
            self._end_test(load, "it was interrupted", now, monotonic)
        elif self.test:
            request.answer(self._ledger, {"refused": f"{self.test.load.name} is being tested"})
        elif request.age_seconds < STALE_SECONDS:
            self.test = LoadTest(request, load, self.meters_seeing.get(load.name, ()), self.actuator, switch)
            request.answer(self._ledger, self.test.longest_seconds)

    def _end_test(self, load: Load, why: str, now: float, monotonic: float) -> None:
        if self.test and self.test.load is load:
            self.test.result.cut_short = why
            self.step_test(now, monotonic)

    def _recall_sheds(self, now: float, monotonic: float) -> None:
        """Minimum runs and daily limits outlast a restart. A shed that a crash left open ends now."""
        actions = [
            each for each in self._ledger.actions.latest(ACTIONS_A_DAY * len(self.loads)) if each.time <= now
        ]
        for name, load in self.loads.items():
            own = [each for each in actions if (each.load, each.dry_run) == (name, load.dry_run)]
            own = [each for each in own if each.action in SWITCHINGS]
            if name in self.actuator.pending_restores:
                own.append(Action(now, name, "restore", STARTED))
            recall_sheds(load, own, monotonic - now)
            just_restored = own and own[-1].action == "restore" and now - own[-1].time < RETURN_SECONDS
            if just_restored and not load.dry_run:
                load.unanswered_restore_at = monotonic  # The last run may have ended before the answer came.

    def _note_lapse(self, load: Load, monotonic: float) -> None:
        """Allow for the relay's own timer, if the agent was held up and sent no repeats."""
        longest = max(LAPSE_REPEATS * self._settings.repeat_seconds, LAPSE_SECONDS)
        if load.mode == "shed" and longest < monotonic - load.repeated_at < math.inf:
            load.link.interrupted(monotonic)

    def _check(self, load: Load, monotonic: float) -> None:
        awaited = load.state is None and self.actuator.can_reach(load.settings)
        load.unknown_since = min(load.unknown_since, monotonic) if awaited else math.inf
        level = self._levels.get(load.name)
        _note_problem(self.faults, load.name, fault(load, monotonic) or (level.problem if level else None))

    def _override(self, load: Load, seconds: float, now: float, monotonic: float) -> None:
        self._end_test(load, "an override was asked for", now, monotonic)
        load.by_hand_at = -math.inf
        self._keep_running(load, seconds, now, monotonic)

    def _keep_running(self, load: Load, seconds: float, now: float, monotonic: float) -> None:
        load.override_until = monotonic + seconds
        try:
            self._ledger.state.put("override", load.name, now + seconds)
        except sqlite3.OperationalError as error:
            log.error("the override of load %s will not outlast a restart: %s", load.name, error)

    def _follow_late_restores(self, monotonic: float) -> None:
        """A minimum run begins when the restore can be sent, not when it was decided."""
        for name in self.actuator.pending_restores.keys() & self.loads.keys():
            load, restore = self.loads[name], self.actuator.pending_restores[name]
            if getattr(restore, "entity", None) != load.settings.entity:
                continue  # It is owed to an entity that once had this name, and may never return.
            if math.isfinite(load.running_since):
                load.must_run_until += monotonic - load.running_since
            load.running_since = monotonic
            load.unanswered_restore_at = monotonic

    def _apply(self, change: LoadChange, now: float, monotonic: float, site_kw: float | None = None) -> None:
        load, mode, was = change.load, change.mode, change.load.mode
        settings = load.settings
        verb = {"shed": "hold" if was == "shed" else "shed", "running": "restore", "preparing": "prepare"}[
            mode
        ]
        done = verb if change.command else "leave"
        action = Action(now, load.name, done, change.reason, load.dry_run, change.cause)
        if verb == "shed" and load.testing:
            action = action._replace(action="test")  # No saving is counted for it.
        if verb == "hold":
            self.actuator.note(action)
        elif mode == "running":
            self.actuator.put_back(action, settings, change.command)
        else:
            payload = settings.shed_payload if mode == "shed" else settings.prepare_payload
            if not self.actuator.switch(action, settings, payload or ""):
                return
        if verb == "shed":
            load.shed_at = load.repeated_at = monotonic
            load.site_kw_before, load.obeyed = site_kw, None
            load.link.note_command(first=True)
            if not load.dry_run:
                load.unconfirmed_since = min(load.unconfirmed_since, monotonic)
        elif was == "shed" and mode == "running":
            load.restored_at = self._restored_at = monotonic
            load.site_kw_before = site_kw
            load.running_since = monotonic
            load.must_run_until = monotonic + change.rest_seconds
            load.must_shed_until = -math.inf
            load.unanswered_restore_at = monotonic if change.command and not load.dry_run else None
            if monotonic - load.unconfirmed_since < CONFIRM_SECONDS:
                load.unconfirmed_since = math.inf  # The shed was too short to judge by.
            if change.command and load.obeyed and settings.topic:
                load.state = "on"  # its state topic will say "off" until the device has answered
        if mode == "shed" and change.cause:
            least = settings.least_shed_seconds(change.cause)
            load.must_shed_until = max(load.must_shed_until, load.shed_at + least)
        # A test has no cause. Like a hold for a plan, it counts against no daily limit.
        counted, counts = (cause not in (None, "plan") for cause in (load.cause, change.cause))
        if counts and not counted:
            load.counted_from = monotonic
        elif counted and not counts and settings.has_daily_limit:
            load.today.spans.append((load.counted_from, monotonic))
        if change.override_seconds:
            load.by_hand_at = monotonic
            self._keep_running(load, change.override_seconds, now, monotonic)
        load.left_prepared = was == "preparing" and not change.command and not settings.entity
        load.mode, load.cause, load.reason = mode, change.cause, change.reason
        log.info("%s %s: %s%s", action.action, load.name, change.reason, " (dry run)" if load.dry_run else "")

    def _announce(self, load: Load, situation: ControlInputs | None, now: float, monotonic: float) -> None:
        event, overridden = situation and situation.event, monotonic < load.override_until
        reason, until = load.reason if load.mode != "running" else None, math.inf
        if overridden:
            reason, until = "override", now + load.override_until - monotonic
        elif situation and (waiting := why_waiting(load, situation, monotonic)):
            reason = waiting
        elif load.mode == "shed":
            if load.settings.max_shed_minutes:
                until = now + load.shed_deadline - monotonic
            if load.plan:
                until = min(until, load.plan.until)
            until = min(until, now + load.daily_deadline - monotonic)
            if event and load.cause == "event":
                until = min(until, event.end)
        elif not load.is_on:
            reason = "switched off" if load.state else "its state is not known"
            if load.settings.entity and load.state == "as shed":
                reason = "there is nothing to turn down"
        elif situation and load.mode == "running":
            reason = next(filter(None, map(load.daily_limit, sorted(load.settings.shed_on))), None)
        level = None if load.level is None or load.mode == "shed" else (load.level, load.kw)
        if level and self._levels[load.name].is_down:
            reason = reason or "turned down to hold the demand target"
        # The two clocks drift apart by fractions of a second, which is no reason to publish again.
        known = load.state is not None if load.settings.reports_state else None
        began = load.shed_at, load.shed_at >= load.today.midnight  # A new day moves the end of its hours.
        told = (load.mode, load.cause, reason, known, began, load.override_until, event, load.plan)
        if (told, level) == load.told:
            return
        load.told = told, level
        cause = "test" if load.testing and load.mode == "shed" else load.cause
        ends = None if until == math.inf else until
        message = payloads.load_state(
            now, self._zone, cause, reason, ends, overridden, load.dry_run, known, level
        )
        self._publisher.retain_if_changed(f"loads/{load.name}/state", message)


def _note_problem(problems: dict[str, str | None], name: str, problem: str | None) -> None:
    if problem and problem != problems[name]:
        log.warning("load %s: %s", name, problem)
    problems[name] = problem
