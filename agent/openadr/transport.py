"""HTTP for both protocols: verified TLS, bounded in size and time, and no redirects."""

import http.client
import socket
import ssl
import threading
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from agent.openadr.settings import OpenAdrSettings
from agent.openadr.source import OutageError
from agent.tls import client_context

MAX_REPLY_BYTES = 4 << 20
TIMEOUT_SECONDS = 30.0
_MAX_RETRY_SECONDS = 900


class StatusError(OutageError):
    """An answer other than 200."""

    def __init__(self, what: str, status: int, retry_after: str) -> None:
        message = f"{what}: HTTP {status} {http.client.responses.get(status, '')}".rstrip()
        if 300 <= status < 400:
            message += " (redirects are not followed; configure the server's new address)"
        wait = int(retry_after) if retry_after.isdecimal() and len(retry_after) < 10 else 0
        super().__init__(message, min(wait, _MAX_RETRY_SECONDS))
        self.status = status


class Transport:
    """Errors quote nothing that the server sent, because it could be echoing a secret."""

    def __init__(self, settings: OpenAdrSettings, base_dir: Path, stop: threading.Event) -> None:
        self._stop = stop
        self._socket: socket.socket | None = None
        # The system's certificates cost memory, so they are loaded only where they are used.
        secure = any(urlsplit(url or "").scheme == "https" for url in (settings.url, settings.token_url))
        self._tls = client_context(settings, base_dir) if secure else None

    def request(self, what: str, url: str, headers: dict[str, str], body: bytes | None = None) -> bytes:
        """The reply to a GET, or to a POST of `body`. `what` names the step in errors."""
        parts = urlsplit(url)
        path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        connection = (
            http.client.HTTPSConnection(parts.netloc, timeout=TIMEOUT_SECONDS, context=self._tls)
            if parts.scheme == "https"
            else http.client.HTTPConnection(parts.netloc, timeout=TIMEOUT_SECONDS)
        )
        # A socket's own timeout never ends a reply that trickles.
        late = threading.Event()

        def expire() -> None:
            late.set()
            self.abort()

        timer = threading.Timer(TIMEOUT_SECONDS, expire)
        timer.daemon = True
        try:
            connection.connect()
            self._socket = connection.sock
            if self._stop.is_set():
                raise OutageError("stopped")
            timer.start()
            connection.request(
                "GET" if body is None else "POST", path, body, {"User-Agent": "meter-agent", **headers}
            )
            with connection.getresponse() as reply:
                if reply.status != 200:
                    raise StatusError(what, reply.status, reply.getheader("Retry-After", ""))
                content = reply.read(MAX_REPLY_BYTES + 1)
                if len(content) > MAX_REPLY_BYTES:
                    raise OutageError(f"{what}: the reply is larger than {MAX_REPLY_BYTES >> 20} MiB")
                if reply.length or late.is_set():
                    raise http.client.IncompleteRead(b"")
                return content
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise OutageError(f"{what}: {_cause(TimeoutError() if late.is_set() else error)}") from None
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


def _cause(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the server's certificate is not trusted ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason})"
    if isinstance(error, TimeoutError):
        return f"no answer in {TIMEOUT_SECONDS:g} s"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return "the reply was cut short or is not HTTP"
