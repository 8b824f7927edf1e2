"""Samples to readings."""

import json
import math
import queue
import subprocess
import sys
import time
from contextlib import nullcontext
from itertools import pairwise

import pytest

from agent.mqtt.meter_topics import MeterTopics
from agent.mqtt.protocol import Message
from drivers.model.clock import Clock, FastClock
from drivers.model.errors import MeterError, NoReplyError
from drivers.polling import Poll, Poller, SourceSchedule, poll_source
from drivers.sources.pace import SendingPace
from drivers.sources.source import Sending
from tests.broker import PATIENCE
from tests.drivers.sources.fakes import fake_meter
from tests.rig import Agent, MemoryBroker, write_config

APART = ("one", "two")


def read(meter, second, *samples):
    meter.source.send(*samples)
    return meter.read(second)


def count(reading, name="import_wh"):
    return reading.counters[name].value if name in reading.counters else None


def test_legs_are_added_but_volts_are_not():
    legs = [("kw", 0, 2), ("kw", 1, -0.5), ("volts", 0, 119), ("volts", 1, 123)]
    reading = read(fake_meter(), 0, *legs, ("import_wh", 0, 100, 1), ("import_wh", 1, 50, 1))
    assert (reading.values, count(reading)) == ({"kw": 1.5, "volts": 121}, 150)


@pytest.mark.parametrize(
    ("settings", "kw", "imported", "exported"),
    [
        ({"multiplier": 10}, 20, 1000, 70),
        ({"reversed": True}, -2, 7, 100),
        ({"invert_power": True}, -2, 100, 7),
        ({"reversed": True, "invert_power": True}, 2, 7, 100),
    ],
)
def test_the_settings_are_applied(settings, kw, imported, exported):
    samples = [("kw", 0, 2), ("volts", 0, 120), ("import_wh", 0, 100, 1), ("export_wh", 0, 7, 1)]
    reading = read(fake_meter(**settings), 0, *samples)
    assert reading.values == {"kw": kw, "volts": 120}
    assert (count(reading), count(reading, "export_wh")) == (imported, exported)


def test_only_the_named_channels_are_added_and_one_that_is_lacking_is_named():
    samples = [("kw", 0, 1), ("kw", 1, 2), ("kw", 2, 4)]
    assert read(fake_meter(channels=(0, 2)), 0, *samples).values == {"kw": 5}
    with pytest.raises(MeterError, match="has no channel 3, only 0, 1, 2"):
        read(fake_meter(channels=(0, 3)), 0, *samples)


def test_a_named_channel_is_waited_for_where_legs_come_apart():
    meter = fake_meter(topics=APART, channels=(0, 1))
    assert read(meter, 0, ("kw", 0, 1)) is None
    assert read(meter, 1, ("kw", 1, 2)).values == {"kw": 3}
    lacking = fake_meter(topics=APART, channels=(0, 1))
    assert [read(lacking, second, ("kw", 0, 1)) for second in (0, 10, 20)] == [None] * 3
    with pytest.raises(MeterError, match="has no channel 1"):
        read(lacking, 30, ("kw", 0, 1))


def test_no_sum_is_given_until_the_legs_have_come_round():
    meter = fake_meter(topics=APART)
    assert read(meter, 0, ("import_wh", 0, 1000, 1)) is None
    assert read(meter, 4, ("import_wh", 1, 500, 1)) is None
    assert count(read(meter, 10, ("import_wh", 0, 1002, 1))) == 1502


def test_a_restart_remembers_which_legs_to_wait_for():
    first = fake_meter()
    read(first, 0, ("import_wh", 0, 1000, 1), ("import_wh", 1, 500, 1))
    meter = fake_meter(topics=APART)
    meter.restore(json.loads(json.dumps(first.saved())))
    assert [read(meter, 10 * n, ("import_wh", 0, 1000 + n, 1)) for n in range(4)] == [None] * 4
    assert count(read(meter, 41, ("import_wh", 1, 505, 1))) == 1508


def test_a_leg_that_stops_takes_the_sum_with_it_and_is_named():
    meter = fake_meter()
    warnings = []
    meter.warn = warnings.append
    for n in range(90):
        second_leg = [("import_wh", 1, 5 * n, 1)] if n < 10 else []
        reading = read(meter, 10 * n, ("kw", 0, 3.6), ("import_wh", 0, 5 * n, 1), *second_leg)
    assert reading.counters == {}
    assert warnings == [meter.warning]
    assert "channel 1 has no value" in meter.warning
    assert count(read(meter, 900, ("import_wh", 0, 450, 1), ("import_wh", 1, 200, 1))) == 650
    assert meter.warning is None


def test_a_leg_that_joins_later_does_not_bring_its_past():
    meter = fake_meter()
    read(meter, 0, ("import_wh", 0, 1000, 1))
    assert count(read(meter, 10, ("import_wh", 0, 1001, 1), ("import_wh", 1, 70_000, 1))) == 1001
    assert count(read(meter, 20, ("import_wh", 0, 1002, 1), ("import_wh", 1, 70_005, 1))) == 1007


def test_a_daily_counter_that_leaps_past_yesterdays_count_keeps_the_day():
    meter = fake_meter()
    shown = [3000, *range(0, 2901, 100), 3900, 3901]
    for n, wh in enumerate(shown):
        reading = read(meter, 10 * n, ("kw", 0, 0), ("import_wh", 0, wh, 1, True))
    assert count(reading) == 3000 + 3901


def test_a_restart_in_a_stop_is_counted_though_the_clock_is_not_set():
    first = fake_meter()
    first.source.send(("kw", 0, 1), ("import_wh", 0, 30_000, 1, True))
    first.read(0, now=1_800_000_000)
    meter = fake_meter()
    meter.restore(first.saved())
    meter.source.send(("kw", 0, 1), ("import_wh", 0, 4000, 1, True))
    assert count(meter.read(0, now=60)) == 34_000


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, 1e300, None])
def test_a_value_that_is_no_number_leaves_its_sum_out(bad):
    meter = fake_meter()
    reading = read(meter, 0, ("kw", 0, bad), ("kw", 1, 1), ("volts", 0, bad), ("import_wh", 0, 5, 1))
    assert (reading.values, count(reading)) == ({}, 5)
    with pytest.raises(MeterError, match="neither power nor imported energy: channel 0 has no value"):
        read(meter, 10, ("import_wh", 0, bad, 1))


def test_a_value_holds_only_where_it_is_sent_on_change():
    on_change, regular = fake_meter(Sending.ON_CHANGE), fake_meter()
    for meter in (on_change, regular):
        read(meter, 0, ("kw", 0, 2))
    assert on_change.read(5000).values == {"kw": 2}
    assert regular.read(20) is None
    with pytest.raises(NoReplyError, match="for 30 s"):
        regular.read(30)


@pytest.mark.parametrize(
    ("expected", "intervals", "seconds"),
    [
        (300, [10] * 5, 10),
        (5, [300] * 3, 300),
        (10, [10] * 30 + [600] + [10] * 5, 10),
        (10, ([10] * 100 + [120]) * 3, 10),
        (10, [300] * 6 + [1] * 200, 300),
        (300, [300] * 12 + [10] * 400, 10),
    ],
    ids=["quicker", "slower", "an outage", "poor Wi-Fi", "a burst", "set anew"],
)
def test_the_pace_is_the_longest_usual_wait(expected, intervals, seconds):
    pace, now = SendingPace(expected), 0
    for interval in (0, *intervals):
        now += interval
        pace.note(now)
    assert pace.seconds == seconds


@pytest.mark.parametrize("sending", [Sending.WHEN_ASKED, Sending.ON_CHANGE])
@pytest.mark.parametrize(("power_seconds", "pace"), [(60, 60), (600, 10)], ids=["cached", "steady"])
def test_a_steady_load_is_not_taken_for_a_slow_source(sending, power_seconds, pace):
    meter = fake_meter(sending, topics=())
    for second in range(0, 4000, 10):
        read(meter, second, ("kw", 0, 1 + second // power_seconds % 2), ("import_wh", 0, second // 60, 1))
    assert meter.pace_seconds == pace


def test_a_bug_in_a_source_is_a_failed_poll_that_gives_nothing_away():
    meter = fake_meter()
    meter.source.failure = KeyError("hunter2")
    error = poll_source("main", meter, Clock()).error
    assert "unexpected KeyError in fetch" in error
    assert "hunter2" not in error
    meter.source.failure = None
    MeterTopics([meter]).take(Message("one", b"1"))
    assert "unexpected NotImplementedError" in poll_source("main", meter, Clock()).error


def test_a_refused_message_and_a_lost_broker_name_their_causes():
    meter, broker = fake_meter(Sending.ON_CHANGE), MemoryBroker(Clock())
    topics = MeterTopics([meter])
    topics.watch(broker)
    topics.take(Message("one", b"", refusal="the message is too large"))
    with pytest.raises(MeterError, match="a message on one cannot be used: the message is too large"):
        meter.read(0)
    assert read(meter, 1, ("kw", 0, 2)).values == {"kw": 2}
    broker.problem = "the connection was lost"
    with pytest.raises(MeterError, match=r"no connection to the broker .*: the connection was lost"):
        meter.read(2)
    broker.problem = None
    with pytest.raises(MeterError, match="neither power"):  # A change may have been missed.
        meter.read(3)


def test_polls_keep_to_their_grid_and_back_off_from_a_silent_device():
    schedule = SourceSchedule(fake_meter(Sending.WHEN_ASKED, pace=5, topics=()), 100)
    dues = []
    for took, error in [(1, None), (7, None), (0, "x"), (0, "x"), (0, "x"), (0, "x"), (0, "x"), (2, None)]:
        schedule.polled(Poll("main", 0, 0, None, error), schedule.due + took)
        dues.append(schedule.due)
    assert dues == [105, 115, 120, 130, 150, 180, 210, 215]


def test_a_burst_of_messages_makes_at_most_one_reading_a_second():
    meter, polls = fake_meter(), queue.SimpleQueue()
    poller = Poller({"main": meter}, FastClock(0, 20), polls.put)
    poller.start()
    for _ in range(200):
        meter.source.send(("kw", 0, 1))
        time.sleep(0.001)
    meter.source.send(("kw", 0, 2))
    taken = [polls.get(timeout=PATIENCE)]
    while taken[-1].reading.values != {"kw": 2}:
        taken.append(polls.get(timeout=PATIENCE))
    poller.stop()
    assert min(after.monotonic - before.monotonic for before, after in pairwise(taken)) >= 0.99


@pytest.mark.slow
def test_a_site_with_only_modbus_loads_no_source(tmp_path):
    program = (
        "import sys, pathlib, agent.commands.run, agent.config as c, agent.service.daemon as d\n"
        "daemon = d.Daemon(c.load_config(pathlib.Path(sys.argv[1])), d.Clock())\n"
        "daemon.inbox.put(d.DaemonCommand.STOP)\n"
        "daemon.run()\n"
        "print(*sys.modules)"
    )
    command = [sys.executable, "-c", program, write_config(tmp_path)]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "drivers.polling" in modules
    assert [name for name in modules if name.startswith(("drivers.sources", "websocket"))] == []


@pytest.mark.slow
def test_the_daemon_takes_no_retained_value_and_says_why_a_poll_failed(tmp_path, mosquitto, listener):
    topic = "tele/mains/SENSOR"
    config = write_config(tmp_path, broker=mosquitto.url, profile="tasmota", poll=0.2)
    config.write_text(config.read_text().replace('url = "tcp://127.0.0.1:1"', f'topic = "{topic}"'))
    listener.send(topic, {"ENERGY": {"Power": 9000, "Total": 1.0}}, retain=True)
    with Agent(config) as agent:
        agent.says("nothing new has come")
        listener.send(topic, {"ENERGY": {"Power": 2000, "Total": 5.0}})
        assert listener.wait("meters/main/usage")["kw"] == 2
        mosquitto.stop()
        agent.says("there is no connection to the broker that carries")


@pytest.mark.parametrize("topics", [(), ("one",)], ids=["asked", "heard by a command"])
def test_a_short_poll_seconds_does_not_make_a_sound_device_silent(topics):
    meter = fake_meter(topics=topics, poll_seconds=1)
    with meter.connected() if topics else nullcontext():
        assert (meter.read(0), meter.read(14)) == (None, None)
        with pytest.raises(MeterError, match="nothing new"):
            meter.read(16)
