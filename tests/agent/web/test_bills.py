"""`/bills` and one bill's page. `tests/agent/accounts/store.py` has the rate sheet."""

import re

import pytest

from agent.demo.house import House
from agent.ledger.database import Ledger
from agent.ledger.tables import ClosedBill
from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator
from tests.agent.accounts.store import LPM, SUB_METERS, fill_store, post, sub_meter_tables
from tests.agent.web.served import steady
from tests.broker import eventually
from tests.rig import CHICAGO, at

KEY_OR_COMMAND = r"`|\w_\w|reconcile|rebill"


@pytest.fixture
def store(visited, tmp_path):
    with Ledger(tmp_path / "ledger.db") as ledger:
        fill_store(ledger, until="2020-07-15 13:00")
    return lambda account=LPM, more="": visited(account=account, more=SUB_METERS + more)


def links(reply):
    return re.findall(r'href="([^"]*)"', reply.text)


def test_a_running_bill_is_explained(store):
    site = store()
    site.run(16 * 60, kw=200)
    assert "bills/2020-07" in links(site.get("/"))
    page = site.get("/bills/2020-07")
    assert "Running" in page.words("lines")
    assert "Capacity charge 428.4 kW × $4.74 $2,030.62" in page.words("lines")
    assert "90% of an earlier peak: 476 kW on Mon Jun 29, 3:15 pm to 3:30 pm" in page.words("peak")
    assert "ovens 238 kW 50.0% freezers 119 kW 25.0% Everything else 119 kW 25.0%" in page.words("peak")
    assert "May 2021 about $" in page.words("ratchet")
    assert "at the same point of its cycle" in page.words("change")
    assert "and the hours of use $0.00 Peak billing demand of 428.4 kW against 200" in page.words("change")
    assert {"../history/2020-06-29", "../bills/2020-06"} <= set(links(page))
    assert "../bills/2020-08" not in links(page)
    assert not re.search(KEY_OR_COMMAND, page.words())


def test_a_figure_from_the_settings_has_no_day_and_no_key(store):
    page = store(f'{LPM}\npast_peaks = {{ "2019-08" = 600 }}').get("/bills/2020-07")
    assert "600 kW in August 2019. That figure comes from your settings" in page.words("peak")
    assert not re.search(KEY_OR_COMMAND, page.words())


def test_a_closed_bill_is_shown_as_it_was_closed_and_its_text_stays_text(store):
    site = store()
    old = site.site.publisher.latest["accounts/main/bill"]
    line = {"label": "<b>Old</b>", "quantity": 1, "unit": "month", "rate": 9, "amount": 9}
    bill = old | {"billing_month": "2020-06", "lines": [line], "total": 9}
    with site.ledger.transaction():
        site.ledger.bills.close("main", ClosedBill(at("2020-06-01"), at("2020-07-01"), bill), 0)
    page = site.get("/bills/2020-06")
    assert "Closed $9.00" in page.words("lines")
    assert "<b>Old</b> 1 month × $9.00" in page.words("lines")
    assert "have changed since this bill closed" in page.words("lines")
    assert "The bill $9.00" in page.words("sub-meters")


def test_the_list_goes_back_a_year_at_a_time(visited):
    site = visited(account='tariff = "FD"', history=steady("2020-06-01 00:00", "2020-06-02 00:00", 1))
    post(site.ledger, "main", steady("2019-06-30 00:00", "2019-07-02 00:00", 1))
    page = site.get("/bills")
    assert re.findall(r"\w+ 20\d\d", page.words("bills")) == ["July 2020", "June 2020", "July 2019"]
    assert "bills?before=2019-07" in links(page)
    earlier = site.get("/bills?before=2019-07")
    assert "Bills June 2019 24.0 kWh, incomplete" in earlier.words("bills")
    assert "Earlier bills" not in earlier.words()


def test_a_new_site_has_its_running_bill_and_no_other(visited):
    site = visited()
    assert "Base charge" in site.get("/bills/2020-07").words("lines")
    for path in ("/2020-06", "/2020-13", "/0000-01", "/2799-12", "/1970-01", "/٢٠٢٠-07", "?before=x"):
        assert site.get(f"/bills{path}").status == 404, path


def test_an_unmetered_account_has_lines_and_nothing_to_explain(visited):
    site = visited(account='tariff = "TS"\ninventory = [{ item = "signal", watts = 100 }]')
    assert "July 2020" in site.get("/bills").words("bills")
    page = site.get("/bills/2020-07")
    assert "signal" in page.words("lines")
    assert not page.words("peak")
    assert site.get("/bills/2020-08").status == 404


def test_two_bills_of_one_month_share_a_page(store):
    page = store(f'{LPM}\nchanges = [{{ from = 2020-06-16, tariff = "LPS" }}]').get("/bills/2020-06")
    assert "Jun 1 to Jun 15" in page.words("lines")
    assert "Jun 16 to Jun 30" in page.words("lines-2")


@pytest.mark.slow
def test_a_manager_taps_from_the_bill_to_the_sub_meter_behind_the_peak(daemon, browser, mosquitto, tmp_path):
    from tests.agent.web.chromium import log_in, set_screen, shown

    def in_view(selector):
        script = "const box = document.querySelector(arguments[0]).getBoundingClientRect();"
        return browser.execute_script(f"{script} return box.top >= 0 && box.bottom <= innerHeight", selector)

    with Ledger(tmp_path / "ledger.db") as ledger:
        fill_store(ledger, until="2020-07-15 13:00")
    clock = Clock()
    meter = SimulatedMeter("eastron-sdm630", House(clock.time(), CHICAGO), clock)
    with Simulator("tcp://127.0.0.1:0", {1: meter}) as sub_meters:
        flags = ("--start", "2020-07-15 13:00")
        agent = daemon(LPM, sub_meter_tables(sub_meters.url), flags=flags, broker=mosquitto.url)
        set_screen(browser, 360, height=640)
        log_in(browser, agent.url)
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
        browser.get(agent.url)
        browser.find_element("css selector", "#total").click()
        eventually(lambda: browser.find_elements("link text", "What set the demand"))[0].send_keys("\n")
        eventually(lambda: in_view("#peak tr"))
        assert shown(browser, "#peak tr") == "ovens 238 kW 50.0%"
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
        browser.find_element("css selector", "#peak .go a").click()
        eventually(lambda: "476" in shown(browser, "main") and browser.current_url.endswith("/2020-06-29"))
