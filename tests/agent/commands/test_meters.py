import contextlib
import json
import subprocess
import sys
import time
import tomllib

import pytest

from agent.cli import main
from drivers.model.clock import Clock
from drivers.simulator import RecordedLoad, SimulatedMeter, Simulator
from tests.drivers.support import GRID, LOOPBACK, SOLAR, Steady, Words, scripted, solaredge
from tests.needs import free_port


@pytest.fixture
def url():
    flowing = RecordedLoad(time.time(), 3600, [360_000])
    devices = {
        1: SimulatedMeter("eastron-sdm630", Steady(), Clock()),
        2: SimulatedMeter("schneider-pm5000", flowing, Clock()),
        3: Words({}),
        4: SimulatedMeter("abb-b23", Steady(kw=-5, import_wh=0), Clock()),
    }
    with Simulator(LOOPBACK, devices) as simulator:
        yield simulator.url


@pytest.fixture
def run(capsys):
    def run(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    return run


def test_read_prints_the_usage_message(run, url):
    status, out, err = run(f"read --url {url} --profile eastron-sdm630 --multiplier 2 --watch 0 --json")
    message = json.loads(out)
    assert (status, err) == (0, "")
    assert (message["kw"], message["import_kwh"], message["export_kwh"]) == (96, 246, 8)


def test_read_prints_a_table_and_no_false_warning(run, url):
    status, out, err = run(f"read --url {url} --profile schneider-pm5000 --unit 2")
    assert (status, err) == (0, "")
    assert "Power 360.000 kW" in " ".join(out.split())


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--profile schneider-pm5000 --unit 2 --invert-power --watch 20", "invert_power"),
        ("--profile eastron-sdm630 --word-order low-first", "word_order"),
        ("--profile abb-b23 --unit 4 --watch 0", "CTs are reversed"),
    ],
)
def test_read_notices_a_wrong_set_up(run, url, flags, remedy):
    assert remedy in run(f"read --url {url} {flags}")[2]


def test_read_takes_the_configured_meters_and_goes_on_past_a_silent_one(run, url, tmp_path):
    config = tmp_path / "site.toml"
    table = f'profile = "eastron-sdm630"\nurl = "{url}"\n'
    config.write_text(
        f'site = "s"\n[meters.gone]\n{table}unit = 9\ntimeout_seconds = 0.1\n[meters.main]\n{table}'
    )
    status, out, err = run(f"read --config {config} --watch 0 --json")
    assert status == 1
    assert json.loads(out)["gone"] is None
    assert json.loads(out)["main"]["kw"] == 48
    assert "gone: no reply from unit 9" in err
    assert json.loads(run(f"read --config {config} --meter main --watch 0 --json")[1])["kw"] == 48


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("read --url tcp://127.0.0.1:PORT --profile sunspec", 1, "Connection refused"),
        ("read --url tcp://127.0.0.1:PORT", 2, "needs --profile"),
        ("read --profile sunspec", 2, "--profile goes with --url"),
        ("read --url 127.0.0.1 --profile sunspec", 2, "--url: bad meter URL"),
        ("read --url tcp://127.0.0.1:PORT --profile sunspec --unit 300", 2, "--unit: "),
        ("read --url tcp://127.0.0.1:PORT --profile sunspek", 2, "did you mean sunspec"),
        ("probe --url tcp://127.0.0.1:PORT --scan-serial", 2, "only an rtu:// URL"),
        ("simulate usage.csv --load store", 2, "do not go with a usage file"),
    ],
)
def test_failures_are_one_message(run, line, status, message):
    found, out, err = run(line.replace("PORT", str(free_port())))
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert message in err


def test_probe_prints_config_that_can_be_pasted_whole(run, url):
    status, out, err = run(f"probe --url {url} --unit 1-3")
    assert status == 0
    assert tomllib.loads(out)["meters"] == {
        "unit1": {"profile": "eastron-sdm630", "url": url, "unit": 1},
        "unit2": {"profile": "schneider-pm5000", "url": url, "unit": 2},
    }
    assert "Cannot tell what unit 3 is" in out
    assert "trying unit 2" in err


def test_probe_fails_when_it_cannot_tell_or_nothing_answers(run, url):
    status, out, _ = run(f"probe --url {url} --unit 3 --json")
    assert (status, json.loads(out)[0]["profile"]) == (1, None)
    status, _, err = run(f"probe --url {url} --unit 9 --timeout 0.02")
    assert status == 1
    assert "no meter answers" in err


@contextlib.contextmanager
def simulating(flags):
    command = [sys.executable, "-m", "agent", "simulate", "--url", LOOPBACK, *flags.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().partition(" at ")[2].partition(",")[0]
        finally:
            process.terminate()
    assert process.returncode == 0


def test_simulate_replays_a_usage_file_from_its_start(run, tmp_path):
    path = tmp_path / "usage.csv"
    path.write_text("start,kwh\n2025-07-01T00:00-05:00,2.5\n2025-07-01T00:15-05:00,1\n")
    with simulating(f"{path} --profile sunspec --unit 5") as url:
        message = json.loads(run(f"read --url {url} --profile sunspec --unit 5 --watch 0 --json")[1])
    assert message["kw"] == 10


def test_simulate_serves_a_synthetic_store(run):
    with simulating("--load store --start 2026-07-20T15:30") as url:
        message = json.loads(run(f"read --url {url} --profile eastron-sdm630 --watch 0 --json")[1])
    assert 280 < message["kw"] < 420


def test_two_sunspec_meters_are_both_named_and_one_can_be_read(run):
    with Simulator(LOOPBACK, {1: solaredge(SOLAR, GRID)}) as simulator:
        tables = tomllib.loads(run(f"probe --url {simulator.url}")[1])["meters"]
        read = f"read --url {simulator.url} --profile sunspec --invert-power --watch 0 --json"
        assert "Export+Import" in run(read)[2]
        status, out, err = run(f"{read} --sunspec-meter 2")
    assert [table["sunspec_meter"] for table in tables.values()] == ["Production", "Export+Import"]
    assert (status, err, json.loads(out)["kw"]) == (0, "", 3)


def test_probe_says_what_it_saw_of_a_reply_that_it_could_not_use(cli):
    def flipped(request):
        frame = bytearray(request.framed(request.pdu()))
        frame[4] ^= 1
        request.send(frame)

    with scripted("rtu-tcp", *[flipped] * 99) as url:
        result = cli("probe", "--url", url, "--unit", "1-2", "--timeout", 0.1)
    assert result.status == 1
    assert "a bad CRC" in result.err
