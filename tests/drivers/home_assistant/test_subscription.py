import threading

import pytest

from drivers.home_assistant import subscription as module
from drivers.home_assistant.connection import HomeAssistantError
from drivers.home_assistant.subscription import EntitySubscription
from tests.broker import PATIENCE, eventually
from tests.simulated_home_assistant import (
    USER_ID,
    ha_fixture,  # noqa: F401
)

HEATER = "switch.heater"


@pytest.fixture
def follow(ha):
    made = []

    def start(entities=(HEATER,), login=ha.login, **callbacks):
        made.append(EntitySubscription(login, entities, **callbacks))
        made[-1].start()
        assert made[-1].tried.wait(PATIENCE)
        return made[-1]

    ha.set_state(HEATER, "on", {"friendly_name": "Heater", "icon": "fire"})
    yield start
    for subscription in made:
        subscription.stop()


def test_changes_of_state_and_attributes_are_followed_and_reported(ha, follow):
    heard = []
    subscription = follow(on_change=lambda entity, state: heard.append((entity, state and state[:2])))
    ha.set_state("switch.other", "on")
    ha.set_state(HEATER, "off")
    ha.set_state(HEATER, "off", {"friendly_name": "Tank"})
    ha.set_state(HEATER, None)
    ha.wait_until_taken()
    first = {"friendly_name": "Heater", "icon": "fire"}
    states = [("on", first), ("off", first), ("off", {"friendly_name": "Tank"}), None]
    assert heard == [(HEATER, state) for state in states]
    assert "has gone from Home Assistant" in subscription.problem_with(HEATER)


def test_a_missing_entity_is_named_until_it_appears(ha, follow):
    subscription = follow(["switch.late"])
    assert subscription.problem_with("switch.late") == "Home Assistant has no entity switch.late"
    ha.set_state("switch.late", "on")
    ha.wait_until_taken()
    assert subscription.problem_with("switch.late") is None


def test_a_call_gives_the_context_of_the_change_that_it_made(ha, follow):
    ha.on_call = lambda call: ha.set_state(call["target"]["entity_id"], "off")
    subscription = follow()
    context = subscription.call_service("switch.turn_off", HEATER).result(PATIENCE)
    assert subscription.states[HEATER].context == {"id": context, "user_id": USER_ID}
    assert (ha.calls[0]["domain"], ha.calls[0]["service"]) == ("switch", "turn_off")
    ha.set_state(HEATER, "on")
    ha.wait_until_taken()
    assert subscription.states[HEATER].context["user_id"] is None


def test_a_refused_call_gives_the_reason_without_the_token_and_the_link_stays_up(ha, follow):
    def refuse(call):
        raise ValueError(f"too hot\nfor {ha.token}")

    ha.on_call = refuse
    subscription = follow([])
    error = subscription.call_service("climate.set_temperature", data={"temperature": 200}).exception(
        PATIENCE
    )
    assert str(error) == "Home Assistant refused climate.set_temperature: too hot for ..."
    error = subscription.call_service("number.set_value", data={"value": float("nan")}).exception(PATIENCE)
    assert "JSON cannot carry" in str(error)
    assert subscription.problem is None


def test_a_restart_is_named_no_call_waits_for_it_and_the_states_come_again(ha, follow):
    subscription = follow()
    ha.online = False
    assert "as it does when it restarts" in subscription.problem
    with pytest.raises(HomeAssistantError, match="restarts"):
        subscription.call_service("switch.turn_off", HEATER).result(0)
    ha.set_state(HEATER, "off")
    ha.online = True
    ha.wait_until_taken()
    assert (subscription.problem, subscription.states[HEATER].state, ha.calls) == (None, "off", [])


def test_a_bad_token_is_named_and_not_shown(ha, follow):
    problem = follow(login=ha.login._replace(token="wrong-secret")).problem
    assert "refused the token" in problem
    assert "wrong-secret" not in problem


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"CALL_SECONDS": 0.1}, "no answer to switch.turn_off in 0.1 s"),
        ({"PING_SECONDS": 0.05, "ANSWER_SECONDS": 0.4}, "no answer in 0.4 s"),
    ],
)
def test_a_home_assistant_that_hangs_fails_the_call(ha, follow, monkeypatch, limits, cause):
    for name, seconds in limits.items():
        monkeypatch.setattr(module, name, seconds)
    released = threading.Event()
    ha.on_call = lambda call: released.wait(PATIENCE)
    error = follow().call_service("switch.turn_off", HEATER).exception(PATIENCE)
    released.set()
    assert cause in str(error)


def test_a_message_of_the_wrong_shape_is_named_and_the_link_is_made_again(ha, follow):
    problems = []
    subscription = follow()
    subscription._on_link = lambda: problems.append(subscription.problem)
    ha.wait_until_taken()
    next(iter(ha._subscribers)).send('{"id": 1, "type": "event", "event": {"c": [1]}}')
    eventually(lambda: len(problems) >= 2 and problems[-1] is None)
    assert "not understood" in problems[-2]


def test_a_restart_is_still_named_while_the_port_is_closed(ha, follow):
    subscription = follow()
    ha.stop()
    eventually(lambda: subscription.problem.endswith("when it restarts; since then: Connection refused"))
