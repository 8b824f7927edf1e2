"""One run of storms on each kind of site, and proof that their invariants can fail."""

import gc
import re
import sys

import pytest

from agent.control.actuator import LoadActuator
from agent.ledger.intervals import Intervals
from agent.ledger.tables import Bills
from agent.metering.counter import Counter
from agent.metering.integrator import Integrator
from agent.metering.interval_cursor import IntervalCursor
from agent.mqtt.outbox import Outbox
from drivers.meter import Meter
from drivers.model.reading import Count, Reading
from drivers.polling import Poll
from tariffs.model.intervals import Quality
from tests.faults import soak
from tests.faults.gateway import KINDS, PACE
from tests.faults.meter_audit import MEASURED_AFTER_STORM
from tests.faults.storms import STORMS, StormRun
from tests.faults.world import DAY
from tests.rig import Rig, write_config

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_a_run_of_storms(tmp_path, seed):
    tally = StormRun(tmp_path, seed).run()
    assert tally["intervals checked"] >= STORMS * MEASURED_AFTER_STORM
    assert tally["bills closed"] >= 1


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


def never_measure_again(interval):
    """The first day is measured, and so would satisfy a count that took in the fault-free opening."""
    starts = []

    def estimated(self, reactive):
        result = interval(self, reactive)
        starts.append(result.start)
        return result._replace(quality=Quality.ESTIMATED) if result.start > starts[0] + DAY else result

    return estimated


def call_everything_measured(interval):
    return lambda self, reactive: interval(self, reactive)._replace(quality=Quality.MEASURED)


def shave_surges(interval):
    def shaved(self, reactive):
        result = interval(self, reactive)
        usual_wh = 250 * KINDS["pulses"].meters["main"].kw
        return result._replace(untimed_wh=max(result.untimed_wh, result.wh - usual_wh))

    return shaved


def publish_from_zero(import_wh):
    first = {}

    def since_start(self):
        wh = import_wh.fget(self)
        return wh and wh - first.setdefault(self, wh)

    return property(since_start)


def leave_phases_apart(_):
    return property(lambda self: False)


@pytest.mark.parametrize(
    ("owner", "method", "sabotage", "kind", "faults", "complaint"),
    [
        (Integrator, "saved", forget_the_count, "pulses", ["restart"], "Wh short"),
        (Counter, "update", believe_any_rise, "pulses", ["glitch"], "Wh over"),
        (Meter, "nets_phases", leave_phases_apart, "phases apart", ["broker"], "Wh over"),
        (IntervalCursor, "advance", call_everything_timed, "pulses", ["reboot"], "above the true peak"),
        (IntervalCursor, "interval", shave_surges, "pulses", ["surge"], "has lost demand"),
        (IntervalCursor, "interval", call_everything_measured, "pulses", ["outage"], "not near the truth"),
        (IntervalCursor, "interval", never_measure_again, "pulses", ["broker"], "measured after the storm"),
        (Integrator, "import_wh", publish_from_zero, "pulses", ["restart"], "import_kwh fell"),
        (Intervals, "queue", skip_one, "pulses", ["broker"], "the broker lacks"),
        (Intervals, "queued", newest_first, "pulses", ["broker"], "out of order"),
        (Outbox, "collect", assume_delivery, "pulses", ["broker"], "the broker lacks|out of order"),
        (Bills, "close", close_another_total, "pulses", ["broker"], "is not its intervals"),
        (LoadActuator, "_send_pending", never_restore, "pulses", ["event", "restart"], "shed"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_invariants_catch_broken_code(
    tmp_path, monkeypatch, owner, method, sabotage, kind, faults, complaint
):
    monkeypatch.setattr(owner, method, sabotage(getattr(owner, method)))
    with pytest.raises(AssertionError) as failure:
        # Not every run holds the fault that shows it, so there are further seeds to try.
        for seed in range(list(KINDS).index(kind), 5 * len(KINDS), len(KINDS)):
            (folder := tmp_path / str(seed)).mkdir()
            StormRun(folder, seed, storms=4, faults=faults).run()
    # The note that tells the storm is left out, lest it match.
    assert re.search(complaint, str(failure.value))


def test_the_last_line_and_the_exit_status(capfd, monkeypatch):
    arguments = ["--seed", str(list(KINDS).index("pulses"))]
    assert soak.main(arguments) == 0
    last_line = capfd.readouterr().out.splitlines()[-1]
    assert re.match(r"1 of 1 seeds passed: [\d.]+ days polled, \d+ intervals checked", last_line)

    monkeypatch.setattr(Integrator, "saved", forget_the_count(Integrator.saved))
    assert soak.main(arguments) == 1
    output = capfd.readouterr().out
    assert "Wh short" in output and "The last storm" in output
    assert output.splitlines()[-1].startswith("0 of 1 seeds passed")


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
