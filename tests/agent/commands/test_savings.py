"""`savings`, on ledgers that are written here and by the real site."""

import json
from datetime import datetime

import pytest

from agent.accounts.aggregation import post_file
from agent.cli import main
from agent.config import load_config
from agent.ledger.database import Ledger
from agent.ledger.tables import Action, EventRecord
from tariffs.model.events import Event
from tariffs.model.intervals import Interval, Quality, Usage
from tests.rig import CHICAGO, Rig, at, iso, write_config

# A kWh costs 30¢ from 12:00 to 19:00 and otherwise 10¢. A kW costs $10, with a ratchet of 90%.
TARIFF = """
format = 1
name = "Round figures"
timezone = "America/Chicago"

[calendar.seasons.year]
dates = "Jan 1 - Dec 31"
weekdays = { on-peak = "12:00-19:00" }
other_hours = "off-peak"

[prices.2026-01]
demand = [{ dollars = 10 }]
billing_demand = { ratchet = { percent = 90 } }
energy = [{ period = "on-peak", cents = 30 }, { period = "off-peak", cents = 10 }]
"""
HEATER = '[loads.heater]\nkw = 4\ntopic = "heater"\n'
PRICE, PEAK = "price above $0.2/kWh", "demand would pass the target of 100.0"


@pytest.fixture
def site(tmp_path):
    """Writes a ledger from July's first day. `kw` is a function of the time's text, such as "07-15 14:00"."""
    (tmp_path / "own.toml").write_text(TARIFF)

    def write(kw, actions, until="08-01 00:00", events=(), loads=HEATER):
        path = write_config(tmp_path, 'tariff = "own.toml"', loads)
        starts = range(at("2026-07-01 00:00"), at(f"2026-{until}"), 900)
        kws = (kw(f"{datetime.fromtimestamp(start, CHICAGO):%m-%d %R}") for start in starts)
        usage = Usage.of(
            Interval(start, 250 * each, quality=Quality.IMPORTED)
            for start, each in zip(starts, kws, strict=True)
        )
        with Ledger(load_config(path).ledger_path) as ledger:
            ledger.db.execute("PRAGMA synchronous = OFF")
            post_file(ledger, "main", usage, detailed=True)
            for time, *action in actions:
                ledger.actions.write(Action(at(f"2026-{time}"), *action))
            for start, end in events:
                event = Event(start, "shed", at(f"2026-{start}"), at(f"2026-{end}"))
                ledger.events.write("main", EventRecord(event))
        return path

    return write


@pytest.fixture
def savings(capsys):
    def run(config, *flags):
        assert main(["savings", "--config", str(config), *flags]) == 0
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in flags else printed

    return run


def shed(start, end, reason, load="heater", dry_run=False, cause=None):
    """With no cause, the rows are as version 0.1 wrote them."""
    return [(start, load, "shed", reason, dry_run, cause), (end, load, "restore", "over", dry_run)]


def catching_up(time):
    return 6 if "07-15 19:00" <= time < "07-15 21:00" else 2


def test_price_is_the_energy_made_up_after_the_restore_at_the_difference_in_price(site, savings):
    config = site(catching_up, shed("07-15 12:00", "07-15 19:00", PRICE))
    (july,) = savings(config, "--json")["months"]
    # At most it drew 4 kW for two hours, and all of the site's 2 kW for five more.
    assert july["price_kwh"] == {"value": 8, "low": 4, "high": 18}
    assert july["price"] == july["total"] == {"value": 1.60, "low": 0.80, "high": 3.60}
    assert "heater: 1 cycle, shed for 7.0 h (price 7.0)" in savings(config)


def test_a_hold_for_a_plan_saves_on_price_and_costs_no_cycle(site, savings):
    config = site(catching_up, shed("07-15 12:00", "07-15 19:00", PEAK, cause="plan"))
    (july,) = savings(config, "--json")["months"]
    assert (july["price"]["value"], july["loads"][0]["cycles"]) == (1.60, 0)


def test_loads_that_come_back_together_share_the_rise(site, savings):
    first, second = (shed("07-15 12:00", "07-15 19:00", PRICE, load) for load in ("heater", "pump"))
    config = site(catching_up, sorted(first + second), loads=HEATER + HEATER.replace("heater", "pump"))
    assert savings(config, "--json")["months"][0]["price_kwh"]["value"] == 8


def test_the_peak_counts_demand_alone_and_the_ratchet_once_in_the_bill_that_it_lowers(site, savings):
    config = site(
        lambda time: 100 if time == "07-15 14:00" else 50,
        shed("07-15 14:00", "07-15 18:00", PEAK),
        "09-01 00:00",
    )
    july, august = savings(config, "--json")["months"]
    assert july["peak"] == {"value": 40, "low": 20, "high": 40}
    assert (august["peak_kw"]["value"], august["peak"]["value"], august["loads"]) == (3.6, 36, [])
    assert savings(config, "--json", "--month", "2026-08")["months"] == [august]


def test_events_that_overlap_are_counted_once(site, savings):
    config = site(
        lambda time: 2 if "07-15 17:00" <= time < "07-15 19:00" else 5,
        shed("07-15 17:00", "07-15 19:00", "shed event"),
        events=[("07-15 17:00", "07-15 19:00"), ("07-15 18:00", "07-15 19:00")],
    )
    (july,) = savings(config, "--json")["months"]
    assert (july["event_kwh"]["value"], july["events"]["value"]) == (6, 1.20)


def test_dry_runs_unknown_actions_and_unknown_loads_save_nothing(site, savings):
    actions = [
        *shed("07-14 12:00", "07-14 19:00", PEAK, dry_run=True),
        ("07-15 11:00", "heater", "dance", "for the demand"),
        *shed("07-15 12:00", "07-15 19:00", PRICE, load="gone"),
    ]
    (july,) = savings(site(catching_up, actions), "--json")["months"]
    assert july["total"]["high"] == 0
    assert july["loads"] == [
        {
            "load": "gone",
            "kw": None,
            "hours": 7,
            "hours_by_cause": {"price": 7},
            "cycles": 1,
            "hours_turned_down": 0,
        }
    ]
    assert [note.rpartition(": ")[2] for note in july["notes"]] == ["gone", "1"]


def test_hours_are_split_at_the_end_of_a_month_and_by_cause(site, savings):
    actions = [("07-31 22:00", "heater", "shed", PRICE), ("08-01 01:00", "heater", "hold", PEAK)]
    july, august = savings(site(lambda _: 2, actions, "08-01 03:00"), "--json")["months"]
    costs = [(month["loads"][0]["hours_by_cause"], month["loads"][0]["cycles"]) for month in (july, august)]
    assert costs == [({"price": 2}, 1), ({"peak": 2, "price": 1}, 0)]
    assert (july["complete"], august["complete"]) == (True, False)


def test_after_pruning_it_says_how_far_back_it_goes(site, savings):
    actions = shed("07-10 17:00", "07-10 19:00", "shed event") + shed("07-15 12:00", "07-15 19:00", PRICE)
    config = site(catching_up, actions, events=[("07-10 17:00", "07-10 19:00")])
    with Ledger(load_config(config).ledger_path) as ledger:
        ledger.actions.prune(keep=3)
    found = savings(config, "--json")
    (july,) = found["months"]
    assert found["since"] == iso("2026-07-10 19:00")
    assert (july["complete"], july["event_count"], july["price"]["value"]) == (False, 0, 1.60)


def test_a_site_with_no_ledger_has_nothing_to_show(tmp_path, savings):
    assert (
        savings(write_config(tmp_path), "--month", "2026-07")
        == "No shed or event is on record for 2026-07. One counts once its quarter hour is over.\n"
    )


def test_the_controllers_own_actions_are_understood_after_the_load_has_left_the_config(tmp_path, savings):
    (tmp_path / "own.toml").write_text(TARIFF)
    account = 'tariff = "own.toml"\ndemand_target_kw = 20'
    config = write_config(tmp_path, account, f"{HEATER}max_price = 0.2", poll=60)
    with Rig(config, "2026-07-15 10:00") as rig:
        rig.send(
            "accounts/main/event/set",
            {"kind": "shed", "start": iso("2026-07-15 11:00"), "end": iso("2026-07-15 11:30")},
        )
        for until, kw in (("10:15", 5), ("10:30", 21), ("12:30", 5)):
            rig.run(f"2026-07-15 {until}", kw)
        rig.stop()
    write_config(tmp_path, account)
    (heater,) = savings(config, "--json")["months"][0]["loads"]
    assert (heater["kw"], set(heater["hours_by_cause"])) == (4, {"event", "peak", "price"})
    assert heater["hours_by_cause"]["event"] == heater["hours_by_cause"]["price"] == 0.5


def test_hours_turned_down_are_counted_apart_from_hours_shed(site, savings):
    down, up = ("07-15 10:00", "heater", "turn_down", PEAK), ("07-15 15:00", "heater", "turn_up", "room")
    config = site(lambda _: 2, [down, *shed("07-15 11:00", "07-15 13:00", PEAK), up], "07-16 00:00")
    printed = savings(config)
    assert "heater: 1 cycle, shed for 2.0 h (peak 2.0), turned down for 3.0 h" in printed


def test_a_load_that_is_turned_down_saves_on_the_peak(tmp_path, savings):
    (tmp_path / "own.toml").write_text(TARIFF)
    car = '[loads.car]\nkw = 7.68\nmin_kw = 1.44\ntopic = "car"\nlevel_topic = "amps"'
    config = write_config(tmp_path, 'tariff = "own.toml"\ndemand_target_kw = 15', car)
    with Rig(config, "2026-07-15 10:00") as rig:
        rig.run("2026-07-15 11:01", lambda: 10 + 0.24 * int((rig.broker.payloads("amps") or [32])[-1]))
        assert rig.broker.payloads("car") == []
        peak_kw = max(interval["kw"] for interval in rig.broker.payloads("interval"))
        rig.stop()
    # At its full level, the site would have drawn 17.68 kW throughout.
    assert peak_kw <= 15
    (july,) = savings(config, "--json")["months"]
    assert july["peak"]["value"] == pytest.approx(10 * (17.68 - peak_kw), abs=0.1)
