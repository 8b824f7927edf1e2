"""A few of the years that `make soak` runs 200 of, and proof that their invariants can fail."""

import gc
import sys

import pytest

from agent.control.actuator import LoadActuator
from agent.ledger.intervals import Intervals
from agent.ledger.tables import Bills
from agent.metering.counter import Counter
from agent.metering.integrator import Integrator
from agent.metering.interval_cursor import IntervalCursor
from agent.mqtt.outbox import Outbox
from drivers.model.reading import Count, Reading
from drivers.polling import Poll
from tests.faults.gateway import KINDS, PACE
from tests.faults.world import DAY
from tests.faults.year import Year
from tests.rig import Rig, write_config

pytestmark = pytest.mark.slow

PULSES = list(KINDS).index("pulses")


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_a_year_of_faults(tmp_path, seed):
    tally = Year(tmp_path, seed).run()
    assert min(tally[fault] for fault in ("kill", "clock step", "glitch", "full disk", "broker outage")) > 0


def forget_the_count(saved):
    return lambda self: saved(self) | {"identity": "another"}


def call_everything_timed(advance):
    return lambda self, time, totals, _, gap, reactive: advance(self, time, totals, 0.0, gap, reactive)


def believe_any_rise(_):
    def update(self, count, _bounds):
        self.offset -= min(0, count.value - (self.raw or 0))
        self.raw = count.value
        return True

    return update


def skip_one(queue):
    return lambda self, source, entries: queue(self, source, entries[:40] + entries[41:])


def newest_first(queued):
    return lambda self, source, limit: queued(self, source, limit)[::-1]


def assume_delivery(_):
    def collect(self):
        self.delivered.update(key for key, _ in self._in_flight)
        self._in_flight.clear()

    return collect


def close_another_total(close):
    return lambda self, account, closed, now: close(
        self, account, closed._replace(bill=closed.bill | {"kwh": closed.bill["kwh"] - 0.001}), now
    )


def never_restore(_):
    return lambda self, *_: None


@pytest.mark.parametrize(
    ("owner", "method", "sabotage", "complaint"),
    [
        (Integrator, "saved", forget_the_count, "short"),
        (Counter, "update", believe_any_rise, "short"),
        (IntervalCursor, "advance", call_everything_timed, "above the true peak"),
        (Intervals, "queue", skip_one, "the broker lacks"),
        (Intervals, "queued", newest_first, "out of order"),
        (Outbox, "collect", assume_delivery, "the broker lacks|out of order"),
        (Bills, "close", close_another_total, "is not its intervals"),
        (LoadActuator, "_send_pending", never_restore, "shed"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_invariants_catch_broken_code(tmp_path, monkeypatch, owner, method, sabotage, complaint):
    monkeypatch.setattr(owner, method, sabotage(getattr(owner, method)))
    with pytest.raises(AssertionError, match=complaint):
        # Not every two months hold the fault that shows it, so there are further seeds to try.
        for seed in range(PULSES, 40):
            (folder := tmp_path / str(seed)).mkdir()
            Year(folder, seed, days=60).run()


def test_memory_is_flat_over_a_year(tmp_path):
    """One site, never restarted, with its broker away for the last of every four weeks."""
    with Rig(write_config(tmp_path, account='tariff = "LPM"', poll=900), "2026-01-01 00:00", PACE) as rig:
        blocks = []
        for week in range(52):
            if (connected := week % 4 != 3) and not rig.broker.connected:
                rig.broker.connected = True
                rig.site.connected()
            rig.broker.connected = connected
            for quarter in range(7 * DAY // 900):
                rig.clock.advance(900)
                rig.wh["main"] += 5000 + quarter
                reading = Reading({"kw": 20.0}, {"import_wh": Count(rig.wh["main"], 1)})
                rig.site.take_poll(Poll("main", rig.clock.now, rig.clock.uptime, reading, None))
                while quarter % 96 == 95 and (rig.site.step() or rig.site.busy):
                    pass
            rig.broker.sent.clear()
            if week in (11, 51):
                gc.collect()
                blocks.append(sys.getallocatedblocks())
        assert len(rig.ledger.bills.closed("main")) == 11
    # Each month's page of the bill is kept for the ratchet. One object for each interval would be 27,000.
    assert blocks[1] - blocks[0] < 3000
