import pytest

from agent.control.release import mark_all_for_restore
from tests.agent.control.entities.house import AMPS, BOTH, CAR, COOLING, HEATING, TANK, calls, write_config

HALL = COOLING[0]
OFF, ON = ("switch.turn_off", {}), ("switch.turn_on", {})


def degrees(*set_points):
    return [("climate.set_temperature", {"temperature": each}) for each in set_points]


def between(low, high):
    return ("climate.set_temperature", {"target_temp_low": low, "target_temp_high": high})


def each_of(action, dial, *values):
    return [(action, {dial: value}) for value in values]


def refuse(call):
    raise ValueError("the cloud is down")


@pytest.mark.parametrize(
    ("entity", "keys", "expected"),
    [
        (CAR, {}, [OFF, ON]),
        (COOLING, {}, degrees(79, 75)),
        (HEATING, {}, degrees(64, 68)),
        (BOTH, {}, [between(62, 80), between(66, 76)]),
        (COOLING, {"prepare_payload": "3 degrees"}, degrees(72, 79, 75)),
        (COOLING, {"shed_payload": 80, "restore_payload": 76}, degrees(80, 76)),
        (COOLING, {"restore_payload": "ecobee.resume_program"},
         [*degrees(79), ("ecobee.resume_program", {})]),
        (COOLING, {"shed_payload": "Eco"}, each_of("climate.set_preset_mode", "preset_mode", "eco", "none")),
        (COOLING, {"shed_payload": "off"}, each_of("climate.set_hvac_mode", "hvac_mode", "off", "cool")),
        (TANK, {}, each_of("water_heater.set_operation_mode", "operation_mode", "eco", "electric")),
        (TANK, {"shed_payload": 120}, each_of("water_heater.set_temperature", "temperature", 120, 130)),
        (AMPS, {}, each_of("number.set_value", "value", 6, 32)),
        (COOLING, {"dry_run": True}, []),
        (("switch.car", "off", {}), {}, []),
        (("switch.car", "unavailable", {}), {}, []),
        ((HALL, "off", COOLING[2]), {}, []),
    ],
)  # fmt: skip
def test_an_event_sheds_once_and_restores_what_it_was(house, ha, entity, keys, expected):
    site = house(entity, **keys)
    site.until("10:22")
    assert (calls(ha), site.on_record) == (expected, {})


def test_a_cancelled_preparation_is_undone(house, ha):
    site = house(COOLING, prepare_payload=71)
    site.until("10:01")
    site.stop()
    assert calls(ha) == degrees(71, 75)


def test_nothing_is_sent_unless_the_ledger_has_what_it_was(house, ha):
    site = house(COOLING)
    site.until("10:04")
    site.ledger.db.execute("PRAGMA query_only = ON")
    site.until("10:06")
    assert not ha.calls


@pytest.mark.parametrize("renamed", [False, True])
def test_after_a_crash_the_set_back_is_not_added_to(house, ha, tmp_path, renamed):
    site = house(COOLING)
    site.until("10:06")
    site.kill()
    write_config(tmp_path, ha, HALL, "y" if renamed else "x")
    site.start()
    site.until("10:22")
    assert (calls(ha), site.on_record) == (degrees(79, 75, 79, 75), {})


def test_a_restore_outlives_its_loads_name_being_given_to_another_entity(house, ha, tmp_path):
    site = house(COOLING)
    site.until("10:06")
    site.shows(HALL, "unavailable")
    site.kill()
    ha.set_state(*CAR)
    write_config(tmp_path, ha, CAR[0])
    site.start()
    site.until("10:07")
    site.shows(HALL, "cool")
    assert (calls(ha), list(site.on_record)) == ([*degrees(79), OFF, *degrees(75)], ["x"])


def test_a_slow_cloud_that_shows_the_set_back_after_a_restart_is_waited_for(house, ha):
    site = house(COOLING)
    site.until("10:06")
    ha.on_call = lambda call: None
    site.stop()
    site.start()
    site.until("10:09")
    assert calls(ha) == degrees(79, 75)
    site.shows(HALL, temperature=75)
    assert calls(ha) == degrees(79, 75, 79)


def test_a_cloud_may_be_late_round_the_set_point_and_waver(house, ha):
    site = house(COOLING)
    ha.on_call = lambda call: None
    site.until("10:08")
    for shown in (78.8, 75, 78.8):
        site.shows(HALL, temperature=shown)
    site.until("10:19")
    assert site.health["loads"] == {"x": None}
    site.until("10:21")
    assert calls(ha) == degrees(79, 75)


def test_commands_that_never_show_are_faults_and_a_restore_is_sent_once_more(house, ha):
    site = house(COOLING)
    ha.on_call = lambda call: None
    site.until("10:11")
    assert "has not shown that it was shed" in site.health["loads"]["x"]
    site.shows(HALL, temperature=79)
    site.until("10:35")
    assert "has not shown its restore" in site.health["loads"]["x"]
    assert calls(ha) == degrees(79, 75, 75)


def test_a_shed_that_lands_after_its_restore_is_undone(house, ha):
    site = house(COOLING)
    obey, ha.on_call = ha.on_call, lambda call: None
    site.until("10:21")
    ha.on_call = obey
    site.shows(HALL, temperature=79)
    site.until("10:27")
    assert (calls(ha), site.health["loads"]) == (degrees(79, 75, 75), {"x": None})


@pytest.mark.parametrize(
    ("entity", "change", "expected"),
    [
        (CAR, {"state": "on"}, [OFF]),
        (COOLING, {"temperature": 78}, degrees(79)),
        (COOLING, {"temperature": 75}, degrees(79)),
        (BOTH, {"target_temp_high": 74}, [between(62, 80), between(66, 74)]),
        (AMPS, {"state": "40"}, [("number.set_value", {"value": 6})]),
    ],
)
def test_a_persons_change_is_kept(house, ha, entity, change, expected):
    site = house(entity)
    site.until("10:06")
    site.shows(entity[0], **change)
    site.until("10:22")
    assert (calls(ha), site.on_record) == (expected, {})
    assert site.actions() == [("shed", "shed event"), ("leave", "switched on by hand")]


def test_a_change_made_while_the_agent_was_dead_is_kept(house, ha):
    site = house(COOLING)
    site.until("10:19")
    site.kill()
    site.clock.advance(600)
    ha.set_state(HALL, "cool", COOLING[2] | {"temperature": 70})
    site.start()
    assert (calls(ha), site.on_record) == (degrees(79), {})


def test_a_thermostat_that_was_switched_off_gets_its_set_point_when_it_is_next_on(house, ha):
    site = house(COOLING)
    site.until("10:06")
    site.shows(HALL, "off")
    site.until("10:22")
    assert calls(ha) == degrees(79)
    site.shows(HALL, "cool")
    assert (calls(ha), site.on_record) == (degrees(79, 75), {})


def test_a_switch_that_restarts_is_shed_again(house, ha):
    site = house(CAR)
    site.until("10:06")
    site.shows(CAR[0], "unavailable")
    site.shows(CAR[0], "on")
    assert (calls(ha), site.actions()) == ([OFF, OFF], [("shed", "shed event")])


def test_a_restore_waits_for_home_assistant_and_then_for_the_entity(house, ha):
    site = house(COOLING)
    site.until("10:06")
    site.connect(False)
    ha.set_state(HALL, "unavailable")
    site.until("10:22")
    assert ha.url in site.health["home_assistant"]
    site.connect(True)
    site.until("10:23")
    assert (site.health["home_assistant"], site.on_record["x"]["before"]) == (None, {"temperature": 75})
    assert "climate.hall is unavailable" in site.health["loads"]["x"]
    site.shows(HALL, "cool")
    assert (calls(ha), site.on_record) == (degrees(79, 75), {})


def test_a_refused_command_is_a_fault_and_is_tried_each_minute(house, ha):
    site = house(CAR)
    obey, ha.on_call = ha.on_call, refuse
    site.until("10:06:30")
    assert "the cloud is down" in site.health["loads"]["x"]
    ha.on_call = obey
    site.until("10:19")
    ha.on_call = refuse
    site.until("10:21:30")
    assert site.on_record
    ha.on_call = obey
    site.until("10:23")
    assert (calls(ha), site.on_record, site.health["loads"]) == ([OFF] * 3 + [ON] * 3, {}, {"x": None})


def test_a_timer_is_kept_running_while_the_load_is_shed(house, ha):
    ha.set_state("timer.car", "idle")
    house(CAR, timer="timer.car").until("10:22")
    start = ("timer.start", {"duration": 300})
    assert calls(ha) == [start, OFF, *[start] * 15, ON, ("timer.cancel", {})]


@pytest.mark.parametrize(
    ("entity", "keys", "expected"),
    [(("switch.car", "off", {}), {}, [ON]), (COOLING, {"restore_payload": 74}, degrees(74)), (AMPS, {}, [])],
)
def test_with_the_ledger_lost_only_what_the_config_tells_is_restored(house, ha, entity, keys, expected):
    site = house(entity, **keys)
    mark_all_for_restore(site.ledger, site.config.control, site.config.loads)
    site.kill()
    site.start()
    assert (calls(ha), site.on_record) == (expected, {})


def test_an_entity_follows_its_plan_and_its_plug(house, ha):
    ha.set_state("binary_sensor.plug", "off", {})
    site = house(CAR, needs_kwh=1, ready_by="11:30", plug_entity="binary_sensor.plug", shed_on=[])
    site.until("10:02")
    assert calls(ha) == []
    site.shows("binary_sensor.plug", "on")
    site.until("10:05")
    assert calls(ha) == [OFF]
    site.until("11:20")
    assert calls(ha) == [OFF, ON, OFF]
    assert site.site.publisher.latest["loads/x/plan"]["had_kwh"] == pytest.approx(1, abs=0.06)
