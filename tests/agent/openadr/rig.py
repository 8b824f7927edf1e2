"""A real client whose polls the test lets go one at a time."""

import queue
import threading

from agent.openadr.client import OpenAdrClient
from agent.openadr.settings import OpenAdrSettings
from drivers.model.clock import Clock

HOUR = 3600
DAY = 24 * HOUR
PATIENCE = 60


class Rig(Clock):
    def __init__(self, base_dir, now, stored=(), **settings):
        self.now = now
        self.listings = []
        self.refuse = {}
        self.failure = None
        self.pause = None
        self._idle = queue.Queue()
        self._go = threading.Semaphore(0)
        self.client = OpenAdrClient(
            OpenAdrSettings(**settings), base_dir, "critical-peak", self, self._deliver, lambda: list(stored)
        )

    def time(self):
        return self.now

    monotonic = time

    def wait(self, stop, seconds):
        self._idle.put(seconds)
        while not stop.is_set() and not self._go.acquire(timeout=0.02):
            pass
        return stop.is_set()

    def _deliver(self, listing):
        if self.failure:
            raise self.failure
        self.listings.append(listing)
        return self.refuse

    def poll(self, after=0):
        """The listing that one more poll delivers, or None."""
        self.now += after
        before = len(self.listings)
        if self.pause is None:
            self.client.start()
        else:
            self._go.release()
        self.pause = self._idle.get(timeout=PATIENCE)
        return self.listings[-1] if len(self.listings) > before else None

    def events(self, after=0):
        listing = self.poll(after)
        assert listing is not None, self.client.problem
        return [(event.id, event.start, event.end) for event in listing.events]

    def outage(self, after=0):
        assert self.poll(after) is None
        assert self.client.alive()
        return self.client.problem
