"""The event report. With CPP, fuel and tax, a kWh costs 40.0746¢ in an event, else 21.8746¢ until 19:00."""

from datetime import datetime

import pytest

from agent.accounts.aggregation import post_file
from agent.accounts.billing import AccountBilling
from agent.accounts.event_baseline import Savings, savings
from agent.config import load_config
from agent.ledger.database import Ledger
from agent.ledger.tables import EventRecord
from tariffs.model.events import Event
from tariffs.model.intervals import Interval, Quality, Usage
from tests.rig import CHICAGO, Rig, at, iso, write_config


def event(start, end, kind="critical-peak"):
    return Event(start, kind, at(f"2026-{start}"), at(f"2026-{end}"))


WEDNESDAY = event("07-15 14:00", "07-15 16:00")


@pytest.fixture
def report(tmp_path):
    """For a load given as a function of the time's text, such as "07-15 14:00", and 1 kW in the event."""

    def make(kw, since="07-01 00:00", until="07-15 16:00", of=WEDNESDAY, others=(), estimated=()):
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
            books = AccountBilling(ledger, load_config(write_config(tmp_path)).account("main"))
            return savings(books, books.biller(of.end), of)

    return make


def test_the_saving_is_priced_at_the_event_and_again_net_of_making_it_up(report):
    # 6 kWh less: 6 × 0.400746 = 2.40, and 6 × (0.400746 − 0.218746) = 1.09.
    assert report(lambda _: 4) == Savings(
        kwh=2, baseline_kwh=8, baseline_days=5, saved=2.40, saved_if_made_up=1.09
    )


def test_the_baseline_leaves_out_days_off_event_days_and_estimates(report):
    unlike = ("07-14", "07-13", "07-12", "07-11", "07-03")
    found = report(
        lambda time: 40 if time[:5] in unlike and time[6:] >= "14" else 4,
        others=[event("07-14 12:00", "07-14 13:00")],
        estimated=["07-13"],
    )
    assert (found.baseline_kwh, found.baseline_days) == (8, 5)


def test_a_holiday_is_no_baseline_for_a_working_day(report):
    tuesday = event("09-08 14:00", "09-08 16:00")
    labor_day = report(lambda time: 40 if time[:7] == "09-07 1" else 4, "09-03 00:00", "09-08 16:00", tuesday)
    assert (labor_day.baseline_kwh, labor_day.baseline_days) == (8, 2)


def test_a_heavier_morning_raises_the_baseline_and_preparing_does_not(report):
    found = report(lambda time: 20 if time >= "07-15 12:00" else 6 if time >= "07-15" else 4)
    assert found.baseline_kwh == 12


def test_using_more_than_usual_is_a_loss(report):
    assert report(lambda _: 0)[3:] == (-0.80, -0.80)


def test_without_like_days_the_hour_before_serves(report):
    assert report(lambda _: 3, since="07-15 13:00")[1:4] == (6, 0, 1.60)


def test_with_nothing_to_go_by_no_saving_is_claimed(report):
    assert report(lambda _: 3, since="07-15 13:30") == Savings(2, None, 0, None, None)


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
