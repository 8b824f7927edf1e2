"""A relay that comes on by itself, and a person who switches it on."""

import pytest

from tests.agent.control.premises import load

RELAY = load("heater", 4.5, state_topic="stat", availability_topic="lwt")


def shed(premises, table=RELAY):
    site = premises(table)
    site.send("/lwt", "Online", retained=True)
    site.send("/stat", "ON", retained=True)
    site.event("10:00", "11:00", "shed")
    site.send("/stat", "OFF")
    site.until("10:05:30")
    return site


def say(site, messages):
    for message in messages.split():
        site.send("/stat" if message in ("ON", "OFF") else "/lwt", message)


def is_shed_again(site):
    state = site.state("heater")
    return (state["state"], state["override"], site.commands("heater")[-1][1]) == ("shed", False, "OFF")


@pytest.mark.parametrize(
    "messages",
    [
        "Offline Online ON",
        "Offline ON Online",
        "Online ON",
        "ON Offline Online",
        "false true ON",
        '{"state":"offline"} {"state":"online"} ON',
    ],
)
def test_a_relay_that_restarts_is_shed_again_at_once_and_a_person_still_wins(premises, messages):
    site = shed(premises)
    say(site, messages)
    assert is_shed_again(site) and site.commands("heater")[-1][0] == "10:05:30"
    say(site, "OFF ON")
    assert site.state("heater")["override"]


def test_a_person_wins_some_minutes_after_a_relay_was_away(premises):
    site = shed(premises)
    say(site, "Offline")
    site.until("10:06")
    assert "offline" in site.broker.last("health")["loads"]["heater"]
    say(site, "Online")
    site.until("10:10:30")
    say(site, "ON Online")
    assert site.state("heater")["override"]
    assert site.broker.last("health")["loads"] == {"heater": None}


@pytest.mark.parametrize(("until", "by_hand"), [("10:08:30", True), ("10:13:30", False)])
def test_a_relay_that_stopped_answering_the_repeats_has_timed_out(premises, until, by_hand):
    site = shed(premises, load("heater", 4.5, state_topic="stat"))
    for minute in ("10:06", "10:07", "10:08"):
        site.until(minute)
        say(site, "OFF")
    site.until(until)
    say(site, "ON")
    assert is_shed_again(site) != by_hand


def test_a_relay_that_timed_out_while_the_agent_was_held_up_is_shed_again(premises):
    site = shed(premises, load("heater", 4.5, state_topic="stat"))
    site.clock.advance(400)
    site.site.step()
    say(site, "ON")
    assert is_shed_again(site)


def test_a_restore_at_the_start_waits_for_an_offline_relay_too(premises):
    site = shed(premises)
    site.kill()
    site.clock.advance(3600)
    site.start()
    site.send("/lwt", "Offline", retained=True)
    site.until("11:30")
    say(site, "Online")
    assert site.commands("heater")[-2:] == [("11:05:30", "ON"), ("11:30", "ON")]


def test_a_restore_that_an_offline_relay_missed_is_sent_on_its_return(premises):
    site = shed(premises)
    say(site, "Offline")
    site.until("11:30")
    say(site, "Online OFF ON OFF Offline Online")
    assert site.commands("heater")[-2:] == [("11:00", "ON"), ("11:30", "ON")]
