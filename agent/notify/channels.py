"""The two ways to a phone. No error here quotes ntfy's URL, whose topic is as good as a password."""

import threading
from base64 import b64encode
from collections.abc import Callable
from pathlib import Path
from string import punctuation
from typing import TYPE_CHECKING, Protocol
from urllib.parse import quote, unquote, urlsplit

from agent.notify.notice import Notification
from agent.notify.settings import NotifySettings
from agent.text import read_secret
from drivers.home_assistant.login import HomeAssistantLogin
from drivers.http import HttpClient, HttpError, describe_status

if TYPE_CHECKING:
    from drivers.home_assistant.connection import HomeAssistantConnection

ANSWER_SECONDS = 15
_MAX_REPLY_BYTES = 1 << 16
# The message itself was refused, or a proxy gave up on a server that may have taken it.
_DOUBTFUL_STATUSES = (400, 413, 504)
_ENTITY_SHOWS_TITLE = 1
"""The bit of a notify entity's `supported_features`."""


class DeliveryError(Exception):
    def __init__(self, text: str, doubtful: bool = False) -> None:
        """It is `doubtful` if the message may have arrived after all, or may never be accepted."""
        super().__init__(text)
        self.doubtful = doubtful


class NotifyChannel(Protocol):
    name: str

    def send(self, message: Notification) -> None:
        """Raises `DeliveryError`."""

    def close(self) -> None:
        """End the delivery in progress, from any thread, and allow no other."""


def open_channel(
    settings: NotifySettings, base_dir: Path, login: Callable[[], HomeAssistantLogin | None]
) -> NotifyChannel:
    """It reads the secret, and contacts nothing."""
    if settings.url_file:
        return NtfyChannel(base_dir / settings.url_file)
    home_assistant = login()
    assert home_assistant and settings.action
    return ActionChannel(home_assistant, settings.action)


class NtfyChannel:
    name = "ntfy"

    def __init__(self, url_file: Path) -> None:
        text = read_secret(url_file, "notify.url_file")
        try:
            parts = urlsplit(text)
            is_sound = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        except ValueError:
            is_sound = False
        if not is_sound or not text.isprintable() or " " in text or "#" in text or not parts.path.strip("/"):
            raise ValueError(f"notify.url_file {url_file} must hold one line, such as https://HOST/TOPIC")
        host = parts.netloc.rpartition("@")[2]
        path, query = (quote(part, safe=punctuation) for part in (parts.path.rstrip("/"), parts.query))
        self._url = parts._replace(netloc=host, path=path, query=query).geturl()
        self._headers = {"Content-Type": "text/plain; charset=utf-8"}
        user, password = unquote(parts.username or ""), unquote(parts.password or "")
        if user and password:
            self._headers["Authorization"] = "Basic " + b64encode(f"{user}:{password}".encode()).decode()
        elif user or password:
            self._headers["Authorization"] = "Bearer " + quote(user or password, safe=punctuation)
        self._closed = threading.Event()
        self._client = HttpClient(stop=self._closed)

    def send(self, message: Notification) -> None:
        # A title is made of ids and fixed words, so it is fit for a header.
        headers = self._headers | {"Title": message.title, "Priority": "4" if message.urgent else "3"}
        body = message.text.encode()
        try:
            status = self._client.request(self._url, headers, body, ANSWER_SECONDS, _MAX_REPLY_BYTES).status
        except HttpError as error:
            raise DeliveryError(f"ntfy: {error}", self._client.was_sent) from None
        if not 200 <= status < 300:
            raise DeliveryError(f"ntfy: {describe_status(status)}", status in _DOUBTFUL_STATUSES)

    def close(self) -> None:
        self._closed.set()
        self._client.abort()


class ActionChannel:
    """Messages are rare, so each has a connection of its own."""

    def __init__(self, login: HomeAssistantLogin, action: str) -> None:
        self.name = action
        self._login = login
        self._connection: HomeAssistantConnection | None = None
        self._closed = False

    def send(self, message: Notification) -> None:
        from drivers.home_assistant.connection import HomeAssistantConnection, HomeAssistantError

        logged_in = False
        try:
            with HomeAssistantConnection(self._login, ANSWER_SECONDS) as connection:
                self._connection = connection
                if self._closed:
                    raise DeliveryError("stopped")
                logged_in = True
                self._call(connection, message)
        except HomeAssistantError as error:
            raise DeliveryError(str(error), logged_in) from None

    def close(self) -> None:
        self._closed = True
        if self._connection:
            self._connection.abort()

    def _call(self, connection: "HomeAssistantConnection", message: Notification) -> None:
        """An action and an entity are named alike, so it is an entity only if there is no such action."""
        from drivers.home_assistant.connection import ActionRefusedError

        data = {"title": message.title, "message": message.text}
        try:
            service = self.name.removeprefix("notify.")
            connection.request("call_service", domain="notify", service=service, service_data=data)
        except ActionRefusedError as error:
            if error.code != "not_found":
                raise
        else:
            return
        # Home Assistant says yes to a call for an entity that is missing or unavailable.
        states = connection.request("get_states")
        state = next((each for each in states if each["entity_id"] == self.name), None)
        if not state:
            raise DeliveryError(f"Home Assistant has no action or entity {self.name}")
        if state["state"] == "unavailable":
            raise DeliveryError(f"{self.name} is unavailable")
        if not state["attributes"].get("supported_features", 0) & _ENTITY_SHOWS_TITLE:
            data = {"message": f"{message.title}\n{message.text}"}
        target = {"entity_id": self.name}
        connection.request(
            "call_service", domain="notify", service="send_message", service_data=data, target=target
        )
