"""The connection to the broker.

Every connection gets a new paho client. A client that reconnects by itself would send again what it had
queued, so a shed command or a price could arrive hours late. Here nothing outlives its connection: the
owner is told of each new one, and sends what is true then.

paho's own network thread is not used. Whoever publishes writes to the socket, which never blocks, and
one thread here does the reading; a lock keeps them apart. That saves two wake-ups of a thread a poll.
"""

import logging
import secrets
import select
import socket
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from agent.mqtt.protocol import Connected, Message, Receipt
from agent.mqtt.rate_limit import RateLimiter
from agent.mqtt.settings import MqttSettings
from agent.text import read_secret
from agent.waiting import wait_until

log = logging.getLogger(__name__)

KEEPALIVE_SECONDS = 30
CONNECT_SECONDS = 10
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.5, 15
# A connection that lasts this long was a good one, so the next retry is prompt.
STEADY_SECONDS = 5
LOOK_SECONDS = 5


class MqttClient:
    def __init__(
        self,
        settings: MqttSettings,
        base_dir: Path,
        deliver: Callable[[Message | Connected], None],
        subscriptions: Sequence[str] = (),
        status_topic: str | None = None,
    ) -> None:
        """Reads the secrets, so that a bad path is an error now. Connects only once started."""
        self.problem: str | None = "not connected yet"
        self._settings, self._deliver = settings, deliver
        self._subscriptions = [*subscriptions, status_topic] if status_topic else subscriptions
        self._status_topic = status_topic
        self._password = None
        if settings.password_file:
            self._password = read_secret(base_dir / settings.password_file, "mqtt.password_file")
        self._tls = _tls_context(settings, base_dir) if settings.tls else None
        # Unique, or two gateways cloned from one card would keep throwing each other off the broker.
        # Kept between connections, so that the broker drops a dead one, and sends its will, first.
        self._client_id = f"meter-agent-{secrets.token_hex(5)}"
        self._gate = RateLimiter()
        self._reason = ""
        self._client: Client | None = None
        self._stop, self._lock = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._keep_connected, name="mqtt", daemon=True)

    @property
    def connected(self) -> bool:
        return self._client is not None

    def start(self) -> None:
        self._thread.start()

    def alive(self) -> bool:
        return self._thread.is_alive()

    def publish(self, topic: str, payload: str, retain: bool = False, qos: int = 0) -> Receipt | None:
        with self._lock:
            info = self._client.publish(topic, payload, qos, retain) if self._client else None
        return partial(_acknowledged, info) if info and info.rc == MQTTErrorCode.MQTT_ERR_SUCCESS else None

    def stop(self, seconds: float = 0.4) -> None:
        self._stop.set()
        # A clean disconnection sends no will.
        if self._status_topic and (receipt := self.publish(self._status_topic, "offline", True, 1)):
            wait_until(receipt, seconds)
        with self._lock:
            if self._client:
                self._client.disconnect()

    def _keep_connected(self) -> None:
        delay = FIRST_RETRY_SECONDS
        while not self._stop.is_set():
            seconds = self._connect_once()
            if self._stop.is_set():
                return
            host, port = self._settings.address
            log.warning("no connection to the broker at %s:%d: %s", host, port, self.problem)
            delay = (
                FIRST_RETRY_SECONDS if seconds >= STEADY_SECONDS else min(1.5 * delay, LONGEST_RETRY_SECONDS)
            )
            self._stop.wait(delay)

    def _connect_once(self) -> float:
        """Returns how many seconds the connection lasted."""
        client = self._new_client()
        try:
            client.connect(*self._settings.address, keepalive=KEEPALIVE_SECONDS)
        except (OSError, ValueError) as error:
            self.problem = str(error) or type(error).__name__
            return 0
        self._reason, began = "the connection was lost", time.monotonic()
        try:
            while self._exchange(client):
                if not self.connected and time.monotonic() - began > CONNECT_SECONDS:
                    self._reason = "it does not answer as an MQTT broker"
                    break
        except Exception as error:  # nothing that a broker sends may end this thread
            self._reason = f"its reply could not be handled ({type(error).__name__})"
        with self._lock:
            self._client, self.problem = None, self._reason
            if connection := client.socket():
                connection.close()
        return time.monotonic() - began

    def _exchange(self, client: Client) -> bool:
        """Wait for the broker, and deal with what it sends. False once the connection is over."""
        connection: Any = client.socket()
        if connection is None:
            return False
        # TLS may hold data that it has decrypted already, of which the socket says nothing.
        if not (isinstance(connection, ssl.SSLSocket) and connection.pending()):
            with suppress(OSError, ValueError):  # closed meanwhile, by a write that failed
                select.select([connection], [connection] * client.want_write(), [], LOOK_SECONDS)
        with self._lock:
            return not (client.loop_read() or client.loop_write() or client.loop_misc())

    def _new_client(self) -> Client:
        client = Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        # The forwarder limits its own backlog, and a load command must not queue behind that.
        client.max_inflight_messages = 0
        if self._settings.username:
            client.username_pw_set(self._settings.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._status_topic:
            client.will_set(self._status_topic, "offline", 1, retain=True)
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        client.on_subscribe = self._on_subscribe
        return client

    def _on_connect(
        self, client: Client, _userdata: object, _flags: object, reason: Any, _more: object
    ) -> None:
        if reason.is_failure:
            self._reason = f"it refused the connection ({reason})"
            return
        if self._stop.is_set():
            client.disconnect()
            return
        # Otherwise a command can wait 40 ms for the acknowledgement of the message before it.
        connection: Any = client.socket()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._subscriptions:
            client.subscribe([(topic, 1) for topic in self._subscriptions])
        self._client, self.problem = client, None
        log.info("connected to the broker at %s:%d", *self._settings.address)
        self._deliver(Connected())

    def _on_disconnect(self, *_: object) -> None:
        self._client = None

    def _on_subscribe(
        self, _client: Client, _userdata: object, _mid: int, reasons: Any, _more: object
    ) -> None:
        for topic, reason in zip(self._subscriptions, reasons, strict=False):
            if reason.is_failure:
                log.warning("the broker refuses our subscription to %s", topic)

    def _on_message(self, client: Client, _userdata: object, message: MQTTMessage) -> None:
        if message.topic == self._status_topic:
            # After a power cut, the broker sends the last run's will only once that connection times out.
            if message.payload == b"offline" and not (message.retain or self._stop.is_set()):
                client.publish(message.topic, "online", 1, retain=True)
        elif message.topic in self._subscriptions and (
            admitted := self._gate.admit(Message(message.topic, bytes(message.payload), message.retain))
        ):
            self._deliver(admitted)


def _acknowledged(info: MQTTMessageInfo) -> bool:
    return info.rc == MQTTErrorCode.MQTT_ERR_SUCCESS and info.is_published()


def _tls_context(settings: MqttSettings, base_dir: Path) -> ssl.SSLContext:
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file and base_dir / settings.ca_file)
        # Python 3.13 turns this on, and it refuses the home-made CAs that most brokers use.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if settings.cert_file:
            key = "cert_file or key_file"
            key_file = settings.key_file and base_dir / settings.key_file
            context.load_cert_chain(base_dir / settings.cert_file, key_file, password="")
    except OSError as error:
        raise ValueError(f"mqtt.{key} cannot be used: {error}") from None
    return context
