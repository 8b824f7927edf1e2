"""OpenADR 2.0b over simple HTTP, pulling: registration, polls and opting in or out.

openleadr writes, signs and validates the messages. Its OpenADRClient is not used, because it cannot tell
its caller an outage from an empty list, passes over events that were withdrawn, logs every failed poll and
ignores the CA file unless there is also a client certificate.
"""

import uuid
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

from lxml import etree  # type: ignore[import-untyped]
from openleadr.messaging import create_message, validate_xml_schema

from agent.openadr.settings import OpenAdrSettings
from agent.openadr.source import Offer, OutageError, parse_duration
from agent.openadr.transport import StatusError, Transport
from agent.openadr.v2_events import Verdict, descriptor, find_all, read_event, text
from agent.text import read_secret
from drivers.model.clock import Clock
from tariffs.model.time_units import HOUR

_RESYNC_SECONDS = 600
"""A server announces a change once, and some never announce a withdrawal, so we also ask."""
_MAX_POLLS = 10
_INVALID_ID = 452
# We offer no reports and ask for none.
_REPORT_ANSWERS = {
    "oadrRegisterReport": ("oadrRegisteredReport", 200),
    "oadrCreateReport": ("oadrCreatedReport", _INVALID_ID),
    "oadrCancelReport": ("oadrCanceledReport", _INVALID_ID),
}
_INVALID = "invalid"
"""The attribute with which we mark an event that fails the schema."""


class _RefusedError(OutageError):
    """The server answered with an OpenADR error."""


class _UnregisteredError(OutageError):
    """The server wants us to register again."""


class Ven2:
    def __init__(self, settings: OpenAdrSettings, base_dir: Path, clock: Clock, transport: Transport) -> None:
        self.poll_seconds = settings.poll_seconds or 60.0
        self._settings = settings
        self._clock = clock
        self._transport = transport
        self._signature: dict[str, bytes] = {}
        if settings.cert_file and settings.sign_messages:
            self._signature = {
                "cert": read_secret(base_dir / settings.cert_file, "cert_file").encode(),
                "key": read_secret(base_dir / (settings.key_file or settings.cert_file), "key_file").encode(),
            }
            try:
                create_message("oadrPoll", ven_id="trial", **self._signature)
            except Exception:
                raise ValueError("key_file cannot sign OpenADR messages; use an RSA or EC key") from None
        self._ven_id = settings.ven_id
        self._registration_id: str | None = None
        self._registered = False
        self._resync_at: float | None = None
        """None while what we hold may be out of date."""
        self._events: list[Element] = []
        self._request_id = ""
        self._acceptable: set[str] = set()
        self._answered: dict[str, str] = {}

    def read(self) -> list[Offer]:
        try:
            self._converse()
        except _UnregisteredError:
            self._converse()
        now = int(self._clock.time())
        verdicts = [self._read(event, now) for event in self._events]
        self._acceptable = {offer.id for offer, acceptable in verdicts if acceptable}
        return [verdict.offer for verdict in verdicts]

    def follow_up(self, missing: Sequence[Offer]) -> list[Offer]:
        """In 2.0b, to leave an event out is to cancel it. But an event without an id could be any of them."""
        return [] if all(descriptor(event, "eventID") for event in self._events) else list(missing)

    def _read(self, event: Element, now: int) -> Verdict:
        if event.get(_INVALID) and descriptor(event, "eventStatus") != "cancelled":
            event_id = descriptor(event, "eventID")
            fault = "cannot be read: it is not valid OpenADR 2.0b"
            return Verdict(Offer(event_id, fault=fault if event_id else f"an event {fault}"), False)
        return read_event(event, self._settings, self._ven_id or "", now)

    def answer(self, refused: Collection[str]) -> None:
        for event in self._events:
            event_id = descriptor(event, "eventID")
            opt = "optIn" if event_id in self._acceptable and event_id not in refused else "optOut"
            modification = descriptor(event, "modificationNumber")
            if text(event, "oadrResponseRequired") != "always" or self._answered.get(event_id) == opt:
                continue
            if descriptor(event, "eventStatus") == "completed" or not (event_id and modification.isdecimal()):
                continue
            response = _response(self._request_id)
            response.update(event_id=event_id, modification_number=modification, opt_type=opt)
            try:
                self._send("EiEvent", "oadrCreatedEvent", response=_response(""), event_responses=[response])
            except _RefusedError:
                self._resync_at = None  # The event has probably changed since we read it.
            self._answered[event_id] = opt

    def _converse(self) -> None:
        # Until this round is through, a change may have been announced in a reply that we lost.
        resync_at, self._resync_at = self._resync_at, None
        try:
            if not self._registered:
                resync_at = None
                self._register()
            for _ in range(_MAX_POLLS):
                if not self._handle(self._send("OadrPoll", "oadrPoll")):
                    break
            if resync_at is None or self._clock.monotonic() >= resync_at:
                reply = self._send("EiEvent", "oadrRequestEvent", request_id=_new_id())
                # openleadr's server says "no events" with a plain response.
                if reply is None or _name(reply) not in ("oadrDistributeEvent", "oadrResponse"):
                    raise OutageError("oadrRequestEvent: the reply is not a list of events")
                self._hold(reply)
                resync_at = self._clock.monotonic() + _RESYNC_SECONDS
        except (_RefusedError, StatusError) as error:
            # A server that has forgotten us may only say that it does not know the id.
            if error.status in (None, 401, 403):
                self._registered = False
            raise
        self._resync_at = resync_at

    def _register(self) -> None:
        # An id that the server has forgotten must not be offered for ever.
        ven_id, self._ven_id = self._ven_id, self._settings.ven_id
        registration_id, self._registration_id = self._registration_id, None
        reply = self._send(
            "EiRegisterParty",
            "oadrCreatePartyRegistration",
            request_id=_new_id(),
            registration_id=registration_id,
            ven_id=ven_id,
            ven_name=self._settings.ven_name,
            profile_name="2.0b",
            transport_name="simpleHttp",
            transport_address="",
            report_only=False,
            xml_signature=bool(self._signature),
            http_pull_model=True,
        )
        if reply is None or not text(reply, "registrationID") or not (text(reply, "venID") or ven_id):
            raise OutageError(f"the server did not register {self._settings.ven_name!r}; check ven_name")
        self._registration_id, self._ven_id = text(reply, "registrationID"), text(reply, "venID") or ven_id
        if not self._settings.poll_seconds:
            with suppress(ValueError):
                asked = parse_duration(text(reply, "oadrRequestedOadrPollFreq/duration"))
                self.poll_seconds = min(max(asked, 1), HOUR)
        # Registration includes saying which reports we offer: none, to which a server may object.
        with suppress(_RefusedError, StatusError):
            self._send("EiReport", "oadrRegisterReport", request_id=_new_id(), reports=[])
        self._registered = True

    def _handle(self, message: Element | None) -> bool:
        """Act on the reply to a poll. Returns whether more may be waiting."""
        if message is None or _name(message) == "oadrResponse":
            return False
        name, request_id = _name(message), text(message, "requestID")
        if name == "oadrDistributeEvent":
            self._hold(message)
            return False  # Some servers repeat it until it is answered.
        if name == "oadrCancelPartyRegistration":
            registration_id = text(message, "registrationID")
            ours = registration_id == self._registration_id
            self._send(
                "EiRegisterParty",
                "oadrCanceledPartyRegistration",
                response=_response(request_id, 200 if ours else _INVALID_ID),
                registration_id=registration_id,
            )
            if ours:
                self._registered, self._registration_id = False, None
                raise OutageError("the server cancelled our registration")
        elif name in _REPORT_ANSWERS:
            answer, code = _REPORT_ANSWERS[name]
            with suppress(_RefusedError, StatusError):
                self._send("EiReport", answer, response=_response(request_id, code))
        return True

    def _hold(self, message: Element) -> None:
        """An oadrDistributeEvent lists all our events: one that it leaves out is cancelled."""
        self._events = find_all(message, "oadrEvent")
        self._request_id = text(message, "requestID")
        self._answered = {}

    def _send(self, service: str, name: str, **fields: Any) -> Element | None:
        """The message that comes back, if any."""
        message = create_message(name, **self._signature, **_escaped({"ven_id": self._ven_id} | fields))
        url = f"{self._settings.url.rstrip('/')}/{service}"
        content = self._transport.request(name, url, {"Content-Type": "application/xml"}, message.encode())
        if not content.strip():
            return None
        try:
            tree = _validated(content)
            [reply] = find_all(tree, "oadrSignedObject/*")
        except (SyntaxError, ValueError):
            raise OutageError(f"{name}: the reply is not valid OpenADR 2.0b") from None
        if _name(reply) == "oadrRequestReregistration" and name != "oadrResponse":
            self._registered = False
            self._send("EiRegisterParty", "oadrResponse", response=_response(""))
            raise _UnregisteredError("the server keeps asking us to register again")
        code = text(reply, "eiResponse/responseCode")
        if code and not code.startswith("2"):
            reason = text(reply, "eiResponse/responseDescription")
            raise _RefusedError(f"{name}: the server answered {code} {reason[:200]!r}")
        return reply


def _validated(content: bytes) -> Any:
    """The message, checked against the schema. An event that fails it is marked, and spoils no other."""
    with suppress(SyntaxError):
        return validate_xml_schema(content)
    tree = etree.fromstring(content, etree.XMLParser(resolve_entities=False))
    [message] = tree.findall("{*}oadrSignedObject/{*}oadrDistributeEvent")
    events = message.findall("{*}oadrEvent")
    for event in events:
        message.remove(event)
    validate_xml_schema(etree.tostring(tree))
    for event in events:
        message.append(event)
        try:
            validate_xml_schema(etree.tostring(tree))
        except SyntaxError:
            event.set(_INVALID, "true")
        message.remove(event)
    message.extend(events)
    return tree


def _name(message: Element) -> str:
    return message.tag.rpartition("}")[2]


def _new_id() -> str:
    return str(uuid.uuid4())


def _response(request_id: str, code: int = 200) -> dict[str, Any]:
    description = "OK" if code == 200 else "Invalid ID"
    return {"response_code": code, "response_description": description, "request_id": request_id}


def _escaped(value: Any) -> Any:
    """openleadr's templates put text into the XML as it is."""
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return escape(value) if isinstance(value, str) else value
