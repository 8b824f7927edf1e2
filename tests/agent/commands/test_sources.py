"""`read`, `probe`, `init`, `doctor` and `simulate`, with each meter that has no Modbus."""

import json
import os
import subprocess
import sys
import threading
import tomllib
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from agent.config import load_config
from drivers.model.clock import Clock, FastClock
from drivers.simulator import LoadState
from drivers.simulator.devices.device import DeviceSetup
from drivers.simulator.devices.http_server import DeviceReply, DeviceServer
from tests.broker import PATIENCE
from tests.refusing import refusing
from tests.simulated_devices import device_with_faults

CONFIG = Path("meter-agent.toml")
BY_URL = ["shelly-gen1", "shelly-gen2", "tasmota", "rainforest-emu2", "ieee2030.5", "home-assistant"]
BY_URL.append(pytest.param("rainforest-eagle", marks=pytest.mark.slow))
BY_TOPIC = {"tasmota": "tele/mains/SENSOR", "zigbee2mqtt": "zigbee2mqtt/mains"}
NO_OUTPUTS = ("--tariff", "FD", "--mqtt", "none", "--web", "none")


class Steady:
    """2.5 kW, with 1,000 kWh on the counter."""

    def state(self, _at):
        return LoadState(2.5, 0.0, 1_000_000.0, 0.0, 0.0)


@contextmanager
def serving(profile, folder, clock=None, **more):
    folder = folder / f"device-{profile}"
    folder.mkdir()
    device = device_with_faults(DeviceSetup(profile, Steady(), clock or Clock(), folder, **more))
    device.tables = device.start()
    try:
        yield device
    finally:
        device.stop()


@contextmanager
def publishing(profile, folder, listener):
    stop = threading.Event()
    clock = FastClock(1_780_000_000, 200)
    with serving(profile, folder, clock, topic=BY_TOPIC[profile], publish=listener.send) as device:

        def keep_sending():
            while not stop.wait(0.02):
                device.send_due()

        thread = threading.Thread(target=keep_sending)
        thread.start()
        try:
            yield device
        finally:
            stop.set()
            thread.join()


def flags_of(device):
    """The keys that reach a device, as flags, but for its profile."""
    keys = device.tables["meter"] | device.tables.get("home_assistant", {})
    wanted = keys.keys() - {"profile", "entities"}
    return [word for key in sorted(wanted) for word in (f"--{key.replace('_', '-')}", keys[key])]


def secrets_of(device):
    keys = device.tables["meter"] | device.tables.get("home_assistant", {})
    return [Path(keys[key]).read_text().strip() for key in ("password_file", "token_file") if key in keys]


@pytest.mark.parametrize("profile", BY_URL)
def test_each_command_works_with_a_meter_at_a_url(cli, tmp_path, profile):
    with serving(profile, tmp_path) as device:
        flags = flags_of(device)
        probed = cli("probe", *flags)
        read = cli("read", "--profile", profile, *flags, "--json")
        made = cli("init", *flags, *NO_OUTPUTS)
        again = cli("read", "--meter", "main", "--json")
        doctor = cli("doctor", "--json")
    assert tomllib.loads(probed.out)["meters"]["main"]["profile"] == profile
    assert "2.500 kW" in probed.out
    assert (read.json["kw"], read.json["import_kwh"]) == (2.5, 1000)
    assert made.status == 0 and "2.50 kW and 1,000.0 kWh" in made.err
    assert load_config(CONFIG).meters["main"].profile == profile
    assert (again.json["kw"], again.json["import_kwh"]) == (2.5, 1000)
    found = {each["check"]: each for each in json.loads(doctor.out)["checks"]}
    assert (found["meter"]["status"], found["readings"]["detail"]) == ("ok", "2.50 kW")
    said = "".join(each.out + each.err for each in (probed, read, made, again, doctor)) + CONFIG.read_text()
    assert not any(secret in said for secret in secrets_of(device))


@pytest.mark.slow
@pytest.mark.parametrize("profile", BY_TOPIC)
def test_each_command_works_with_a_meter_on_a_topic(cli, tmp_path, mosquitto, listener, profile):
    flags = ["--topic", BY_TOPIC[profile], "--mqtt", mosquitto.url]
    with publishing(profile, tmp_path, listener):
        probed = cli("probe", *flags)
        made = cli("init", *flags, "--profile", profile, "--tariff", "FD", "--web", "none")
        read = cli("read", *flags[:2], "--profile", profile, "--json")
        doctor = cli("doctor")
    assert tomllib.loads(probed.out)["meters"] == {"main": {"profile": profile, "topic": BY_TOPIC[profile]}}
    assert "2.50 kW and 1,000.0 kWh" in made.err
    assert (read.json["kw"], read.json["import_kwh"]) == (2.5, 1000)
    assert doctor.status == 0 and "2.50 kW" in doctor.out


@pytest.mark.parametrize(
    ("profile", "flag"),
    [
        ("shelly-gen2", "--password-file"),
        ("rainforest-eagle", "--username"),
        ("home-assistant", "--token-file"),
    ],
)
def test_probe_names_a_locked_device_and_what_it_needs(cli, tmp_path, profile, flag):
    with serving(profile, tmp_path) as device:
        flags = flags_of(device)
        outcome = cli("probe", "--url", flags[flags.index("--url") + 1])
    assert tomllib.loads(outcome.out)["meters"]["main"]["profile"] == profile
    assert flag in outcome.out


def test_probe_says_that_it_knows_no_such_server_or_that_none_answers(cli):
    server = DeviceServer(None, lambda _: DeviceReply(b"<html>a printer</html>"))
    unknown = cli("probe", "--url", server.url)
    server.stop()
    with refusing() as absent:
        refused = cli("probe", "--url", f"http://{absent}")
    assert unknown.status == 1 and "no known meter answers" in unknown.err
    assert refused.status == 1 and "refused" in refused.err


def test_probe_of_a_bare_serial_port_says_how_to_try_modbus(cli):
    far_end, near_end = os.openpty()
    with os.fdopen(far_end, "rb"), os.fdopen(near_end, "rb"):
        port = os.ttyname(near_end)
        outcome = cli("probe", "--url", port, "--timeout", 0.1)
    assert outcome.status == 1 and f"write rtu://{port}" in outcome.err


def test_a_silent_topic_is_a_failure_that_names_it(cli, mosquitto):
    outcome = cli("probe", "--topic", "tele/quiet/SENSOR", "--mqtt", mosquitto.url, "--timeout", 0.2)
    assert outcome.status == 1 and "tele/quiet/SENSOR" in outcome.err


def test_a_broker_that_is_down_is_named(cli):
    with refusing() as absent:
        url = f"mqtt://{absent}"
        outcome = cli("read", "--topic", "tele/mains/SENSOR", "--profile", "tasmota", "--mqtt", url)
    assert outcome.status == 1 and f"no connection to the broker at {url}" in outcome.err


def test_with_a_profile_a_bare_host_means_http_and_need_not_answer(cli):
    with refusing() as absent:
        outcome = cli("init", "--url", absent, "--profile", "shelly-gen2", "--channels", "0", *NO_OUTPUTS)
    assert "cannot be read yet" in outcome.err
    meter = load_config(CONFIG).meters["main"]
    assert (meter.url, meter.channels) == (f"http://{absent}", (0,))


def test_init_shows_each_clamp_and_asks_which_to_add(at_a_terminal, tmp_path):
    with serving("shelly-gen1", tmp_path) as device:
        answers = [device.tables["meter"]["url"], device.password, "7", "0"]
        outcome = at_a_terminal(answers, "--site", "s", "--cycle-day", 1, *NO_OUTPUTS)
    # The first leg carries 60% of the load.
    assert "channel 1 reads 1.00 kW" in outcome.err and "its channels are 0,1" in outcome.err
    assert "It reads 1.50 kW and 600.0 kWh" in outcome.err
    assert load_config(CONFIG).meters["main"].channels == (0,)
    assert Path("meters-main-password").stat().st_mode & 0o777 == 0o600


def test_init_takes_meters_from_the_dashboard_and_lists_loads(at_a_terminal, tmp_path):
    with serving("home-assistant", tmp_path) as home:
        home.set_state("sensor.oven", "12.5", {"unit_of_measurement": "kWh", "friendly_name": 'Oven "[x]"'})
        home.set_state("switch.heater", "on", {"friendly_name": "Water heater"})
        home.set_state("switch.pump", "on")
        home.dashboard["device_consumption"] = [{"stat_consumption": "sensor.oven"}]
        meter = ["ha", home.url, "a wrong token", "ha", home.url.removeprefix("http://"), home.token, ""]
        car_and_solar = ["", ""]
        sub_meters = ["y", "", ""]
        loads = ["y", "heater", "?", "cmnd/heater/POWER", "switch.boiler", "switch.heater", "4.5 kW"]
        again = ["pump", "switch.heater", "switch.pump", "1"]
        answers = [*meter, *car_and_solar, *sub_meters, *loads, "heater", *again, ""]
        outcome = at_a_terminal(answers, "--site", "s", "--cycle-day", 1, *NO_OUTPUTS)
    for said in ("refused the token", "Water heater", "with no broker", "no timer of its own", "is taken"):
        assert said in outcome.err
    tables = tomllib.loads(CONFIG.read_text())
    grid = {
        "power": ["sensor.grid_power"],
        "import": ["sensor.grid_import"],
        "export": ["sensor.grid_export"],
    }
    assert tables["meters"] == {
        "main": {"profile": "home-assistant", "entities": grid, "account": "main"},
        "oven-x": {"profile": "home-assistant", "entities": {"import": ["sensor.oven"]}},
    }
    assert tables["loads"] == {
        "heater": {"entity": "switch.heater", "kw": 4.5},
        "pump": {"entity": "switch.pump", "kw": 1},
    }
    assert Path(tables["home_assistant"]["token_file"]).read_text().strip() == home.token


def test_a_loads_entity_must_be_in_home_assistant_if_that_can_be_asked(cli, tmp_path):
    with serving("home-assistant", tmp_path) as home:
        home.set_state("switch.heater", "on")
        login = ("--home-assistant", home.url, "--token-file", home.tables["home_assistant"]["token_file"])
        flags = ("init", "--url", "none", *login, *NO_OUTPUTS, "--load", "heater=switch.heatr,4.5")
        refused = cli(*flags)
    assert (refused.status, CONFIG.exists()) == (2, False)
    assert "has no switch.heatr" in refused.err and "switch.heater" in refused.err
    unchecked = cli(*flags)
    assert unchecked.status == 0 and "switch.heatr cannot be checked yet" in unchecked.err


def test_a_meter_on_a_topic_is_not_left_without_a_broker_until_the_last_question(at_a_terminal):
    with refusing() as absent:
        answers = ["mqtt", "tele/mains/SENSOR", "tasmota", "", "none", absent, ""]
        outcome = at_a_terminal(answers, "--site", "s", "--cycle-day", 1, "--tariff", "FD", "--web", "none")
    assert "needs a broker" in outcome.err
    assert load_config(CONFIG).mqtt.url == f"mqtt://{absent}"


def test_an_absent_sub_meter_is_named_without_advice_that_is_for_the_main_meter(cli):
    with refusing() as absent:
        outcome = cli("init", "--url", "none", *NO_OUTPUTS, "--sub-meter", f"oven=tcp://{absent}")
    assert outcome.status == 1 and "--sub-meter oven: cannot open" in outcome.err
    assert "--profile" not in outcome.err


def test_flags_add_sub_meters_and_loads(cli, tmp_path):
    with serving("rainforest-emu2", tmp_path) as device:
        url = device.tables["meter"]["url"]
        flags = ["--sub-meter", f"barn.1={url}", "--load", "pump=cmnd/pump/POWER,1.5"]
        outcome = cli("init", "--url", "none", "--tariff", "FD", *flags)
    config = load_config(CONFIG)
    assert (config.meters["barn.1"].profile, config.meters["barn.1"].account) == ("rainforest-emu2", None)
    assert (config.loads["pump"].kw, config.loads["pump"].availability_topic) == (1.5, "tele/pump/LWT")
    assert "no timer of its own" in outcome.err


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--load pump", "NAME=TOPIC,KW"),
        ("--load pump=cmnd/pump/POWER,lots", "--load pump"),
        ("--load a/b=cmnd/pump/POWER,1", "an id is"),
        ("--load pump=switch.pump,1", "--token-file"),
        ("--sub-meter main=http://127.0.0.1:1", "is taken"),
        ("--channels 0", "--channels has no use"),
    ],
)
def test_a_wrong_flag_is_named_and_nothing_is_written(cli, flags, complaint):
    outcome = cli("init", "--url", "none", "--tariff", "FD", *flags.split())
    assert (outcome.status, CONFIG.exists()) == (2, False)
    assert complaint in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["shelly-gen2", "home-assistant", "zigbee2mqtt"])
def test_what_simulate_prints_is_a_config_that_reads_it(cli, mosquitto, profile):
    command = [sys.executable, "-m", "agent", "simulate", "--profile", profile, "--speed", "50", "--json"]
    command += ["--topic", BY_TOPIC[profile], "--mqtt", mosquitto.url] if profile in BY_TOPIC else []
    with ExitStack() as stack:
        process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        stack.callback(process.terminate)
        printed = json.loads("".join(iter(process.stdout.readline, "}\n")) + "}")
        CONFIG.write_text(f'{printed["config"]}\n[mqtt]\nurl = "{mosquitto.url}"\n')
        reading = cli("read", "--meter", "main", "--json").json
    assert process.wait(PATIENCE) == 0
    assert 0.3 < reading["kw"] < 8 and reading["import_kwh"] > 1000
