"""APScheduler, timed by the agent's clock: it wakes the work loop at boundaries and runs housekeeping."""

import math
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

from apscheduler.events import EVENT_SCHEDULER_STARTED
from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.blocking import BlockingScheduler
from apscheduler.triggers.date import DateTrigger
from apscheduler.triggers.interval import IntervalTrigger

from drivers.model.clock import Clock
from tariffs.model.time_units import QUARTER_HOUR, quarter_start

# A wake-up comes this late, in real seconds, so that its boundary has surely passed.
LATE_SECONDS = 0.001
# A smaller step of the system's clock is left to the work loop, which also wakes by itself.
MIN_STEP_SECONDS = 0.5
START_TIMEOUT_SECONDS = 10


class _Recurring(NamedTuple):
    job: Callable[[], None]
    seconds: float
    first_at: float
    """On the monotonic clock."""


class Scheduler:
    """Jobs are in UTC, which has no repeated hour, and run in the threads of a pool."""

    def __init__(self, clock: Clock, wake: Callable[[], None]) -> None:
        self._clock = clock
        self._wake = wake
        self._recurring: dict[str, _Recurring] = {}
        self._wake_due: float | None = None
        self._clock_offset = _system_clock_offset()
        self._scheduler = BlockingScheduler(
            timezone=UTC,
            executors={"default": ThreadPoolExecutor(2)},
            # A job that is late runs once, however late it is.
            job_defaults={"misfire_grace_time": None, "coalesce": True, "max_instances": 2},
        )
        # The thread is ours, so that we can tell whether it is alive.
        self._thread = threading.Thread(target=self._scheduler.start, name="scheduler", daemon=True)

    def start(self) -> None:
        started = threading.Event()
        self._scheduler.add_listener(lambda _event: started.set(), EVENT_SCHEDULER_STARTED)
        self._schedule_boundaries()
        self._thread.start()
        started.wait(START_TIMEOUT_SECONDS)  # if it fails to start, `alive` will say so

    def stop(self) -> None:
        if self._scheduler.running:
            # This waits for a round of jobs that is under way, which a shutdown would make fail.
            self._scheduler.remove_all_jobs()
            self._scheduler.shutdown(wait=False)

    def alive(self) -> bool:
        return self._thread.is_alive()

    def every(self, name: str, seconds: float, job: Callable[[], None], first_after: float) -> None:
        self._recurring[name] = _Recurring(job, seconds, self._clock.monotonic() + first_after)
        self._schedule_recurring(name)

    def run_now(self, job: Callable[[], None]) -> None:
        self._scheduler.add_job(job, DateTrigger(timezone=UTC))

    def wake_at(self, due: float) -> None:
        """Wake between two boundaries too, as for an event that starts at 14:10."""
        if due != self._wake_due and math.isfinite(due) and due != quarter_start(due):
            self._wake_due = due
            trigger = DateTrigger(self._real_time(due - self._clock.time()), UTC)
            self._scheduler.add_job(self._wake, trigger, id="wake", replace_existing=True)

    def follow_clock_step(self) -> None:
        """Schedule everything again if the clock has been stepped. A step back would stall the jobs."""
        offset = _system_clock_offset()
        if abs(offset - self._clock_offset) > MIN_STEP_SECONDS:
            self._clock_offset = offset
            self._wake_due = None
            self._schedule_boundaries()
            for name in self._recurring:
                self._schedule_recurring(name)

    def _schedule_boundaries(self) -> None:
        now = self._clock.time()
        self._repeat("boundary", self._wake, QUARTER_HOUR, quarter_start(now) + QUARTER_HOUR - now)

    def _schedule_recurring(self, name: str) -> None:
        job, seconds, first_at = self._recurring[name]
        # After a step it runs at once, in case the step made it miss a turn.
        self._repeat(name, job, seconds, max(0.0, first_at - self._clock.monotonic()))

    def _repeat(self, name: str, job: Callable[[], None], seconds: float, first_after: float) -> None:
        first = self._real_time(first_after)
        trigger = IntervalTrigger(seconds=seconds / self._clock.speed, start_date=first, timezone=UTC)
        self._scheduler.add_job(job, trigger, id=name, next_run_time=first, replace_existing=True)

    def _real_time(self, seconds_from_now: float) -> datetime:
        """APScheduler goes by the system's clock, and the agent's may run faster."""
        return datetime.fromtimestamp(time.time() + seconds_from_now / self._clock.speed + LATE_SECONDS, UTC)


def _system_clock_offset() -> float:
    return time.time() - time.monotonic()
