"""Real Home Assistant as the agent's meter."""

import asyncio

import pytest
from homeassistant.const import UnitOfEnergy, UnitOfPower
from homeassistant.core import Context
from homeassistant.helpers import device_registry, entity_registry
from homeassistant.util.unit_conversion import EnergyConverter, PowerConverter

from drivers.home_assistant.connection import ActionRefusedError, BadTokenError, HomeAssistantConnection
from drivers.home_assistant.subscription import EntitySubscription
from drivers.sources.home_assistant import sensors
from drivers.sources.home_assistant.dashboard import possible_loads, propose_meters
from tests.broker import PATIENCE
from tests.interop.api import api_fixture  # noqa: F401
from tests.interop.home import home_fixture  # noqa: F401
from tests.rig import Agent

POWER, IMPORT, EXPORT = "sensor.clamp_power", "sensor.clamp_energy", "sensor.clamp_energy_returned"
KWH = {"unit_of_measurement": "kWh", "device_class": "energy", "state_class": "total_increasing"}
OWN_POWER = "sensor.test_main_meter_power"


async def ask(login, question):
    def connect_and_ask():
        with HomeAssistantConnection(login) as connection:
            return question(connection)

    return await asyncio.to_thread(connect_and_ask)


def show(hass, watts, kwh):
    hass.states.async_set(POWER, watts, {"unit_of_measurement": "W"})
    hass.states.async_set(IMPORT, kwh, KWH)
    hass.states.async_set(EXPORT, 0, KWH)


def configure(home, api, power):
    path = home.folder / "meter-agent.toml"
    path.write_text(
        f'site = "test"\n[mqtt]\nurl = "{home.broker.url}"\n{api.table}[accounts.main]\ntariff = "FD"\n'
        '[meters.main]\nprofile = "home-assistant"\naccount = "main"\npoll_seconds = 1\n'
        f'entities = {{ power = ["{power}"], import = ["{IMPORT}"], export = ["{EXPORT}"] }}\n'
    )
    return path


async def test_it_is_the_daemons_only_meter_and_its_own_entities_are_refused(home, api, listener):
    def counts():
        return [usage["import_kwh"] for usage in listener.payloads("meter-agent/test/meters/main/usage")]

    show(home.hass, 6000, 5000.001)
    with Agent(configure(home, api, POWER)) as agent:
        await home.shows({OWN_POWER: 6})
        await api.stop()
        await home.until(lambda: "as it does when it restarts" in agent.log, lambda: agent.log)
        show(home.hass, 7500, 5000.004)
        await api.start()
        await home.shows({OWN_POWER: 7.5})
        await home.until(lambda: counts()[-1] - counts()[0] == pytest.approx(0.003), counts)
        assert api.login.token not in agent.log
    with Agent(configure(home, api, OWN_POWER)) as agent:
        await home.until(lambda: f"{OWN_POWER} comes from meter-agent itself" in agent.log, lambda: agent.log)


async def test_the_energy_dashboard_gives_the_grid_and_its_power(home, api):
    hass = home.hass
    assert (await ask(api.login, propose_meters)).grid is None
    device = device_registry.async_get(hass).async_get_or_create(
        config_entry_id=home.entry.entry_id, identifiers={("test", "clamp")}
    )
    for entity in (POWER, IMPORT, EXPORT):
        entity_registry.async_get(hass).async_get_or_create(
            "sensor", "test", entity, suggested_object_id=entity.partition(".")[2], device_id=device.id
        )
    show(hass, 6000, 5000)
    hass.states.async_set("switch.pump", "on", {"friendly_name": "Pump"})
    unpriced = {"entity_energy_price": None, "number_energy_price": None}
    grid = {
        "type": "grid",
        "flow_from": [{"stat_energy_from": each, **unpriced} for each in (IMPORT, "opower:use")],
        "flow_to": [{"stat_energy_to": EXPORT, **unpriced}],
        "cost_adjustment_day": 0,
    }
    await ask(api.login, lambda connection: connection.request("energy/save_prefs", energy_sources=[grid]))

    proposal = await ask(api.login, propose_meters)
    assert proposal.grid.entities == {"power": [POWER], "import": [IMPORT], "export": [EXPORT]}
    assert "opower:use is left out" in proposal.notes[0]
    assert await ask(api.login, possible_loads) == [("switch.pump", "Pump")]


async def test_a_subscription_follows_attributes_and_contexts_and_reports_calls(api):
    hass, pump = api.hass, "switch.pump"

    async def turn_off(call):
        hass.states.async_set(pump, "off", {"b": 3}, context=call.context)

    async def call(action):
        return await asyncio.wait_for(asyncio.wrap_future(subscription.call_service(action, pump)), PATIENCE)

    hass.services.async_register("switch", "turn_off", turn_off)
    hass.states.async_set(pump, "on", {"a": 1, "b": 2}, context=Context(parent_id="automation"))
    subscription = EntitySubscription(api.login, [pump])
    subscription.start()
    try:
        await asyncio.to_thread(subscription.tried.wait, PATIENCE)
        context = await call("switch.turn_off")
        real = hass.states.get(pump).context
        assert context == real.id
        assert subscription.states[pump] == ("off", {"b": 3}, real.as_dict())
        with pytest.raises(
            ActionRefusedError, match=r"refused switch\.explode: Service switch\.explode not found"
        ):
            await call("switch.explode")
    finally:
        subscription.stop()


async def test_a_bad_token_is_named(api):
    with pytest.raises(BadTokenError, match="refused the token"):
        await ask(api.login._replace(token="wrong"), possible_loads)


def test_every_unit_is_the_size_that_home_assistant_gives_it():
    for unit in UnitOfEnergy:
        assert sensors.WH_PER_UNIT[unit] == pytest.approx(EnergyConverter.convert(1, unit, "Wh"))
    for unit in PowerConverter.VALID_UNITS:
        assert sensors.KW_PER_UNIT[unit] == pytest.approx(
            PowerConverter.convert(1, unit, UnitOfPower.KILO_WATT)
        )
