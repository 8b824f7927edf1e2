"""Monitors' profiles, and the settings that go with them."""

import re

import pytest

from drivers.model.errors import ProfileError
from drivers.registers.profile_files import CODED_SOURCES
from drivers.registers.profile_loader import load_profile
from tests.drivers.sources.monitors.support import by_channel, heard, monitor, polled, totals
from tests.needs import ROOT

URL = "http://127.0.0.1:1"


@pytest.fixture
def written(tmp_path):
    def write(text):
        path = tmp_path / "mine.toml"
        path.write_text(text if text.startswith("format") else f'format = 1\nname = "Mine"\n{text}')
        return path

    return write


@pytest.mark.parametrize(
    ("profile", "typed", "base"),
    [
        ("tasmota", "tele/mains/SENSOR", "tele/mains"),
        ("tasmota", "mains", "tele/mains"),
        ("tasmota", "mains/tele/", "mains/tele"),
        ("shelly-gen1", "shellyem-1", "shellies/shellyem-1"),
        ("shelly-gen2", "pro/events/rpc", "pro"),
        ("shelly-gen2", "pro/status/em:0", "pro"),
        ("esphome", "vue/#", "vue"),
        ("esphome", "vue/sensor/power/state", "vue"),
        ("Zigbee2MQTT", "Hall plug", "zigbee2mqtt/Hall plug"),
    ],
)
def test_a_topic_may_be_a_name_a_base_or_a_full_topic(profile, typed, base):
    assert monitor(profile, topic=typed).place == base


@pytest.mark.parametrize(
    ("profile", "keys", "problem"),
    [
        ("tasmota", {"topic": "tele/+/SENSOR"}, "no + or #"),
        ("shelly-gen1", {"topic": "shellies/em/emeter/1/power"}, "channels = [1]"),
        ("esphome", {"topic": "vue/sensor/mains/state"}, "a profile of your own"),
        ("esphome", {"url": URL}, "profile esphome needs a topic"),
        ("tasmota", {"url": "/dev/ttyUSB0"}, "needs a url such as http://HOST or a topic"),
        ("tasmota", {"topic": "a", "password_file": "p"}, "takes no password_file"),
        ("shelly-pro3em", {"url": URL}, "is for a Modbus meter"),
        ("tasmotta", {"url": URL}, "did you mean tasmota?"),
        ("rainforest-egle", {"url": URL}, "did you mean rainforest-eagle?"),
        ("ieee-2030.5", {"url": URL}, "did you mean ieee2030.5?"),
        ("eastron-sdm63", {"url": URL}, "did you mean eastron-sdm630?"),
    ],
)
def test_settings_that_cannot_work_are_refused(profile, keys, problem):
    with pytest.raises(ProfileError, match=re.escape(problem)):
        monitor(profile, **keys)


def test_a_modbus_url_is_refused_for_every_other_kind(written):
    for name in ("tasmota", *CODED_SOURCES, str(written('extends = "tasmota"'))):
        with pytest.raises(ProfileError, match="is for a device without Modbus"):
            load_profile(name)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('[points]\nkw = "p"', "give [http] or [mqtt]"),
        ('[points]\nkw = { address = 0, type = "f32" }', "is for a Modbus meter"),
        ('extends = "home-assistant"', "has no file to extend"),
        ('extends = "tasmota"\npoints.watts = "p"', "unknown quantity; choose from kw"),
        ('extends = "tasmota"\npoints.kw = { path = "p", scal = 2 }', "did you mean scale?"),
        ('extends = "tasmota"\npoints.kw = { path = "p", scale = 0 }', "other than zero"),
        ('extends = "tasmota"\npoints.kw = { path = "p", restarts = true }', "not a counter"),
        ('extends = "tasmota"\npoints.kw = { path = "p", channels = ["a"] }', "needs a *"),
        ('extends = "tasmota"\npoints.net_wh = "n"', "without import_wh"),
        ('extends = "tasmota"\nmqtt.topic = "#"', "exact topic"),
        ('extends = "tasmota"\nhttp.path = "status"', "http.path: must start with /"),
        ('extends = "esphome"\npoints.kw = "a+b"', "cannot be part of a topic"),
    ],
)
def test_a_mistake_in_a_profile_is_named(written, text, problem):
    with pytest.raises(ProfileError, match=re.escape(problem)):
        monitor(written(text), topic="a/b")


def test_a_point_may_have_a_topic_of_its_own_with_json_or_a_bare_number(written):
    points = 'kw = { topic = "*/w", path = "value", channels = [1, 2] }\nimport_wh = { topic = "wh" }'
    source = monitor(written(f"[mqtt]\n[points]\n{points}"), topic="z")
    samples = heard(source, {"z/1/w": {"value": 2}, "z/2/w": "3", "z/wh": " 40\n"})
    assert by_channel(samples) == {("kw", 0): 2, ("kw", 1): 3, ("import_wh", 0): 40}


def test_a_key_may_have_dots(written):
    profile = written('[http]\npath = "/"\n[points]\nimport_wh = "obis.1.8.0.value"')
    assert totals(polled(profile, {"obis": {"1": 0, "1.8.0": {"value": "12.5"}}})) == {"import_wh": 12.5}


def test_counts_are_not_compared_once_their_path_or_scale_has_changed(written):
    points = ['import_wh = "a"', 'import_wh = "b"', 'import_wh = { path = "a", scale = 1000 }']
    sources = [monitor(written(f"[mqtt]\n[points]\n{point}"), topic="z") for point in points]
    assert len({source.identity for source in sources}) == 3


def test_the_manuals_profiles_read_its_examples(written):
    blocks = re.findall(r"```(?:toml|json)\n(.*?)```", (ROOT / "docs/monitors.md").read_text(), re.S)
    examples = [(blocks[at - 1], block) for at, block in enumerate(blocks) if block.startswith("format")]
    (script_reply, script), (reply, profile) = examples
    samples = heard(monitor(written(script), topic="head"), {"tele/head/SENSOR": script_reply})
    assert totals(samples) == {"kw": -0.894, "import_wh": 34507476.1, "export_wh": 14737142.2}
    assert totals(polled(written(profile), reply)) == {"kw": 1.65, "import_wh": 321456}
