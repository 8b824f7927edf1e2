"""OpenADR 3.0 and 3.1: which events the server holds for us.

Written on the standard library and pydantic, because a reader needs only a few requests. Of the libraries,
openadr3-client needs Python 3.12, openadr3 brings some thirty packages and toadr3 brings aiohttp: more
than the daemon's memory allows.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

from pydantic import ValidationError

from agent.openadr.listing import ID_PREFIX
from agent.openadr.settings import OpenAdrSettings
from agent.openadr.source import BILL_SECONDS, MAX_SPANS, Offer, OutageError
from agent.openadr.transport import StatusError, Transport
from agent.openadr.v3_api import Api, ShiftedError, TooManyError, has_id
from agent.openadr.v3_events import Program, read_event
from agent.openadr.v3_targets import Targets
from drivers.model.clock import Clock
from tariffs.model.time_units import DAY, HOUR, YEAR

_MAX_PROGRAMS = 50
_MAX_LOOK_UPS = 10
"""In one poll. Further missing events wait their turn."""
_CLOCK_SKEW_SECONDS = 300


class _NoLookUpError(Exception):
    """The server cannot be asked for this event by its id."""


class Ven3:
    def __init__(self, settings: OpenAdrSettings, base_dir: Path, clock: Clock, transport: Transport) -> None:
        self.poll_seconds = settings.poll_seconds or 60.0
        self._settings = settings
        self._clock = clock
        self._api = Api(settings, base_dir, clock, transport)
        self._targets = Targets(settings, clock, self._api)
        self._first_seen: dict[str, tuple[str, int]] = {}
        """Each event's time of modification, and when we first saw it with that."""
        self._programs: dict[str, Program | None] = {}
        self._program_faults: dict[str, str] = {}
        self._programs_expire = 0.0
        self._days_back = [YEAR // DAY, BILL_SECONDS // DAY]
        """The values of dateStart to try. The first listing goes far back, to find standing events."""
        self._send_date_from = 0.0
        self._listed: list[str] = []
        self._has_nameless = False
        """Whether the listing has an event without an id, which could be any that is missing."""
        self._listed_at: dict[str, float] = {}
        self._turns: dict[str, int] = {}
        """The order in which missing events were last asked for."""

    def read(self) -> list[Offer]:
        if self._clock.monotonic() >= self._programs_expire:
            self._programs, self._programs_expire = {}, self._clock.monotonic() + HOUR
        self._program_faults = {}
        self._targets.refresh()
        try:
            offers = self._widest_listing()
        except ShiftedError:
            offers = self._widest_listing()
        self._listed = [offer.id for offer in offers if offer.id]
        self._has_nameless = len(self._listed) < len(offers)
        self._listed_at |= dict.fromkeys(self._listed, self._clock.time())
        program = self._settings.program
        # A mistyped id gives an empty list, just as a quiet day does. The list is complete either way.
        with suppress(ValueError):
            if not offers and program and self._program(program) is None:
                offers = [Offer("", note=f"the server shows no program with the id {program!r}")]
        return offers + ([Offer("", fault=self._targets.fault)] if self._targets.fault else [])

    def follow_up(self, missing: Sequence[Offer]) -> list[Offer]:
        """Ask for each by its id, beginning with the one that has waited longest."""
        known = {*self._listed, *(offer.id for offer in missing)}
        self._first_seen = {key: seen for key, seen in self._first_seen.items() if key in known}
        self._listed_at = {key: at for key, at in self._listed_at.items() if key in known}
        self._turns = {key: turn for key, turn in self._turns.items() if key in known}
        waiting = sorted(missing, key=lambda offer: (self._turns.get(offer.id, 0), _start(offer)))
        standing = []
        for _ in range(min(len(waiting), _MAX_LOOK_UPS)):
            offer = waiting.pop(0)
            self._turns[offer.id] = max(self._turns.values(), default=0) + 1
            try:
                standing.append(self._look_up(offer))
            except _NoLookUpError:
                if self._has_nameless or self._may_have_aged_out(offer):
                    standing.append(_unconfirmed(offer, "the server has no look-up by id"))
            except OutageError as error:
                standing.append(_unconfirmed(offer, str(error)))
                if error.status in (None, 429, 503):
                    break  # The server is away or busy, so the others would fare no better.
        return standing + waiting

    def answer(self, refused: Collection[str]) -> None:
        """OpenADR 3 has no opting out."""

    def _look_up(self, offer: Offer) -> Offer:
        """The event as the server has it. One that is gone has no spans."""
        if offer.id.startswith(ID_PREFIX) and "::" in offer.id:
            raise _NoLookUpError  # The ledger holds only part of its id.
        if raw := self._event(offer.id):
            return self._read(raw)
        # A server that lacks the route also answers 404, but for its listed events too.
        if self._may_have_aged_out(offer) and self._listed and not self._event(self._listed[0]):
            raise _NoLookUpError
        return Offer(offer.id, note="was deleted by the server")

    def _event(self, event_id: str) -> dict[str, Any] | None:
        """None if the server says that there is no such event."""
        what = "asking for it"
        try:
            path = f"events/{quote(event_id, safe='', errors='replace')}"
            raw = self._api.get(what, path, renew_on=(401,))
        except StatusError as error:
            if error.status in (404, 410):
                return None
            if error.status in (400, 405, 501):
                raise _NoLookUpError from None
            raise
        if isinstance(raw, list):
            raise _NoLookUpError
        if not has_id(raw) or str(raw["id"]) != event_id:
            raise OutageError(f"{what}: the reply is not that event")
        return dict(raw)

    def _may_have_aged_out(self, offer: Offer) -> bool:
        """Whether a server that lists events only until the end of their first UTC day would explain it."""
        midnight = (self._clock.time() + _CLOCK_SKEW_SECONDS) // DAY * DAY
        return _start(offer) < midnight and self._listed_at.get(offer.id, 0) < midnight + _CLOCK_SKEW_SECONDS

    def _widest_listing(self) -> list[Offer]:
        """Some servers list only today's and tomorrow's events unless dateStart is sent.

        It is not in the specification, so others refuse it. Those are asked with it once an hour.
        """
        query = {"programID": self._settings.program} if self._settings.program else {}
        if self._clock.monotonic() < self._send_date_from:
            return self._offers(query)
        for days in self._days_back:
            since = datetime.fromtimestamp(self._clock.time() - days * DAY, UTC)
            try:
                offers = self._offers(query | {"dateStart": f"{since:%Y-%m-%d}T00:00:00Z"})
                break
            except TooManyError:
                continue
            except StatusError as error:
                if error.status in (401, 429) or error.status > 501:
                    raise
        else:
            offers = self._offers(query)
            self._send_date_from = self._clock.monotonic() + HOUR
        self._days_back = self._days_back[-1:]
        return offers

    def _offers(self, query: dict[str, str]) -> list[Offer]:
        offers: dict[str, Offer] = {}
        spans = 0
        for raw in self._events(query):
            if not has_id(raw):
                offers[""] = Offer("", fault="an event cannot be read: it has no usable id")
            elif str(raw["id"]) not in offers:
                offer = self._read(raw)
                offers[offer.id] = offer
                spans += sum(map(len, (offer.levels, offer.prices, offer.unread_levels, offer.unread_prices)))
            if spans > MAX_SPANS:
                raise TooManyError(f"listing events: more than {MAX_SPANS} intervals; set program or targets")
        return list(offers.values())

    def _events(self, query: dict[str, str]) -> Iterator[Any]:
        yield from self._api.events(query)
        # 3.1 shows a targeted event only to a request that names its target, and a result must match
        # every term of a request. 3.0 shows them all, and its filter would hide those meant for everyone.
        if self._settings.version == "3.1":
            for target in sorted(self._targets.names):
                yield from self._api.events(query | {"targets": target})

    def _read(self, raw: dict[str, Any]) -> Offer:
        event_id = str(raw["id"])
        settings = self._settings
        if settings.program and str(raw.get("programID", settings.program)) != settings.program:
            return Offer(event_id, note="is ignored: it is for another program")
        if not self._targets.cover(raw.get("targets")):
            if self._targets.fault:
                return Offer(event_id, fault="has other targets than those known to be ours")
            return Offer(event_id, note="is ignored: it has other targets")
        now = int(self._clock.time())
        modified = str(raw.get("modificationDateTime"))[:40]
        known, since = self._first_seen.get(event_id, (modified, now))
        since = min(since, now) if known == modified else now
        self._first_seen[event_id] = modified, since
        return read_event(raw, now, since, self._program if settings.prices else None, settings.version)

    def _program(self, program_id: str) -> Program | None:
        """None if the server does not show it to us. Raises ValueError if it cannot be read."""
        if program_id not in self._programs and program_id not in self._program_faults:
            if len(self._programs) + len(self._program_faults) >= _MAX_PROGRAMS:
                raise ValueError(f"prices come from more than {_MAX_PROGRAMS} programs; set program")
            what = f"reading the program {program_id[:64]!r}"
            try:
                path = f"programs/{quote(program_id, safe='')}"
                self._programs[program_id] = Program.model_validate(self._api.get(what, path))
            except OutageError as error:
                if error.status in (400, 403, 404):
                    self._programs[program_id] = None
                else:
                    self._program_faults[program_id] = str(error)
            except ValidationError:
                self._program_faults[program_id] = f"{what}: the reply is not a program"
        if program_id in self._program_faults:
            raise ValueError(self._program_faults[program_id])
        return self._programs[program_id]


def _start(offer: Offer) -> int:
    return min(span.start for span in offer.levels + offer.prices)


def _unconfirmed(offer: Offer, why: str) -> Offer:
    fault = f"is not listed, and stands until it ends or is known to be cancelled ({why})"
    return Offer(offer.id, fault=fault)
