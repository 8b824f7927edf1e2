"""What is said and when, on a clock that the test moves."""

import sqlite3
from itertools import cycle

import pytest

from agent.notify.notifier import Notifier
from tests.rig import Rig, at, iso, steady_file, write_config

HEATER = """[loads.heater]
kw = 4
topic = "cmnd/heater"
state_topic = "stat/heater"
shed_on = ["event"]
min_shed_minutes = 0
"""


class NotifiedRig(Rig):
    """Its messages go to a list, in place of the sender's thread."""

    def __init__(self, folder, start="2026-07-16 10:00", more="", notify="", **given):
        self.messages = []
        super().__init__(
            write_config(folder, more=f'{more}\n[notify]\nurl_file = "x"\n{notify}', **given), start
        )

    def start(self):
        super().start()
        notifier = Notifier("test", self.config.notify, None, self.clock)
        notifier.sender.put = self.messages.append
        self.site.notify_by(notifier)

    def restart(self):
        self.kill()
        self.start()

    def event(self, name, start, end, kind="shed"):
        self.send("accounts/main/event/set", {"id": name, "kind": kind, "start": iso(start), "end": iso(end)})

    @property
    def titles(self):
        return [message.title.removeprefix("test: ") for message in self.messages]


def test_an_event_is_told_once_and_so_are_its_move_and_its_cancellation(tmp_path):
    with NotifiedRig(tmp_path) as site:
        site.event("a", "2026-07-16 14:00", "2026-07-16 17:00", "critical-peak")
        site.run(20, 1)
        site.restart()
        site.run(20, 1)
        site.event("a", "2026-07-17 14:30", "2026-07-17 17:00", "critical-peak")
        site.run(20, 1)
        site.send("accounts/main/event/set", {"id": "a", "cancel": True})
        site.run(60, 1)
    assert [message.text for message in site.messages] == [
        "A critical-peak event is called for Thu Jul 16, 2 pm to 5 pm.",
        "The critical-peak event is now Fri Jul 17, 2:30 pm to 5 pm. It was Thu Jul 16, 2 pm to 5 pm.",
        "The critical-peak event of Fri Jul 17, 2:30 pm to 5 pm is cancelled.",
    ]


def test_an_event_that_is_renamed_or_runs_its_course_is_no_news(tmp_path):
    with NotifiedRig(tmp_path) as site:
        site.event("a", "2026-07-16 10:05", "2026-07-16 10:10")
        site.run(20, 1)
        site.send("accounts/main/event/set", {"id": "a", "cancel": True})
        site.event("b", "2026-07-16 10:05", "2026-07-16 10:10")
        site.run(900, 1)
    assert site.titles == ["Event announced"]


def test_fifty_events_make_one_message(tmp_path):
    with NotifiedRig(tmp_path) as site:
        for number in range(50):
            site.event(f"e{number}", f"2026-07-17 10:{number:02}", f"2026-07-17 10:{number + 1:02}")
            site.run(0.5, 1)
        site.run(60, 1)
    assert site.titles == ["Event announced, and 49 more"]
    assert site.messages[0].text.endswith("10:07 am to 10:08 am.\nAnd 42 more.")


@pytest.mark.slow
def test_the_cap_outlasts_restarts_lets_the_urgent_pass_and_loses_nothing(tmp_path):
    with NotifiedRig(tmp_path) as site:
        for hour in range(12):
            site.event(f"e{hour}", f"2026-07-17 {hour:02}:00", f"2026-07-17 {hour:02}:30")
            site.run(20, 1)
            site.restart()
        site.away.add("main")
        site.run(200, 1)
        assert site.titles == [*["Event announced"] * 8, "Notifications held back", "Meter lost"]
        site.run("2026-07-16 11:10", 1)
    assert site.titles[10:] == ["Event announced, and 3 more"]


def test_only_the_kinds_that_are_wanted_are_told(tmp_path):
    with NotifiedRig(tmp_path, notify='kinds = ["meter"]') as site:
        site.event("a", "2026-07-16 14:00", "2026-07-16 17:00")
        site.away.add("main")
        site.run(200, 1)
    assert site.titles == ["Meter lost"]


def test_a_crash_loop_on_a_full_disk_says_nothing_and_a_steady_run_says_it_once(tmp_path, monkeypatch):
    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with NotifiedRig(tmp_path) as site:
        site.event("a", "2026-07-16 14:00", "2026-07-16 17:00")
        site.restart()
        monkeypatch.setattr(site.ledger.state, "put", full)
        site.run(500, 1)
        assert site.titles == []
        site.run(500, 1)
    assert site.titles == ["Event announced"]


def test_a_meter_is_lost_after_a_grace_and_comes_back_across_a_restart(tmp_path):
    with NotifiedRig(tmp_path) as site:
        for away_seconds in (90, 300):
            assert site.titles == []
            site.run(60, 1)
            site.away.add("main")
            site.run(away_seconds, 1)
            site.away.clear()
        site.away.add("main")
        site.restart()
        site.run("2026-07-16 10:20", 1)
        site.away.clear()
        site.run(100, 1)
    assert [message.text for message in site.messages] == [
        "Meter main has been lost since Thu Jul 16, 10:03 am. Check its power and connection (no reply).",
        "Meter main has been back since Thu Jul 16, 10:20 am.",
    ]


def test_a_slow_meter_has_a_longer_grace(tmp_path):
    with NotifiedRig(tmp_path, poll=60) as site:
        site.away.add("main")
        site.run(290, 1)
        assert site.titles == []
        site.run(130, 1)
    assert site.titles == ["Meter lost"]


@pytest.mark.slow
def test_a_flapping_meter_goes_quiet(tmp_path):
    with NotifiedRig(tmp_path) as site:
        for _ in range(16):
            site.away ^= {"main"}
            site.run(300, 1)
    assert site.titles == ["Meter lost", "Meter back"]


@pytest.mark.parametrize(
    ("reports", "titles"),
    [(("OFF", "ON"), []), (("OFF", None), ["Load not restored"]), ((None, "ON"), ["Load cannot be shed"])],
)
def test_a_relay_that_does_not_obey(tmp_path, reports, titles):
    with NotifiedRig(tmp_path, more=HEATER, notify='kinds = ["load"]') as site:
        site.send("/stat/heater", "ON")
        site.event("a", "2026-07-16 10:01", "2026-07-16 10:11")
        for until, report in zip(("10:01:10", "10:11:30"), reports, strict=True):
            site.run(f"2026-07-16 {until}", 5)
            if report:
                site.send("/stat/heater", report)
        site.run(300, 5)
    assert site.titles == titles


def test_a_restore_that_the_broker_cannot_take(tmp_path):
    with NotifiedRig(tmp_path, more=HEATER, notify='kinds = ["load"]') as site:
        site.send("/stat/heater", "ON")
        site.event("a", "2026-07-16 10:01", "2026-07-16 10:03")
        site.run("2026-07-16 10:02", 5)
        site.send("/stat/heater", "OFF")
        site.broker.connected = False
        site.run(300, 5)
        assert site.titles == ["Load cannot be shed", "Load not restored"]
        site.broker.connected = True
        site.site.connected()
        site.run(10, 5)
        site.send("/stat/heater", "ON")
        site.run(700, 5)
    assert site.messages[-1].text == "Load heater is no longer held off.\nLoad heater can be shed again."


def test_a_bill_is_told_once_with_its_total(tmp_path):
    with NotifiedRig(tmp_path, "2026-07-31 23:00", poll=60) as site:
        site.run("2026-08-01 01:30", 6)
        total = site.broker.last("bill/closed")["total"]
        site.restart()
        site.run(300, 6)
    (message,) = site.messages
    assert message.text.startswith(
        f"The bill for July 2026 comes to ${total:.2f}, for 6 kWh from Jul 1 to Jul 31."
    )


@pytest.mark.slow
def test_a_bill_that_closed_long_before_notifications_were_set_up_is_no_news(tmp_path):
    with Rig(write_config(tmp_path, poll=60), "2026-07-31 23:00") as site:
        site.run("2026-08-01 01:30", 6)
        assert site.broker.last("bill/closed")
    with NotifiedRig(tmp_path, "2026-08-10 10:00", poll=60) as site:
        site.run(300, 6)
    assert site.titles == []


@pytest.fixture
def store(tmp_path, cli):
    """A site that has drawn 50 kW for nine days."""

    def start(tariff="LPM", day="2026-07-16", since="2026-07-07"):
        account = f'tariff = "{tariff}"'
        write_config(tmp_path, account)
        history = steady_file(tmp_path / "usage.csv", f"{since} 00:00", f"{day} 00:00", 50)
        assert cli("import", history).status == 0
        return NotifiedRig(tmp_path, f"{day} 00:00", account=account, notify='kinds = ["peak"]')

    return start


@pytest.mark.slow
def test_a_peak_is_told_early_and_once_with_its_cost(store):
    with store() as site:
        site.run("2026-07-16 00:15", 50)
        site.run(150, 90)
        (message,) = site.messages
        site.restart()
        site.run("2026-07-16 00:45", 90)
    assert site.messages == [message]
    # A kW costs $4.74, and moves 250 kWh from 8.077 to 10.0433 cents: $10.042 with 4% tax.
    # This bill has 40 kW more. The ratchet holds eleven more at 90% of 90 kW, which is 31 kW more.
    # August, September and June are expected to peak 3%, 6% and 9% over 50 kW, which takes 9 kW off the 341.
    assert message.text == (
        "Demand is heading for a new peak of 90.0 kW, which would add about $402 to this bill "
        "and $3,334 to later bills. Switch off what you can until 12:30 am."
    )
    assert (message.urgent, message.expires) == (True, at("2026-07-16 00:30"))


@pytest.mark.slow
def test_a_spike_is_no_peak_but_a_load_that_cycles_is(store):
    with store() as site:
        site.run("2026-07-16 00:15", 40)
        site.run(40, 150)
        site.run("2026-07-16 00:30", 40)
        assert site.titles == []
        site.run(480, cycle([120] * 4 + [30] * 4).__next__)
    assert site.titles == ["New peak ahead"]


def test_a_peak_that_costs_nothing_is_not_told(store):
    with store("FD") as site:
        site.run(1200, 90)
    assert site.titles == []


@pytest.mark.slow
def test_the_first_quarter_hours_of_a_cycle_are_no_peaks(store):
    with store(day="2026-08-01", since="2026-07-23") as site:
        for kw in (20, 35, 50):
            site.run(900, kw)
    assert site.titles == []


def test_a_relay_that_misses_the_restore_of_a_restart_is_reported(tmp_path):
    with NotifiedRig(tmp_path, more=HEATER, notify='kinds = ["load"]') as site:
        site.send("/stat/heater", "ON")
        site.event("a", "2026-07-16 10:00", "2026-07-16 10:05")
        site.run(60, 1)
        site.stop()
        site.start()
        site.send("/stat/heater", "OFF")
        site.run(180, 1)
    assert site.titles == ["Load not restored"]
