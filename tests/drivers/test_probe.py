import contextlib
import random
import struct
import tomllib

import pytest

from drivers.modbus.client import ModbusClient
from drivers.modbus.url import parse_url
from drivers.model.clock import Clock
from drivers.model.errors import LinkError, NoReplyError, RefusedError
from drivers.probe import find_meter, probe
from drivers.registers.profile_loader import builtin_ids
from drivers.settings import MeterSettings
from drivers.simulator import SimulatedMeter, Simulator
from tests.drivers.support import GRID, LOOPBACK, SOLAR, Steady, Words, cable, solaredge
from tests.needs import free_port


def simulated(profile):
    return SimulatedMeter(profile, Steady(), Clock())


def probe_one(device):
    with Simulator(LOOPBACK, {1: device}) as simulator:
        [finding] = probe(simulator.url, timeout_seconds=10)
    return finding


class Forgiving:
    """Reads zero where the meter has nothing, as many do."""

    def __init__(self, device):
        self.device = device

    def registers(self, function, address, size):
        try:
            return self.device.registers(function, address, size)
        except RefusedError:
            return bytes(2 * size)


@pytest.mark.parametrize("wrap", [lambda device: device, Forgiving], ids=["refusing", "forgiving"])
@pytest.mark.parametrize("profile", [name for name in builtin_ids() if "pulse" not in name])
def test_names_every_simulated_meter(profile, wrap):
    finding = probe_one(wrap(simulated(profile)))
    assert profile in (finding.profile, *finding.alternatives)
    assert finding.certainty in ("identified", "plausible")
    assert finding.reading.counters["import_wh"].value == pytest.approx(123_000)


def eastron(values):
    shared = {0: 240, 0x46: 60, 0x48: 1234.5, 0x4C: 77}
    return Words({address: struct.pack(">f", value) for address, value in (shared | values).items()}, 4)


@pytest.mark.parametrize(
    "total",
    [(3000, 3030, 300), (1000, 1010, 100), (50, 2500, 300)],
    ids=["balanced", "all on the first phase", "solar on another phase"],
)
def test_a_three_phase_meter_is_not_taken_for_its_first_phase(total):
    phase = {0x0C: 1000, 0x12: 1010, 0x18: 100, 0x1E: 0.99}
    finding = probe_one(eastron(phase | dict(zip((0x34, 0x38, 0x3C), total, strict=True)) | {0x3E: 0.99}))
    assert (finding.profile, finding.certainty) == ("eastron-sdm630", "plausible")


def test_an_idle_meter_that_could_be_either_is_only_a_guess():
    finding = probe_one(eastron({}))
    assert finding.certainty == "guess"
    assert {"eastron-sdm120", "eastron-sdm630"} <= {finding.profile, *finding.alternatives}


@pytest.mark.parametrize(
    "data", [b"", b"\xff" * 131072, *(random.Random(seed).randbytes(131072) for seed in range(8))], ids=len
)
def test_says_so_when_it_cannot_tell(data):
    finding = probe_one(Words({0: data}))
    assert (finding.profile, finding.certainty) == (None, "unknown")


@pytest.mark.slow
def test_scans_units_on_a_serial_line_with_progress_and_gives_config():
    steps = []
    with cable() as (near, far), Simulator(far, {2: simulated("abb-b23"), 4: simulated("sunspec")}):
        findings = probe(near, range(1, 5), progress=steps.append)
    tables = [tomllib.loads(finding.config())["meters"]["main"] for finding in findings]
    assert [(each.profile, each.unit) for each in map(MeterSettings.model_validate, tables)] == [
        ("abb-b23", 2),
        ("sunspec", 4),
    ]
    assert any("trying unit 3" in step for step in steps)


@pytest.mark.slow
def test_finds_the_serial_settings(monkeypatch):
    # A pty carries bytes at any speed, so a link at the wrong one is given a line with nothing on it.
    with cable() as (near, far), cable() as (unwired, _), Simulator(far, {1: simulated("abb-b23")}):
        wrong = parse_url(unwired)
        monkeypatch.setattr(
            "drivers.probe.ModbusClient", lambda url: ModbusClient(url if url.baud == 19200 else wrong)
        )
        [finding] = probe(near, try_serial_settings=True)
    assert finding.url.endswith("?baud=19200&format=8N1")


def test_a_silent_unit_is_no_finding_and_a_closed_port_is_an_error():
    with Simulator(LOOPBACK, {}) as simulator:
        assert probe(simulator.url, timeout_seconds=0.02) == []
    with pytest.raises(LinkError, match="refused"):
        probe(f"tcp://127.0.0.1:{free_port()}")


@pytest.mark.parametrize(
    ("roles", "choices"),
    [
        (("Production", "Export+Import"), ["Production", "Export+Import"]),
        (("Production", "Production", ""), [1, 2, 3]),
        (('a"\n[b]', "2"), ['a"[b]', 2]),
    ],
)
def test_each_sunspec_meter_of_a_unit_gets_a_config(roles, choices):
    device = solaredge(*[(role, -1000 * kw, 5) for kw, role in enumerate(roles, 1)])
    with Simulator(LOOPBACK, {1: device}) as simulator:
        findings = probe(simulator.url, timeout_seconds=10)
    tables = [tomllib.loads(finding.config())["meters"]["main"] for finding in findings]
    assert [table["sunspec_meter"] for table in tables] == choices
    assert [finding.reading.values["kw"] for finding in findings] == [1, 2, 3][: len(roles)]


@pytest.fixture
def line(monkeypatch):
    """Wires up devices by URL and unit. It returns the list of requests that would have timed out."""

    def wire(devices):
        silences = []

        class Link(contextlib.nullcontext):
            def __init__(self, url):
                super().__init__(self)
                self.url = str(url)

            def read(self, unit, function, address, size, timeout):
                if (self.url, unit) not in devices:
                    silences.append(unit)
                    raise NoReplyError
                return devices[self.url, unit].registers(function, address, size)

        monkeypatch.setattr("drivers.probe.ModbusClient", Link)
        return silences

    return wire


@pytest.mark.parametrize(
    ("settings", "unit", "most_silences"),
    [
        ("9600&format=8N1", 2, 3),
        ("19200&format=8N1", 1, 11),
        ("19200&format=8N1", 2, 17),
        ("19200&format=8N2", 126, 130),
        ("115200&format=8O1", 1, 130),
    ],
)
def test_the_usual_units_are_tried_at_the_usual_speeds(line, settings, unit, most_silences):
    url = f"rtu:///dev/meter?baud={settings}"
    silences = line({(url, unit): simulated("abb-b23")})
    [finding] = find_meter("rtu:///dev/meter", try_serial_settings=True)
    assert (finding.url, finding.unit, finding.profile) == (url, unit, "abb-b23")
    assert len(silences) <= most_silences


def test_the_search_goes_past_an_inverter_but_not_past_an_unknown_meter(line):
    url = "tcp://127.0.0.1:502"
    line({(url, 1): solaredge(), (url, 240): solaredge(SOLAR, GRID)})
    assert [finding.unit for finding in find_meter(url)] == [240, 240]
    line({(url, 1): Words({}), (url, 2): simulated("abb-b23")})
    assert [(finding.unit, finding.profile) for finding in find_meter(url)] == [(1, None)]
