"""HTTP for both protocols, with verified TLS. Any answer but 200 is an outage."""

import threading
from pathlib import Path
from urllib.parse import urlsplit

from agent.openadr.settings import OpenAdrSettings
from agent.openadr.source import OutageError
from agent.tls import client_context
from drivers.http import HttpClient, HttpError, describe_status

MAX_REPLY_BYTES = 4 << 20
TIMEOUT_SECONDS = 30.0
_MAX_RETRY_SECONDS = 900


class StatusError(OutageError):
    """An answer other than 200."""

    status: int

    def __init__(self, what: str, status: int, retry_after: str) -> None:
        wait = int(retry_after) if retry_after.isdecimal() and len(retry_after) < 10 else 0
        super().__init__(f"{what}: {describe_status(status)}", min(wait, _MAX_RETRY_SECONDS))
        self.status = status


class Transport:
    def __init__(self, settings: OpenAdrSettings, base_dir: Path, stop: threading.Event) -> None:
        # The system's certificates cost memory, so they are loaded only where they are used.
        secure = any(urlsplit(url or "").scheme == "https" for url in (settings.url, settings.token_url))
        self._http = HttpClient(client_context(settings, base_dir) if secure else None, stop)

    def request(self, what: str, url: str, headers: dict[str, str], body: bytes | None = None) -> bytes:
        """The reply to a GET, or to a POST of `body`. `what` names the step in errors."""
        try:
            reply = self._http.request(url, headers, body, TIMEOUT_SECONDS, MAX_REPLY_BYTES)
        except HttpError as error:
            raise OutageError(f"{what}: {error}") from None
        if reply.status != 200:
            raise StatusError(what, reply.status, reply.headers.get("Retry-After", ""))
        return reply.body

    def abort(self) -> None:
        """End the request in progress, from any thread."""
        self._http.abort()
