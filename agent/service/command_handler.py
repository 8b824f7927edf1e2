"""What the site is told: events, prices and overrides by MQTT, and listings from OpenADR."""

import json
import logging
import sqlite3
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial

from agent.accounts.events import EventResult, EventStore
from agent.accounts.signals import AccountSignals
from agent.config import Config
from agent.control.controller import LoadController
from agent.mqtt import payloads
from agent.mqtt.protocol import Message, site_topic
from agent.mqtt.publisher import Publisher
from agent.openadr.listing import ID_PREFIX, Listing
from agent.usage.price_slots import prices_from_slots
from drivers.model.clock import Clock
from tariffs.model.events import Event
from tariffs.model.time_units import YEAR
from tariffs.ratebook.syntax import explain_json

log = logging.getLogger(__name__)


def routes(config: Config) -> list[tuple[str, str, str]]:
    """Each topic that we listen to, with the method that takes it and the id that it is for."""
    if not config.mqtt:
        return []
    found = [
        (topic, method, name)
        for name, load in config.loads.items()
        for topic, method in (
            (load.state_topic, "load_state"),
            (load.availability_topic, "load_availability"),
            (load.plug_topic, "load_plug"),
        )
        if topic
    ]
    if config.mqtt.accept_commands:
        for name in config.accounts:
            found.append((site_topic(config.site, f"accounts/{name}/event/set"), "event", name))
            found.append((site_topic(config.site, f"accounts/{name}/prices/set"), "prices", name))
        found += [
            (site_topic(config.site, f"loads/{name}/override/set"), "override", name) for name in config.loads
        ]
        planned = (name for name, load in config.loads.items() if load.ready_by)
        found += [(site_topic(config.site, f"loads/{name}/plan/set"), "plan", name) for name in planned]
    if config.mqtt.fleet_event_topic:
        found += [(config.mqtt.fleet_event_topic, "event", name) for name in config.accounts]
    return found


class CommandHandler:
    def __init__(
        self,
        routes: list[tuple[str, str, str]],
        clock: Clock,
        signals: Mapping[str, AccountSignals],
        controller: LoadController | None,
        publisher: Publisher,
    ) -> None:
        self.past_changed: set[str] = set()
        """Accounts whose engine must be rebuilt. That can wait until the loads have their commands."""
        self._clock = clock
        self._signals = signals
        self._controller = controller
        self._publisher = publisher
        self._refused: dict[str, dict[str, str]] = {}
        self._handlers: dict[str, list[Callable[[Message], None]]] = {}
        for topic, method, name in routes:
            self._handlers.setdefault(topic, []).append(partial(getattr(self, method), name))

    def take(self, message: Message) -> None:
        # An empty message only clears a retained one.
        for handle in self._handlers.get(message.topic, ()) if message.payload or message.refusal else ():
            try:
                handle(message)
            except ValueError as error:
                log.warning("a message on %s was ignored: %s", message.topic, error)
            except sqlite3.Error:
                raise
            except Exception:  # nothing from outside may stop metering
                log.exception("a message on %s could not be handled", message.topic)

    def event(self, name: str, message: Message) -> None:
        now = self._clock.time()
        try:
            parsed = _json(message)
            (answer,) = self._change_events(name, lambda store: [store.take(parsed, now, message.retained)])
        except (ValueError, sqlite3.OperationalError) as error:
            answer = EventResult(None, False, _why(error))
        self._answer(name, "event", answer.accepted, answer.reason, id=answer.id)

    def prices(self, name: str, message: Message) -> None:
        try:
            prices = prices_from_slots(_json(message), self._signals[name].account.plan.timezone)
            changed = self._store_prices(name, prices)
        except (ValueError, sqlite3.OperationalError) as error:
            self._answer(name, "prices", False, _why(error))
        else:
            self._answer(name, "prices", True, f"{len(prices)} hours, of which {changed} new or changed")

    def override(self, name: str, message: Message) -> None:
        if self._controller and not message.retained:
            self._controller.override(name, _json(message), self._clock.time(), self._clock.monotonic())

    def plan(self, name: str, message: Message) -> None:
        if self._controller and not message.retained:
            self._controller.change_plan(name, _json(message), self._clock.time(), "MQTT")

    def load_plug(self, name: str, message: Message) -> None:
        if self._controller and not message.refusal:
            self._controller.needs[name].take_plug(
                message.payload.decode(errors="replace"), self._clock.time()
            )

    def load_state(self, name: str, message: Message) -> None:
        if self._controller and not message.refusal:
            self._controller.take_state(name, message.payload, self._clock.time(), self._clock.monotonic())

    def load_availability(self, name: str, message: Message) -> None:
        if self._controller and not message.refusal:
            now, monotonic = self._clock.time(), self._clock.monotonic()
            self._controller.take_availability(name, message.payload, now, monotonic)

    def listing(self, name: str, listing: Listing) -> dict[str, str]:
        """Returns why each refused event was refused."""
        now = self._clock.time()
        answers = self._change_events(name, lambda store: store.reconcile(listing.events, ID_PREFIX, now))
        if listing.prices and self._signals[name].account.plan.uses_hourly_prices:
            self._store_prices(name, listing.prices)
        refused = {answer.id: answer.reason for answer in answers if answer.id and not answer.accepted}
        for answer in answers:
            if answer.changed_from is not None:
                self._answer(name, "event", True, answer.reason, id=answer.id)
        for event_id, reason in refused.items() - self._refused.get(name, {}).items():
            self._answer(name, "event", False, reason, id=event_id)
        self._refused[name] = refused
        return refused

    def listed_events(self, name: str) -> list[Event]:
        """The unfinished events that earlier listings brought."""
        records = self._signals[name].account.books.ledger.events.records(name, int(self._clock.time()))
        standing = [record.event for record in records if record.cancelled_at is None]
        return [event for event in standing if event.id.startswith(ID_PREFIX)]

    def _change_events(self, name: str, ask: Callable[[EventStore], list[EventResult]]) -> list[EventResult]:
        account = self._signals[name].account
        with account.books.ledger.transaction(patient=True):
            answers = ask(EventStore(account.books.ledger, name, account.plan))
        if changes := [answer.changed_from for answer in answers if answer.changed_from is not None]:
            account.reload_events()
            self._changed(name, min(changes))
        return answers

    def _store_prices(self, name: str, prices: dict[int, Decimal]) -> int:
        account = self._signals[name].account
        if not account.plan.uses_hourly_prices:
            raise ValueError("this account's schedule has no hourly prices")
        if any(abs(hour - self._clock.time()) > 2 * YEAR for hour in prices):
            raise ValueError("a price is for an hour more than two years away")
        with account.books.ledger.transaction(patient=True):
            changed = account.books.ledger.prices.write(name, prices)
        if changed:
            account.market.prices.update(changed)
            self._changed(name, min(changed))
        return len(changed)

    def _changed(self, name: str, since: int) -> None:
        signals = self._signals[name]
        signals.invalidate()
        if since < (signals.account.biller.end or 0):
            self.past_changed.add(name)

    def _answer(self, name: str, what: str, accepted: bool, reason: str, **more: object) -> None:
        zone = self._signals[name].account.plan.timezone
        message = payloads.result(self._clock.time(), zone, accepted, reason, **more)
        self._publisher.send(f"accounts/{name}/{what}/result", message, qos=1)
        log.info("%s for account %s %s: %s", what, name, "accepted" if accepted else "refused", reason)


def _json(message: Message) -> object:
    if message.refusal:
        raise ValueError(message.refusal)
    try:
        return json.loads(message.payload)
    except json.JSONDecodeError as error:
        raise ValueError(f"the message is not valid JSON: {explain_json(error)}") from None
    except (ValueError, RecursionError):
        raise ValueError("the message is not valid JSON") from None


def _why(error: Exception) -> str:
    return f"the ledger cannot be written: {error}" if isinstance(error, sqlite3.Error) else str(error)
