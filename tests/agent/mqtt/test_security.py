"""TLS, passwords, the example ACL and the example bridge, against Mosquitto."""

import re
import subprocess

import pytest

from agent.mqtt.protocol import Message
from agent.mqtt.rate_limit import BURST, RateLimiter
from tests.broker import Listener, Mosquitto, eventually
from tests.needs import ROOT, program
from tests.rig import Agent, iso, write_config

pytestmark = pytest.mark.slow

PASSWORD = "correct horse #7"
EVENT = {"id": "e1", "kind": "shed", "start": iso("2030-07-16 14:00"), "end": iso("2030-07-16 17:00")}
SET = "meter-agent/test/accounts/main/event/set"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")

    def make(name, *more):
        new_key = [
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:prime256v1",
            "-nodes",
            "-keyout",
            f"{name}.key",
        ]
        command = [
            program("openssl"),
            "req",
            "-x509",
            *new_key,
            "-out",
            f"{name}.crt",
            "-subj",
            f"/CN={name}",
            *more,
        ]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    make("ca")
    make("other-ca")
    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    make("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("misnamed", *signed, "-addext", "subjectAltName=DNS:broker.invalid")
    make("client", *signed)
    users = ("meter-agent", "operator", "viewer", "homeassistant")
    (folder / "passwords").write_text("".join(f"{user}:{PASSWORD}\n" for user in users))
    subprocess.run([program("mosquitto_passwd"), "-U", folder / "passwords"], check=True, capture_output=True)
    (folder / "right").write_text(f"{PASSWORD}\r\n")
    (folder / "wrong").write_text("wrong horse")
    return folder


def tls_broker(folder, keys, name="broker", users=None):
    return Mosquitto(
        folder,
        f"cafile {keys}/ca.crt\ncertfile {keys}/{name}.crt\nkeyfile {keys}/{name}.key\n"
        + "require_certificate true\n"
        + (users or f"password_file {keys}/passwords"),
    )


def as_user(user, keys=None):
    def prepare(client):
        client.username_pw_set(user, PASSWORD)
        if keys:
            client.tls_set(keys / "ca.crt", keys / "client.crt", keys / "client.key")

    return prepare


def secured(folder, broker, keys, ca="ca", password="right", certificate=True):
    lines = f'username = "meter-agent"\npassword_file = "{keys}/{password}"\nca_file = "{keys}/{ca}.crt"\n'
    if certificate:
        lines += f'cert_file = "{keys}/client.crt"\nkey_file = "{keys}/client.key"'
    return write_config(folder, broker=broker.url.replace("mqtt:", "mqtts:"), mqtt=lines)


def test_tls_with_a_client_certificate_and_a_password(tmp_path, keys):
    with (
        tls_broker(tmp_path, keys) as broker,
        Listener(broker.port, as_user("viewer", keys)) as listener,
        Agent(secured(tmp_path, broker, keys)) as agent,
    ):
        assert listener.wait("test/status") == "online"
        assert PASSWORD not in agent.log + str(listener.heard)


@pytest.mark.parametrize(
    ("server", "fault", "complaint"),
    [
        ("broker", {"ca": "other-ca"}, "certificate verify failed"),
        ("misnamed", {}, "mismatch"),
        ("broker", {"password": "wrong"}, "refused the connection (Not authorized)"),
        ("broker", {"certificate": False}, "no connection to the broker"),
    ],
)
def test_a_wrong_certificate_or_password_is_named_and_nothing_is_sent(
    tmp_path, keys, server, fault, complaint
):
    with (
        tls_broker(tmp_path, keys, server) as broker,
        Agent(secured(tmp_path, broker, keys, **fault)) as agent,
    ):
        agent.says(complaint)
        agent.stop()
    assert "INFO connected" not in agent.log
    assert "horse" not in agent.log


def test_a_missing_ca_file_is_an_error_at_start(tmp_path, cli):
    write_config(tmp_path, broker="mqtts://127.0.0.1:1", mqtt='ca_file = "nowhere.crt"')
    result = cli("run")
    assert (result.status, "mqtt.ca_file" in result.err) == (2, True)


def test_under_the_example_acl_only_the_operator_posts_events(tmp_path, keys):
    (tmp_path / "acl").write_text((ROOT / "config/mosquitto.acl").read_text())
    with Mosquitto(tmp_path, f"password_file {keys}/passwords\nacl_file {tmp_path}/acl") as broker:
        config = write_config(
            tmp_path, broker=broker.url, mqtt=f'username = "meter-agent"\npassword_file = "{keys}/right"'
        )
        with Agent(config), Listener(broker.port, as_user("viewer")) as viewer:
            viewer.wait("test/status")
            for user in ("viewer", "homeassistant", "operator"):
                with Listener(broker.port, as_user(user)) as sender:
                    sender.send(SET, EVENT | {"id": user})
            viewer.wait("event/result", lambda result: result["id"] == "operator")
    assert [result["id"] for result in viewer.payloads("event/result")] == ["operator"]


def test_commands_can_be_turned_off(tmp_path, mosquitto, listener):
    lines = 'accept_commands = false\nfleet_event_topic = "fleet/events"'
    with Agent(write_config(tmp_path, broker=mosquitto.url, mqtt=lines)):
        listener.wait("test/status")
        listener.send(SET, EVENT)
        listener.send("fleet/events", EVENT | {"id": "from the fleet"})
        listener.wait("event/result")
    assert [result["id"] for result in listener.payloads("event/result")] == ["from the fleet"]


def test_the_example_bridge_carries_events_down_and_intervals_up(tmp_path, keys):
    with tls_broker(tmp_path, keys, users="allow_anonymous true") as central:
        bridge = (ROOT / "config/mosquitto-bridge.conf").read_text().replace("store-12/", "test/")
        bridge = bridge.replace("central.example.com:8883", f"127.0.0.1:{central.port}")
        for key, file in (("cafile", "ca.crt"), ("certfile", "client.crt"), ("keyfile", "client.key")):
            bridge = re.sub(f"(?m)^bridge_{key} .*", f"bridge_{key} {keys / file}", bridge)
        with (
            Listener(central.port, as_user("viewer", keys)) as office,
            Mosquitto(tmp_path, f"allow_anonymous true\n{bridge}") as site,
            Listener(site.port) as local,
            Agent(write_config(tmp_path, broker=site.url, mqtt='fleet_event_topic = "fleet/events"')),
        ):
            office.wait("test/status")
            office.send("fleet/events", EVENT, retain=True)
            assert office.wait("event/result")["accepted"]
            local.send("meter-agent/test/accounts/main/interval", {"kwh": 1})
            office.wait("interval")
            eventually(lambda: local.payloads("bill"))
    assert office.payloads("bill") == []
    assert office.payloads("bridge")[0] == 1


def test_a_flood_is_refused_once_and_does_not_shut_out_another_topic(monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 100.0)
    gate = RateLimiter()
    passed = [gate.admit(Message("a/prices/set", b"[]")) for _ in range(5000)]
    assert all(message.payload for message in passed[:BURST])
    assert "too many" in passed[BURST].refusal
    assert not any(passed[BURST + 1 :])
    assert gate.admit(Message("a/event/set", b"{}")).refusal is None
    monkeypatch.setattr("time.monotonic", lambda: 101.0)
    assert gate.admit(Message("a/prices/set", b"[]")).refusal is None
