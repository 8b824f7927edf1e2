"""Each simulated monitor, read through its profile."""

from pathlib import Path

import pytest

from drivers.model.errors import MeterError
from drivers.simulator.devices.device import DeviceSetup, simulated_device
from drivers.simulator.devices.monitor import EmporiaVue, ShellyEm, ShellyProEm, TasmotaMonitor, ZigbeeClamps
from drivers.simulator.loads import RecordedLoad
from drivers.sources.kinds import source_ids
from tests.drivers.sources.monitors.support import by_channel, identified, monitor, totals
from tests.rig import ManualClock, at
from tests.simulated_devices import ShellyPro3Em, VueUtilityConnect

START = at("2026-07-15 22:00")
# An hour of 4 kW in, an hour of 2 kW out, and after midnight an hour of 6 kW in.
LOAD = RecordedLoad(START, 3600, [4000, 0, 6000], [0, 2000, 0])
EVERY_MODEL = [
    ("shelly-gen1", ShellyEm),
    ("shelly-gen2", ShellyProEm),
    ("shelly-gen2", ShellyPro3Em),
    ("tasmota", TasmotaMonitor),
    ("esphome", EmporiaVue),
    ("esphome", VueUtilityConnect),
    ("zigbee2mqtt", ZigbeeClamps),
]


def over_mqtt(profile, model, folder, minutes):
    source, clock = monitor(profile, topic="site/mains"), ManualClock(START + 60 * minutes)

    def publish(topic, text, _retain):
        source.take_message(topic, text.encode(), False)

    device = model(DeviceSetup(profile, LOAD, clock, folder, topic="site/mains", publish=publish))
    device.start()
    device.send_due()
    return device, source, clock


def test_every_profile_is_simulated(tmp_path):
    devices = [
        simulated_device(DeviceSetup(each, LOAD, ManualClock(START), tmp_path)) for each in source_ids()
    ]
    assert len({device.name for device in devices}) == 9


@pytest.mark.parametrize(("profile", "model"), [each for each in EVERY_MODEL if each[1] is not EmporiaVue])
def test_messages_give_the_load_until_the_device_is_offline(profile, model, tmp_path):
    device, source, _ = over_mqtt(profile, model, tmp_path, 90)
    # Half an hour into the export, opposed legs have each counted 250 Wh that the utility has not.
    opposed = 0 if model is VueUtilityConnect else 250
    wanted = {"kw": -2, "import_wh": 4000 + opposed, "export_wh": 1000 + opposed}
    assert totals(source.fetch()) == pytest.approx(wanted)

    device.online = False
    device.send_due()
    with pytest.raises(MeterError, match="says that the device is offline"):
        source.fetch()


@pytest.mark.parametrize(("profile", "model"), [each for each in EVERY_MODEL if each[1].serves_http])
def test_a_device_is_identified_and_read_only_with_its_password(profile, model, tmp_path):
    device = model(DeviceSetup(profile, LOAD, ManualClock(START + 5400), tmp_path))
    device.password = "s3cret &ü:+"
    meter = device.start()["meter"]
    try:
        assert identified(meter["url"]) == (profile, True)
        source = monitor(profile, Path(meter["password_file"]).read_text(), url=meter["url"])
        for _ in range(2):
            assert totals(source.fetch()) == pytest.approx({"kw": -2, "import_wh": 4250, "export_wh": 1250})
            device.reboot()
        with pytest.raises(MeterError, match=r"wants a password.*password_file"):
            monitor(profile, url=meter["url"]).fetch()
        with pytest.raises(MeterError, match="refused the password") as refusal:
            monitor(profile, "mistaken", url=meter["url"]).fetch()
        assert "mistaken" not in str(refusal.value)
        device.password = None
        assert identified(meter["url"]) == (profile, False)
    finally:
        device.stop()


def test_a_shelly_moves_its_counters_once_a_minute(tmp_path):
    device, source, clock = over_mqtt("shelly-gen1", ShellyEm, tmp_path, 30)
    counts = []
    for _ in range(3):
        counts.append(totals(source.fetch())["import_wh"])
        clock.advance(30)
        device.send_due()
    assert counts == pytest.approx([2000, 2000, 2066.7], abs=0.1)


def test_the_vue_clips_its_power_and_restarts_at_midnight_and_at_boot(tmp_path):
    device, source, clock = over_mqtt("esphome", EmporiaVue, tmp_path, 90)
    assert by_channel(source.fetch()) == {("kw", 0): 0.5, ("kw", 1): 0, ("import_wh", 0): 4250}

    clock.advance(40 * 60)
    device.send_due()
    assert totals(source.fetch())["import_wh"] == 1000

    device.reboot()
    clock.advance(60)
    device.send_due()
    assert totals(source.fetch())["import_wh"] == 100


def test_a_password_in_a_folder_outlasts_the_simulator(tmp_path):
    logins = []
    for _ in range(2):
        device = simulated_device(DeviceSetup("tasmota", LOAD, ManualClock(START), tmp_path))
        file = Path(device.start()["meter"]["password_file"])
        device.stop()
        logins.append((file, file.read_text()))
    assert logins[0] == logins[1]
