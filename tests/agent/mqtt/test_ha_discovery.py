"""What is announced, and when. That Home Assistant accepts it is tested in tests/interop."""

import json
import re
import sqlite3

import pytest

from agent.ledger.tables import State
from tests.broker import Listener, eventually
from tests.rig import Agent, Rig, iso, write_config

START = "2020-07-15 13:00"
HEATER = '[loads.heater]\nkw = 4.5\ntopic = "heater/set"\n'
PUMP = '[loads.pump]\nkw = 1\ntopic = "pump/set"\n'
PUMP_TOPIC = "homeassistant/device/meter-agent--test--loads--pump/config"


def announcements(rig):
    return [sent for sent in rig.broker.sent if sent.topic.endswith("/config")]


def withdrawn(rig):
    return [sent.topic for sent in announcements(rig) if sent.retain and not sent.text]


def entities(rig):
    """As the broker retains them, by unique id less the site's prefix."""
    retained = {sent.topic: sent.text for sent in announcements(rig) if sent.retain}
    found = [
        entity for text in retained.values() if text for entity in json.loads(text)["components"].values()
    ]
    by_id = {entity["unique_id"].removeprefix("meter-agent/test/"): entity for entity in found}
    assert len(by_id) == len(found)
    return by_id


def keys(rig, device):
    return {name.removeprefix(f"{device}/") for name in entities(rig) if name.startswith(f"{device}/")}


def restart(rig, **tables):
    rig.stop()
    write_config(rig.config.base_dir, **tables)
    rig.broker.sent.clear()
    rig.start()


def test_the_names_that_history_is_kept_under(tmp_path):
    with Rig(write_config(tmp_path, more=HEATER), START) as rig:
        assert [(sent.topic, sent.retain) for sent in announcements(rig)] == [
            (f"homeassistant/device/meter-agent--test{device}/config", True)
            for device in ("", "--meters--main", "--accounts--main", "--loads--heater")
        ]
        assert keys(rig, "meters/main") == {"power", "energy_imported", "energy_exported"}
        assert keys(rig, "loads/heater") == {"state", "override"}
        assert keys(rig, "accounts/main") == {
            *("price", "marginal_price", "price_level", "period", "next_change", "next_period", "next_price"),
            *("bill", "projected_bill", "event", "event_start", "event_end", "event_saving"),
            *("demand", "headroom", "peak_demand", "next_kw_cost", "demand_target", "billing_demand"),
        }


@pytest.mark.parametrize("tariff", ["XFDT", "LPL"])
def test_every_template_reads_a_field_that_its_topic_carries(tmp_path, tariff):
    with Rig(write_config(tmp_path, f'tariff = "{tariff}"', HEATER), START) as rig:
        event = {"kind": "shed", "start": iso("2020-07-15 13:15"), "end": iso("2020-07-15 13:30")}
        rig.send("accounts/main/event/set", event)
        rig.run(3600, 5)
        for entity in entities(rig).values():
            for topic, template in (("state_topic", "value_template"), ("json_attributes_topic",) * 2):
                if topic in entity:
                    message = rig.broker.last(entity[topic].replace("~", entity["~"]))
                    text = entity[template.replace("_topic", "_template")]
                    assert set(re.findall(r"value_json\.(\w+)", text)) <= set(message), entity
            for status in entity.get("availability", ()):
                assert rig.broker.last(status["topic"]) == "online"


def test_the_periods_include_those_of_events_and_of_a_later_tariff(tmp_path):
    account = 'tariff = "FD"\nchanges = [{ from = "2021-01", tariff = "XFDT", riders = ["CPP"] }]'
    with Rig(write_config(tmp_path, account), START) as rig:
        periods = {rig.broker.last("price")["period"], "off-peak", "intermediate", "on-peak", "critical-peak"}
        assert set(entities(rig)["accounts/main/period"]["options"]) == periods


def test_an_account_has_only_what_it_can_know(tmp_path):
    more = '[accounts.annex]\ntariff = "FD"\n[accounts.signals]\ntariff = "TS"\n'
    more += 'inventory = [{ item = "signal", watts = 100 }]'
    with Rig(write_config(tmp_path, more=more), START) as rig:
        unmetered, unread = keys(rig, "accounts/signals"), keys(rig, "accounts/annex")
        assert "bill" in unmetered and not {"price", "demand"} & unmetered
        assert {"bill", "price"} <= unread and not {"demand", "headroom"} & unread


def test_demand_needs_each_of_the_accounts_meters_and_outwaits_the_slowest(tmp_path):
    meter = '[meters.{}]\nprofile = "eastron-sdm120"\nurl = "tcp://127.0.0.1:1"\nunit = {}\n'.format
    more = meter("annex", 2) + 'account = "main"\npoll_seconds = 300\n' + meter("sub", 3)
    with Rig(write_config(tmp_path, more=more), START) as rig:
        demand = entities(rig)["accounts/main/demand"]
        needed = [status["topic"].removeprefix("meter-agent/test/") for status in demand["availability"]]
        assert needed == ["status", "meters/main/status", "meters/annex/status"]
        assert demand["expire_after"] == 1200
        assert entities(rig)["meters/sub/power"]["expire_after"] == 60


def test_ids_make_legal_topics_that_do_not_collide(tmp_path):
    names = ("a.b", "a-b", "a_b", "A_b", "a-2eb", "a--b", "a-", "main")
    more = "".join(f'[loads."{name}"]\nkw = 1\ntopic = "x/{name}"\n' for name in names)
    with Rig(write_config(tmp_path, more=more), START) as rig:
        topics = {sent.topic for sent in announcements(rig)}
        assert len(topics) == len(names) + 3
        assert all(re.fullmatch(r"homeassistant/device/[\w-]+/config", topic) for topic in topics)


def test_the_override_sends_what_the_agent_takes(tmp_path):
    with Rig(write_config(tmp_path, more=HEATER), START) as rig:
        switch = entities(rig)["loads/heater/override"]
        topic = "/" + switch["command_topic"].replace("~", switch["~"])
        rig.send(topic, switch["payload_on"])
        assert rig.broker.last("heater/state")["until"] == iso("2020-07-15 14:00")
        rig.send(topic, switch["payload_off"])
        assert rig.broker.last("heater/state")["override"] is False


@pytest.mark.parametrize(
    ("payload", "retained", "answered"),
    [("online", False, True), ("online", True, False), ("offline", False, False)],
)
def test_a_birth_is_answered_with_discovery_and_then_state(tmp_path, payload, retained, answered):
    with Rig(write_config(tmp_path, mqtt='discovery_prefix = "ha/x"'), START) as rig:
        rig.broker.sent.clear()
        rig.send("/ha/x/status", payload, retained)
        topics = [sent.topic for sent in rig.broker.sent]
        assert [topic.startswith("ha/x/device/") for topic in topics[:4]] == [
            True,
            True,
            True,
            False,
        ] * answered
        assert ("meter-agent/test/accounts/main/price" in topics) == answered


def test_a_load_that_leaves_is_withdrawn_once(tmp_path):
    with Rig(write_config(tmp_path, more=HEATER + PUMP), START) as rig:
        restart(rig, more=HEATER)
        assert withdrawn(rig) == [PUMP_TOPIC]
        restart(rig, more=HEATER)
        assert withdrawn(rig) == []


@pytest.mark.parametrize(("setting", "left"), [("discovery = false", 0), ('discovery_prefix = "ha"', 3)])
def test_turning_discovery_off_or_moving_it_withdraws_everything_first(tmp_path, setting, left):
    with Rig(write_config(tmp_path), START) as rig:
        before = {sent.topic for sent in announcements(rig)}
        restart(rig, mqtt=setting)
        assert set(withdrawn(rig)) == before
        assert [bool(sent.text) for sent in announcements(rig)] == [False] * 3 + [True] * left


def test_refusing_commands_removes_the_override_from_a_device_that_stays(tmp_path):
    with Rig(write_config(tmp_path, more=PUMP), START) as rig:
        restart(rig, more=PUMP, mqtt="accept_commands = false")
        removal, _ = (sent for sent in announcements(rig) if sent.topic == PUMP_TOPIC)
        assert json.loads(removal.text)["components"]["override"] == {"platform": "switch"}
        assert keys(rig, "loads/pump") == {"state"}


@pytest.mark.parametrize("receipt", [None, lambda: False], ids=["not sent", "not acknowledged"])
def test_a_withdrawal_that_the_broker_may_have_missed_is_sent_again(tmp_path, monkeypatch, receipt):
    with Rig(write_config(tmp_path, more=PUMP), START) as rig:
        with monkeypatch.context() as patch:
            patch.setattr(rig.broker, "publish", lambda *_, **__: receipt)
            restart(rig)
        restart(rig)
        assert withdrawn(rig) == [PUMP_TOPIC]


def test_the_ledger_is_written_only_on_a_change_and_a_full_disk_is_outlasted(tmp_path, monkeypatch, caplog):
    put, writes, full = State.put, [], True

    def watched(state, kind, name, value):
        if kind == "discovery":
            if full:
                raise sqlite3.OperationalError("database or disk is full")
            writes.append(value)
        put(state, kind, name, value)

    monkeypatch.setattr(State, "put", watched)
    with Rig(write_config(tmp_path, more=PUMP), START) as rig:
        assert "loads/pump/state" in entities(rig) and "disk is full" in caplog.text
        full = False
        rig.site.connected()
        rig.site.connected()
        restart(rig, more=PUMP)
        assert len(writes) == 1
        restart(rig)
        assert withdrawn(rig) == [PUMP_TOPIC]


def test_a_broker_that_forgets_is_told_again_and_keeps_nothing_of_a_load_that_left(tmp_path, mosquitto):
    config = tmp_path / "meter-agent.toml"
    site = f'site = "test"\n[mqtt]\nurl = "{mosquitto.url}"\n[accounts.main]\ntariff = "FD"\n'

    def retained():
        with Listener(mosquitto.port) as first:
            first.wait("test/status", lambda status: status == "online")
        with Listener(mosquitto.port) as late:
            late.send("mark", "here")
            late.wait("mark")
            return {message.topic for message in late.messages("homeassistant/#")}

    config.write_text(site + PUMP)
    with Agent(config) as agent:
        before = retained()
        assert PUMP_TOPIC in before
        mosquitto.stop()
        mosquitto.start()
        assert retained() == before
        agent.stop()
    config.write_text(site)
    with Agent(config):
        eventually(lambda: retained() == before - {PUMP_TOPIC}, what="the pump to be withdrawn")
