"""The event report. With CPP, fuel and tax, a kWh costs 40.0746¢ in an event, else 21.8746¢ until 19:00."""

from datetime import datetime

import pytest

from agent.accounts.aggregation import post_file
from agent.accounts.billing import AccountBilling
from agent.accounts.savings_report.event import EventSaving, event_saving
from agent.config import load_config
from agent.ledger.database import Ledger
from agent.ledger.tables import Action, EventRecord
from tariffs.model.events import Event
from tariffs.model.intervals import Interval, Quality, Usage
from tests.rig import CHICAGO, Rig, at, iso, write_config


def event(start, end, kind="critical-peak"):
    return Event(start, kind, at(f"2026-{start}"), at(f"2026-{end}"))


WEDNESDAY = event("07-15 14:00", "07-15 16:00")


@pytest.fixture
def report(tmp_path):
    """For a load given as a function of the time's text, such as "07-15 14:00", and 1 kW in the event."""

    def make(kw, since="07-01 00:00", until="07-15 16:00", of=WEDNESDAY, others=(), estimated=(), actions=()):
        intervals = []
        for start in range(at(f"2026-{since}"), at(f"2026-{until}"), 900):
            time = f"{datetime.fromtimestamp(start, CHICAGO):%m-%d %R}"
            quality = Quality.ESTIMATED if time[:5] in estimated else Quality.IMPORTED
            intervals.append(
                Interval(start, 250 * (1 if of.start <= start < of.end else kw(time)), quality=quality)
            )
        with Ledger(None) as ledger:
            post_file(ledger, "main", Usage.of(intervals), detailed=True)
            for each in (of, *others):
                ledger.events.write("main", EventRecord(each))
            for time, *action in actions:
                ledger.actions.write(Action(at(f"2026-07-15 {time}"), "heater", *action))
            config = load_config(write_config(tmp_path, more='[loads.heater]\nkw = 2\ntopic = "heater"'))
            books = AccountBilling(ledger, config.account("main"))
            return event_saving(books, books.biller(of.end), of)

    return make


def test_the_saving_is_priced_at_the_event_and_again_net_of_making_it_up(report):
    # 6 kWh less: 6 × 0.400746 = 2.40, and 6 × (0.400746 − 0.218746) = 1.09.
    found = report(lambda _: 4)
    assert found[:5] == (2, 8, 4, 2.40, 1.09)
    assert (found.basis, found.saved_low, found.saved_high) == ("meter", 2.40, 2.40)


def test_the_lightest_of_five_days_is_dropped_and_an_idle_day_is_passed_over(report):
    afternoons = {"07-14": 4, "07-13": 0.25, "07-10": 5, "07-09": 2, "07-08": 6, "07-07": 7, "07-06": 40}
    found = report(lambda time: afternoons.get(time[:5], 3) if time[6:] >= "14" else 3)
    assert found.baseline_kwh == 11  # 2 h × (4 + 5 + 6 + 7) / 4


def test_a_saturday_takes_the_higher_two_of_three_saturdays(report):
    saturday = event("07-25 14:00", "07-25 16:00")
    afternoons = {"07-18": 3, "07-11": 2, "07-04": 5}
    found = report(
        lambda time: afternoons.get(time[:5], 9) if time[6:] >= "14" else 3, until="07-25 16:00", of=saturday
    )
    assert (found.baseline_kwh, found.baseline_days) == (8, 2)


def test_the_range_is_what_the_baseline_missed_by_on_earlier_days(report):
    # Afternoons are 4 kW, but 3 kW on Wednesdays. Those are dropped from each baseline, and missed by 2 kWh.
    def kw(time):
        return 3 if time[6:] >= "14" and datetime.fromisoformat(f"2026-{time}").weekday() == 2 else 4

    found = report(kw, since="06-01 00:00")
    assert (found.baseline_kwh_low, found.baseline_kwh_high, found.range_days) == (6, 10, 20)
    assert (found.saved_low, found.saved, found.saved_high) == (1.60, 2.40, 3.21)


def test_no_more_is_saved_than_the_shed_load_could_have_drawn(report):
    actions = [("14:00", "shed", "critical-peak event"), ("15:30", "restore", "override")]
    found = report(lambda _: 4, actions=actions)
    assert (found.basis, found.shed_kwh, found.saved_kwh, found.saved_high) == ("loads", 3, 3, 1.20)


def test_a_dry_run_saves_nothing(report):
    found = report(lambda _: 4, actions=[("14:00", "shed", "critical-peak event", True)])
    assert (found.baseline_kwh, found.shed_kwh, found.saved, found.saved_high) == (8, 0, 0, 0)


def test_the_baseline_leaves_out_days_off_event_days_and_estimates(report):
    unlike = ("07-14", "07-13", "07-12", "07-11", "07-03")
    found = report(
        lambda time: 40 if time[:5] in unlike and time[6:] >= "14" else 4,
        others=[event("07-14 12:00", "07-14 13:00")],
        estimated=["07-13"],
    )
    assert (found.baseline_kwh, found.baseline_days) == (8, 4)


def test_a_holiday_is_no_baseline_for_a_working_day(report):
    tuesday = event("09-08 14:00", "09-08 16:00")
    labor_day = report(lambda time: 40 if time[:7] == "09-07 1" else 4, "09-03 00:00", "09-08 16:00", tuesday)
    assert (labor_day.baseline_kwh, labor_day.baseline_days) == (8, 2)


@pytest.mark.parametrize("since", ["13:00", "11:00"])
def test_a_heavier_morning_raises_the_baseline_and_preparing_does_not(report, since):
    found = report(
        lambda time: 20 if time >= f"07-15 {since}" else 6 if time >= "07-15" else 4,
        actions=[(since, "prepare", "ahead of a critical-peak event")],
    )
    assert found.baseline_kwh == 12


def test_the_adjustment_is_taken_before_an_earlier_event_of_the_day(report):
    found = report(lambda time: 1 if time >= "07-15 11" else 4, others=[event("07-15 11:00", "07-15 13:00")])
    assert found.baseline_kwh == 8


def test_using_more_than_usual_is_no_saving(report):
    assert report(lambda _: 0)[3:5] == (0, 0)


def test_without_like_days_the_hour_before_serves(report):
    found = report(lambda _: 3, since="07-15 13:00")
    assert found[1:4] == (6, 0, 1.60)
    assert (found.baseline_kwh_low, found.baseline_kwh_high, found.range_days) == (3, 9, 0)


def test_with_nothing_to_go_by_no_saving_is_claimed(report):
    assert report(lambda _: 3, since="07-15 13:30") == EventSaving(2)


def test_there_is_no_report_until_the_whole_event_is_recorded(report):
    assert report(lambda _: 4, until="07-15 15:45") is None


def test_a_cancelled_event_is_reported_as_far_as_it_ran(tmp_path):
    with Rig(write_config(tmp_path, poll=60), "2026-07-15 12:45") as rig:
        message = {"id": "e", "start": iso("2026-07-15 14:00"), "end": iso("2026-07-15 16:00")}
        rig.send("accounts/main/event/set", message)
        rig.run("2026-07-15 14:00", 4)
        rig.run("2026-07-15 14:40", 1)
        rig.send("accounts/main/event/set", {"id": "e", "cancel": True})
        rig.run("2026-07-15 15:30", 1)
        (found,) = rig.broker.payloads("event/report")
    assert (found["id"], found["end"]) == ("e", iso("2026-07-15 14:40"))
    assert (found["kwh"], found["baseline_kwh"], found["saved"]) == (0.667, 2.667, 0.80)
