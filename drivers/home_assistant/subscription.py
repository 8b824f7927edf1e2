"""The states of some entities, kept up to date on a thread of their own."""

import logging
import queue
import socket
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

from drivers.home_assistant.connection import (
    ActionRefusedError,
    BadTokenError,
    HomeAssistantConnection,
    HomeAssistantError,
    Message,
    place_of,
)
from drivers.home_assistant.login import HomeAssistantLogin

log = logging.getLogger(__name__)

PING_SECONDS = 10.0
ANSWER_SECONDS = 10.0
# Home Assistant answers a call only when it is done, and some go through a maker's cloud.
CALL_SECONDS = 60.0
FIRST_RETRY_SECONDS = 0.25
LONGEST_RETRY_SECONDS = 15.0
# Home Assistant shows a notice for each failed login, and can be set to ban the address.
BAD_TOKEN_RETRY_SECONDS = 600.0
_MAX_MESSAGE_BYTES = 1 << 20
_CLOSED = "the connection to Home Assistant was closed"


class EntityState(NamedTuple):
    state: str
    attributes: Mapping[str, Any]
    context: Mapping[str, Any]
    """What caused the last change: its `id`, and perhaps a `user_id` and a `parent_id`."""

    @property
    def has_value(self) -> bool:
        return self.state not in ("unknown", "unavailable")


class _ServiceCall(NamedTuple):
    action: str
    fields: Message
    outcome: Future[str]
    deadline: float


class EntitySubscription:
    """Connects at `start`, and again whenever the link is lost. Any thread may use it.

    The callbacks run on its thread, so they must not block. `on_change` takes an entity and its new state,
    or None if it was removed; each new connection gives it every entity. `on_link` is called after `problem`
    has changed. `on_connect` may make requests on each new connection, before its states come.
    """

    def __init__(
        self,
        login: HomeAssistantLogin,
        entities: Iterable[str],
        on_change: Callable[[str, EntityState | None], object] = lambda entity, state: None,
        on_link: Callable[[], object] = lambda: None,
        on_connect: Callable[[HomeAssistantConnection], object] = lambda connection: None,
    ) -> None:
        self.login = login
        self.states: Mapping[str, EntityState] = {}
        """The last known states. It is replaced and never changed, so a reader needs no lock."""
        self.problem: str | None = f"Home Assistant at {login.url} has not answered yet"
        """Why `states` may be out of date, or None while the link is up."""
        self.tried = threading.Event()
        """Set once the first states have come, or the first attempt has failed."""
        self._entities = sorted(set(entities))
        self._on_change, self._on_link, self._on_connect = on_change, on_link, on_connect
        self._seen: set[str] = set()
        self._pause = FIRST_RETRY_SECONDS
        self._first_cause = ""
        self._stop = threading.Event()
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._connection: HomeAssistantConnection | None = None
        self._wake: socket.socket | None = None
        self._unsent: queue.SimpleQueue[_ServiceCall] = queue.SimpleQueue()
        self._unanswered: dict[int, _ServiceCall] = {}

    def start(self) -> None:
        """A second call does nothing."""
        with self._lock:
            if not self._thread:
                self._thread = threading.Thread(target=self._run, name="home-assistant", daemon=True)
                self._thread.start()

    def stop(self) -> None:
        """End it for good, without waiting. Calls that have no answer yet fail."""
        self._stop.set()
        self._set_problem(_CLOSED)
        if connection := self._connection:
            connection.abort()

    def problem_with(self, entity: str) -> str | None:
        """Why `states` has nothing current for an entity, or None if it has."""
        if problem := self.problem:
            return problem
        if entity in self.states:
            return None
        if entity in self._seen:
            return f"{entity} has gone from Home Assistant, which may be restarting"
        return f"Home Assistant has no entity {entity}"

    def call_service(
        self, action: str, entity: str | None = None, data: Mapping[str, object] | None = None
    ) -> Future[str]:
        """Ask for an action, such as `switch.turn_off`, without waiting.

        The future gives the id of the call's context, or raises `HomeAssistantError`. While the link is down
        it fails at once, so that no command arrives late.
        """
        domain, _, service = action.partition(".")
        fields: Message = {"domain": domain, "service": service, "service_data": dict(data or {})}
        if entity:
            fields["target"] = {"entity_id": entity}
        outcome: Future[str] = Future()
        # A running future cannot be cancelled, which a command that is on its way cannot be either.
        outcome.set_running_or_notify_cancel()
        with self._lock:
            if self.problem or not self._wake:
                outcome.set_exception(HomeAssistantError(self.problem))
            else:
                self._unsent.put(_ServiceCall(action, fields, outcome, time.monotonic() + CALL_SECONDS))
                with suppress(BlockingIOError):
                    self._wake.send(b".")
        return outcome

    def _run(self) -> None:
        woken, self._wake = socket.socketpair()
        with woken, self._wake:
            woken.setblocking(False)
            self._wake.setblocking(False)
            while not self._stop.is_set():
                error = self._follow_until_lost(woken)
                self._stop.wait(BAD_TOKEN_RETRY_SECONDS if isinstance(error, BadTokenError) else self._pause)
                self._pause = min(2 * self._pause, LONGEST_RETRY_SECONDS)

    def _follow_until_lost(self, woken: socket.socket) -> HomeAssistantError:
        connection = HomeAssistantConnection(self.login, ANSWER_SECONDS, _MAX_MESSAGE_BYTES)
        self._connection = connection
        error = HomeAssistantError(_CLOSED)
        try:
            connection.open()
            self._on_connect(connection)
            self._follow(connection, woken)
        except HomeAssistantError as failure:
            error = failure
        except Exception as failure:
            # A message of the wrong shape, or a fault in a callback, must not end the thread.
            log.debug("a message from Home Assistant was not taken: %s", self.login.quote(repr(failure)))
            error = connection.failure("it sent a message that was not understood")
        self._set_problem(self._with_first_cause(error))
        connection.close()
        while not self._unsent.empty():
            self._unsent.get().outcome.set_exception(error)
        while self._unanswered:
            self._unanswered.popitem()[1].outcome.set_exception(error)
        return error

    def _with_first_cause(self, error: HomeAssistantError) -> str:
        """During a restart each attempt is merely refused, which alone would not say what happened."""
        if self.problem is None:
            self._first_cause = str(error)
        if self._first_cause in ("", str(error)) or isinstance(error, BadTokenError):
            return str(error)
        return f"{self._first_cause}; since then: {str(error).removeprefix(place_of(self.login))}"

    def _follow(self, connection: HomeAssistantConnection, woken: socket.socket) -> None:
        # Home Assistant takes an empty list to mean every entity.
        if self._entities:
            connection.request("subscribe_entities", entity_ids=self._entities)
        else:
            self._set_problem(None)
        heard_at = time.monotonic()
        has_pinged = False
        while not self._stop.is_set():
            self._send_calls(connection, woken)
            silent_until = heard_at + PING_SECONDS + (ANSWER_SECONDS if has_pinged else 0)
            wake_at = min([silent_until, *(call.deadline for call in self._unanswered.values())])
            if message := connection.receive(wake_at - time.monotonic(), woken):
                heard_at, has_pinged = time.monotonic(), False
                was_up = self.problem is None
                self._take(connection, message)
                # A link that fails right after its first states is not tried again any sooner.
                if was_up:
                    self._pause = FIRST_RETRY_SECONDS
            elif time.monotonic() >= silent_until:
                if has_pinged:
                    raise connection.failure(f"no answer in {ANSWER_SECONDS:g} s")
                connection.send("ping")
                heard_at, has_pinged = time.monotonic() - PING_SECONDS, True

    def _send_calls(self, connection: HomeAssistantConnection, woken: socket.socket) -> None:
        with suppress(BlockingIOError):
            woken.recv(4096)
        while not self._unsent.empty():
            call = self._unsent.get()
            try:
                self._unanswered[connection.send("call_service", **call.fields)] = call
            except HomeAssistantError as error:
                call.outcome.set_exception(error)
                if not isinstance(error, ActionRefusedError):
                    raise
        for sent, call in list(self._unanswered.items()):
            if time.monotonic() >= call.deadline:
                del self._unanswered[sent]
                late = connection.failure(f"no answer to {call.action} in {CALL_SECONDS:g} s")
                call.outcome.set_exception(late)

    def _take(self, connection: HomeAssistantConnection, message: Message) -> None:
        if message["type"] == "event":
            self._take_event(message["event"])
        elif call := self._unanswered.get(message.get("id", 0)):
            try:
                result = connection.result_of(message, call.action) or {}
                call.outcome.set_result(str(result.get("context", {}).get("id", "")))
            except ActionRefusedError as error:
                call.outcome.set_exception(error)
            del self._unanswered[message["id"]]

    def _take_event(self, event: Message) -> None:
        """An event holds whole states under `a`, changes under `c`, and removed entities under `r`."""
        is_first = self.problem is not None
        states = {} if is_first else dict(self.states)
        for entity, whole in event.get("a", {}).items():
            states[entity] = _changed(EntityState("unknown", {}, {}), {"+": whole})
        for entity, change in event.get("c", {}).items():
            states[entity] = _changed(states[entity], change)
        for entity in event.get("r", ()):
            states.pop(entity, None)
        before = self.states
        self.states = {entity: states[entity] for entity in self._entities if entity in states}
        self._seen |= self.states.keys()
        self._set_problem(None)
        for entity in self._entities:
            if is_first or states.get(entity) is not before.get(entity):
                self._on_change(entity, states.get(entity))

    def _set_problem(self, problem: str | None) -> None:
        with self._lock:
            if self._stop.is_set():
                problem = _CLOSED
            has_changed = problem != self.problem
            self.problem = problem
        self.tried.set()
        if has_changed:
            self._on_link()


def _changed(old: EntityState, change: Message) -> EntityState:
    added = change.get("+", {})
    removed = change.get("-", {}).get("a", ())
    attributes = {key: value for key, value in old.attributes.items() if key not in removed}
    # A context that differs only in its id comes as that id alone.
    context = added.get("c", {})
    context = {"id": context} if isinstance(context, str) else context
    state = str(added.get("s", old.state))
    return EntityState(state, {**attributes, **added.get("a", {})}, {**old.context, **context})
