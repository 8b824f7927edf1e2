"""The thread that polls an OpenADR server, rides out its outages and delivers what it holds."""

import logging
import threading
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from agent.openadr.listing import Listing
from agent.openadr.merge import settle_events, settle_prices
from agent.openadr.settings import OpenAdrSettings
from agent.openadr.source import Offer, OutageError, Ven
from agent.openadr.transport import Transport
from drivers.model.clock import Clock
from tariffs.model.time_units import HOUR

log = logging.getLogger(__name__)

_MAX_CAUSES = 5
_MAX_NOTES = 10


class OpenAdrClient:
    """Calls `deliver` after every complete listing. It returns the ids that it refuses, with reasons."""

    def __init__(
        self,
        settings: OpenAdrSettings,
        base_dir: Path,
        default_kind: str,
        clock: Clock,
        deliver: Callable[[Listing], dict[str, str]],
    ) -> None:
        self.problem: str | None = None
        """The present outage, or an event that cannot be read."""
        self._settings = settings
        self._kind = settings.event_kind or default_kind
        self._clock = clock
        self._deliver = deliver
        self._name = f"OpenADR server {urlsplit(settings.url).netloc}"
        self._stop = threading.Event()
        self._transport = Transport(settings, base_dir, self._stop)
        self._source = _open_source(settings, base_dir, clock, self._transport)
        self._thread = threading.Thread(target=self._run, name="openadr", daemon=True)
        self._delivered: dict[str, Offer] | None = None
        self._notes: set[str] = set()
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
            try:
                problem = self._poll()
            except OutageError as error:
                problem, pause = str(error), error.retry_seconds
            except TimeoutError:
                problem = "the agent was too busy to take the server's events"
            except Exception as error:
                # Only the type is shown: the text of an error that we did not foresee could hold a secret.
                problem = f"unexpected {type(error).__name__}"
            if not self._stop.is_set():
                self._report(problem)
            self._clock.wait(self._stop, max(pause, self._source.poll_seconds))

    def _poll(self) -> str | None:
        """Returns what is wrong with a listing that could be delivered all the same."""
        offers = {offer.id: offer for offer in self._source.read()}
        problem = None
        for offer in [offer for offer in offers.values() if offer.fault]:
            problem = problem or f"event {offer.id[:64]!r} cannot be read: {offer.fault}"
            if self._delivered is None:
                # The ledger may hold it from before a restart, and to leave it out would cancel it.
                raise OutageError(problem)
            offers[offer.id] = self._delivered.get(offer.id, offer)

        now = self._clock.time()
        held = list(offers.values())
        events = settle_events(held, self._settings.min_level, self._kind, now)
        listing = Listing(list(events), settle_prices(held, now))
        if self._stop.is_set():
            return None
        refused = self._deliver(listing)
        self._delivered = offers
        self._note(held)
        self._source.answer({offer_id for event, offer_id in events.items() if event.id in refused})
        return problem

    def _note(self, offers: list[Offer]) -> None:
        notes = {f"event {o.id[:64]!r}: {o.note}" if o.id else o.note for o in offers if o.note}
        for note in sorted(notes - self._notes)[:_MAX_NOTES]:
            log.warning("%s: %s", self._name, note)
        self._notes = notes

    def _report(self, problem: str | None) -> None:
        """Each cause is logged once in an outage, and once an hour at most if the server comes and goes."""
        now = self._clock.monotonic()
        if self.problem is None:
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
        self.problem = problem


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
