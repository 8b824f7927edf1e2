"""The real APScheduler, on a fast clock."""

import queue
import time

import pytest

from agent.service import scheduler as module
from agent.service.scheduler import Scheduler
from drivers.model.clock import FastClock
from tests.broker import PATIENCE, eventually
from tests.rig import at

NOON = at("2026-07-15 12:00")


@pytest.fixture
def started():
    schedulers = []

    def start(clock, wake=lambda: None):
        schedulers.append(Scheduler(clock, wake))
        schedulers[-1].start()
        return schedulers[-1]

    yield start
    for scheduler in schedulers:
        scheduler.stop()


def test_it_wakes_after_boundary_upon_boundary_unasked(started):
    clock, wakes = FastClock(NOON + 1, speed=9000), queue.SimpleQueue()
    started(clock, lambda: wakes.put(clock.time()))
    times = [wakes.get(timeout=PATIENCE) for _ in range(3)]
    assert all(woken >= NOON + 900 * number for number, woken in enumerate(times, 1))


def test_it_wakes_between_boundaries_when_asked(started):
    clock, wakes = FastClock(NOON + 1, speed=1), queue.SimpleQueue()
    started(clock, lambda: wakes.put(clock.time())).wake_at(NOON + 1.2)
    assert wakes.get(timeout=PATIENCE) >= NOON + 1.2


def test_a_recurring_job_goes_on_after_the_clock_is_set_back(started, monkeypatch):
    class HourAhead:
        monotonic = staticmethod(time.monotonic)

        @staticmethod
        def time():
            return time.time() + 3600

    runs = queue.SimpleQueue()
    with monkeypatch.context() as patch:
        patch.setattr(module, "time", HourAhead)
        scheduler = started(FastClock(NOON, speed=36000))
        scheduler.every("backup", 3600, lambda: runs.put("ran"), first_after=60)
    with pytest.raises(queue.Empty):  # its next run is an hour away by the clock that is now right
        runs.get(timeout=0.3)
    scheduler.follow_clock_step()
    assert [runs.get(timeout=PATIENCE) for _ in range(2)] == ["ran", "ran"]


def test_it_is_alive_only_while_it_runs(started):
    scheduler = started(FastClock(NOON, speed=1))
    assert scheduler.alive()
    scheduler.stop()
    eventually(lambda: not scheduler.alive(), what="the thread to end")
