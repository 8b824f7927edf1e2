from types import SimpleNamespace

import pytest

from agent.config import Config
from agent.control.entities.setting import change_of
from agent.control.settings import LoadSettings
from tests.agent.control.entities.house import AMPS, BOTH, CAR, COOLING, HEATING, TANK


def change(entity, payload="", unit="°F", preparing=False, state=None, **attributes):
    shown = SimpleNamespace(state=state or entity[1], attributes=entity[2] | attributes)
    return change_of(entity[0], payload, shown, unit, {}, preparing)


@pytest.mark.parametrize(
    ("entity", "given", "expected"),
    [
        (COOLING, {"unit": "°C", "temperature": 23.5, "min_temp": 7}, {"temperature": 25.5}),
        (COOLING, {"unit": ""}, {"temperature": 79}),
        (COOLING, {"unit": "", "temperature": 23, "min_temp": 7, "max_temp": 35}, {"temperature": 25}),
        (COOLING, {"temperature": 90}, {"temperature": 92}),
        (COOLING, {"temperature": 92}, None),
        (COOLING, {"temperature": 95}, None),
        (COOLING, {"payload": "2.6 degrees", "target_temp_step": 1}, {"temperature": 78}),
        (COOLING, {"payload": "72"}, None),
        (COOLING, {"state": "fan_only"}, None),
        (HEATING, {"payload": "80"}, None),
        (HEATING, {"temperature": 46}, {"temperature": 45}),
        (HEATING, {"payload": "2 degrees", "preparing": True}, {"temperature": 70}),
        (HEATING, {"payload": "66", "preparing": True}, None),
        (BOTH, {"payload": "9 degrees", "preparing": True, "current_temperature": 75},
         {"target_temp_low": 66, "target_temp_high": 71}),
        (BOTH, {"payload": "2 degrees", "preparing": True, "current_temperature": 67},
         {"target_temp_low": 68, "target_temp_high": 76}),
        (TANK, {"operation_list": ["eco", "heat_pump"]}, {"operation_mode": "heat_pump"}),
        (TANK, {"operation_list": None}, {"temperature": 120}),
        (TANK, {"state": "eco"}, None),
        (AMPS, {"min": 8}, {"value": 8}),
        (AMPS, {"payload": "16", "state": "10"}, None),
        (CAR, {"payload": "ON", "state": "off"}, {"power": "on"}),
    ],
)  # fmt: skip
def test_a_change_saves_energy_and_keeps_within_the_limits(entity, given, expected):
    assert change(entity, **given) == expected


@pytest.mark.parametrize(
    ("entity", "given", "words"),
    [
        (COOLING, {"payload": "4"}, 'takes 45 to 92, not 4; a change is written "4 degrees"'),
        (COOLING, {"payload": "away"}, "offers off, heat, cool, heat_cool, none, eco, not 'away'"),
        (COOLING, {"state": "auto"}, "no set-point for heating or cooling in auto"),
        (BOTH, {"payload": "80"}, "no single set-point in heat_cool"),
    ],
)
def test_what_an_entity_cannot_do_is_named(entity, given, words):
    with pytest.raises(ValueError, match=words):
        change(entity, **given)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "either a topic"),
        ({"entity": "switch.a", "topic": "a"}, "either a topic"),
        ({"entity": "lock.door"}, "one of the kinds switch, "),
        ({"entity": "switch.a,switch.b"}, "entity is an id"),
        ({"entity": "switch.a", "state_topic": "a"}, "needs no state_topic"),
        ({"entity": "switch.a", "shed_payload": 80}, "cannot take '80' as its shed_payload"),
        ({"entity": "number.a", "shed_payload": "eco"}, "cannot take 'eco'"),
        ({"entity": "climate.a", "restore_payload": "4 degrees"}, "as its restore_payload"),
        ({"entity": "switch.a", "timer": "switch.b"}, "timer is the id"),
        ({"topic": "a", "timer": "timer.a"}, "timer needs an entity"),
    ],
)
def test_a_table_that_cannot_work_is_refused(keys, words):
    with pytest.raises(ValueError, match=words):
        LoadSettings(kw=1, **keys)


def test_entities_need_home_assistant_and_are_not_shared():
    car = {"kw": 1, "entity": "switch.car"}
    tables = {"accounts": {"main": {"tariff": "FD"}}, "loads": {"a": car, "b": car}}
    with pytest.raises(ValueError, match=r"a \[home_assistant\] table is needed"):
        Config.model_validate(tables)
    with pytest.raises(ValueError, match=r"loads\.a and loads\.b both have switch\.car"):
        Config.model_validate(tables | {"home_assistant": {"url": "http://127.0.0.1:1", "token_file": "t"}})
