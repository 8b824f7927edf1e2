"""Events and hourly prices arriving while the site runs."""

import json
import logging

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.mqtt.protocol import Message
from tests.rig import Rig, iso, write_config

# With these, what is published is the schedule's own price.
NO_FUEL_OR_TAX = '\nadjustments = [{ from = "2026-01", fuel_per_kwh = 0, tax_percent = 0 }]'
RTP = 'tariff = "RTP"' + NO_FUEL_OR_TAX


def line(bill, word):
    return next(each for each in bill["lines"] if word in each["label"].lower())


def hours(day, first, values):
    return [
        {"start": iso(f"{day} {first + n:02}:00"), "end": iso(f"{day} {first + n + 1:02}:00"), "value": value}
        for n, value in enumerate(values)
    ]


def test_an_event_entered_afterwards_and_one_cut_short_are_billed_by_time(tmp_path):
    with Rig(write_config(tmp_path, poll=60), "2026-07-15 12:00") as rig:
        rig.run("2026-07-15 15:00", kw=6)
        rig.send(
            "accounts/main/event/set", {"start": iso("2026-07-15 12:10"), "end": iso("2026-07-15 13:10")}
        )
        assert line(rig.broker.last("bill"), "critical")["quantity"] == pytest.approx(6)
        rig.send(
            "accounts/main/event/set",
            {"id": "b", "start": iso("2026-07-15 15:00"), "end": iso("2026-07-15 19:00")},
        )
        assert rig.broker.last("price")["period"] == "critical-peak"
        rig.run("2026-07-15 15:20", kw=6)
        rig.send("accounts/main/event/set", {"id": "b", "cancel": True})
        assert (rig.broker.last("price")["period"], rig.broker.last("main/event")["state"]) == (
            "on-peak",
            "none",
        )
        rig.run("2026-07-15 17:00", kw=6)
        assert line(rig.broker.last("bill"), "critical")["quantity"] == pytest.approx(6 + 2)


def test_a_missing_hour_makes_the_bill_provisional_until_its_price_arrives(tmp_path):
    with Rig(write_config(tmp_path, RTP, poll=60), "2026-06-30 21:00") as rig:
        assert rig.broker.last("price")["price"] is None
        rig.send("accounts/main/prices/set", hours("2026-06-30", 21, [0.05]))
        assert rig.broker.last("price")["price"] == 0.05
        assert [slot["value"] for slot in rig.broker.last("forecast")] == [0.05] * 4
        rig.run("2026-06-30 23:00", kw=4000)
        assert rig.broker.last("bill")["provisional"]
        assert "2026-06-30 22:00" in " ".join(rig.broker.last("bill")["warnings"])
        rig.run("2026-07-01 00:30", kw=4000)
        rig.stop()
        rig.start()
        rig.run("2026-07-01 02:00", kw=4000)
        assert rig.ledger.bills.closed("main") == []

        late = [{"start": iso("2026-06-30 22:00"), "end": iso("2026-07-01 00:00"), "value": -0.01}]
        rig.send("accounts/main/prices/set", late)
        rig.run(60, kw=4000)
        (june,) = rig.ledger.bills.closed("main")
    assert not june.bill["provisional"]
    assert line(june.bill, "energy")["amount"] == 120  # 4,000 kWh at 5¢ and 8,000 at -1¢


def test_a_suspension_adds_15_cents(tmp_path):
    with Rig(write_config(tmp_path, RTP, poll=60), "2026-07-15 12:00") as rig:
        rig.send("accounts/main/prices/set", hours("2026-07-15", 12, [0.04, 0.06]))
        event = {"kind": "suspension", "start": iso("2026-07-15 13:00"), "end": iso("2026-07-15 14:00")}
        rig.send("accounts/main/event/set", event)
        rig.send(
            "accounts/main/event/set",
            event | {"start": iso("2026-07-15 16:00"), "end": iso("2026-07-15 17:00")},
        )
        assert [result["accepted"] for result in rig.broker.payloads("event/result")] == [True, False]
        assert [slot["value"] for slot in rig.broker.last("forecast")] == [0.04] * 4 + [0.21] * 4


def test_an_incremental_schedule_publishes_the_price_of_the_side_that_the_load_is_on(tmp_path):
    account = 'tariff = "ILD"\nstandard_tariff = "FMTU"\nthreshold_on_peak_kw = 2400' + NO_FUEL_OR_TAX
    with Rig(write_config(tmp_path, account + "\nthreshold_off_peak_kw = 2400"), "2026-07-15 13:00") as rig:
        rig.send("accounts/main/prices/set", hours("2026-07-15", 13, [0.777]))
        rig.run(30, kw=2000)
        below = rig.broker.last("price")
        rig.run(30, kw=3000)
        assert (below["period"], rig.broker.last("price")["price"]) == ("on-peak", 0.777)
        rig.run(30, kw=2000)
        assert rig.broker.last("price")["price"] == below["price"] != 0.777


def test_the_price_follows_the_usage_into_the_next_block(tmp_path):
    with Rig(write_config(tmp_path, 'tariff = "FD"', poll=60), "2025-01-05 00:00") as rig:
        rig.run("2025-01-05 07:29", kw=100)
        assert rig.broker.last("price")["price"] == 0.100511
        rig.run("2025-01-05 07:32", kw=100)
        assert rig.broker.last("price")["price"] == rig.broker.last("forecast")[0]["value"] == 0.088511


times = st.sampled_from(
    [iso("2026-07-15 13:00"), iso("2026-07-15 15:00"), "0001-01-01T00:00Z", "9999-12-31T23:59-23:00"]
)
scalars = (
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=70) | times
)
keys = st.sampled_from(["id", "kind", "start", "end", "cancel", "value", "run_minutes", "time"])
objects = st.dictionaries(
    keys, scalars | st.sampled_from(["shed", "suspension"]) | st.lists(scalars, max_size=2)
)
messages = st.binary(max_size=40) | (objects | st.lists(objects, max_size=3) | scalars).map(
    lambda v: json.dumps(v).encode()
)


@pytest.mark.slow
def test_no_message_raises(tmp_path, caplog):
    load = (
        '[loads.pump]\nkw = 1\ntopic = "pump/set"\nstate_topic = "meter-agent/test/pump"\nstate_key = "value"'
    )
    topics = ["accounts/main/event/set", "accounts/main/prices/set", "loads/pump/override/set", "pump"]
    with Rig(write_config(tmp_path, RTP, more=load), "2026-07-15 12:00") as rig:

        @settings(max_examples=600, derandomize=True, deadline=None, database=None)
        @given(st.sampled_from(topics), messages)
        def send(topic, payload):
            rig.site.take_message(Message(f"meter-agent/test/{topic}", payload))

        send()
        rig.run("2026-07-15 16:00", kw=10)
    assert [record.getMessage() for record in caplog.records if record.levelno >= logging.ERROR] == []


def test_a_tariff_files_own_kind_of_event_is_priced_and_shed_for(tmp_path):
    (tmp_path / "own.toml").write_text(
        'format = 1\ntimezone = "America/Chicago"\n[events.rush]\n[prices.2026-01]\n'
        'energy = [{ period = "flat", cents = 10 }, { period = "rush", cents = 90 }]'
    )
    config = write_config(tmp_path, 'tariff = "own.toml"', '[loads.pump]\nkw = 1\ntopic = "pump"')
    with Rig(config, "2026-07-15 12:00") as rig:
        event = {"kind": "rush", "start": iso("2026-07-15 12:00"), "end": iso("2026-07-15 13:00")}
        rig.send("accounts/main/event/set", event)
    assert (rig.broker.last("price")["price"], rig.broker.last("main/event")["kind"]) == (0.9, "rush")
    assert rig.broker.payloads("pump") == ["OFF"]


def test_the_car_discount_and_the_export_price_are_published(tmp_path):
    account = 'tariff = "FD+PEV"\nadjustments = [{ from = "2026-01", export_per_kwh = 0.03 }]'
    with Rig(write_config(tmp_path, account, poll=60), "2026-12-05 20:58") as rig:
        evening = rig.broker.last("price")
        rig.run("2026-12-05 21:01", kw=1)
    # 13.4851 cents and 2.5392 for fuel, less 1.7155 from 21:00, with 4% tax.
    assert (evening["price"], evening["valid_until"]) == (0.16665272, iso("2026-12-05 21:00"))
    assert (rig.broker.last("price")["price"], evening["export_price"]) == (0.14881152, 0.03)
