"""A real Mosquitto on loopback, and a client that keeps what it hears."""

import json
import os
import socket
import subprocess
import threading
import time
from typing import NamedTuple

from paho.mqtt.client import Client, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion

from tests.needs import free_port, program

PATIENCE = 30


def eventually(condition, seconds=PATIENCE, what="the condition"):
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain for {what}"
        time.sleep(0.01)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        # As root it would switch to a user that cannot read the test's folder.
        user = "user root\n" if os.geteuid() == 0 else ""
        self._config.write_text(
            f"{user}max_queued_messages 0\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )
        self._process = None

    def start(self):
        command = [program("mosquitto"), "-c", self._config]
        self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        eventually(lambda: listening(self.port), what="Mosquitto to listen")
        return self

    def stop(self):
        self._process.kill()
        self._process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


class Heard(NamedTuple):
    topic: str
    payload: object
    retained: bool
    qos: int
    at: float


class Listener:
    """Subscribes to everything. Topics are matched by their ending, or as MQTT filters."""

    def __init__(self, port, prepare=None, topic="#"):
        self.heard = []
        subscribed = threading.Event()
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.reconnect_delay_set(0.05, 0.05)
        self.client.on_connect = lambda client, *_: client.subscribe(topic, qos=1)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = self._keep
        if prepare:
            prepare(self.client)
        self.client.connect("127.0.0.1", port)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.loop_start()
        assert subscribed.wait(PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def _keep(self, _client, _userdata, message):
        at, text = time.time(), message.payload.decode(errors="replace")
        try:
            payload = json.loads(text, parse_constant=lambda word: f"{word} is not JSON")
        except (ValueError, RecursionError):
            payload = text
        self.heard.append(Heard(message.topic, payload, message.retain, message.qos, at))

    def messages(self, topic):
        heard = list(self.heard)
        return [m for m in heard if f"/{m.topic}".endswith(f"/{topic}") or topic_matches_sub(topic, m.topic)]

    def payloads(self, topic):
        return [message.payload for message in self.messages(topic)]

    def wait(self, topic, condition=lambda _: True, seconds=PATIENCE):
        """The latest payload on `topic` that meets `condition`, once there is one."""
        found = eventually(
            lambda: [p for p in self.payloads(topic) if condition(p)], seconds, f"a message on {topic}"
        )
        return found[-1]

    def send(self, topic, payload, retain=False):
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        self.client.publish(topic, text, qos=1, retain=retain).wait_for_publish(PATIENCE)
