"""The connection to the broker.

Every connection gets a new paho client. A client that reconnects by itself would send again what it had
queued, so a shed command or a price could arrive hours late. Here nothing outlives its connection: the
owner is told of each new one, and sends what is true then.

Each client runs paho's network loop in paho's own thread, which does all the reading and writing. The
thread here only connects, waits for that connection to end, and connects again.
"""

import logging
import secrets
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from agent.mqtt.protocol import Connected, Message, Receipt
from agent.mqtt.rate_limit import RateLimiter
from agent.mqtt.settings import LONGEST_CLIENT_ID, MqttSettings
from agent.text import read_secret
from agent.tls import TlsFileError, client_context
from agent.waiting import wait_until

log = logging.getLogger(__name__)

KEEPALIVE_SECONDS = 30
CONNECT_SECONDS = 10
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.5, 15
# A connection that lasts this long was a good one, so the next retry is prompt.
STEADY_SECONDS = 5
# On an idle connection, paho's loop looks this often whether a keepalive is due.
LOOK_SECONDS = 5
_DISCONNECT_SECONDS = 0.2
# AWS IoT closes the connection on a SUBSCRIBE with more.
_TOPICS_PER_SUBSCRIBE = 8


class _Connection(Client):
    """A paho client that says when its network loop has ended, which paho does not do after an exception."""

    def __init__(self, client_id: str) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id, reconnect_on_failure=False)
        self.ended = threading.Event()
        self.end_reason = "the connection was lost"
        self.subscribing: dict[int, Sequence[str]] = {}
        """The topics of each SUBSCRIBE that awaits its answer, by packet id."""

    def loop_forever(
        self, timeout: float = LOOK_SECONDS, retry_first_connection: bool = False
    ) -> MQTTErrorCode:
        """This is what the thread of `loop_start` runs."""
        try:
            return super().loop_forever(timeout, retry_first_connection)
        except Exception as error:  # A malformed packet or a failed callback costs only this connection.
            self.end_reason = f"its reply could not be handled ({type(error).__name__})"
            return MQTTErrorCode.MQTT_ERR_UNKNOWN
        finally:
            self.close_socket()
            self.ended.set()

    def close_socket(self) -> None:
        if open_socket := self.socket():
            open_socket.close()


class MqttClient:
    def __init__(
        self,
        settings: MqttSettings,
        base_dir: Path,
        deliver: Callable[[Message | Connected], None],
        subscriptions: Sequence[str] = (),
        status_topic: str | None = None,
        daemon_stopped: bool = False,
    ) -> None:
        """Reads the secrets, so that a bad path is an error now. Connects only once started.

        The daemon is the client with a `status_topic`. A command that knows the daemon to be stopped says
        so with `daemon_stopped`, and may then use the daemon's client id.
        """
        self.problem: str | None = "not connected yet"
        self._settings = settings
        self._deliver = deliver
        self._subscriptions = [*subscriptions, status_topic] if status_topic else subscriptions
        self._status_topic = status_topic
        self._password = None
        if settings.password_file:
            self._password = read_secret(base_dir / settings.password_file, "mqtt.password_file")
        self._tls = _tls_context(settings, base_dir) if settings.tls else None
        # Kept between connections, so that the broker drops a dead one, and sends its will, first.
        self._client_id = _client_id(settings.client_id, bool(status_topic) or daemon_stopped)
        self._rate_limiter = RateLimiter()
        self._client: _Connection | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep_connected, name="mqtt", daemon=True)

    @property
    def connected(self) -> bool:
        return self._client is not None

    def start(self) -> None:
        self._thread.start()

    def alive(self) -> bool:
        return self._thread.is_alive()

    def publish(self, topic: str, payload: str, retain: bool = False, qos: int = 0) -> Receipt | None:
        client = self._client
        if client is None:
            return None
        info = client.publish(topic, payload, qos, retain)
        return partial(_acknowledged, info) if info.rc == MQTTErrorCode.MQTT_ERR_SUCCESS else None

    def stop(self, seconds: float = 0.4) -> None:
        """Waits up to `seconds` for the broker to take "offline", and a moment for the disconnection."""
        self._stop.set()
        # A clean disconnection sends no will.
        if self._status_topic and (receipt := self.publish(self._status_topic, "offline", True, 1)):
            wait_until(receipt, seconds)
        if client := self._client:
            client.disconnect()
            # The packet is only queued, and the process may be about to exit. `loop_stop` would wait
            # without limit for messages that a dead broker never acknowledges.
            client.ended.wait(_DISCONNECT_SECONDS)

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
            client.loop_start()
        except (OSError, ValueError, RuntimeError) as error:  # The last means that no thread could start.
            client.close_socket()
            self.problem = str(error) or type(error).__name__
            return 0
        began = time.monotonic()
        if not client.ended.wait(CONNECT_SECONDS) and not self.connected:
            client.end_reason = "it does not answer as an MQTT broker"
            client.disconnect()
        client.ended.wait()
        self._client = None
        self.problem = client.end_reason
        return time.monotonic() - began

    def _new_client(self) -> _Connection:
        client = _Connection(self._client_id)
        # The outbox limits its own backlog, and a load command must not queue behind that.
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

    def _on_connect(self, client: Any, _userdata: object, _flags: object, reason: Any, _more: object) -> None:
        if reason.is_failure:
            client.end_reason = f"it refused the connection ({reason})"
            return
        # Otherwise a command can wait 40 ms for the acknowledgement of the message before it.
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start in range(0, len(self._subscriptions), _TOPICS_PER_SUBSCRIBE):
            topics = self._subscriptions[start : start + _TOPICS_PER_SUBSCRIBE]
            _, packet_id = client.subscribe([(topic, 1) for topic in topics])
            client.subscribing[packet_id] = topics
        self._client = client
        # `stop` sets its flag and then looks for a client, so in this order one of us sees the other.
        if self._stop.is_set():
            client.disconnect()
            return
        self.problem = None
        log.info("connected to the broker at %s:%d", *self._settings.address)
        self._deliver(Connected())

    def _on_disconnect(self, *_: object) -> None:
        self._client = None

    def _on_subscribe(
        self, client: Any, _userdata: object, packet_id: int, reasons: Any, _more: object
    ) -> None:
        for topic, reason in zip(client.subscribing.pop(packet_id, ()), reasons, strict=False):
            if reason.is_failure:
                log.warning("the broker refuses our subscription to %s", topic)

    def _on_message(self, client: Client, _userdata: object, message: MQTTMessage) -> None:
        if message.topic == self._status_topic:
            # After a power cut, the broker sends the last run's will only once that connection times out.
            if message.payload == b"offline" and not (message.retain or self._stop.is_set()):
                client.publish(message.topic, "online", 1, retain=True)
        elif message.topic in self._subscriptions and (
            admitted := self._rate_limiter.admit(
                Message(message.topic, bytes(message.payload), message.retain)
            )
        ):
            self._deliver(admitted)


def _client_id(configured: str | None, may_use_configured: bool) -> str:
    """A broker throws a client off when another connects under the same id."""
    if not configured:
        # Unique, as two gateways may have been cloned from one card.
        return f"meter-agent-{secrets.token_hex(5)}"
    if may_use_configured:
        return configured
    suffix = f"-{secrets.token_hex(3)}"
    return configured[: LONGEST_CLIENT_ID - len(suffix)] + suffix


def _acknowledged(info: MQTTMessageInfo) -> bool:
    return info.rc == MQTTErrorCode.MQTT_ERR_SUCCESS and info.is_published()


def _tls_context(settings: MqttSettings, base_dir: Path) -> ssl.SSLContext:
    try:
        context = client_context(settings, base_dir, passphrase="")
    except TlsFileError as error:
        raise ValueError(f"mqtt.{error.key} cannot be used: {error.cause}") from None
    if sys.version_info >= (3, 13):
        # As is the default of these Pythons, `ca_file` may hold an intermediate CA without its root.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
