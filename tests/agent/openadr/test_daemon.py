"""From a utility's server, through the real daemon, to prices and loads."""

import time
from contextlib import closing

import pytest

from tests.agent.openadr.vtn2 import Vtn2
from tests.agent.openadr.vtn3 import Vtn3, event
from tests.broker import eventually
from tests.rig import Agent, at, write_config

pytestmark = pytest.mark.slow

HEATER = '[loads.heater]\nkw = 4.5\nshed_on = ["event"]\ntopic = "heater/switch"'


def openadr(version, url, more=""):
    return (
        f'[accounts.main.openadr]\nversion = "{version}"\nurl = "{url}"\npoll_seconds = 0.2\n{more}\n{HEATER}'
    )


@pytest.fixture
def vtn():
    with closing(Vtn3()) as server:
        server.secret = None
        yield server


def test_an_event_is_priced_and_shed_for_until_the_server_deletes_it(tmp_path, mosquitto, listener, vtn, cli):
    vtn.events = [event("hot", at("2026-07-15 14:00"), [1, 1]), event("night", at("2026-07-15 23:00"))]
    config = write_config(tmp_path, broker=mosquitto.url, more=openadr("3.1", vtn.url))
    with Agent(config, "--start", "2026-07-15 14:30"):
        price = listener.wait("price", lambda price: price["period"] == "critical-peak")
        assert price["price"] == 0.40074632  # 35.6541¢, with 2.8792¢ of fuel and 4% tax
        assert listener.wait("heater/switch") == "OFF"
        vtn.events = vtn.events[1:]
        listener.wait("heater/switch", lambda command: command == "ON")
        (row,) = cli("event", "list", "--json").json
    assert (row["id"], row["state"], row["billed_hours"]) == (
        "openadr-hot",
        "cancelled",
        pytest.approx(0.5, abs=0.02),
    )
    assert [result["id"] for result in listener.payloads("event/result") if not result["accepted"]] == [
        "openadr-night"
    ]


def test_a_restart_keeps_an_event_that_the_server_has_stopped_listing(tmp_path, mosquitto, listener, vtn):
    # 19:00 in Alabama is 00:00 UTC.
    vtn.events, vtn.refuses_date_start = [event("late", at("2026-07-15 18:00"), each="PT4H")], True
    config = write_config(tmp_path, 'tariff = "LPM"', openadr("3.1", vtn.url), broker=mosquitto.url)
    with Agent(config, "--start", "2026-07-15 18:30"):
        assert listener.wait("heater/switch") == "OFF"
    vtn.today = at("2026-07-15 19:30")
    with Agent(config, "--start", "2026-07-15 19:30"):
        eventually(lambda: vtn.requests.count("/events/late") >= 2)
        assert "cancelled" not in str(listener.payloads("event/result"))
        vtn.events = []
        listener.wait("event/result", lambda result: "cancelled" in result["reason"])


def test_prices_become_an_hourly_schedules_forecast(tmp_path, mosquitto, listener, vtn):
    vtn.events = [event("day", at("2026-07-15 14:00"), [0.04, 0.09], type="PRICE")]
    config = write_config(
        tmp_path, 'tariff = "RTP"', openadr("3.0", vtn.url, "prices = true"), broker=mosquitto.url
    )
    with Agent(config, "--start", "2026-07-15 14:30"):
        forecast = listener.wait("forecast", bool)
    # 4¢ and 9¢, each with 2.8792¢ of fuel and 4% tax.
    assert [slot["value"] for slot in forecast] == [0.07154368] * 2 + [0.12354368] * 4


@pytest.mark.filterwarnings("ignore:It is recommended to use web.AppKey")
def test_a_version_2_event_sheds_on_a_tariff_with_no_events_of_its_own(tmp_path, mosquitto, listener):
    with closing(Vtn2()) as server:
        server.add("now", int(time.time()) - 60)
        more = openadr("2.0b", server.url, 'ven_name = "store"')
        with Agent(write_config(tmp_path, 'tariff = "LPM"', more, broker=mosquitto.url)):
            assert listener.wait("heater/switch") == "OFF"
            assert eventually(lambda: server.opts)[0] == ("now", "optIn")
            assert listener.wait("main/event", lambda event: event["state"] == "active")["kind"] == "shed"
