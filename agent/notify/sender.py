"""The thread that delivers notifications in order, so that a slow server holds up nothing else."""

import logging
import threading

from agent.notify.channels import DeliveryError, NotifyChannel
from agent.notify.notice import Notification
from drivers.model.clock import Clock

log = logging.getLogger(__name__)

MAX_WAITING = 10
# These are real seconds. A new message is tried at once.
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 2, 300
# A server that takes each message and never answers shows it again at every try, so there are only these.
DOUBTFUL_RETRY_SECONDS = (10, 600)
STOP_SECONDS = 0.2


class NotificationSender:
    def __init__(self, channel: NotifyChannel, clock: Clock) -> None:
        self.problem: str | None = None
        """Why the last try failed."""
        self._channel, self._clock = channel, clock
        self._waiting: list[Notification] = []
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._stopping = False
        self._retry_seconds = 0.0
        self._thread = threading.Thread(target=self._run, name="notifications", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def alive(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> list[Notification]:
        """Returns what has not been delivered."""
        self._stopping = True
        self._wake.set()
        self._thread.join(STOP_SECONDS)
        self._channel.close()
        self._thread.join(STOP_SECONDS)
        with self._lock:
            return list(self._waiting)

    def put(self, message: Notification) -> None:
        """When too many wait, the oldest that is not urgent makes room."""
        with self._lock:
            if len(self._waiting) >= MAX_WAITING:
                dropped = min(self._waiting, key=lambda each: each.urgent)
                self._waiting.remove(dropped)
                log.warning("too many notifications are waiting, so one is dropped: %s", dropped.title)
            self._waiting.append(message)
        self._wake.set()

    def _run(self) -> None:
        while not self._stopping:
            message = self._next()
            wait_seconds = self._deliver(message) if message else None
            if wait_seconds != 0:
                self._wake.wait(wait_seconds)
                self._wake.clear()

    def _next(self) -> Notification | None:
        with self._lock:
            while self._waiting:
                first = self._waiting[0]
                if self._clock.time() < first.expires and first.doubtful_tries <= len(DOUBTFUL_RETRY_SECONDS):
                    return first
                log.warning("gave up on the notification %s", self._waiting.pop(0).title)
        return None

    def _deliver(self, message: Notification) -> float:
        """Returns how long to wait before the next try."""
        try:
            self._channel.send(message)
        except DeliveryError as error:
            self.problem = str(error)
            log.warning("a notification could not be sent: %s", error)
            if error.doubtful:
                self._replace(message, message._replace(doubtful_tries=message.doubtful_tries + 1))
                # After its last try there is no wait, as `_next` gives up on it.
                return (*DOUBTFUL_RETRY_SECONDS, 0)[message.doubtful_tries]
            self._retry_seconds = min(2 * self._retry_seconds or FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS)
            return self._retry_seconds
        self._replace(message)
        self.problem, self._retry_seconds = None, 0
        log.info("sent the notification %s", message.title)
        return 0

    def _replace(self, message: Notification, *successor: Notification) -> None:
        with self._lock:
            if self._waiting[0] is message:  # It may have been dropped meanwhile.
                self._waiting[:1] = successor
