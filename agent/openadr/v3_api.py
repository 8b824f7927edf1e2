"""Requests to an OpenADR 3 server: tokens and paging."""

import json
import re
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from agent.openadr.settings import OpenAdrSettings
from agent.openadr.source import OutageError
from agent.openadr.transport import StatusError, Transport
from agent.text import read_secret
from drivers.model.clock import Clock
from tariffs.model.time_units import DAY, HOUR

_PAGE = 50
_MAX_EVENTS = 5000


class ShiftedError(OutageError):
    """Events came or went between two pages, so one may have been passed over."""


class TooManyError(OutageError):
    """The listing is larger than the agent can hold."""


class Api:
    def __init__(self, settings: OpenAdrSettings, base_dir: Path, clock: Clock, transport: Transport) -> None:
        self._settings = settings
        self._clock = clock
        self._transport = transport
        self._url = settings.url.rstrip("/")
        self._secret_file = settings.client_secret_file and base_dir / settings.client_secret_file
        if self._secret_file:
            read_secret(self._secret_file, "client_secret_file")
        self._token = ""
        self._token_expires = 0.0

    def events(self, query: dict[str, str]) -> Iterator[Any]:
        """Each page begins with the last event of the one before, which shows that none slipped between.

        A short page is not the end, because a server may have a lower limit of its own.
        """
        ids: list[str] = []
        while len(ids) <= _MAX_EVENTS:
            paging = {"skip": max(0, len(ids) - 1), "limit": _PAGE}
            page = self.get("listing events", f"events?{urlencode(query | paging, quote_via=quote)}")
            if not isinstance(page, list) or (page and not ids and not any(map(has_id, page))):
                raise OutageError("listing events: the reply is not a list of events")
            listed = [str(raw["id"]) if has_id(raw) else str(raw)[:256] for raw in page]
            if listed == ids and len(ids) != _PAGE:
                return  # Nothing more, or a server that gives everything whatever is asked.
            if ids:
                if listed[:1] != ids[-1:]:
                    raise ShiftedError("listing events: the pages do not follow on from each other")
                del page[0], listed[0]
            if not page:
                return
            ids += listed
            yield from page
        raise TooManyError(f"listing events: more than {_MAX_EVENTS} events; set program or targets")

    def get(self, what: str, path: str, renew_on: tuple[int, ...] = (401, 403)) -> Any:
        """The JSON at `path`. A status in `renew_on` is tried once more with a new token."""
        url = f"{self._url}/{path}"
        if not self._secret_file:
            return self._request(what, url, {})
        if self._token and self._clock.monotonic() < self._token_expires:
            try:
                return self._request(what, url, {"Authorization": f"Bearer {self._token}"})
            except StatusError as error:
                if error.status not in renew_on:
                    raise
        self._renew_token(self._secret_file)
        return self._request(what, url, {"Authorization": f"Bearer {self._token}"})

    def _request(self, what: str, url: str, headers: dict[str, str], body: bytes | None = None) -> Any:
        content = self._transport.request(what, url, {"Accept": "application/json"} | headers, body)
        try:
            return json.loads(content, parse_float=Decimal)
        except (ValueError, ArithmeticError, RecursionError):
            raise OutageError(f"{what}: the reply is not JSON") from None

    def _renew_token(self, secret_file: Path) -> None:
        what = "getting a token"
        settings = self._settings
        self._token = ""
        try:
            # Read each time, so that a new secret needs no restart.
            secret = read_secret(secret_file, "client_secret_file")
        except ValueError as error:
            raise OutageError(str(error)) from None
        form = {"grant_type": "client_credentials", "client_id": settings.client_id, "client_secret": secret}
        if settings.scope:
            form["scope"] = settings.scope
        asked = self._clock.monotonic()
        try:
            reply = self._post_credentials(what, urlencode(form).encode())
        except StatusError as error:
            if error.status in (400, 401, 403):
                raise OutageError(f"{error} (check client_id, client_secret_file and scope)") from None
            raise
        token = reply.get("access_token") if isinstance(reply, dict) else None
        if not isinstance(token, str) or not re.fullmatch(r"[!-~]{1,16384}", token):
            raise OutageError(f"{what}: the reply holds no usable access_token")
        life = reply.get("expires_in")
        self._token = token
        self._token_expires = asked + 0.9 * (min(life, DAY) if isinstance(life, int) and life > 0 else HOUR)

    def _post_credentials(self, what: str, form: bytes) -> Any:
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        url = self._settings.token_url or f"{self._url}/auth/token"
        try:
            return self._request(what, url, headers, form)
        except StatusError as error:
            # In 3.1 /auth/token is optional. Some servers answer 401 or 403 for a path that they lack.
            may_be_elsewhere = self._settings.version == "3.1" and not self._settings.token_url
            if not may_be_elsewhere or error.status not in (401, 403, 404, 405, 501):
                raise
            named = self._named_token_url()
            if not named or named == url:
                raise
        return self._request(what, named, headers, form)

    def _named_token_url(self) -> str | None:
        """The address that /auth/server gives, if the user's `url` covers sending the secret there."""
        what = "finding the token server"
        try:
            reply = self._request(what, f"{self._url}/auth/server", {})
        except StatusError:
            return None
        url = reply.get("tokenURL") if isinstance(reply, dict) else None
        try:
            if not isinstance(url, str) or not re.fullmatch(r"https?://[!-~]{1,2000}", url):
                raise ValueError
            named, ours = urlsplit(url), urlsplit(self._url)
        except ValueError:
            raise OutageError(f"{what}: the reply holds no usable tokenURL") from None
        if named.scheme not in ("https", ours.scheme):
            raise OutageError(f"{what}: its tokenURL is plain http://, where the secret is not sent")
        if named.hostname != ours.hostname or "@" in named.netloc:
            raise OutageError(
                f"{what}: it is on another host; to send the secret there, "
                f"set token_url to the tokenURL shown at {self._url}/auth/server"
            )
        return url


def has_id(raw: object) -> bool:
    return isinstance(raw, dict) and isinstance(raw.get("id"), str | int) and 0 < len(str(raw["id"])) <= 256
