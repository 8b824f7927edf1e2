import json

import pytest

from drivers.settings import MeterSettings
from drivers.simulator.devices.device import DeviceSetup
from drivers.simulator.loads import RecordedLoad
from drivers.sources.ami import eagle
from drivers.sources.kinds import open_meter
from drivers.sources.source import SourceSetup
from tests.needs import shared
from tests.rig import ManualClock
from tests.simulated_devices import device_with_faults

START = 1_790_000_100


@pytest.fixture
def no_rest(monkeypatch):
    monkeypatch.setattr(eagle, "_REST_SECONDS", 0)


@pytest.fixture
def clock():
    return ManualClock(START)


@pytest.fixture
def source_of(tmp_path, request):
    """Opens the source of a meter's table."""

    def source_of(state_dir=tmp_path, **table):
        def password():
            return (
                (tmp_path / table["password_file"]).read_text().strip() if "password_file" in table else None
            )

        source = open_meter(SourceSetup(MeterSettings(**table), tmp_path, state_dir, password)).source
        request.addfinalizer(source.close)
        return source

    return source_of


@pytest.fixture
def simulated(tmp_path, clock, request):
    """Starts a device that imports 3.6 kW for 100 s from 5,000 Wh, then exports 1.8 kW for 100 s."""

    def simulated(profile, url=None):
        load = RecordedLoad(START, 100, [100, 0], [0, 50], initial_wh=5000)
        device = device_with_faults(DeviceSetup(profile, load, clock, tmp_path, url))
        table = device.start()["meter"]
        request.addfinalizer(device.stop)
        return device, table

    return simulated


@pytest.fixture
def captured():
    """A capture's text, and the samples that it must give."""

    def captured(name):
        folder = shared("sources/payloads")
        right = json.loads((folder / "expected.json").read_text())["files"][name]
        values = {"kw": right["kw"]}
        values |= {f"{way}_wh": (kwh := right[f"{way}_kwh"]) and 1000 * kwh for way in ("import", "export")}
        values = {quantity: value for quantity, value in values.items() if value is not None}
        return (folder / name).read_text(), pytest.approx(values, abs=1e-6)

    return captured
