"""OpenADR 3.0 and 3.1: tokens, paging and targets.

Written on the standard library and pydantic, because a reader needs only three requests. Of the libraries,
openadr3-client needs Python 3.12, openadr3 brings some thirty packages and toadr3 brings aiohttp: more
than the daemon's memory allows.
"""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from pydantic import ValidationError

from agent.openadr.settings import OpenAdrSettings
from agent.openadr.source import MAX_SPANS, Offer, OutageError
from agent.openadr.transport import StatusError, Transport
from agent.openadr.v3_events import Program, read_event
from agent.text import read_secret
from drivers.model.clock import Clock
from tariffs.model.time_units import DAY, HOUR

_PAGE = 50
_MAX_EVENTS = 5000
_MAX_PROGRAMS = 50


class _ShiftedError(OutageError):
    """Events came or went between two pages, so one may have been passed over."""


class Ven3:
    def __init__(self, settings: OpenAdrSettings, base_dir: Path, clock: Clock, transport: Transport) -> None:
        self.poll_seconds = settings.poll_seconds or 60.0
        self._settings = settings
        self._clock = clock
        self._transport = transport
        self._url = settings.url.rstrip("/")
        self._secret_file = settings.client_secret_file and base_dir / settings.client_secret_file
        if self._secret_file:
            read_secret(self._secret_file, "client_secret_file")
        self._token = ""
        self._token_expires = 0.0
        self._targets = set(settings.targets)
        if settings.ven_name:
            self._targets.add(("VEN_NAME:" if settings.version == "3.0" else "") + settings.ven_name)
        self._first_seen: dict[str, tuple[str, int]] = {}
        self._programs: dict[str, Program | None] = {}
        self._programs_expire = 0.0

    def read(self) -> list[Offer]:
        if self._clock.monotonic() >= self._programs_expire:
            self._programs, self._programs_expire = {}, self._clock.monotonic() + HOUR
        try:
            offers = self._offers()
        except _ShiftedError:
            offers = self._offers()
        program = self._settings.program
        # A mistyped id gives an empty list, just as a quiet day does. The list is complete either way.
        with suppress(OutageError):
            if not offers and program and self._program(program) is None:
                return [Offer("", note=f"the server shows no program with the id {program!r}")]
        return offers

    def answer(self, refused: Collection[str]) -> None:
        """OpenADR 3 has no opting out."""

    def _offers(self) -> list[Offer]:
        now = int(self._clock.time())
        offers: dict[str, Offer] = {}
        seen: dict[str, tuple[str, int]] = {}
        spans = 0
        for raw in self._events():
            event_id = str(raw["id"])
            if event_id in offers or not self._is_ours(raw):
                continue
            timing = str(raw.get("modificationDateTime"))[:40]
            known, since = self._first_seen.get(event_id, (timing, now))
            seen[event_id] = timing, min(since, now) if known == timing else now
            offer = read_event(raw, now, seen[event_id][1], self._program if self._settings.prices else None)
            offers[event_id] = offer
            spans += len(offer.levels) + len(offer.prices)
            if spans > MAX_SPANS:
                raise OutageError(f"listing events: more than {MAX_SPANS} intervals; set program or targets")
        self._first_seen = seen
        return list(offers.values())

    def _events(self) -> Iterator[dict[str, Any]]:
        query = {"programID": self._settings.program} if self._settings.program else {}
        yield from self._pages(query)
        # 3.1 shows a targeted event only to a request that names its target, and a result must match
        # every term of a request. 3.0 shows them all, and its filter would hide those meant for everyone.
        if self._settings.version == "3.1":
            for target in sorted(self._targets):
                yield from self._pages(query | {"targets": target})

    def _pages(self, query: dict[str, str]) -> Iterator[dict[str, Any]]:
        """Each page begins with the last event of the one before, which shows that none slipped between.

        A short page is not the end, because a server may have a lower limit of its own.
        """
        ids: list[str] = []
        while len(ids) <= _MAX_EVENTS:
            paging = {"skip": max(0, len(ids) - 1), "limit": _PAGE}
            page = self._get("listing events", f"events?{urlencode(query | paging, quote_via=quote)}")
            if not isinstance(page, list) or not all(map(_has_id, page)):
                raise OutageError("listing events: the reply is not a list of events")
            listed = [str(raw["id"]) for raw in page]
            if listed == ids and len(ids) != _PAGE:
                return  # Nothing more, or a server that gives everything whatever is asked.
            if ids:
                if listed[:1] != ids[-1:]:
                    raise _ShiftedError("listing events: the pages do not follow on from each other")
                del page[0], listed[0]
            if not page:
                return
            ids += listed
            yield from page
        raise OutageError(f"listing events: more than {_MAX_EVENTS} events; set program or targets")

    def _is_ours(self, raw: dict[str, Any]) -> bool:
        """With no targets of our own, we take whatever the server shows us."""
        program = self._settings.program
        if program and str(raw.get("programID", program)) != program:
            return False
        targets = raw.get("targets")
        if not self._targets or not targets or not isinstance(targets, list):
            return True
        names = set()
        for target in targets:
            if isinstance(target, dict) and isinstance(target.get("values"), list):
                names |= {f"{target.get('type')}:{value}" for value in target["values"]}
            else:
                names.add(str(target))
        return bool(names & self._targets)

    def _program(self, program_id: str) -> Program | None:
        """None if the server does not show it to us."""
        if program_id not in self._programs:
            if len(self._programs) >= _MAX_PROGRAMS:
                raise OutageError(f"prices come from more than {_MAX_PROGRAMS} programs; set program")
            what = "reading the program"
            try:
                path = f"programs/{quote(program_id, safe='')}"
                self._programs[program_id] = Program.model_validate(self._get(what, path))
            except StatusError as error:
                if error.status not in (400, 403, 404):
                    raise
                self._programs[program_id] = None
            except ValidationError:
                raise OutageError(f"{what}: the reply is not a program") from None
        return self._programs[program_id]

    def _get(self, what: str, path: str) -> Any:
        def attempt() -> Any:
            headers = {"Accept": "application/json"}
            if self._token:
                headers["Authorization"] = f"Bearer {self._token}"
            return _json(what, self._transport.request(what, f"{self._url}/{path}", headers))

        if not self._secret_file:
            return attempt()
        if self._token and self._clock.monotonic() < self._token_expires:
            try:
                return attempt()
            except StatusError as error:
                if error.status not in (401, 403):
                    raise
        self._renew_token(self._secret_file)
        return attempt()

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
        headers = {"Accept": "application/json", "Content-Type": "application/x-www-form-urlencoded"}
        asked = self._clock.monotonic()
        try:
            url = settings.token_url or f"{self._url}/auth/token"
            reply = _json(what, self._transport.request(what, url, headers, urlencode(form).encode()))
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


def _has_id(raw: object) -> bool:
    return isinstance(raw, dict) and isinstance(raw.get("id"), str | int) and 0 < len(str(raw["id"])) <= 256


def _json(what: str, content: bytes) -> Any:
    try:
        return json.loads(content, parse_float=Decimal)
    except (ValueError, ArithmeticError, RecursionError):
        raise OutageError(f"{what}: the reply is not JSON") from None
