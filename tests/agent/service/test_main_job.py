"""Meter to bill to MQTT, with a real Modbus server, daemon and broker, on a clock that skips the waiting."""

import json
import threading
from contextlib import contextmanager
from itertools import pairwise

import pytest

from agent.config import load_config
from agent.service.daemon import Daemon, DaemonCommand
from agent.usage.reader import read_usage
from drivers.simulator import RecordedLoad, SimulatedMeter, Simulator
from tests import schemas
from tests.broker import eventually
from tests.needs import shared
from tests.rig import CHICAGO, ManualClock, at, iso, write_config

pytestmark = pytest.mark.slow


class SkippingClock(ManualClock):
    """Jumps to the next poll as soon as the daemon has dealt with the last, and stops at `limit`."""

    def __init__(self, now):
        super().__init__(now)
        self.limit, self.daemon = now, None

    def wait(self, stop, seconds):
        while self.now + seconds > self.limit:
            if stop.wait(0.01):
                return True
        done = threading.Event()
        self.daemon.inbox.put(lambda _site: (self.advance(seconds), done.set()))
        while not done.wait(0.1) and not stop.is_set():
            pass
        return stop.is_set()


@contextmanager
def serving(load, start, folder, broker, **config):
    """Yields a function that runs the site up to a time."""
    clock = SkippingClock(at(start))
    profile = config.setdefault("profile", "eastron-sdm630")
    with Simulator("tcp://127.0.0.1:0", {1: SimulatedMeter(profile, load, clock)}) as simulator:
        path = write_config(
            folder, url=simulator.url, broker=broker.url, meter="timeout_seconds = 20", **config
        )
        daemon = clock.daemon = Daemon(load_config(path), clock)
        thread = threading.Thread(target=daemon.run)
        thread.start()

        def run_until(time):
            clock.limit = at(time)
            # A month takes long on a busy machine, so only a clock that stands still is a failure.
            while (reached := clock.now) < clock.limit and thread.is_alive():
                thread.join(0.2)
                eventually(lambda: clock.now > reached or not thread.is_alive(), 60, "the clock to move")

        try:
            yield run_until
        finally:
            daemon.inbox.put(DaemonCommand.STOP)
            thread.join()


def event(start, end):
    return {"kind": "critical-peak", "start": iso(start), "end": iso(end)}


def test_a_summer_day_with_a_critical_peak(tmp_path, mosquitto, listener, cli):
    load = RecordedLoad(at("2020-07-15 00:00"), 900, [1000] * 96, initial_wh=500_000)
    heater = '[loads.heater]\nkw = 4.5\nshed_on = ["event"]\ntopic = "cmnd/heater/POWER"'
    heater += '\nneeds_kwh = 9\nready_by = "07:00"'
    with serving(load, "2020-07-15 00:00", tmp_path, mosquitto, poll=60, more=heater) as run_until:
        listener.wait("test/status")
        listener.send(
            "meter-agent/test/accounts/main/event/set", event("2020-07-15 14:00", "2020-07-15 18:00")
        )
        listener.send("meter-agent/test/loads/heater/override/set", {"run_minutes": 5})
        listener.send("meter-agent/test/loads/heater/plan/set", {"needs_kwh": 6})
        listener.send("meter-agent/test/accounts/main/prices/set", [])
        listener.wait("prices/result")
        run_until("2020-07-16 00:00")
        listener.wait("interval", lambda interval: interval["end"] == iso("2020-07-16 00:00"))
    listener.wait("test/status", lambda status: status == "offline")

    # 4 kW: 4 h at 32.8961¢, 3 h at 15.3961¢, 4 h at 8.5648¢ and 13 h at 5.3548¢, and the base charge.
    (bill,) = cli("bill", "--json").json
    assert sorted(line["amount"] for line in bill["lines"]) == [1.37, 1.85, 2.78, 5.26, 21.91]
    assert bill["total"] == listener.payloads("bill")[-1]["total"] == 33.17
    assert (bill["kwh"], bill["estimated_kwh"], bill["max_kw"]) == (96, 0, 4)

    prices = listener.payloads("price")
    changes = [now for before, now in pairwise(prices) if now["period"] != before["period"]]
    assert [(price["time"][11:19], price["period"], price["price"]) for price in changes] == [
        ("10:00:00", "intermediate", 0.085648),
        ("12:00:00", "on-peak", 0.153961),
        ("14:00:00", "critical-peak", 0.328961),
        ("18:00:00", "on-peak", 0.153961),
        ("19:00:00", "intermediate", 0.085648),
        ("21:00:00", "off-peak", 0.053548),
    ]
    assert [message["state"] for message in listener.payloads("main/event")] == [
        "none",
        "pending",
        "active",
        "none",
    ]
    assert listener.payloads("main/event")[-1]["hours_left_this_year"] == 116
    intervals = listener.payloads("interval")
    assert [(each["kwh"], each["kw"], each["quality"]) for each in intervals] == [(1, 4, "measured")] * 96

    assert {plan["needs_kwh"] for plan in listener.payloads("heater/plan")} == {9, 6}

    ours = listener.messages("meter-agent/#")
    for message in {message.topic: message for message in ours}.values():
        schemas.validate(message.topic, message.payload)
    assert {schemas.schema_name(m.topic) for m in ours} == {file.stem for file in schemas.FOLDER.iterdir()}


@pytest.mark.parametrize(
    ("file", "start", "end", "config", "events"),
    [
        pytest.param(
            "home.csv",
            "2024-07-01 00:00",
            "2024-08-01 00:00",
            {},
            [event("2024-07-16 14:00", "2024-07-16 18:00"), event("2024-07-24 13:10", "2024-07-24 15:40")],
            id="a home's July on XFDT and CPP",
        ),
        pytest.param(
            "store.csv",
            "2024-09-12 00:00",
            "2024-10-16 00:00",
            {"account": 'tariff = "LPM"\ncycle_day = 12', "profile": "sunspec"},
            [],
            id="a store on LPM across a billing boundary",
        ),
    ],
)
def test_real_loads_give_the_bill_of_their_file(
    tmp_path, mosquitto, listener, cli, file, start, end, config, events
):
    header, *rows = shared(f"loads/{file}").read_text().splitlines()
    (tmp_path / file).write_text("\n".join([header, *(row for row in rows if start[:10] <= row < end[:10])]))
    (tmp_path / "events.json").write_text(json.dumps(events))
    load = RecordedLoad(at(start), 900, read_usage(tmp_path / file, CHICAGO).usage.wh, initial_wh=1000)
    with serving(load, start, tmp_path, mosquitto, poll=450, **config) as run_until:
        listener.wait("test/status")
        for message in events:
            listener.send("meter-agent/test/accounts/main/event/set", message)
        eventually(lambda: len(listener.payloads("event/result")) == len(events))
        run_until(end)
        listener.wait("interval", lambda interval: interval["end"] == iso(end))
    listener.wait("test/status", lambda status: status == "offline")

    def figures(bill):
        return bill["billing_month"], bill["kwh"], bill["max_kw"], bill["billing_demand"], bill["total"]

    from_file = cli("bill", file, "--events", "events.json", "--json").json
    from_ledger = cli("bill", "--json").json
    assert from_ledger[0]["closed"] and from_ledger[0]["complete"]
    assert list(map(figures, from_ledger[: len(from_file)])) == list(map(figures, from_file))
    assert figures(listener.payloads("bill/closed")[-1]) == figures(from_file[0])
    assert figures(listener.payloads("bill")[-1]) == figures(from_ledger[-1])
    assert len(listener.payloads("interval")) == (at(end) - at(start)) // 900
