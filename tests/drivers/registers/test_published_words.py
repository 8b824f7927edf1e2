"""A few words of each published read-out, served over Modbus and read through the built-in profile."""

import tomllib
from pathlib import Path

import pytest

from drivers.modbus.client import ModbusClient
from drivers.model.errors import MeterError
from drivers.simulator import Simulator
from tests.drivers.support import LOOPBACK, Words, flat, meter

DEVICES = tomllib.loads(Path(__file__).with_name("published_words.toml").read_text())
REFUSED = [name for name, device in DEVICES.items() if "refused" in device]


def read(device):
    words = Words({int(address): text for address, text in device["words"].items()}, device["function"])
    with Simulator(LOOPBACK, {1: words}) as simulator:
        reader = meter(device["profile"], simulator.url, timeout_seconds=10)
        with ModbusClient(reader.url) as link:
            return flat(reader.read(link))


@pytest.mark.parametrize("name", [name for name in DEVICES if name not in REFUSED])
def test_the_words_read_as_what_they_mean(name):
    device = DEVICES[name]
    expected, found = device.get("stated", {}) | device.get("derived", {}), read(device)
    assert expected
    for key, value in expected.items():
        assert found[key] == pytest.approx(value, rel=1e-12 if key.endswith("h") else 1e-6), key


@pytest.mark.parametrize("name", REFUSED)
def test_words_in_another_layout_are_refused_with_the_reason(name):
    with pytest.raises(MeterError, match=DEVICES[name]["refused"]):
        read(DEVICES[name])
