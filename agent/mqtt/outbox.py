"""Sending an account's intervals from the ledger's outbox: in order, at least once, a few at a time."""

from collections import deque

from agent.accounts.billing import AccountBilling
from agent.mqtt import payloads
from agent.mqtt.protocol import Receipt
from agent.mqtt.publisher import Publisher

WINDOW = 50


class Outbox:
    def __init__(self, books: AccountBilling, publisher: Publisher) -> None:
        self.delivered: set[tuple[int, int]] = set()
        """Start and revision of each that the broker has taken. The next commit drops them."""
        self._books, self._publisher = books, publisher
        self._in_flight: deque[tuple[tuple[int, int], Receipt]] = deque()
        self._more = False

    @property
    def busy(self) -> bool:
        """There is a backlog, so `step` is worth calling again soon."""
        return self._more and not self.full

    @property
    def full(self) -> bool:
        """A backlog should not wait for the next interval's commit."""
        return len(self.delivered) >= 10 * WINDOW

    def wake(self) -> None:
        self._more = True

    def committed(self) -> None:
        """The ledger has dropped what was delivered, and may have more to send."""
        self.delivered.clear()
        self._more = True

    def reconnected(self) -> None:
        self.collect()
        self._in_flight.clear()
        self._more = True

    def collect(self) -> None:
        while self._in_flight and self._in_flight[0][1]():
            self.delivered.add(self._in_flight.popleft()[0])

    def step(self, now: float) -> None:
        self.collect()
        if self._in_flight or not self.busy:
            return
        books = self._books
        queued = books.ledger.intervals.queued(books.source, len(self.delivered) + WINDOW)
        waiting = [entry for entry in queued if (entry.interval.start, entry.revision) not in self.delivered]
        self._more = len(waiting) >= WINDOW
        if not waiting:
            return
        market = books.market(waiting[0].interval.start)
        for entry in waiting:
            period = books.plan.period_at(entry.interval.start, market)
            message = payloads.interval(now, books.plan.timezone, entry, period)
            receipt = self._publisher.send(f"accounts/{books.account}/interval", message, qos=1)
            if receipt is None:
                self._more = False  # until the next connection
                return
            self._in_flight.append(((entry.interval.start, entry.revision), receipt))
