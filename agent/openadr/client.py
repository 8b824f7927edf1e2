"""The thread that polls an OpenADR server, rides out its outages and delivers what it holds."""

import logging
import threading
from collections.abc import Callable
from datetime import UTC, tzinfo
from pathlib import Path
from urllib.parse import urlsplit

from agent.openadr.listing import Listing
from agent.openadr.merge import fill_unreadable, settle_events, settle_prices, stored_offers
from agent.openadr.settings import OpenAdrSettings
from agent.openadr.source import Offer, OutageError, Ven
from agent.openadr.transport import Transport
from drivers.model.clock import Clock
from tariffs.model.events import Event
from tariffs.model.time_units import HOUR

log = logging.getLogger(__name__)

_MAX_CAUSES = 5
_MAX_NOTES = 10
_MAX_FAULTS_SHOWN = 5


class OpenAdrClient:
    """Calls `deliver` after every complete listing. It returns the ids that it refuses, with reasons.

    `stored` gives the unfinished events that were delivered before a restart, so that they can be kept.
    """

    def __init__(
        self,
        settings: OpenAdrSettings,
        base_dir: Path,
        default_kind: str,
        clock: Clock,
        deliver: Callable[[Listing], dict[str, str]],
        stored: Callable[[], list[Event]] = list,
        zone: tzinfo = UTC,
    ) -> None:
        self.problem: str | None = None
        """The present outage, or the events that cannot be read or confirmed."""
        self._settings = settings
        self._kind = settings.event_kind or default_kind
        self._clock = clock
        self._deliver = deliver
        self._stored = stored
        self._zone = zone
        self._name = f"OpenADR server {urlsplit(settings.url).netloc}"
        self._stop = threading.Event()
        self._transport = Transport(settings, base_dir, self._stop)
        self._source = _open_source(settings, base_dir, clock, self._transport)
        self._thread = threading.Thread(target=self._run, name="openadr", daemon=True)
        self._delivered: dict[str, Offer] | None = None
        self._notes: set[str] = set()
        self._in_outage = False
        self._causes: dict[str, float] = {}
        """When each cause of trouble was logged."""
        self._in_log = False
        """Whether the log says that there is trouble."""

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._transport.abort()
        if self._thread.is_alive():
            # A name look-up or a connect cannot be interrupted; the thread ends when it returns.
            self._thread.join(0.3)

    def alive(self) -> bool:
        return self._thread.is_alive()

    def _run(self) -> None:
        while not self._stop.is_set():
            pause = 0.0
            problem = faults = None
            try:
                faults = self._poll()
            except OutageError as error:
                problem, pause = str(error), error.retry_seconds
            except TimeoutError:
                problem = "the agent was too busy to take the server's events"
            except Exception as error:
                # Only the type is shown: the text of an error that we did not foresee could hold a secret.
                problem = f"unexpected {type(error).__name__}"
            if not self._stop.is_set():
                self._report(problem)
                self.problem = problem or faults
            self._clock.wait(self._stop, max(pause, self._source.poll_seconds))

    def _poll(self) -> str | None:
        """Returns what is wrong with a listing that could be delivered all the same."""
        held = self._standing_offers()
        now = self._clock.time()
        events = settle_events(held, self._settings.min_level, self._kind, now)
        listing = Listing(list(events), settle_prices(held, now, self._zone))
        if self._stop.is_set():
            return None
        refused = self._deliver(listing)
        self._delivered = {offer.id: offer for offer in held if offer.id}
        self._note(held)
        self._source.answer({offer_id for event, offer_id in events.items() if event.id in refused})
        faults = [_about(offer, offer.fault) for offer in held if offer.fault]
        if len(faults) > _MAX_FAULTS_SHOWN:
            faults[_MAX_FAULTS_SHOWN:] = [f"and {len(faults) - _MAX_FAULTS_SHOWN} more, named in the log"]
        return "; ".join(faults) or None

    def _standing_offers(self) -> list[Offer]:
        """What the server lists, and what it has left out or garbled without cancelling it."""
        listed = self._source.read()
        offers = {offer.id: offer for offer in listed if offer.id}
        previous = stored_offers(self._stored(), offers) if self._delivered is None else self._delivered
        now = self._clock.time()
        missing = [
            offer
            for offer in previous.values()
            if offer.id not in offers and any(span.end > now for span in offer.levels + offer.prices)
        ]
        offers |= {offer.id: offer for offer in self._source.follow_up(missing)}
        about_server = [offer for offer in listed if not offer.id]
        return about_server + [fill_unreadable(offer, previous.get(offer.id)) for offer in offers.values()]

    def _note(self, offers: list[Offer]) -> None:
        """Log each fault and note once. Faults come first, and a long list is spread over several polls."""
        notes = [_about(offer, offer.fault) for offer in offers if offer.fault]
        for offer in offers:
            if offer.note:
                notes.append(_about(offer, offer.note))
            elif offer.levels and all(span.value < self._settings.min_level for span in offer.levels):
                notes.append(_about(offer, "is ignored: its levels are below min_level"))
        self._notes.intersection_update(notes)
        for note in [note for note in notes if note not in self._notes][:_MAX_NOTES]:
            log.warning("%s: %s", self._name, note)
            self._notes.add(note)

    def _report(self, problem: str | None) -> None:
        """Each cause is logged once in an outage, and once an hour at most if the server comes and goes."""
        now = self._clock.monotonic()
        if not self._in_outage:
            self._causes = {cause: at for cause, at in self._causes.items() if now - at < HOUR}
        if problem is None:
            if self._in_log:
                log.info("%s: working again", self._name)
            self._in_log = False
        else:
            new = problem not in self._causes and len(self._causes) < _MAX_CAUSES
            # An outage that began too soon after the last to be logged must not stay out of the log.
            if new or (not self._in_log and now - max(self._causes.values()) >= HOUR):
                log.warning("%s: %s", self._name, problem)
                self._causes[problem] = now
                self._in_log = True
        self._in_outage = problem is not None


def _about(offer: Offer, remark: str) -> str:
    return f"event {offer.id[:64]!r} {remark}" if offer.id else remark


def _open_source(settings: OpenAdrSettings, base_dir: Path, clock: Clock, transport: Transport) -> Ven:
    if settings.version != "2.0b":
        from agent.openadr.v3 import Ven3

        return Ven3(settings, base_dir, clock, transport)
    try:
        from agent.openadr.v2 import Ven2
    except ImportError as error:
        raise ValueError(
            f"OpenADR 2.0b needs the extra openadr2: run systemd/install --openadr2 ({error})"
        ) from None
    return Ven2(settings, base_dir, clock, transport)
