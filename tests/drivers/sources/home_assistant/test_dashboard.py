import pytest

from drivers.home_assistant.connection import HomeAssistantConnection, HomeAssistantError
from drivers.simulator.devices.home_assistant import EXPORT, IMPORT, POWER
from drivers.sources.home_assistant.dashboard import possible_loads, propose_meters
from tests.simulated_home_assistant import ha_fixture  # noqa: F401

GRID = {"power": [POWER], "import": [IMPORT], "export": [EXPORT]}
FLOWS = {"flow_from": [{"stat_energy_from": IMPORT}], "flow_to": [{"stat_energy_to": EXPORT}]}


def ask(ha, question=propose_meters):
    with HomeAssistantConnection(ha.login) as connection:
        return question(connection)


def add(ha, entity, unit=None, **entry):
    ha.set_state(entity, "1", {"unit_of_measurement": unit})
    ha.registry[entity] = {"device_id": "monitor", **entry}


@pytest.mark.parametrize(
    "grid",
    [
        {"stat_energy_from": IMPORT, "stat_energy_to": EXPORT, "stat_rate": POWER},
        {**FLOWS, "power": [{"stat_rate": POWER}]},
        FLOWS,
    ],
)
def test_each_shape_of_the_dashboard_gives_the_grid(ha, grid):
    add(ha, "sensor.solar", "kWh")
    solar = {"type": "solar", "stat_energy_from": "sensor.solar"}
    ha.dashboard["energy_sources"] = [solar, {"type": "grid", **grid}]
    proposal = ask(ha)
    assert proposal.grid.entities == GRID
    assert bool(proposal.notes) == (grid is FLOWS)


def test_statistics_and_the_agents_own_entities_are_left_out_with_a_note(ha):
    add(ha, "sensor.ours", "kWh", unique_id="meter-agent/home/meters/main/energy_imported")
    ha.dashboard["energy_sources"] = [{"type": "grid", "stat_energy_from": "opower:use"}]
    ha.dashboard["device_consumption"] = [{"stat_consumption": "sensor.ours"}]
    notes = [
        "opower:use is left out: it has no live state.",
        "sensor.ours is left out: it comes from meter-agent itself.",
    ]
    assert ask(ha) == (None, [], notes)


@pytest.mark.parametrize(
    ("counters", "powers", "expected"),
    [
        ("plug_consumption_kwh", "plug_watts", "plug_watts"),
        ("em_total_active_energy em_phase_a_energy", "em_phase_a_power em_active_power", "em_active_power"),
        (
            "em_channel_2_energy em_channel_1_energy",
            "em_channel_1_power em_channel_2_power",
            "em_channel_2_power",
        ),
        ("inverter_grid_energy inverter_pv_energy", "inverter_pv_power", None),
        ("p1_energy_consumption", "p1_power_consumption p1_power_production", None),
    ],
)
def test_a_devices_power_is_found_only_where_it_is_clear(ha, counters, powers, expected):
    for names, unit in ((counters, "kWh"), (powers, "W")):
        for name in names.split():
            add(ha, f"sensor.{name}", unit)
    ha.dashboard["device_consumption"] = [
        {"stat_consumption": f"sensor.{counters.split()[0]}", "name": "Shop"}
    ]
    (device,) = ask(ha).devices
    assert (device.name, device.entities.get("power")) == ("Shop", expected and [f"sensor.{expected}"])


def test_no_dashboard_is_a_note_and_a_spoilt_one_an_error(ha):
    ha.dashboard = None
    assert "not set up" in ask(ha).notes[0]
    ha.dashboard = {"energy_sources": [7]}
    with pytest.raises(HomeAssistantError, match="not understood"):
        ask(ha)


def test_possible_loads_leave_out_settings_and_the_agents_own(ha):
    loads = ["climate.hall", "number.charger", "switch.pump", "water_heater.tank"]
    for entity in [*loads, "light.porch"]:
        add(ha, entity, "A")
    add(ha, "number.volume", "%")
    add(ha, "switch.pump_led", entity_category="config")
    add(ha, "switch.override", unique_id="meter-agent/home/loads/pump/override")
    assert [load.entity for load in ask(ha, possible_loads)] == loads
