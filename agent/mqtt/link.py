"""The connection to the broker.

Every connection gets a new paho client. A client that reconnects by itself would send again what it had
queued, so a shed command or a price could arrive hours late. Here nothing outlives its connection: the
owner is told of each new one, and sends what is true then.
"""

import logging
import secrets
import socket
import ssl
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from agent.mqtt.broker import Connected, Message, Receipt
from agent.mqtt.gate import Gate
from agent.mqtt.settings import MqttSettings
from agent.text import read_secret

log = logging.getLogger(__name__)
# Of paho's own log we want only the exceptions of our callbacks. It calls a clean disconnection an error.
paho_log = logging.getLogger("paho")
paho_log.addFilter(lambda record: "exception" in str(record.msg))

KEEPALIVE_SECONDS = 30
CONNECT_SECONDS = 10
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.5, 15
# A connection that lasts this long was a good one, so the next retry is prompt.
STEADY_SECONDS = 5


class Link:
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
        self._gate = Gate()
        self._reason = ""
        self._client: Client | None = None
        self._stop, self._lost = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep_connected, name="mqtt", daemon=True)

    @property
    def connected(self) -> bool:
        return self._client is not None

    def start(self) -> None:
        self._thread.start()

    def alive(self) -> bool:
        return self._thread.is_alive()

    def publish(self, topic: str, payload: str, retain: bool = False, qos: int = 0) -> Receipt | None:
        if (client := self._client) is None:
            return None
        info = client.publish(topic, payload, qos, retain)
        return (lambda: _acknowledged(info)) if info.rc == MQTTErrorCode.MQTT_ERR_SUCCESS else None

    def stop(self, seconds: float = 0.4) -> None:
        self._stop.set()
        if (client := self._client) is not None:
            if self._status_topic:  # a clean disconnection sends no will
                with suppress(RuntimeError):  # the connection has just been lost, so the will does go out
                    client.publish(self._status_topic, "offline", 1, retain=True).wait_for_publish(seconds)
            client.disconnect()
            self._lost.wait(seconds / 2)
        self._lost.set()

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

    def _connect_once(self) -> int:
        """Returns how many seconds the connection lasted."""
        lost = self._lost = threading.Event()
        client = self._new_client(lost)
        try:
            client.connect(*self._settings.address, keepalive=KEEPALIVE_SECONDS)
        except (OSError, ValueError) as error:
            self.problem = str(error) or type(error).__name__
            return 0
        self._reason = "the connection was lost"
        client.loop_start()
        network = client._thread  # paho still says it is connected after an exception has ended this
        seconds = 0
        while not lost.wait(1) and network and network.is_alive():
            seconds += 1
            if not self.connected and seconds > CONNECT_SECONDS:
                self._reason = "it does not answer as an MQTT broker"
                break
        self._client, self.problem = None, self._reason
        if not lost.is_set():
            client.disconnect()
        return seconds

    def _new_client(self, lost: threading.Event) -> Client:
        client = Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        client.suppress_exceptions = True
        client.enable_logger(paho_log)
        # The forwarder limits its own backlog, and a load command must not queue behind that.
        client.max_inflight_messages = 0
        if self._settings.username:
            client.username_pw_set(self._settings.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._status_topic:
            client.will_set(self._status_topic, "offline", 1, retain=True)

        def on_disconnect(gone: Client, *_: object) -> None:
            if self._client is gone:
                self._client = None
            lost.set()

        client.on_connect = self._on_connect
        client.on_disconnect = on_disconnect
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
