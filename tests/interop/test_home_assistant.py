"""The prices are those of the XFDT, CPP, LPL, RTP and TS sheets. 15 July 2020 is a Wednesday."""

from datetime import UTC, datetime, timedelta

import pytest
import yaml
from homeassistant.components.energy import data as energy_data
from homeassistant.components.energy import validate as energy_validate
from homeassistant.components.persistent_notification import _async_get_or_create_notifications
from homeassistant.components.recorder import get_instance
from homeassistant.components.sensor.recorder import validate_statistics
from homeassistant.helpers import device_registry
from homeassistant.setup import async_setup_component
from homeassistant.util import dt
from pytest_homeassistant_custom_component.common import async_capture_events
from pytest_homeassistant_custom_component.components.recorder.common import (
    async_wait_recording_done,
    do_adhoc_statistics,
)

from drivers.model.clock import Clock
from drivers.simulator import LoadState, SimulatedMeter, Simulator
from tests.interop.home import home_fixture  # noqa: F401
from tests.needs import ROOT, free_port
from tests.rig import Agent, at, iso

HEATER = '[loads.heater]\nkw = 4.5\nshed_on = ["event"]\ntopic = "heater/set"\n'
EVENT = {"kind": "critical-peak", "start": iso("2020-07-15 14:00"), "end": iso("2020-07-15 16:00")}
POWER, IMPORTED = "sensor.test_main_meter_power", "sensor.test_main_meter_energy_imported"
EXPORTED = "sensor.test_main_meter_energy_exported"


def utc(text):
    return datetime.fromtimestamp(at(text), UTC).isoformat()


def account(**states):
    return {f"sensor.test_main_{name}": state for name, state in states.items()}


@pytest.fixture
def later(monkeypatch):
    """Stops the clock that templates read, some seconds from now."""

    def move(seconds):
        then = datetime.now(UTC) + timedelta(seconds=seconds)
        monkeypatch.setattr(dt, "now", lambda zone=None: then)

    return move


async def test_the_daemon_with_a_modbus_meter_appears_obeys_an_override_and_goes_when_killed(home, listener):
    class Steady:
        def state(self, at):
            return LoadState(6.0, 0.0, 5_000_000.0, 0.0, 0.0)

    url = f"tcp://127.0.0.1:{free_port()}"
    with Simulator(url, {1: SimulatedMeter("eastron-sdm630", Steady(), Clock())}):
        with Agent(home.configure(url=url, poll=0.5, more=HEATER)) as agent:
            await home.until(lambda: "connected to" in agent.log, lambda: f"it to connect: {agent.log}")
            await home.shows({POWER: 6, "sensor.test_heater_state": "running"})
            now = dt.utcnow()
            event = {"kind": "shed", "start": now.isoformat(), "end": (now + timedelta(hours=2)).isoformat()}
            listener.send("meter-agent/test/accounts/main/event/set", event)
            await home.shows({"sensor.test_heater_state": "shed", "switch.test_heater_override": "off"})

            await home.call("switch.turn_on", "switch.test_heater_override")
            await home.shows({"sensor.test_heater_state": "running", "switch.test_heater_override": "on"})
            until = datetime.fromisoformat(home.attributes("sensor.test_heater_state")["until"])
            assert (until - dt.utcnow()).total_seconds() == pytest.approx(3600, abs=120)
            await home.call("switch.turn_off", "switch.test_heater_override")
            await home.shows({"sensor.test_heater_state": "shed", "switch.test_heater_override": "off"})
            await home.until(lambda: listener.payloads("heater/set") == ["OFF", "ON", "OFF"], "the commands")
            assert "ignored" not in agent.log

        online = "binary_sensor.test_meter_agent_online"
        await home.shows(dict.fromkeys(home.entities, "unavailable") | {online: "off"})


async def test_a_day_with_a_critical_peak(home):
    rig = await home.start("2020-07-15 12:00", more=HEATER, poll=60)
    rig.run(0, 4)
    await home.shows(
        {POWER: 4, EXPORTED: 0, "binary_sensor.test_meter_agent_problem": "off"}
        | account(period="on-peak", price=0.153961, price_level=2, next_change=utc("2020-07-15 19:00"))
        | account(next_period="intermediate", next_price=0.085648, demand=4, bill=21.91)
        | account(event="none", event_start="unknown", headroom="unknown", demand_target="unknown")
    )

    rig.run("2020-07-15 13:00", 4)
    rig.send("accounts/main/event/set", EVENT)
    await home.shows(
        account(event="pending", event_start=utc("2020-07-15 14:00"), event_end=utc("2020-07-15 16:00"))
        | account(next_period="critical-peak", peak_demand=4, bill=22.53)  # 21.91 + 4 × 0.153961
    )
    assert home.attributes("sensor.test_main_event")["hours_left_this_year"] == 118
    assert home.value("sensor.test_main_projected_bill") > 22.53

    rig.run("2020-07-15 14:00", 4)
    await home.shows(account(event="active", period="critical-peak", price=0.328961, price_level=3))
    await home.shows({"sensor.test_heater_state": "shed"})
    assert home.attributes("sensor.test_heater_state")["until"] == iso("2020-07-15 16:00")

    rig.run("2020-07-15 16:00", 1)
    rig.run("2020-07-15 16:20", 4)
    await home.shows(account(event="none", event_end="unknown", last_event_saving=1.97))  # 6 × 0.328961
    await home.shows({"sensor.test_heater_state": "running"})


@pytest.mark.parametrize("cost", [{"stat_cost": "bill"}, {"entity_energy_price": "price"}])
async def test_the_energy_dashboard_accepts_energy_with_the_bill_or_the_price(home, later, cost):
    hass, rig = home.hass, await home.start()
    rig.run(0, 6)
    await home.shows({POWER: 6} | account(price=0.053548))
    assert await async_setup_component(hass, "energy", {})
    flow = dict.fromkeys(("entity_energy_price", "number_energy_price"))
    costed = {key: f"sensor.test_main_{name}" for key, name in cost.items()}
    grid = {
        "type": "grid",
        "flow_from": [{**flow, "stat_energy_from": IMPORTED, "stat_cost": None, **costed}],
        "flow_to": [{**flow, "stat_energy_to": EXPORTED, "stat_compensation": None}],
        "cost_adjustment_day": 0,
    }
    sources = energy_data.ENERGY_SOURCE_SCHEMA([grid])
    await (await energy_data.async_get_manager(hass)).async_update({"energy_sources": sources})
    await hass.async_block_till_done()

    before = home.value(IMPORTED)
    later(1800)
    rig.run(1800, 6)
    await home.shows({IMPORTED: pytest.approx(before + 3)} | account(bill=22.07))  # 21.91 + 3 × 0.053548
    if "entity_energy_price" in cost:
        await home.shows({f"{IMPORTED}_cost": pytest.approx(3 * 0.053548)})

    await async_wait_recording_done(hass)
    now = dt.utcnow()
    do_adhoc_statistics(hass, start=now.replace(minute=now.minute // 5 * 5, second=0, microsecond=0))
    await async_wait_recording_done(hass)
    found = (await energy_validate.async_validate(hass)).as_dict()
    assert found == {"energy_sources": [[]], "device_consumption": []}
    assert await get_instance(hass).async_add_executor_job(validate_statistics, hass) == {}


async def test_the_bill_starts_again_with_the_cycle(home):
    rig = await home.start("2020-07-31 23:00", poll=60)
    rig.run("2020-07-31 23:30", 20)
    await home.shows(account(bill=22.45))  # 21.91 + 10 × 0.053548
    assert home.attributes("sensor.test_main_bill")["last_reset"] == iso("2020-07-01 00:00")
    rig.run("2020-08-01 00:01", 0)
    await home.shows(account(bill=21.91))
    assert home.attributes("sensor.test_main_bill")["last_reset"] == iso("2020-08-01 00:00")


async def test_a_message_a_second_does_not_make_a_row_a_second(home, later):
    rig = await home.start(account='tariff = "LPM"\ndemand_target_kw = 300', poll=1)
    rig.run(0, 100)
    await home.shows({POWER: 100} | account(demand=100, headroom=200, demand_target=300))
    later(0)
    changes = async_capture_events(home.hass, "state_changed")
    for kw in (101, 102, 103, 104, 105):
        rig.run(1, kw)
    await home.settle()
    assert changes == []

    later(11)
    rig.run(0, 106)
    await home.shows({POWER: 106})
    assert IMPORTED not in {change.data["entity_id"] for change in changes}


async def test_a_lost_meter_takes_its_readings_and_the_headroom_but_not_the_price(home, later):
    sub_meter = '[meters.shed]\nprofile = "eastron-sdm120"\nurl = "tcp://127.0.0.1:1"\nunit = 2\n'
    rig = await home.start(account='tariff = "XFDT"\ndemand_target_kw = 9', more=sub_meter)
    rig.run(0, 3)
    await home.shows({POWER: 3, "sensor.test_shed_meter_power": 3} | account(demand=3))

    rig.away.add("shed")
    rig.run(5, 3)
    await home.shows({"sensor.test_shed_meter_power": "unavailable"} | account(demand=pytest.approx(3, 0.01)))
    await home.shows({"binary_sensor.test_meter_agent_problem": "on"})

    rig.away = {"main"}
    rig.run(5, 3)
    gone = account(demand="unavailable", headroom="unavailable", price=0.053548)
    await home.shows(
        {POWER: "unavailable", IMPORTED: "unavailable", "sensor.test_shed_meter_power": 3} | gone
    )

    rig.away.clear()
    rig.run(1, 3)
    await home.shows({POWER: 3, "binary_sensor.test_meter_agent_problem": "off"})
    later(11)
    rig.run(0, 5)
    await home.shows({POWER: 5})


async def test_readings_expire_when_they_stop_without_a_word(home):
    rig = await home.start()
    rig.run(0, 3)
    await home.shows({POWER: 3} | account(demand=3))
    await home.skip(61)
    await home.shows({POWER: "unavailable"} | account(demand="unavailable"))


async def test_an_hour_with_no_price_is_unknown(home):
    rig = await home.start(account='tariff = "RTP"', poll=60)
    await home.shows(account(period="hourly", price="unknown", next_price="unknown"))
    hour = {"start": iso("2020-07-15 09:00"), "end": iso("2020-07-15 10:00"), "value": -0.01}
    rig.send("accounts/main/prices/set", [hour])
    await home.shows(account(price=-0.01, next_price="unknown"))
    rig.run("2020-07-15 10:01", 3000)
    await home.shows(account(price="unknown"))
    rig.send("accounts/main/event/set", EVENT | {"kind": "suspension"})
    rig.run("2020-07-15 14:01", 3000)
    await home.shows(account(period="suspension", price="unknown"))


async def test_a_kva_schedule_shows_kva(home):
    rig = await home.start(account='tariff = "LPL"\ndemand_target_kw = 1500')
    rig.run(0, 800, kvar=600)
    await home.shows(account(demand=800, demand_kva=1000, demand_target_kva=1500, billing_demand_kva=1200))
    assert "sensor.test_main_demand_target" not in home.entities


async def test_an_unmetered_account_has_a_bill_and_no_price(home):
    await home.start(
        more='[accounts.signals]\ntariff = "TS"\ninventory = [{ item = "signal", watts = 1000 }]'
    )
    await home.shows({"sensor.test_signals_bill": 21.3, "sensor.test_signals_event": "none"})
    assert not {"sensor.test_signals_price", "sensor.test_signals_demand"} & home.entities


async def test_ids_that_differ_only_in_punctuation_stay_apart(home):
    names = ("a.b", "a-b", "a_b", "A_b", "a-2eb", "a--b", "main")
    await home.start(more="".join(f'[loads."{name}"]\nkw = 1\ntopic = "x/{name}"\n' for name in names))
    assert len([entity for entity in home.entities if entity.startswith("switch.")]) == len(names)
    assert len(device_registry.async_get(home.hass).devices) == len(names) + 3


async def test_what_leaves_the_config_leaves_home_assistant(home):
    pump = '[loads.pump]\nkw = 1\ntopic = "pump/set"\n'
    rig = await home.start(more=HEATER + pump)
    everything = home.entities

    async def restart(**tables):
        rig.stop()
        home.configure(**tables)
        rig.start()
        await home.settle()

    await restart(more=HEATER, mqtt="accept_commands = false")
    gone = {"sensor.test_pump_state", "switch.test_pump_override", "switch.test_heater_override"}
    await home.until(lambda: everything - home.entities == gone, "the pump and the overrides to go")
    await home.shows({"sensor.test_heater_state": "running"})

    await restart(more=HEATER + pump)
    await home.until(lambda: home.entities == everything, "them to come back under the same names")
    await home.found()

    for _ in range(2):  # a second withdrawal would draw a warning
        await restart(mqtt="discovery = false")
        await home.until(lambda: not device_registry.async_get(home.hass).devices, "every device to go")
    assert home.entities == set()


async def test_home_assistant_finds_everything_again_after_its_own_restart(home):
    rig = await home.start(more=HEATER)
    assert await home.hass.config_entries.async_reload(home.entry.entry_id)
    await home.found()
    rig.run(0, 2)
    await home.shows({POWER: 2, "sensor.test_heater_state": "running"} | account(price=0.053548))


async def test_the_recipe_announces_an_event_sheds_a_switch_and_gives_it_back_if_the_agent_dies(
    home, listener
):
    hass, recipes = home.hass, ROOT / "config" / "recipes"
    text = (recipes / "home-assistant.yaml").read_text()
    text = text.replace("home_main", "test_main").replace("switch.heater", "input_boolean.heater")
    assert await async_setup_component(hass, "homeassistant", {})
    assert await async_setup_component(hass, "persistent_notification", {})
    assert await async_setup_component(hass, "input_boolean", {"input_boolean": {"heater": None}})
    assert await async_setup_component(hass, "automation", {"automation": yaml.safe_load(text)})
    await home.call("input_boolean.turn_on", "input_boolean.heater")
    await home.until(lambda: listener.payloads("home/water_heater/state") == ["on"], "the state")

    rig = await home.start("2020-07-15 13:58", more=(recipes / "home-assistant.toml").read_text())
    await home.shows(account(event_start="unknown"))
    rig.send("accounts/main/event/set", EVENT)
    notices = _async_get_or_create_notifications(hass)
    await home.until(lambda: notices, "the notice")
    assert [notice["message"] for notice in notices.values()] == ["Starts Wednesday at 14:00."]

    rig.run("2020-07-15 14:00", 5)
    await home.shows({"input_boolean.heater": "off", "sensor.test_water_heater_state": "shed"})
    await home.call("switch.turn_on", "switch.test_water_heater_override")
    await home.shows({"input_boolean.heater": "on"})
    await home.call("switch.turn_off", "switch.test_water_heater_override")
    await home.shows({"input_boolean.heater": "off"})

    rig.kill()
    await home.skip(240)
    assert home.value("input_boolean.heater") == "off"
    await home.skip(300)
    await home.shows({"input_boolean.heater": "on"})
    await hass.services.async_call("automation", "turn_off", {"entity_id": "all"}, blocking=True)
