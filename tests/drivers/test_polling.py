import contextlib
import threading
from collections import Counter
from itertools import pairwise

import pytest

from drivers import polling
from drivers.model.clock import Clock
from drivers.model.errors import NoReplyError
from drivers.polling import Poller
from drivers.simulator import RecordedLoad, SimulatedMeter, Simulator
from tests.broker import eventually
from tests.drivers.support import LOOPBACK, Steady, SteppedClock, cable, meter, scripted

PROFILE = "schneider-pm5000"


@contextlib.contextmanager
def running(meters, clock, deliver=None):
    polls = []
    poller = Poller(meters, clock, deliver or polls.append)
    poller.start()
    try:
        yield poller, polls
    finally:
        poller.stop()


def run_out(meters, clock):
    with running(meters, clock) as (poller, polls):
        assert clock.ended.wait(60)
        assert poller.alive()
    return polls


def test_polls_start_at_once_and_carry_the_time_of_their_counts():
    clock = SteppedClock(start=9000, until=30)
    with Simulator(
        LOOPBACK, {1: SimulatedMeter(PROFILE, RecordedLoad(9000, 900, [1800]), clock)}
    ) as simulator:
        polls = run_out({"main": meter(PROFILE, simulator.url, poll_seconds=10, timeout_seconds=10)}, clock)
    assert [(*poll[:3], poll.reading.counters["import_wh"].value, poll.error) for poll in polls] == [
        ("main", 9000 + seconds, seconds, 2 * seconds, None) for seconds in (0, 10, 20, 30)
    ]


def test_32_meters_share_a_serial_line_each_with_its_own_values():
    clock, units = SteppedClock(until=2), range(1, 33)
    devices = {unit: SimulatedMeter("eastron-sdm630", Steady(kw=unit), clock) for unit in units}
    with cable() as (near, far), Simulator(far, devices):
        meters = {str(unit): meter("eastron-sdm630", near, unit=unit, timeout_seconds=10) for unit in units}
        polls = run_out(meters, clock)
    assert Counter((poll.meter, poll.reading.values["kw"]) for poll in polls) == {
        (str(unit), unit): 3 for unit in units
    }


def absent(clock, until=float("inf")):
    """A meter whose timeouts pass on the stepped clock."""
    reader = meter(PROFILE)

    def read(link, monotonic):
        if clock.now < until:
            clock.now += 1
            raise NoReplyError("no reply")
        return "a reading"

    reader.read = read
    return reader


def test_a_silent_meter_backs_off_and_comes_back_at_full_rate():
    clock = SteppedClock(until=200)
    polls = run_out({"good": absent(clock, 0), "bad": absent(clock, 150)}, clock)
    failures = [poll.monotonic for poll in polls if poll.error]
    assert [round(later - earlier) for earlier, later in pairwise(failures)][-4:] == [17, 31, 31, 31]
    assert [poll.monotonic for poll in polls if poll.meter == "bad"][-3:] == pytest.approx(
        [198, 199, 200], abs=1
    )
    assert sum(poll.meter == "good" for poll in polls) >= 200 - len(failures)


def test_many_silent_meters_leave_most_of_the_bus_to_the_rest_and_are_all_retried():
    clock = SteppedClock(until=1000)
    polls = run_out({"good": absent(clock, 0)} | {f"bad{n}": absent(clock) for n in range(31)}, clock)
    later = Counter(poll.meter for poll in polls if poll.monotonic > 100)
    assert later["good"] >= 0.8 * 900
    assert min(later[f"bad{n}"] for n in range(31)) >= 4


def test_a_dead_bus_does_not_hold_up_another_and_does_not_hold_up_stopping():
    asked = threading.Event()
    with (
        scripted("tcp", lambda _: asked.set()) as dead,
        Simulator(LOOPBACK, {1: SimulatedMeter(PROFILE, Steady(), Clock())}) as simulator,
    ):
        meters = {
            "dead": meter(PROFILE, dead, timeout_seconds=30),
            "live": meter(PROFILE, simulator.url, poll_seconds=0.01),
        }
        with running(meters, Clock()) as (_, polls):
            eventually(lambda: asked.is_set() and len(polls) > 5)
        eventually(lambda: all(dead not in thread.name for thread in threading.enumerate()), seconds=10)
    assert {poll.meter for poll in polls} == {"live"}


def test_reconnects_when_the_meter_returns():
    devices = {1: SimulatedMeter("sunspec", Steady(), Clock())}
    with contextlib.ExitStack() as first:
        url = first.enter_context(Simulator(LOOPBACK, devices)).url
        with running({"main": meter("sunspec", url, poll_seconds=0.02)}, Clock()) as (_, polls):
            eventually(lambda: polls and polls[-1].reading)
            first.close()
            eventually(lambda: "refused" in (polls[-1].error or ""))
            with Simulator(url, devices):
                eventually(lambda: polls[-1].reading)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_dead_thread_shows():
    clock = SteppedClock()
    with running({"main": absent(clock, 0)}, clock, lambda poll: 1 / 0) as (poller, _):
        eventually(lambda: not poller.alive())


def test_a_hung_thread_shows(monkeypatch):
    monkeypatch.setattr(polling, "_HUNG_SECONDS", -29.9)
    clock, release = SteppedClock(until=0), threading.Event()
    with running({"main": absent(clock, 0)}, clock, lambda poll: release.wait()) as (poller, _):
        eventually(lambda: not poller.alive())
        release.set()
        eventually(poller.alive)


def test_one_line_cannot_have_two_settings(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "tty")
    for urls in (
        (f"rtu://{tmp_path}/tty?baud=9600", f"rtu://{tmp_path}/by-id?baud=19200"),
        ("tcp://127.0.0.1:502", "rtu-tcp://127.0.0.1:502"),
    ):
        with pytest.raises(ValueError, match="meters a and b share a line"):
            Poller({name: meter(PROFILE, url) for name, url in zip("ab", urls, strict=True)}, Clock(), print)
