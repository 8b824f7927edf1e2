"""HTTP requests that are bounded in size and time, and follow no redirect.

A redirect could carry a password or a token to another host. Errors quote nothing that the server sent,
because it could be echoing a secret.
"""

import http.client
import io
import socket
import ssl
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from email.message import Message
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from drivers.tls import interrupt


class HttpError(Exception):
    """No whole reply came. The message names the cause."""


class HttpReply(NamedTuple):
    status: int
    headers: Message
    body: bytes
    """It is read only where the status is one of success."""


def describe_status(status: int) -> str:
    text = f"HTTP {status} {http.client.responses.get(status, '')}".rstrip()
    if 300 <= status < 400:
        text += " (redirects are not followed; configure the server's new address)"
    return text


class HttpClient:
    """Makes one request at a time."""

    def __init__(
        self,
        tls: ssl.SSLContext | None = None,
        stop: threading.Event | None = None,
        check_peer: Callable[[ssl.SSLSocket], None] | None = None,
        keep_alive: bool = False,
    ) -> None:
        """Without `tls`, the system's certificates are trusted. `check_peer` can raise to refuse a server.

        `keep_alive` is for polling one server: its connection is used again, until `abort`. A request can
        then be sent twice, so it must be one that changes nothing.
        """
        self._tls = tls
        self._stop = stop or threading.Event()
        self._check_peer = check_peer
        self._keep_alive = keep_alive
        self._kept: http.client.HTTPConnection | None = None
        self._socket: socket.socket | None = None
        self._is_aborted = False
        self.was_sent = False
        """Whether the server may have had the last request, even if that failed."""

    def request(
        self, url: str, headers: Mapping[str, str], body: bytes | None, seconds: float, max_bytes: int
    ) -> HttpReply:
        """The reply to a GET, or to a POST of `body`."""
        parts = urlsplit(url)
        path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        method = "GET" if body is None else "POST"

        def exchange(connection: http.client.HTTPConnection) -> HttpReply:
            try:
                self._connect(connection)
                self.was_sent = True
                connection.request(method, path, body, {"User-Agent": "meter-agent", **headers})
                with connection.getresponse() as reply:
                    content = _read_body(reply, max_bytes) if 200 <= reply.status < 300 else b""
                    if self._keep_alive and reply.isclosed() and not reply.will_close:
                        self._kept = connection
                    return HttpReply(reply.status, reply.headers, content)
            finally:
                self._socket = None
                if connection is not self._kept:
                    connection.close()

        self.was_sent = self._is_aborted = False
        kept, self._kept = self._kept, None
        try:
            if kept:
                # A server may close an idle connection at any time, and a restarted one has forgotten it.
                with suppress(OSError, http.client.HTTPException):
                    return exchange(kept)
            connection = (
                http.client.HTTPSConnection(parts.netloc, timeout=seconds, context=self._tls)
                if parts.scheme == "https"
                else http.client.HTTPConnection(parts.netloc, timeout=seconds)
            )
            connection.response_class = _TimedResponse
            return exchange(connection)
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise HttpError(describe_failure(error, seconds)) from None

    def _connect(self, connection: http.client.HTTPConnection) -> None:
        if not (connection.sock or self._is_aborted):
            connection.connect()
            if self._check_peer and isinstance(connection.sock, ssl.SSLSocket):
                self._check_peer(connection.sock)
        self._socket = connection.sock
        if self._is_aborted or self._stop.is_set():
            raise HttpError("stopped")
        connection.sock.settimeout(connection.timeout)

    def abort(self) -> None:
        """End the request in progress and let go of the server, from any thread."""
        self._is_aborted = True
        if busy := self._socket:
            interrupt(busy)
        kept, self._kept = self._kept, None
        if kept:
            kept.close()


class _TimedResponse(http.client.HTTPResponse):
    def __init__(self, sock: socket.socket, method: str) -> None:
        super().__init__(sock, method=method)
        self.fp = io.BufferedReader(_TimedReader(sock, self.fp))


class _TimedReader(io.RawIOBase):
    """Gives all of its reads together the socket's timeout, which alone never ends a reply that trickles."""

    def __init__(self, sock: socket.socket, file: io.BufferedReader) -> None:
        self._socket = sock
        self._file = file
        self._deadline = time.monotonic() + (sock.gettimeout() or 0)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int | None:
        seconds = self._deadline - time.monotonic()
        if seconds <= 0:
            raise TimeoutError
        self._socket.settimeout(seconds)
        return self._file.raw.readinto(buffer)

    def close(self) -> None:
        self._file.close()
        super().close()


def _read_body(reply: http.client.HTTPResponse, max_bytes: int) -> bytes:
    content = reply.read(max_bytes + 1)
    if len(content) > max_bytes:
        limit = f"{max_bytes >> 20} MiB" if max_bytes >= 1 << 20 else f"{max_bytes >> 10} KiB"
        raise HttpError(f"the reply is larger than {limit}")
    if reply.length:
        raise http.client.IncompleteRead(b"")
    return content


def describe_failure(error: Exception, seconds: float) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the server's certificate is not trusted ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason})"
    if isinstance(error, TimeoutError):
        return f"no answer in {seconds:g} s"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return "the reply was cut short or is not HTTP"
