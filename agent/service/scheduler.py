"""APScheduler's two jobs: waking the work loop at a boundary, and housekeeping beside it."""

import math
import time
from collections.abc import Callable
from datetime import UTC, datetime

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.date import DateTrigger

from drivers.model.clock import Clock


class Scheduler:
    """Only one-off jobs, in UTC: a repeating one stalls when the clock is set back."""

    def __init__(self, clock: Clock, wake: Callable[[], None]) -> None:
        self._clock, self._wake = clock, wake
        self._armed_for: float | None = None
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={"default": ThreadPoolExecutor(2)},
            job_defaults={"misfire_grace_time": None, "max_instances": 2},
        )

    def start(self) -> None:
        self._scheduler.start()

    def stop(self) -> None:
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)

    def alive(self) -> bool:
        thread = self._scheduler._thread  # APScheduler stays "running" after its thread has died
        return bool(thread and thread.is_alive())

    def wake_at(self, due: float) -> None:
        if due != self._armed_for and math.isfinite(due):
            self._armed_for = due
            # A millisecond late, so that the boundary has surely passed.
            real = time.time() + (due - self._clock.time()) / self._clock.speed + 0.001
            trigger = DateTrigger(datetime.fromtimestamp(real, UTC), UTC)
            self._scheduler.add_job(self._wake, trigger, id="wake", replace_existing=True)

    def run_now(self, job: Callable[[], None]) -> None:
        self._scheduler.add_job(job, DateTrigger(timezone=UTC))
