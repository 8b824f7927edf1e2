"""The history pages. Prices are those of the XFDT and CPP sheets of January 2020, and LPM's of 2025."""

import csv
import io
import re
from html import unescape
from urllib.parse import urljoin

import pytest
from selenium.webdriver import ActionChains, Keys

from agent.ledger.intervals import Entry, Source
from agent.ledger.marks import Mark
from agent.ledger.tables import Action, ClosedBill, EventRecord
from tariffs.model.events import Event
from tariffs.model.intervals import Interval, Quality
from tests.agent.web.chromium import set_screen, shown
from tests.agent.web.served import HEATER, steady
from tests.rig import at, iso

MAIN = Source("account", "main")
COOLER = '[meters.walk_in]\nprofile = "eastron-sdm630"\nurl = "tcp://127.0.0.1:1"\nunit = 2'
REASON = '=1+1 <i id="x">'


def write(site, intervals, source=MAIN, **flags):
    with site.ledger.transaction():
        site.ledger.intervals.write(source, [Entry(interval, **flags) for interval in intervals])


def follow(site, path, words):
    """The address of the link with that text or label."""
    pattern = rf'<a [^>]*?href="([^"]*)"(?:[^>]*>| aria-label="){words}'
    return urljoin(path, unescape(re.search(pattern, site.html("main", path))[1]))


def rows(reply):
    return list(csv.DictReader(io.StringIO(reply.text.removeprefix("\ufeff"))))


def eventful(make):
    """2 kW from 1 July. On Tuesday the 14th come a peak, an event, sheds, a gap, an estimate and a mark."""
    history = steady("2020-07-01 00:00", "2020-07-15 13:00", 2, peak=("2020-07-14 18:30", 10))
    site = make(more=f"{HEATER}\n{COOLER}", history=history)
    ledger, marked = site.ledger, Interval(at("2020-07-14 05:00"), 9000)
    write(site, [Interval(at("2020-07-14 03:00"), 500, quality=Quality.ESTIMATED)])
    write(site, [Interval(at("2020-07-14 11:00"), 500, export_wh=750)])
    write(
        site,
        steady("2020-07-14 00:00", "2020-07-15 00:00", 1, peak=("2020-07-14 18:30", 7)),
        Source("meter", "walk_in"),
    )
    with ledger.transaction():
        gap = (at("2020-07-14 01:00"), at("2020-07-14 02:00"))
        ledger.db.execute("DELETE FROM intervals WHERE imported AND start >= ? AND start < ?", gap)
        event = Event("a", "critical-peak", at("2020-07-14 14:00"), at("2020-07-14 18:00"))
        ledger.events.write("main", EventRecord(event))
        ledger.marks.write(
            "main", [Mark(marked.start, marked.end, 500, None, REASON, 0, None, {marked.start: marked})]
        )
        for time, action, reason in [
            ("13 23:00", "shed", "demand would pass the target of 3.0"),
            ("14 00:30", "restore", "max_shed_minutes reached"),
            ("14 14:00", "shed", "critical-peak event"),
            ("14 18:00", "restore", "event over"),
        ]:
            ledger.actions.write(Action(at(f"2020-07-{time}"), "water_heater", action, reason))
    return site


def test_a_day_in_figures_and_words(visited):
    site = eventful(visited)
    page = site.get("/history/2020-07-14")
    assert "Tuesday, July 14, 2020" in page.words("when")
    assert "48.0 kWh" in page.words("used")  # 23 h × 2 kW, and 8 kW more for a quarter hour
    assert "Critical-peak 8.00 kWh Exported 0.75 kWh" in page.words("used")
    assert "10.0 kW At 6:30 pm, on-peak" in page.words("peak")
    assert page.words("notes") == (
        "What happened Critical-peak event 2 pm to 6 pm 4 h"
        " Water heater held off to hold the peak down 12 am to 12:30 am 30 min"
        " Water heater held off for an event 2 pm to 6 pm 4 h"
        f" Marked as a wrong reading: {REASON} 5 am to 5:15 am 15 min"
        " Estimated, not measured 3 am to 3:15 am 15 min No readings 1 am to 2 am 1 h"
    )
    assert REASON not in page.text
    lanes = re.findall(r'class="lane">([^<]+)', page.text)
    assert lanes == ["Event", "Load off", "Marked", "Estimated", "No readings"]
    assert (
        '<rect x="58.33%" width="16.67%" height="100%" fill="url(#tone-event)"/>' in page.text
    )  # 14/24, 4/24
    assert "Walk in 25.5 7.00 7.00" in page.words("meters")

    alone = site.get(follow(site, "/history/2020-07-14", "Walk in"))
    assert "25.5 kWh" in alone.words("used")
    assert not alone.words("cost")
    assert "No readings" not in alone.words("notes")
    assert 'href="../history/2020-07-15?meter=walk_in"' in alone.text


def test_what_a_day_added_to_the_bill(visited):
    site = visited(history=steady("2020-07-14 14:00", "2020-07-14 18:00", 10))
    event = Event("a", "critical-peak", at("2020-07-14 14:00"), at("2020-07-14 18:00"))
    site.ledger.events.write("main", EventRecord(event))
    assert "$13.16 What this day added" in site.words("cost", "/history/2020-07-14")  # 40 kWh × 32.8961¢
    assert "40.0 10.0 $13.16" in site.words("figures", "/history/2020-07")


def test_downloads(visited):
    site = eventful(visited)
    readings = site.get(follow(site, "/history/2020-07-14", "Download every reading"))
    assert readings.headers["Content-Disposition"] == "attachment; filename=main-2020-07-14-readings.csv"
    assert len(rows(readings)) == 92
    assert sum(float(row["kwh"]) for row in rows(readings)) == 48
    alone = rows(site.get("/history/2020-07?meter=walk_in&download=readings"))
    assert sum(float(row["kwh"]) for row in alone) == 25.5
    table = rows(site.get(follow(site, "/history/2020-07", "Download this table")))
    day = table[13]
    assert (day["kWh"], day["critical-peak kWh"], day["peak kW"]) == ("48.0", "8.0", "10.0")
    assert day["peak at"] == iso("2020-07-14 18:30")
    assert REASON in day["notes"]


def test_a_load_named_like_a_formula_stays_text(visited):
    site = visited(history=steady("2020-07-14 00:00", "2020-07-15 00:00", 1))
    site.ledger.actions.write(Action(at("2020-07-14 09:00"), "-1+1", "shed", "price above $0.1/kWh"))
    notes = rows(site.get("/history/2020-07-14?download=table"))[36]["notes"]
    assert notes == "'-1+1 held off while the price was high"


@pytest.mark.parametrize(("day", "hours"), [("2020-03-08", 23), ("2019-11-03", 25)])
def test_days_when_the_clocks_change(visited, day, hours):
    site = visited(history=steady(f"{day[:8]}01 00:00", f"{day[:8]}10 00:00", 1))
    page = site.get(f"/history/{day}")
    assert f"{hours} hours, as the clocks changed" in page.words("when")
    assert f"{hours}.0 kWh" in page.words("used")
    names = re.findall(r'<th scope="row">([^<]+)', page.text)
    assert len(set(names)) == len(names) == 4 * hours


def test_a_year_of_billing_months_leads_down_to_a_day_and_back(visited):
    history = steady("2024-12-01 00:00", "2025-02-20 00:00", 100, peak=("2024-12-20 15:00", 400))
    site = visited("2025-02-20 00:00", 'tariff = "LPM"\ncycle_day = 15', history=history)
    year = site.get("/history/2025")
    assert "Billed from Dec 15 to Dec 14" in year.words("when")
    assert "160,875 kWh" in year.words("used")  # 67 days × 2,400, and 300 kW more for a quarter hour
    assert "The sum of 3 bills" in year.words("cost")
    month = follow(site, "/history/2025", "January 2025")
    assert "74,475 kWh" in site.words("used", month)
    assert follow(site, month, "See the January 2025 bill") == "/bills/2025-01"
    assert follow(site, month, "Previous") == "/history/2024-12"
    day = follow(site, month, "Fri Dec\xa020")
    assert "400.0 kW At 3 pm" in site.words("peak", day)
    assert [follow(site, day, words) for words in ("Month", "Year", "Next")] == [
        *("/history/2025-01", "/history/2025", "/history/2024-12-21")
    ]
    assert "January 2025" in site.words("when", "/history?date=2024-12-20&level=month")
    assert "February 19, 2025" in site.words("when", "/history")


def test_a_closed_bill_keeps_its_dates_and_total(visited):
    site = visited(
        "2025-07-20 00:00", 'tariff = "LPM"', history=steady("2025-06-01 00:00", "2025-07-20 00:00", 100)
    )
    start, end = "2025-06-01 00:00", "2025-06-26 00:00"
    bill = {
        "billing_month": "2025-06",
        "start": iso(start),
        "kwh": 60000,
        "total": 6000,
        "provisional": False,
    }
    site.ledger.bills.close("main", ClosedBill(at(start), at(end), bill), at(end))
    assert "Billed from Jun 1 to Jun 25" in site.words("when", "/history/2025-06")
    assert "$6,000.00" in site.words("cost", "/history/2025-06")
    assert "Billed from Jun 26 to Jul 31" in site.words("when", "/history/2025-07")
    assert "about $240.00 At the bill's average of 10.00¢" in site.words("cost", "/history/2025-06-10")


def test_a_month_in_which_no_cycle_ends_is_stepped_over(visited):
    account = 'tariff = "FD"\nread_dates = [2020-01-30, 2020-03-03]'
    site = visited(account=account, history=steady("2020-01-29 00:00", "2020-01-31 00:00", 1))
    assert "No billing cycle ends in February 2020" in site.get("/history/2020-02").words("error")
    assert follow(site, "/history/2020-01", "Next") == "/history/2020-03"
    assert follow(site, "/history/2020-03", "Previous") == "/history/2020-01"


def test_late_meters_and_missing_prices_are_said(visited):
    site = visited(account='tariff = "RTP"')
    write(site, steady("2020-07-14 00:00", "2020-07-14 02:00", 1), provisional=True)
    page = site.get("/history/2020-07-14")
    assert "One of the meters has yet to report 12 am to 2 am" in page.words("notes")
    assert "Not known" in page.words("cost")


@pytest.mark.slow
@pytest.mark.parametrize(
    "account",
    [
        'tariff = "XGROC-M"\ntimezone = "Asia/Kathmandu"',
        'tariff = "FD"\nchanges = [{ from = 2020-07-10, tariff = "XFDT" }]',
        f'tariff = "XRTPD"\nstandard_tariff = "LPM"\nthreshold_kw = {[50] * 12}',
    ],
)
def test_other_schedules_as_one_of_two_accounts(visited, account):
    history = steady("2020-07-05 00:00", "2020-07-15 00:00", 100)
    site = visited(account=account, more='[accounts.barn]\ntariff = "FD"', history=history)
    month = follow(site, "/history/2020", "July 2020")
    assert month == "/history/2020-07?account=main"
    assert "24,000 kWh" in site.words("used", month)
    assert "2,400 kWh" in site.words("used", "/history?date=2020-07-10")
    assert "Nothing was recorded" in site.words("nothing", "/history/2020-07?account=barn")


def test_dates_with_nothing_to_show(visited):
    site = visited(history=steady("2020-07-14 00:00", "2020-07-15 00:00", 1))
    for when in ("2020-07-13", "2020-06", "2019", "1971-01-01", "1971"):
        assert "Nothing was recorded" in site.words("nothing", f"/history/{when}")
    for when in ("2020-07-16", "2020-08", "2199", "2199-12-31"):
        assert "has not begun. Readings run from Tuesday" in site.words("nothing", f"/history/{when}")
    for when in (
        "2020-02-30",
        "2020-13",
        "0000",
        "9999-12-31",
        "2020-7-4",
        "٢٠٢٠",
        "2020-07-14%0A",
        "<i>",
        "9" * 500,
    ):
        for path in (f"/history/{when}", f"/history?date={when}x"):
            reply = site.get(path)
            assert (reply.status, reply.words("error")[:18]) == (404, "That is not a date")
    for query in ("meter=none", "download=none", "account=none"):
        assert site.get(f"/history/2020-07-14?{query}").status == 404
    assert not site.ledger.changed_by_another()


@pytest.mark.slow
def test_a_value_by_tap_and_by_keyboard_on_a_phone_with_no_script(serve, browser):
    site = eventful(serve)
    set_screen(browser, 360)
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    browser.get(f"{site.url}history/2020-07-14")
    assert "6:30 pm 10.0 kW" in shown(browser, ":checked + label + .readout")
    zones = browser.find_elements("css selector", "#use label rect")
    assert min(zone.rect["width"] for zone in zones) >= 24
    ActionChains(browser).click(zones[4]).perform()
    assert shown(browser, ":checked + label + .readout").endswith(
        "2:45 pm 2.00 kW On-peak, then critical-peak Critical-peak event Water heater held off for an event"
    )
    ActionChains(browser).send_keys(Keys.ARROW_RIGHT).perform()
    assert shown(browser, ":checked + label + .readout").startswith("3 pm")
    ActionChains(browser).send_keys(Keys.TAB).perform()
    assert browser.switch_to.active_element.text == "See the July 2020 bill"
    for when in ("2020-07-14", "2020-07-14?meter=walk_in", "2020-07", "2020"):
        browser.get(f"{site.url}history/{when}")
        boxes = "[document.documentElement, ...document.querySelectorAll('section')]"
        assert not browser.execute_script(f"return {boxes}.some(box => box.scrollWidth > box.clientWidth)")
