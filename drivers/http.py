"""HTTP requests that are bounded in size and time, and follow no redirect.

A redirect could carry a password or a token to another host. Errors quote nothing that the server sent,
because it could be echoing a secret.
"""

import http.client
import socket
import ssl
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from email.message import Message
from typing import NamedTuple
from urllib.parse import urlsplit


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
    """Makes one request at a time, each on a connection of its own."""

    def __init__(
        self,
        tls: ssl.SSLContext | None = None,
        stop: threading.Event | None = None,
        check_peer: Callable[[ssl.SSLSocket], None] | None = None,
    ) -> None:
        """Without `tls`, the system's certificates are trusted. `check_peer` can raise to refuse a server."""
        self._tls = tls
        self._stop = stop or threading.Event()
        self._check_peer = check_peer
        self._socket: socket.socket | None = None
        self.was_sent = False
        """Whether the server may have had the last request, even if that failed."""

    def request(
        self, url: str, headers: Mapping[str, str], body: bytes | None, seconds: float, max_bytes: int
    ) -> HttpReply:
        """The reply to a GET, or to a POST of `body`."""
        parts = urlsplit(url)
        path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        connection = (
            http.client.HTTPSConnection(parts.netloc, timeout=seconds, context=self._tls)
            if parts.scheme == "https"
            else http.client.HTTPConnection(parts.netloc, timeout=seconds)
        )
        # A socket's own timeout never ends a reply that trickles.
        late = threading.Event()

        def expire() -> None:
            late.set()
            self.abort()

        timer = threading.Timer(seconds, expire)
        timer.daemon = True
        self.was_sent = False
        try:
            connection.connect()
            self._socket = connection.sock
            if self._stop.is_set():
                raise HttpError("stopped")
            if self._check_peer and isinstance(connection.sock, ssl.SSLSocket):
                self._check_peer(connection.sock)
            timer.start()
            self.was_sent = True
            method = "GET" if body is None else "POST"
            connection.request(method, path, body, {"User-Agent": "meter-agent", **headers})
            with connection.getresponse() as reply:
                content = _read_body(reply, max_bytes) if 200 <= reply.status < 300 else b""
                if late.is_set():
                    raise TimeoutError
                return HttpReply(reply.status, reply.headers, content)
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise HttpError(describe_failure(TimeoutError() if late.is_set() else error, seconds)) from None
        finally:
            timer.cancel()
            self._socket = None
            connection.close()

    def abort(self) -> None:
        """End the request in progress, from any thread."""
        if busy := self._socket:
            with suppress(OSError):
                # SSLSocket's own shutdown would drop TLS under a thread that is still writing.
                socket.socket.shutdown(busy, socket.SHUT_RDWR)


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
