"""Keeping an account's planned loads to their plans: when to plan again, and whether each may run now."""

import math
from collections.abc import Mapping, Sequence

from agent.accounts.signals import AccountSignals
from agent.control.actuator import LoadActuator
from agent.control.entities.switch import EntitySwitch
from agent.control.inputs import ControlInputs
from agent.control.load import Load, PlanOrder
from agent.control.planning.live_room import RESERVE, LiveRoom
from agent.control.planning.need import LoadNeed
from agent.control.planning.outlook import ComingQuarter, Outlook
from agent.control.planning.planner import CandidateQuarter, Plan, make_plan
from agent.metering.clock_steps import EARLIEST_TIME
from agent.metering.meter_state import LiveMeter
from agent.mqtt.payloads import iso_time, number
from agent.mqtt.publisher import Publisher
from tariffs.model.time_units import HOUR, QUARTER_HOUR, quarter_start

# With no more time than this to spare, a load runs whatever it costs.
LAST_SECONDS = 120
# A plan that goes over the target is made again when the rest of the site falls by this share of the load.
FALL_SHARE = 0.1
NO_PLAN = Plan({}, [], 0.0, 0.0)

# Why a load has no runs to follow. Only in the first case does the plan hold it off.
STATES = {
    "done": "it has had its kWh",
    "no clock": "the clock has not been set",
    "unplugged": "it is unplugged",
    "free": "it is not held before hold_from",
    "no meter": "its sub-meter is lost",
    "idle": "it draws nothing",
    "late": "it is catching up after its deadline",
    "no price": "the price is unknown",
}
# Shedding a load that draws nothing would only use up its minimum times.
ORDERS = {
    "done": PlanOrder(True, STATES["done"], over_kw=0),
    "unplugged": PlanOrder(False, STATES["unplugged"]),
    "idle": PlanOrder(False, STATES["idle"]),
}


class PlanFollower:
    def __init__(
        self,
        loads: Sequence[Load],
        meters: Mapping[str, LiveMeter],
        signals: AccountSignals,
        publisher: Publisher,
        actuator: LoadActuator,
        entities: EntitySwitch | None,
    ) -> None:
        ledger, zone = signals.account.books.ledger, signals.account.plan.timezone
        self.needs = [LoadNeed(load, meters.get(load.settings.meter or ""), ledger, zone) for load in loads]
        self._signals, self._publisher = signals, publisher
        self._actuator, self._entities = actuator, entities
        self._outlook = Outlook(signals)
        self._plans: dict[LoadNeed, Plan] = {}
        """In the order in which the loads have a claim on the room."""
        self._made_from: object = None
        self._rest_kw: float | None = None
        """What the rest of the site drew when the plans were made."""

    def step(self, inputs: ControlInputs, monotonic: float) -> ControlInputs:
        """Give each load its order. The result is for the peak guard, and leaves out what will pause."""
        now = inputs.now
        has_clock = now >= EARLIEST_TIME
        for need in self.needs:
            self._watch(need, now, monotonic)
            if has_clock:
                need.follow_deadline(now)
        self._signals.account.planned_draws = [
            need.record.drawn for need in self.needs if not need.load.dry_run
        ]
        states = {need: _state(need, inputs, monotonic) if has_clock else "no clock" for need in self.needs}
        made_from = (
            quarter_start(now),
            has_clock and self._signals.forecast,
            inputs.event,
            inputs.target_kw,
            [
                (state, need.record.deadline, need.needs_kwh, need.load.state == "off", need.load.kw_range)
                for need, state in states.items()
            ],
        )
        rest_kw = None
        if inputs.projection:
            rest_kw = max(0.0, inputs.projection.present_kw - sum(need.metered_kw for need in self.needs))
        is_new = made_from != self._made_from or self._is_needlessly_over(rest_kw, inputs, monotonic)
        if is_new:
            self._made_from, self._rest_kw = made_from, rest_kw
            self._make_plans([need for need, state in states.items() if not state], inputs)
        for need, state in states.items():
            if state:
                need.load.plan = ORDERS.get(state)
        inputs = self._give_orders(inputs, monotonic)
        if is_new:
            for need, state in states.items():
                self._publish(need, state, now)
        return inputs

    def _watch(self, need: LoadNeed, now: float, monotonic: float) -> None:
        load = need.load
        is_away = load.link.offline or load.name in self._actuator.pending_restores
        need.count(now, monotonic, load.mode != "shed" and load.is_on and not is_away)
        if self._entities and (entity := load.settings.plug_entity):
            state = self._entities.link.available(entity)
            need.take_plug(state.state if state else "unknown", now)

    def _is_needlessly_over(self, rest_kw: float | None, inputs: ControlInputs, monotonic: float) -> bool:
        """Whether a plan goes over the target because of other load that has since gone."""
        settling = any(monotonic - need.load.switched_at < inputs.settle_seconds for need in self.needs)
        if rest_kw is None or self._rest_kw is None or settling:
            return False
        fall_kw = self._rest_kw - rest_kw
        return any(plan.over_kw > 0 and fall_kw > FALL_SHARE * need.kw for need, plan in self._plans.items())

    def _make_plans(self, needs: list[LoadNeed], inputs: ControlInputs) -> None:
        """The earliest deadline chooses first, then a run under way. Each has the room that is left."""
        now, before, self._plans = inputs.now, self._plans, {}
        if not needs:
            return
        until = max(need.record.deadline for need in needs)
        coming = self._outlook.quarters(now, until, self._rest_kw)
        under_way = {
            need for need, plan in before.items() if plan.runs and plan.runs[0][0] <= now <= plan.runs[0][1]
        }
        for need in sorted(needs, key=lambda need: (need.record.deadline, need not in under_way)):
            quarters = [
                _as_seen_by(need, each, inputs) for each in coming if each.start < need.record.deadline
            ]
            plan = make_plan(
                quarters,
                need.to_go_kwh,
                need.kw,
                need in under_way,
                need.load.min_run_seconds,
                need.min_shed_seconds,
                need.least_kw,
                _least_slack(need, inputs, with_hold=need.least_kw == need.kw),
            )
            # The plan's own target may be lower than that of the headroom.
            lower_kw = max(0.0, (inputs.target_kw or 0) - coming[0].target_kw)
            self._plans[need] = plan._replace(over_kw=plan.over_kw - lower_kw)
            for index, kwh in plan.kwh.items():
                kw = HOUR * kwh / (quarters[index].end - quarters[index].start)
                coming[index] = coming[index]._replace(usual_kw=coming[index].usual_kw + kw)

    def _give_orders(self, inputs: ControlInputs, monotonic: float) -> ControlInputs:
        done = [need for need in self.needs if need.load.plan and need.load.plan.hold and not need.to_go_kwh]
        room = LiveRoom(inputs, list(self._plans), monotonic)
        for need in done:
            room.allow_for_hold(need, 0)
        for need, plan in self._plans.items():
            load, now = need.load, inputs.now
            is_on = load.mode != "shed"
            start = plan.runs[0][0] if plan.runs else math.inf
            if (slack := need.slack_seconds(now)) <= _least_slack(need, inputs, with_hold=is_on):
                room.take(need)
                # There may still be time to turn it down.
                over_kw = plan.over_kw if slack > _least_slack(need, inputs, with_hold=False) else math.inf
                load.plan = PlanOrder(
                    False, "it must run to be ready in time", is_urgent=True, over_kw=over_kw
                )
            elif now < start and not (plan.takes_any_room or (is_on and 0 in plan.kwh)):
                room.allow_for_hold(need, 0)
                load.plan = PlanOrder(True, "waiting for its planned run", start, over_kw=plan.over_kw)
            elif not is_on and _would_run_into_event(load, plan, inputs):
                load.plan = PlanOrder(True, "waiting for the event to pass", over_kw=plan.over_kw)
            elif "peak" in load.settings.shed_on and not room.admits(need, plan.over_kw):
                load.plan = PlanOrder(True, "waiting for room under the target", over_kw=plan.over_kw)
            else:
                load.plan = PlanOrder(False, "its planned run", over_kw=plan.over_kw)
        return room.for_guard()

    def _publish(self, need: LoadNeed, state: str | None, now: float) -> None:
        plan, zone = self._plans.get(need, NO_PLAN), need.zone
        has_deadline = state != "no clock"
        can_meet = not need.to_go_kwh or (need.slack_seconds(now) >= 0 and need.load.state != "off")
        is_unknown = need.to_go_kwh and state in ("no clock", "unplugged", "no meter", "idle")
        message = {
            "time": iso_time(now, zone),
            "state": state or "planned",
            "reason": STATES.get(state or ""),
            "ready_by": iso_time(need.record.deadline, zone) if has_deadline else None,
            "needs_kwh": need.needs_kwh,
            "had_kwh": number(need.record.had_kwh, 2),
            "to_go_kwh": number(need.to_go_kwh, 2),
            "can_meet": None if is_unknown else can_meet,
            "cost": None if state and state != "done" else number(plan.cost, 2),
            "over_target_kw": number(max(0.0, plan.over_kw), 1),
            "runs": [
                {"start": iso_time(start, zone), "end": iso_time(end, zone), "kwh": number(kwh, 2)}
                for start, end, kwh in plan.runs
            ],
        }
        self._publisher.retain_if_changed(f"loads/{need.load.name}/plan", message)


def _least_slack(need: LoadNeed, inputs: ControlInputs, with_hold: bool) -> float:
    """The seconds that it must keep in hand. To begin a hold, it needs time for the shortest one too."""
    return LAST_SECONDS + inputs.settle_seconds + with_hold * need.min_shed_seconds


def _would_run_into_event(load: Load, plan: Plan, inputs: ControlInputs) -> bool:
    """Whether a minimum run that began now would reach into an event that the plan keeps out of."""
    if not (inputs.event and "event" in load.settings.shed_on):
        return False
    return plan.runs[0][1] <= inputs.event.start < inputs.now + load.min_run_seconds


def _state(need: LoadNeed, inputs: ControlInputs, monotonic: float) -> str | None:
    """Which of `STATES` the load is in, or None if it is to be planned."""
    holds = {
        "unplugged": need.unplugged,
        "free": inputs.now < need.record.start,
        "no meter": need.is_uncounted(monotonic),
        "done": not need.to_go_kwh,
        "idle": need.idle,
        "late": inputs.now >= need.record.deadline,
        "no price": inputs.price is None,
    }
    return next((state for state, is_so in holds.items() if is_so), None)


def _as_seen_by(need: LoadNeed, coming: ComingQuarter, inputs: ControlInputs) -> CandidateQuarter:
    settings = need.load.settings
    from_surplus = min(1.0, max(0.0, -coming.usual_kw) / need.kw)
    limit = settings.price_limit
    too_dear = limit is not None and coming.price is not None and coming.price > limit
    # A load is switched only at a reading, so a quarter hour loses half the time between two.
    lost_kw = need.least_kw * inputs.settle_seconds / 4 / QUARTER_HOUR
    room_kw = (1 - RESERVE) * coming.target_kw - coming.usual_kw - lost_kw
    return CandidateQuarter(
        max(inputs.now, coming.start),
        min(need.record.deadline, coming.start + QUARTER_HOUR),
        from_surplus * coming.surplus_price + (1 - from_surplus) * coming.marginal_price,
        room_kw if "peak" in settings.shed_on else math.inf,
        too_dear or (coming.in_event and "event" in settings.shed_on),
    )
