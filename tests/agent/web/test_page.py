"""What the page says. Prices are those of the XFDT and CPP sheets of January 2020, and LPM's of 2025."""

import re

import pytest

from agent.accounts.aggregation import post_file
from agent.accounts.billing import AccountBilling
from agent.ledger.tables import CHANGES
from agent.web import charts
from tariffs.model.intervals import Interval, Usage
from tests.agent.web.served import EVENT, HEATER, steady
from tests.rig import at, iso

MARKUP = '<i id="x">&'


def tones(site, part):
    return re.findall(r'%" fill="url\(#tone-(\w+)\)"><title>', site.html(part))


def test_a_day_with_an_event(serve):
    site = serve(more=HEATER, history=steady("2020-07-01 00:00", "2020-07-15 13:00", 2))
    site.send("accounts/main/event/set", EVENT)
    site.run("2020-07-15 13:30", kw=4)
    assert "Critical-peak event in 30 min 2 pm to 6 pm." in site.words("event")
    assert "On-peak 15.40¢ per kWh Until 2 pm, 30 min from now Then critical-peak 32.90¢" in site.words(
        "price"
    )
    assert tones(site, "prices")[:5] == ["high", "event", "high", "raised", "low"]
    assert "Running" in site.words("loads")

    site.run("2020-07-15 14:00", kw=4)
    site.run("2020-07-15 15:05", kw=1)
    assert "event now Until 6 pm, 2 h 55 min to go. 116 more event hours" in site.words("event")
    assert "Water heater · 4.5 kW Critical-peak event, until 6 pm Shed" in site.words("loads")
    assert "1.00 kW expected at 3:15 pm" in site.words("demand")
    assert tones(site, "today") == ["low"] * 40 + ["raised"] * 8 + ["high"] * 8 + ["event"] * 4
    assert "31.0 kWh so far" in site.words("today")  # 13 h × 2 + 4 + 1
    assert re.search(r'class="mark"[^>]*>Most: 48.0 kWh', site.html("cycle"))  # The axis is in kWh.
    assert "Peak 4.00 kW, Jul 15 at 1 pm" in site.words("cycle")
    assert "critical-peak energy 1.083 kWh × 32.8961¢ $0.36" in site.words("bill")

    site.run("2020-07-15 18:20", kw=1)
    assert not site.html("event")
    # 4 kWh less, at 32.8961¢
    assert "4.00 kWh used from 2 pm to 6 pm, against a usual 8.00: about $1.32 saved" in site.words("report")


def test_the_last_saving_stays_while_another_event_is_pending(visited):
    site = visited(history=steady("2020-07-01 00:00", "2020-07-15 13:00", 2))
    site.send("accounts/main/event/set", EVENT)
    site.run("2020-07-15 18:20", kw=1)
    site.send("accounts/main/event/set", {key: text.replace("-15T", "-16T") for key, text in EVENT.items()})
    site.run(60, kw=1)
    assert "2 pm to 6 pm tomorrow" in site.words("event")
    assert "4.00 kWh used from 2 pm to 6 pm" in site.words("report")
    assert "alabama-power/XFDT with CPP" in site.words()


def test_a_marginal_price_that_differs_has_its_reason(visited):
    # In winter, FD is cheaper past 750 kWh. A steady 2 kW has used 456 so far, and will use 1,488.
    site = visited(
        "2020-01-10 12:00", 'tariff = "FD"', history=steady("2020-01-01 00:00", "2020-01-10 12:00", 2)
    )
    site.run(60, kw=2)
    assert "an extra kWh will fall in a cheaper one" in site.words("price")


def test_a_marginal_price_that_agrees_needs_no_reason(visited):
    site = visited(history=steady("2020-07-01 00:00", "2020-07-15 13:00", 2))
    site.run(60, kw=2)
    assert site.words("price").endswith("One more kWh adds 15.40¢")


def test_the_report_of_an_event_gives_a_range(serve):
    site = serve(more=HEATER, history=steady("2020-07-14 00:00", "2020-07-15 13:00", 2))
    site.send("accounts/main/event/set", EVENT | {"end": iso("2020-07-15 16:00")})
    site.run("2020-07-15 14:00", kw=2)
    site.run("2020-07-15 16:20", kw=0.5)
    # 3 kWh less, give or take half of the usual 4, at 32.8961¢
    assert "about $0.99 saved. Likely $0.33 to $1.64, for 1.00 to 5.00 kWh less" in site.words("report")


def test_a_store_with_a_ratchet(serve):
    history = steady("2025-06-01 00:00", "2025-10-10 12:00", 100, july=("2025-07-09 15:00", 400))
    site = serve("2025-10-10 12:00", 'tariff = "LPM"', history=history)
    site.run("2025-10-10 12:05", kw=300)
    assert "Under target" in site.words("demand")
    assert "Target 360.0 kW" in site.words("demand")  # 90% of July's 400
    site.run("2025-10-10 12:10", kw=600)
    assert "Over target 500.0 kW" in site.words("demand")  # (300 + 2 × 600) / 3
    assert "November 2025 bill to at least 360.0 kW, and count through" in site.words("ratchet")
    assert "June 2026: at least 360.0 kW" in site.words("ratchet")
    assert "Capacity charge 360 kW × $4.74 $1,706.40" in site.words("bill")
    assert len(tones(site, "peaks")) == 10
    past = re.findall(r"(\w+) 2025 ([\d,]+) kWh", site.words("past"))
    assert past == [("September", "72,000"), ("August", "74,400"), ("July", "74,475"), ("June", "72,000")]


def test_a_closed_bill_is_shown_as_it_was_closed(serve):
    site = serve("2020-07-31 23:00", history=steady("2020-06-01 00:00", "2020-07-31 23:00", 1))
    assert "July 2020" not in site.words("past")
    site.run("2020-08-01 01:00", kw=1)
    site.ledger.db.execute("UPDATE bills SET bill = json_set(bill, '$.total', 1234.5)")
    site.ledger.db.conn.commit()
    assert re.search(
        r"July 2020 744.0 kWh \$1,234.50 .* Closed\. Explain this bill June 2020 .* Not closed",
        site.words("past"),
    )


def test_past_bills_are_worked_out_again_only_after_a_change(serve, monkeypatch):
    site = serve(history=steady("2020-06-01 00:00", "2020-07-15 13:00", 1))
    calls, work_out = [], AccountBilling.work_out
    monkeypatch.setattr(AccountBilling, "work_out", lambda *given: calls.append(given) or work_out(*given))
    for _ in range(4):
        site.run(900, kw=1)
        assert "June 2020" in site.words("past")
    assert len(calls) == 1
    with site.ledger.transaction():
        post_file(site.ledger, "main", steady("2020-05-01 00:00", "2020-06-01 00:00", 1), detailed=True)
        site.ledger.state.increment(CHANGES)
    site.run(60, kw=1)
    assert "May 2020" in site.words("past")


def test_the_charts_are_drawn_again_only_when_they_would_differ(visited, monkeypatch):
    site = visited(account='tariff = "LPM"', history=steady("2020-07-01 00:00", "2020-07-15 13:00", 100))
    calls, today = [], charts.today
    monkeypatch.setattr(charts, "today", lambda *given: calls.append(given) or today(*given))
    for _ in range(3):
        site.run(60, kw=50)
        assert len(tones(site, "today")) == 52
    assert len(calls) == 1
    latest = site.site.publisher.latest
    latest["accounts/main/demand"] = latest["accounts/main/demand"] | {"target_kw": 123}
    assert "Target now, 123.0 kW" in site.words("today")
    site.run(900, kw=50)
    assert len(tones(site, "today")) == 53


def test_looking_writes_nothing(serve):
    site = serve(history=steady("2020-06-01 00:00", "2020-07-15 13:00", 1))
    assert "June 2020" in site.words("past")
    assert not site.ledger.changed_by_another()


def test_the_present_is_shown_when_history_cannot_be_read(serve):
    site = serve()
    site.config.ledger_path.unlink()
    assert "History cannot be read" in site.words("banners")
    assert "15.40¢" in site.words("price")
    assert not site.config.ledger_path.exists()


@pytest.mark.parametrize(("day", "quarters"), [("2026-03-08", 91), ("2026-11-01", 99)])
def test_days_when_the_clocks_change(serve, day, quarters):
    site = serve(f"{day} 23:45", history=steady(f"{day} 00:00", f"{day} 23:45", 1))
    boxes = re.findall(r'<rect x="([\d.]+)%" y="[\d.]+%" width="([\d.]+)%"', site.html("today"))
    assert len(boxes) == quarters
    assert sum(map(float, boxes[-1])) == pytest.approx(100 * quarters / (quarters + 1), abs=0.02)


def test_hourly_prices_that_are_missing_or_negative(serve):
    site = serve(account='tariff = "RTP"')
    assert "No price Waiting for hourly prices." in site.words("price")
    assert "No prices have arrived" in site.words("prices")
    assert "No quarter hour has been recorded today." in site.words("today")
    site.send_prices({13: -0.05, 15: 0.09})
    assert "Then no price yet" in site.words("price")
    assert "46 of these hours have no price yet." in site.words("prices")
    assert len(tones(site, "prices")) == 2
    assert 'height="-' not in site.html("prices")


@pytest.mark.slow
@pytest.mark.parametrize(
    "account",
    [
        'tariff = "RTA"',
        'tariff = "XWP"',
        'tariff = "LPL"\ncycle_day = 15',
        'tariff = "XGROC-M"\ntimezone = "Australia/Adelaide"',
        f'tariff = "XRTPD"\nstandard_tariff = "LPM"\nthreshold_kw = {[50] * 12}',
    ],
)
@pytest.mark.parametrize("kw", [0, 120])
def test_other_schedules(serve, account, kw):
    site = serve(account=account)
    site.run(1900, kw=kw, kvar=kw / 2)
    total = site.broker.last("bill")["total"]
    assert f"${total:,.2f} so far" in site.words("total")
    assert len(tones(site, "today")) == 2
    assert "None" not in site.words()


def test_an_unmetered_account_has_a_bill_and_no_charts(serve):
    site = serve(more='[accounts.signal]\ntariff = "TS"\ninventory = [{ item = "signal", watts = 1000 }]')
    path = "/?account=signal"
    assert "$21.30" in site.words("total", path)  # 2.13¢ a watt
    assert not site.html("price", path) + site.html("today", path)


def test_exports_are_drawn_below_the_axis(serve):
    sunny = Usage.of([Interval(at("2020-07-15 12:00"), 0, export_wh=750)])
    site = serve(history=sunny)
    assert tones(site, "today") == ["high", "export"]
    assert "12 pm: 3.00 kW exported" in site.words("today")


def test_each_account_has_its_own_page(serve):
    site = serve(more=f'{HEATER}\n[accounts.annex]\ntariff = "FD"')
    assert 'href="./?account=annex"' in site.html()
    assert "Water heater" in site.words()
    annex = site.words(path="/?account=annex")
    assert "alabama-power/FD" in annex
    assert "Water heater" not in annex


def test_a_dead_meter_and_broker_are_explained(serve):
    site = serve(more=HEATER)
    site.run(600, kw=1)
    assert site.words("banners") == ""
    site.away.add("main")
    site.broker.connected, site.broker.problem = False, "connection refused"
    site.run(600, kw=1)
    assert "Meter main is not being read" in site.words("banners")
    assert "loads cannot be switched" in site.words("banners")
    assert "No reading" in site.words("demand")
    assert "No reply; last read at 1:10 pm Offline Broker Connection refused Offline" in site.words("health")


def test_a_clock_that_has_not_been_set(serve):
    site = serve("1970-01-02 00:00")
    site.run(60, kw=1)
    assert "The clock has not been set" in site.words("banners")
    assert site.get("/healthz").status == 503


def test_text_from_outside_stays_text(serve):
    site = serve(more=HEATER)
    site.send("accounts/main/event/set", EVENT)
    site.run(1000, kw=1)
    latest = site.site.publisher.latest
    line = {"label": MARKUP, "quantity": 1, "unit": MARKUP, "rate": 1, "amount": 1}
    for topic, fields in {
        "accounts/main/bill": {"warnings": [f"{MARKUP} {MARKUP}"], "lines": [line]},
        "accounts/main/price": {"period": MARKUP, "next_period": MARKUP, "warnings": [MARKUP]},
        "accounts/main/event": {"kind": MARKUP},
        "loads/water_heater/state": {"reason": MARKUP},
        "health": {"meters": {"main": MARKUP}, "broker": MARKUP, "ledger": MARKUP},
    }.items():
        latest[topic] = latest[topic] | fields
    assert "<i " not in site.html()
    assert site.words().count(MARKUP) == 12
