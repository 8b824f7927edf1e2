"""One logged-in connection to Home Assistant's WebSocket API."""

import json
import select
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, Self
from urllib.parse import urlsplit

import websocket

from drivers.home_assistant.login import HomeAssistantLogin
from drivers.http import describe_failure, describe_status
from drivers.tls import interrupt, trusting_context

Message = dict[str, Any]

_HANDSHAKE_BYTES = 1 << 20
# Some replies come after that to a later ping, because Home Assistant reads a file for them.
_LATE_REPLY_SECONDS = 2.0
_NOT_ITS_API = "its reply is not that of Home Assistant's WebSocket API"
_HUNG_UP = "it closed the connection, as it does when it restarts"


class HomeAssistantError(Exception):
    """The message names the cause, and never holds the token."""


class BadTokenError(HomeAssistantError):
    """Home Assistant refused the login."""


class ActionRefusedError(HomeAssistantError):
    """One request was refused, and the connection is still good. `code` is Home Assistant's own."""

    def __init__(self, text: str, code: object) -> None:
        super().__init__(text)
        self.code = code


def place_of(login: HomeAssistantLogin) -> str:
    """How the message of a failed connection begins."""
    return f"Home Assistant at {login.url}: "


class _BoundedSocket:
    """Stands between the socket and websocket-client, which would read any length for any time."""

    def __init__(self, raw: socket.socket) -> None:
        self.raw = raw
        self.send, self.gettimeout = raw.send, raw.gettimeout
        self.allow(0, 0)

    def allow(self, seconds: float, max_bytes: int) -> None:
        self._deadline = time.monotonic() + seconds
        self._max_bytes = self._bytes_left = max_bytes
        self.raw.settimeout(seconds)

    def recv(self, size: int) -> bytes:
        if (seconds := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self.raw.settimeout(seconds)
        if not (data := self.raw.recv(size)):
            raise websocket.WebSocketConnectionClosedException
        self._bytes_left -= len(data)
        if self._bytes_left < 0:
            raise OSError(0, f"a message is larger than {self._max_bytes >> 20} MiB")
        return data

    def close(self) -> None:
        """The connection closes the socket itself."""


class HomeAssistantConnection:
    """For one thread at a time. `with` connects and logs in. Every failure is a `HomeAssistantError`.

    A message may take `seconds`, and be `max_bytes` long: the default holds all the states of a large home.
    """

    def __init__(self, login: HomeAssistantLogin, seconds: float = 15.0, max_bytes: int = 32 << 20) -> None:
        self.login = login
        self._seconds = seconds
        self._max_bytes = max_bytes
        self._ids = count(1)
        self._socket: _BoundedSocket | None = None
        # The text is checked when it is decoded, which is far quicker than the library's check.
        self._websocket = websocket.WebSocket(skip_utf8_validation=True)

    def __enter__(self) -> Self:
        try:
            self.open()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def await_greeting(self) -> None:
        """Connect as far as the request for a token. A login that fails would show as a notice."""
        with self._naming_failures():
            self._connect()
        if self._read(self._seconds).get("type") != "auth_required":
            raise self.failure(_NOT_ITS_API)

    def open(self) -> None:
        self.await_greeting()
        self._write({"type": "auth", "access_token": self.login.token})
        verdict = self._read(self._seconds).get("type")
        if verdict == "auth_invalid":
            raise BadTokenError(place_of(self.login) + "it refused the token in home_assistant.token_file")
        if verdict != "auth_ok":
            raise self.failure(_NOT_ITS_API)

    def close(self) -> None:
        if self._socket:
            with suppress(OSError, websocket.WebSocketException):
                self._socket.allow(0.1, 0)
                self._websocket.send_close()
            self._socket.raw.close()

    def abort(self) -> None:
        """End a wait in progress, from any thread."""
        if self._socket:
            interrupt(self._socket.raw)

    def request(self, type: str, /, **fields: object) -> Any:
        """Send a command, such as `get_states` or `call_service`, and wait for its result."""
        sent = self.send(type, **fields)
        deadline = time.monotonic() + self._seconds
        while (reply := self._read(max(deadline - time.monotonic(), 0))).get("id") != sent:
            pass
        return self.result_of(reply, type)

    def request_if_served(self, type: str, /, **fields: object) -> Any:
        """As `request`, for a command that we can do without. None if it is refused or ignored.

        A part of Home Assistant may not be set up, and a proxy in front of it may pass only some commands.
        """
        sent, ping = self.send(type, **fields), self.send("ping")
        deadline = time.monotonic() + self._seconds
        is_alive = False
        while (seconds := deadline - time.monotonic()) > 0:
            reply = self.receive(seconds)
            if reply.get("id") == sent:
                return reply.get("result") if reply.get("success") else None
            if reply.get("id") == ping and not is_alive:
                is_alive, deadline = True, time.monotonic() + _LATE_REPLY_SECONDS
        if not is_alive:
            raise self.failure(describe_failure(TimeoutError(), self._seconds))
        return None

    def send(self, type: str, /, **fields: object) -> int:
        """Send a command without waiting. Returns the id that its reply will carry."""
        sent = next(self._ids)
        self._write({**fields, "id": sent, "type": type})
        return sent

    def receive(self, seconds: float, wake: socket.socket | None = None) -> Message:
        """The next message. It is empty if none begins within `seconds`, or before `wake` can be read."""
        assert self._socket
        raw = self._socket.raw
        if not (isinstance(raw, ssl.SSLSocket) and raw.pending()):
            waiting = select.poll()
            waiting.register(raw, select.POLLIN)
            waiting.register(wake or raw, select.POLLIN)
            if raw.fileno() not in dict(waiting.poll(1000 * max(seconds, 0))):
                return {}
        return self._read(self._seconds)

    def result_of(self, reply: Message, what: str) -> Any:
        if reply.get("success") or reply.get("type") == "pong":
            return reply.get("result")
        error = reply["error"] if isinstance(reply.get("error"), dict) else {}
        cause = self.login.quote(error.get("message", "it gave no reason"))
        raise ActionRefusedError(f"Home Assistant refused {what}: {cause}", error.get("code"))

    def failure(self, cause: str) -> HomeAssistantError:
        return HomeAssistantError(place_of(self.login) + cause)

    def _connect(self) -> None:
        parts = urlsplit(self.login.url)
        tls = self._tls_context() if parts.scheme == "https" else None
        # The library heeds proxy variables only where it opens the socket itself.
        raw = socket.create_connection((parts.hostname, parts.port or (443 if tls else 80)), self._seconds)
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            raw = tls.wrap_socket(raw, server_hostname=parts.hostname)
        self._socket = _BoundedSocket(raw)
        self._socket.allow(self._seconds, _HANDSHAKE_BYTES)
        # An app reaches Home Assistant through the Supervisor's /core, which has a path of its own.
        path = parts.path.rstrip("/")
        path += "/websocket" if path.endswith("/core") else "/api/websocket"
        url = f"{'wss' if tls else 'ws'}://{parts.netloc}{path}"
        try:
            self._websocket.connect(url, socket=self._socket, redirect_limit=0)  # type: ignore[no-untyped-call]
        except websocket.WebSocketException:
            if not self._websocket.handshake_response:
                raise
        # Some releases of the library raise on a redirect that they may not follow, and some do not.
        if (status := self._websocket.getstatus()) != 101:
            raise self.failure(describe_status(status or 0))

    def _tls_context(self) -> ssl.SSLContext:
        try:
            return trusting_context(self.login.ca_file)
        except OSError as error:
            raise self.failure(f"cannot load ca_file {self.login.ca_file}: {error.strerror}") from None

    def _write(self, message: Message) -> None:
        assert self._socket
        try:
            text = json.dumps(message, allow_nan=False)
        except (TypeError, ValueError):
            raise ActionRefusedError(
                f"{message['type']} holds a value that JSON cannot carry", None
            ) from None
        with self._naming_failures():
            self._socket.allow(self._seconds, 0)
            self._websocket.send(text)

    def _read(self, seconds: float) -> Message:
        assert self._socket
        with self._naming_failures():
            self._socket.allow(seconds, self._max_bytes)
            opcode, frame = self._websocket.recv_data_frame(control_frame=True)
            if opcode == websocket.ABNF.OPCODE_CLOSE:
                raise self.failure(_HUNG_UP)
            if opcode != websocket.ABNF.OPCODE_TEXT:
                return {}
            message = json.loads(frame.data)
            if not isinstance(message, dict):
                raise ValueError
            return message

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        """The library's own messages quote the server, which could be echoing the token."""
        try:
            yield
        except websocket.WebSocketBadStatusException as error:
            raise self.failure(describe_status(error.status_code)) from None
        except (websocket.WebSocketConnectionClosedException, ConnectionResetError, BrokenPipeError):
            raise self.failure(_HUNG_UP) from None
        except websocket.WebSocketTimeoutException:
            raise self.failure(describe_failure(TimeoutError(), self._seconds)) from None
        except OSError as error:
            raise self.failure(describe_failure(error, self._seconds)) from None
        except (websocket.WebSocketException, ValueError, RecursionError):
            raise self.failure(_NOT_ITS_API) from None
