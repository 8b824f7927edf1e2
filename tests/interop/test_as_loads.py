"""Real Home Assistant as the real daemon's only meter and only way to its loads, with no broker."""

import asyncio
import re
import sys
import time
from datetime import timedelta
from pathlib import Path

import yaml
from homeassistant.components.demo.water_heater import DemoWaterHeater
from homeassistant.setup import async_setup_component
from homeassistant.util import dt
from homeassistant.util.unit_system import US_CUSTOMARY_SYSTEM
from pytest_homeassistant_custom_component.common import (
    async_fire_time_changed,
    setup_test_component_platform,
)

from tests.broker import PATIENCE
from tests.interop.api import api_fixture  # noqa: F401
from tests.rig import Agent

MANUAL = Path(__file__).parents[2] / "docs/home-assistant-loads.md"
KWH = {"unit_of_measurement": "kWh", "device_class": "energy", "state_class": "total_increasing"}
SITE = """
[accounts.main]
tariff = "FD"
[meters.main]
profile = "home-assistant"
account = "main"
entities = { power = ["sensor.power"], import = ["sensor.energy"] }
[control]
stagger_seconds = 0
[loads.hall]
kw = 3
entity = "climate.hall"
[loads.tank]
kw = 4
entity = "water_heater.tank"
[loads.charger]
kw = 6
entity = "input_number.amps"
[loads.car]
kw = 7
entity = "input_boolean.car"
timer = "timer.car"
"""
RUNNING, SHED = (75, "eco", "32.0", "on", "idle"), (79, "heat_pump", "6.0", "off", "active")


async def furnish(api, folder):
    hass = api.hass
    hass.config.units = US_CUSTOMARY_SYSTEM
    hass.states.async_set("sensor.room", 77, {"unit_of_measurement": "°F"})
    hass.states.async_set("sensor.power", 6000, {"unit_of_measurement": "W"})
    hass.states.async_set("sensor.energy", 5000.001, KWH)
    automation = re.search(r"```yaml\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    thermostat = {"heater": "input_boolean.compressor", "target_sensor": "sensor.room", "ac_mode": True}
    setup_test_component_platform(hass, "water_heater", [DemoWaterHeater("tank", 125, "°F", False, "eco", 1)])
    setups = {
        "water_heater": {"platform": "test"},
        "homeassistant": {},
        "input_boolean": {"compressor": {}, "car": {"initial": True}},
        "input_number": {"amps": {"min": 0, "max": 48, "initial": 32, "unit_of_measurement": "A"}},
        "timer": {"car": {}},
        "climate": thermostat
        | {"platform": "generic_thermostat", "name": "hall", "target_temp": 75, "initial_hvac_mode": "cool"},
        "automation": yaml.safe_load(automation.replace("switch.", "input_boolean.")),
    }
    for component, setup in setups.items():
        assert await async_setup_component(hass, component, {component: setup})
    await hass.async_block_till_done()
    config = folder / "meter-agent.toml"
    config.write_text(api.table + SITE)
    return config


async def command(config, *words):
    words = (sys.executable, "-m", "agent", *words, "--config", config)
    process = await asyncio.create_subprocess_exec(*words, stdout=asyncio.subprocess.PIPE)
    output, _ = await process.communicate()
    assert process.returncode == 0
    return output.decode()


async def add_event(config, seconds):
    start, end = ((dt.utcnow() + timedelta(seconds=ahead)).isoformat() for ahead in (0, seconds))
    await command(config, "event", "add", "--id", "heat", "--kind", "shed", "--start", start, "--end", end)


async def shows(hass, wanted):
    def seen():
        others = ("water_heater.tank", "input_number.amps", "input_boolean.car", "timer.car")
        set_point = hass.states.get("climate.hall").attributes["temperature"]
        return (set_point, *(hass.states.get(entity).state for entity in others))

    deadline = time.monotonic() + PATIENCE
    while seen() != wanted:
        assert time.monotonic() < deadline, seen()
        await asyncio.sleep(0.02)


async def test_a_thermostat_is_set_back_for_an_event_and_restored(api, tmp_path):
    config = await furnish(api, tmp_path)
    with Agent(config):
        await add_event(config, 600)
        await shows(api.hass, SHED)
        status = await command(config, "status")
        assert "Meter main: online, 6.00 kW" in status and "Load hall: shed" in status
        await command(config, "event", "cancel", "heat")
        await shows(api.hass, RUNNING)


async def test_after_a_kill_the_manuals_automation_restores_one_load_and_release_the_rest(api, tmp_path):
    config = await furnish(api, tmp_path)
    with Agent(config):
        await add_event(config, 600)
        await shows(api.hass, SHED)
    async_fire_time_changed(api.hass, dt.utcnow() + timedelta(seconds=301))
    await shows(api.hass, (79, "heat_pump", "6.0", "on", "idle"))
    assert "Restored" in await command(config, "release")
    await shows(api.hass, RUNNING)
