"""Each simulated monitor, read through its profile."""

from pathlib import Path

import pytest

from drivers.model.errors import MeterError
from drivers.simulator.devices.device import DeviceSetup
from drivers.simulator.devices.monitor import MODELS, EmporiaVue, VueUtilityConnect, simulate
from drivers.simulator.loads import RecordedLoad
from drivers.sources.monitors.identify import builtin_ids, identify
from tests.drivers.sources.monitors.support import by_channel, monitor, totals
from tests.rig import ManualClock, at

START = at("2026-07-15 22:00")
# An hour of 4 kW in, an hour of 2 kW out, and after midnight an hour of 6 kW in.
LOAD = RecordedLoad(START, 3600, [4000, 0, 6000], [0, 2000, 0])
EVERY_MODEL = [(profile, model) for profile, models in MODELS.items() for model in models]


def over_mqtt(profile, model, folder, minutes):
    source, clock = monitor(profile, topic="site/mains"), ManualClock(START + 60 * minutes)

    def publish(topic, text, _retain):
        source.take_message(topic, text.encode(), False)

    device = model(DeviceSetup(profile, LOAD, clock, folder, topic="site/mains", publish=publish))
    device.start()
    device.send_due()
    return device, source, clock


def test_every_profile_is_simulated():
    assert sorted(MODELS) == builtin_ids()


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
        assert identify(meter["url"]) == (profile, True)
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
        assert identify(meter["url"]) == (profile, False)
    finally:
        device.stop()


def test_a_shelly_moves_its_counters_once_a_minute(tmp_path):
    device, source, clock = over_mqtt("shelly-gen1", MODELS["shelly-gen1"][0], tmp_path, 30)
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


def test_a_profile_of_ones_own_is_not_simulated(tmp_path):
    with pytest.raises(ValueError, match="only these can be simulated: shelly-gen1"):
        simulate(DeviceSetup("mine.toml", LOAD, ManualClock(START), tmp_path))
