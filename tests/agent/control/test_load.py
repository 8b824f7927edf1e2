"""Loads with a state topic."""

import pytest

from agent.control.load import Load
from agent.control.settings import LoadSettings
from tests.agent.control.premises import load

RELAY = load("heater", 4.5, state_topic="stat")
THERMOSTAT = load("heater", 3.5, state_topic="stat", prepare_payload=71, shed_payload=80, restore_payload=75)


def shed_and_confirmed(premises, table=RELAY, on="ON", off="OFF"):
    site = premises(table)
    site.send("/stat", on, retained=True)
    site.event("10:00", "12:00", "shed")
    site.send("/stat", off)
    site.until("10:05:30")
    return site


def payloads(site):
    return [payload for _, payload in site.switches("heater")]


@pytest.mark.parametrize(
    ("settings", "payload", "on"),
    [
        ({}, b"ON", True),
        ({}, b" off\n", False),
        ({}, b"0", False),
        ({}, b"unavailable", False),
        ({"shed_payload": 80}, b"80.0", False),
        ({"shed_payload": 80}, b"75.0", True),
        ({"state_off_payload": "idle"}, b"Idle", False),
        ({"state_off_payload": "idle"}, b"0", True),
        ({"state_key": "output"}, b'{"output": true}', True),
        ({"state_key": "output"}, b'{"output": false}', False),
        ({"state_key": "output"}, b'{"output": null}', False),
        ({"state_key": "params.switch:0.output"}, b'{"params": {"switch:0": {"output": true}}}', True),
        ({"state_key": "POWER"}, b"\xff", False),
        ({"state_key": "POWER"}, b'["POWER"]', False),
    ],
)
def test_what_a_device_says_is_understood(settings, payload, on):
    device = Load("x", LoadSettings(kw=1, topic="cmnd", state_topic="stat", **settings), dry_run=False)
    device.note_state(payload)
    assert device.is_on is on


def test_a_message_without_the_key_changes_nothing():
    device = Load("x", LoadSettings(kw=1, topic="cmnd", state_topic="stat", state_key="POWER"), dry_run=False)
    device.note_state(b'{"POWER": "ON"}')
    device.note_state(b'{"Dimmer": 0}')
    assert device.is_on


@pytest.mark.parametrize(("said", "reason"), [("OFF", "switched off"), ("", "its state is not known")])
def test_a_load_that_is_not_known_to_be_on_is_never_switched(premises, said, reason):
    site = premises(THERMOSTAT)
    site.send("/stat", said)
    site.event("10:05", "10:10", "shed")
    site.until("10:15")
    assert site.state("heater")["reason"] == reason
    site.stop()
    assert site.commands("heater") == []


def test_a_load_that_comes_on_in_an_event_is_shed(premises):
    site = premises(RELAY)
    site.send("/stat", "OFF")
    site.event("10:00", "10:10", "shed")
    site.until("10:05")
    site.send("/stat", "ON")
    site.send("/stat", "OFF")
    site.until("10:15")
    assert site.switches("heater") == [("10:05", "OFF"), ("10:10", "ON")]


def test_switching_on_by_hand_is_an_override_of_an_hour(premises):
    site = shed_and_confirmed(premises)
    site.send("/stat", "ON")
    assert (site.state("heater")["state"], site.state("heater")["override"]) == ("running", True)
    assert site.actions("heater")[-1] == ("leave", "switched on by hand")
    site.until("11:06")
    assert site.commands("heater")[-2:] == [("10:05", "OFF"), ("11:05:30", "OFF")]


def test_a_load_switched_on_and_off_again_by_hand_stays_off(premises):
    site = shed_and_confirmed(premises)
    site.send("/stat", "ON")
    site.send("/stat", "OFF")
    site.kill()
    site.start()
    site.until("12:05")
    assert payloads(site) == ["OFF"]


def test_a_repeat_that_crosses_a_hand_does_not_leave_the_load_off(premises):
    site = shed_and_confirmed(premises)
    site.until("10:06")
    site.send("/stat", "ON")
    assert site.commands("heater")[-2:] == [("10:06", "OFF"), ("10:06", "ON")]


def test_a_device_that_has_not_obeyed_yet_is_not_taken_for_a_person(premises):
    site = shed_and_confirmed(premises, off="ON")
    site.send("/stat", "ON")
    assert site.state("heater")["state"] == "shed"


def test_a_relay_that_timed_out_in_an_outage_is_shed_again(premises):
    site = shed_and_confirmed(premises)
    site.broker.connected = False
    site.until("10:30")
    site.broker.connected = True
    site.site.connected()
    site.send("/stat", "ON", retained=True)
    assert site.commands("heater")[-1] == ("10:30", "OFF")
    assert site.state("heater")["state"] == "shed"


def test_a_set_point_chosen_by_hand_is_not_overwritten(premises):
    site = shed_and_confirmed(premises, THERMOSTAT, on="75.0", off="80.0")
    site.send("/stat", "72.0")
    site.stop()
    assert payloads(site) == ["80"]


def test_our_set_point_is_not_left_behind_a_mode_changed_by_hand(premises):
    site = shed_and_confirmed(premises, THERMOSTAT, on="cool", off="off")
    site.send("/stat", "cool")
    assert payloads(site) == ["80", "75"]


def test_a_load_switched_from_its_shed_mode_to_off_stays_off(premises):
    table = load("heater", 4.5, state_topic="stat", shed_payload="eco", restore_payload="heat")
    site = shed_and_confirmed(premises, table, on="heat", off="eco")
    site.send("/stat", "off")
    site.until("12:05")
    assert payloads(site) == ["eco"]
    assert site.actions("heater")[-1] == ("leave", "switched off by hand")


def test_a_load_switched_off_while_preparing_is_restored_only_once_it_is_on(premises):
    site = premises(THERMOSTAT)
    site.send("/stat", "cool")
    site.event("10:10", "10:20", "shed")
    site.send("/stat", "off")
    site.until("10:30")
    assert (payloads(site), site.ledger.state.all("load")) == (["71"], {})
    site.send("/stat", "cool")
    site.until("10:31")
    assert site.commands("heater") == [("10:00", "71"), ("10:30", "75")]
