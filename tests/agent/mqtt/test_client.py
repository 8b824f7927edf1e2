"""The connection to the broker, against Mosquitto and against servers that misbehave."""

import queue
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from agent.mqtt import client as mqtt
from agent.mqtt.protocol import Connected, Message
from agent.mqtt.settings import MqttSettings
from tests.broker import Listener, Mosquitto, eventually
from tests.needs import ROOT

CONNACK = b"\x20\x02\x00\x00"
DISCONNECT = b"\xe0\x00"


@contextmanager
def running(url, deliver=lambda _: None, client_id=None, **options):
    client = mqtt.MqttClient(MqttSettings(url=url, client_id=client_id), Path(), deliver, **options)
    client.start()
    try:
        yield client
    finally:
        client.stop()


@pytest.fixture
def server():
    with socket.create_server(("127.0.0.1", 0)) as listening:
        listening.settimeout(30)
        yield listening


def url_of(server):
    return f"mqtt://127.0.0.1:{server.getsockname()[1]}"


def accept(server, reply=CONNACK):
    peer, _ = server.accept()
    peer.settimeout(30)
    assert b"MQTT" in peer.recv(1024)
    peer.sendall(reply)
    return peer


def read_to_end(peer):
    return b"".join(iter(lambda: peer.recv(1 << 16), b""))


def test_a_server_that_never_answers_is_given_up_on(server, monkeypatch):
    monkeypatch.setattr(mqtt, "CONNECT_SECONDS", 0.2)
    with running(url_of(server)) as client, accept(server, b"") as peer:
        read_to_end(peer)
        eventually(lambda: client.problem == "it does not answer as an MQTT broker")
        accept(server).close()


def test_a_connection_outlasts_the_time_allowed_for_connecting(server, monkeypatch):
    monkeypatch.setattr(mqtt, "CONNECT_SECONDS", 0.5)
    with running(url_of(server)) as client, accept(server):
        eventually(lambda: client.connected)
        time.sleep(0.8)
        assert client.connected


def test_a_malformed_packet_costs_only_its_connection(server):
    topic_that_is_not_utf8 = b"\x30\x04\x00\x02\xff\xfe"
    with running(url_of(server)) as client, accept(server, CONNACK + topic_that_is_not_utf8):
        eventually(lambda: "could not be handled" in (client.problem or ""))
        with accept(server):
            eventually(lambda: client.connected)


def test_a_callback_that_fails_costs_only_its_connection(tmp_path):
    delivered = queue.Queue()

    def deliver(item):
        delivered.put(item)
        if isinstance(item, Message):
            raise KeyError

    with Mosquitto(tmp_path) as broker, running(broker.url, deliver, subscriptions=["in"]) as client:
        assert isinstance(delivered.get(timeout=30), Connected)
        client.publish("in", "x")
        assert isinstance(delivered.get(timeout=30), Message)
        assert isinstance(delivered.get(timeout=30), Connected)
        eventually(client.publish("out", "x", qos=1))
        assert client.alive()


def test_nothing_unacknowledged_is_sent_on_the_next_connection(server):
    with running(url_of(server)) as client:
        with accept(server) as peer:
            receipt = eventually(lambda: client.publish("load", "shed", qos=1))
            assert b"shed" in peer.recv(1024)
        with accept(server) as peer:
            eventually(lambda: client.connected)
            client.stop()
            assert read_to_end(peer) == DISCONNECT
    assert not receipt()


def test_lost_connections_leave_no_sockets_open(server, monkeypatch):
    monkeypatch.setattr(mqtt, "FIRST_RETRY_SECONDS", 0)
    with running(url_of(server)):
        accept(server).close()
        before = len(list(Path("/dev/fd").iterdir()))
        for _ in range(30):
            accept(server).close()
        assert len(list(Path("/dev/fd").iterdir())) < before + 10


def test_stop_does_not_wait_for_a_broker_that_has_stopped_reading(server):
    with running(url_of(server), status_topic="status") as client, accept(server):
        eventually(lambda: client.connected)
        for _ in range(20):
            client.publish("bulk", "x" * (1 << 20), qos=1)
        began = time.monotonic()
        client.stop()
        assert time.monotonic() - began < 2


def test_a_program_that_exits_at_once_after_stop_has_said_offline_and_left_no_will(tmp_path):
    program = """
import os, pathlib, sys, threading
from agent.mqtt.client import MqttClient
from agent.mqtt.settings import MqttSettings
up = threading.Event()
client = MqttClient(MqttSettings(url=sys.argv[1]), pathlib.Path(), lambda _: up.set(), status_topic="status")
client.start()
up.wait()
client.stop(5)
os._exit(0)
"""
    with Mosquitto(tmp_path) as broker, Listener(broker.port) as listener:
        subprocess.run([sys.executable, "-c", program, broker.url], cwd=ROOT, check=True, timeout=60)
        listener.send("after", "x")
        listener.wait("after")
        assert listener.payloads("status") == ["offline"]


def test_subscriptions_go_eight_at_a_time_and_a_refusal_names_its_own_topic(server, caplog):
    topics = [f"in/{number:02}" for number in range(18)]
    with running(url_of(server), subscriptions=topics) as client, accept(server) as peer:
        packets = []
        for _ in range(3):
            kind, length = peer.recv(2, socket.MSG_WAITALL)
            assert kind == 0x82
            body = peer.recv(length, socket.MSG_WAITALL)
            packets.append((body[:2], re.findall(r"in/\d\d", body.decode())))
        assert [asked for _, asked in packets] == [topics[:8], topics[8:16], topics[16:]]
        for packet_id, asked in reversed(packets):
            codes = bytes(0x80 if topic in ("in/03", "in/10") else 1 for topic in asked)
            peer.sendall(bytes([0x90, 2 + len(codes)]) + packet_id + codes)
        eventually(lambda: "in/03" in caplog.text)
        assert client.connected
    assert re.findall(r"subscription to (\S+)", caplog.text) == ["in/10", "in/03"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"status_topic": "s"}, "store-12"),
        ({"daemon_stopped": True}, "store-12"),
        ({}, "store-12-[0-9a-f]{6}"),
    ],
)
def test_a_command_takes_the_daemons_id_only_if_the_daemon_is_stopped(server, options, expected):
    with running(url_of(server), client_id="store-12", **options), server.accept()[0] as peer:
        connect = peer.recv(1024)
    assert re.fullmatch(expected, connect[14 : 14 + connect[13]].decode())


def test_a_command_gets_onto_a_broker_that_wants_a_prefix_and_leaves_the_daemon_on(tmp_path):
    delivered = queue.Queue()
    with (
        Mosquitto(tmp_path, "allow_anonymous true\nclientid_prefixes store-12") as broker,
        running(broker.url, delivered.put, "store-12", subscriptions=["in"], status_topic="s") as daemon,
    ):
        assert isinstance(delivered.get(timeout=30), Connected)
        eventually(daemon.publish("out", "so the subscription is in place", qos=1))
        with running(broker.url, client_id="store-12") as command:
            eventually(lambda: command.publish("in", "x"))
            assert isinstance(delivered.get(timeout=30), Message)


@pytest.mark.parametrize("client_id", ["", "a b", "a\n", "a\0", "café", "a+", "#", "x" * 129])
def test_a_client_id_that_brokers_refuse_is_refused_in_the_config(client_id):
    with pytest.raises(ValueError, match="a client id is 1 to 128"):
        MqttSettings(url="mqtt://127.0.0.1", client_id=client_id)
