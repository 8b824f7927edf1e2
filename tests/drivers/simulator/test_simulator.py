import re
import subprocess
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from pymodbus.client import ModbusTcpClient

from drivers.modbus.client import ModbusClient
from drivers.modbus.url import parse_url
from drivers.model.clock import Clock
from drivers.registers.profile_loader import builtin_ids
from drivers.simulator import RecordedLoad, SimulatedMeter, Simulator, SyntheticLoad
from drivers.simulator.loads import OpposedPhases
from tests.drivers.support import LOOPBACK, Steady, cable, flat, meter
from tests.needs import program

ZONE = ZoneInfo("America/Chicago")


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=ZONE).timestamp()


@pytest.mark.parametrize("scheme", ["tcp", "rtu-tcp"])
@pytest.mark.parametrize("profile", builtin_ids())
def test_every_profile_serves_its_load(profile, scheme):
    load = Steady()
    device = SimulatedMeter(profile, load, Clock())
    weights = {"kwh_per_pulse": 0.01, "kvarh_per_pulse": 0.01} if device.profile.pulses else {}
    with Simulator(f"{scheme}://127.0.0.1:0", {7: device}) as simulator:
        reader = meter(profile, simulator.url, unit=7, timeout_seconds=10, **weights)
        with ModbusClient(reader.url) as link:
            reading = reader.read(link)
    found = flat(reading)
    assert "import_wh" in found
    for name, value in load.now._asdict().items():
        assert found.get(name, value) == pytest.approx(value, rel=1e-6)
    assert device.reading_of(load.now) == reading


def mbpoll(url, address, kind, *flags):
    place = parse_url(url)
    if url.startswith("rtu"):
        link = ["-m", "rtu", "-b", str(place.baud), "-P", "none", place.device]
    else:
        link = ["-p", str(place.port), place.host]
    command = [program("mbpoll"), "-1", "-0", "-o", "10", "-r", str(address), "-t", kind, *flags, *link]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return float(re.search(rf"\[{address}\]:\s+(\S+)", output)[1])


@pytest.mark.parametrize("scheme", ["tcp", "rtu"])
def test_mbpoll_reads_the_simulator(scheme):
    profiles = ("eastron-sdm630", "sunspec", "carlo-gavazzi-em300")
    devices = {unit: SimulatedMeter(name, Steady(), Clock()) for unit, name in enumerate(profiles, 1)}
    with cable() as (near, far), Simulator(far if scheme == "rtu" else LOOPBACK, devices) as simulator:
        url = near if scheme == "rtu" else simulator.url
        assert mbpoll(url, 0x34, "3:float", "-B") == 48_000
        assert mbpoll(url, 0x48, "3:float", "-B") == 123
        assert mbpoll(url, 40000, "4", "-a", "2") == 0x5375
        assert mbpoll(url, 40070, "4", "-a", "2") == 203
        assert mbpoll(url, 40070 + 46, "4:int", "-B", "-a", "2") == 123_000
        assert mbpoll(url, 0x34, "4:int", "-a", "3") == 1230


def test_refuses_what_a_meter_would():
    with Simulator(LOOPBACK, {1: SimulatedMeter("eastron-sdm630", Steady(), Clock())}) as simulator:
        with ModbusTcpClient("127.0.0.1", port=parse_url(simulator.url).port) as client:
            assert len(client.read_input_registers(0, count=80).registers) == 80
            assert client.read_input_registers(0, count=82).isError()
            assert client.read_input_registers(5000).isError()
            assert client.read_holding_registers(0).isError()
            assert client.write_register(0, 1).isError()
        with pytest.raises(OSError, match="cannot serve"), Simulator(simulator.url, {}):
            pass


def test_counters_floor_and_wrap_and_power_finds_its_range():
    state = Steady(kw=-1234.5, import_wh=2**32 + 1999.9).now
    reading = SimulatedMeter("sunspec", Steady(), Clock()).reading_of(state)
    assert (reading.values["kw"], reading.counters["import_wh"].value) == (pytest.approx(-1234.5), 1999)
    shark = SimulatedMeter("eig-shark100", Steady(), Clock(), scale_codes={"prefix": 6, "decimals": 2})
    assert shark.reading_of(Steady(import_wh=19_999).now).counters["import_wh"][:2] == (10_000, 10_000)


def test_a_shellys_counter_moves_once_a_minute():
    shelly = SimulatedMeter("shelly-pro3em", RecordedLoad(0, 900, [900]), Clock())
    assert [shelly.state(now).import_wh for now in (59, 60, 119)] == [0, 60, 60]


def test_a_recorded_load_is_exact_at_boundaries_and_idle_outside():
    load = RecordedLoad(1000, 900, [100, 301], [0, 51], [10, 20])
    assert load.state(0) == (0, 0, 0, 0, 0)
    assert load.state(1450) == pytest.approx((0.4, 0.04, 50, 0, 5))
    assert load.state(1900) == (1.0, 0.08, 100, 0, 10)
    assert load.state(2800) == load.state(9999) == (0, 0, 401, 51, 30)


@pytest.mark.parametrize("day", ["2026-07-20", "2026-11-01", "2027-12-30"])
def test_a_synthetic_loads_counter_is_the_sum_of_its_power(day):
    load, start = SyntheticLoad("store", 2), at(day)
    states = [load.state(start + 60 * minute) for minute in range(3 * 1440 + 1)]
    by_power = sum(state.kw for state in states[:-1]) * 1000 / 60
    assert states[-1].import_wh - states[0].import_wh == pytest.approx(by_power, rel=1e-9)
    assert SyntheticLoad("store", 2).state(start) == states[0]


@pytest.mark.parametrize(("kind", "least", "most"), [("home", 3, 8), ("store", 280, 420)])
def test_a_synthetic_load_peaks_on_summer_afternoons(kind, least, most):
    load = SyntheticLoad(kind)
    peak = load.state(at("2026-07-20T15:30")).kw
    assert least < peak < most
    assert load.state(at("2026-07-20T03:00")).kw < peak / 2
    assert load.state(at("2026-01-20T15:30")).kw < peak * 0.75


def test_opposed_phases_move_both_counters_and_not_the_power():
    load = OpposedPhases(RecordedLoad(0, 3600, [1000]), kw=2, start=0)
    state = load.state(1800)
    assert (state.kw, state.import_wh, state.export_wh) == (1, 1500, 1000)
