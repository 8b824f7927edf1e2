"""Each guide is followed from its own text, on a simulated site. `make pictures` keeps the screenshots."""

import re
from datetime import datetime
from itertools import pairwise

import pytest

from agent.demo.house import House
from drivers.simulator import LoadState, SimulatedMeter, Simulator, SyntheticLoad
from drivers.simulator.devices.device import DeviceSetup
from tests.agent.control.entities.house import obey
from tests.agent.notify.conftest import ntfy  # noqa: F401
from tests.agent.web.conftest import browser  # noqa: F401
from tests.guides.reader import DESKTOP, PHONE, TABLET, Reader, StillClock
from tests.needs import ROOT
from tests.relays import Tasmota
from tests.rig import CHICAGO, at
from tests.simulated_home_assistant import ScriptedHomeAssistant

pytestmark = pytest.mark.slow


@pytest.fixture
def reader(tmp_path, browser, monkeypatch):  # noqa: F811
    reader = Reader(tmp_path, browser, monkeypatch)
    yield reader
    browser.get("about:blank")
    reader.stop()


class WithMore:
    """A simulated load, and on top of it whatever `more_kw` gives for the time."""

    def __init__(self, load, start, more_kw):
        self._load, self._at, self._more_kw, self._wh = load, at(start), more_kw, 0.0

    def state(self, now):
        base, kw = self._load.state(now), self._more_kw(now)
        self._wh += kw * (now - self._at) / 3.6
        self._at = now
        return LoadState(base.kw + kw, base.kvar, base.import_wh + self._wh, 0.0, base.import_varh)


def write_download(folder, load, start, end, minutes):
    edges = range(at(start), at(end) + 1, 60 * minutes)
    counts = [(datetime.fromtimestamp(edge, CHICAGO), load.state(edge).import_wh) for edge in edges]
    rows = (f"{time.isoformat()},{(after - wh) / 1000:.2f}\n" for (time, wh), (_, after) in pairwise(counts))
    (folder / "usage.csv").write_text("start,kwh\n" + "".join(rows))


def test_the_home_guide(reader, tmp_path, request):
    start, heater, charger = "2026-07-14 18:00", "switch.water_heater", "switch.car_charger"
    pictures = {
        "home-now.png": (PHONE, "header", "#total"),
        "home-event.png": (PHONE, "nav", "#coming"),
        "home-car.png": (PHONE, "#load-car", "#plan-car"),
    }
    reader.begin("guide-home.md", start, pictures)
    house = House(at("2026-06-15 00:00"), CHICAGO)
    write_download(tmp_path, house, "2026-06-15 00:00", start, minutes=15)

    def is_on(entity):
        return entity in ha.states and ha.states[entity]["state"] == "on"

    def pass_time(now):
        house.appliances["water_heater"].mode = "running" if is_on(heater) else "shed"
        ha_clock.now = now
        ha.send_due()
        if is_on(charger) and is_on(plug):
            charged_at.append(now)

    plug, charged_at, ha_clock = "binary_sensor.car_plugged_in", [], StillClock(at(start))
    load = WithMore(house, start, lambda _: 7 * (is_on(charger) and is_on(plug)))
    ha = ScriptedHomeAssistant(DeviceSetup("home-assistant", load, ha_clock, tmp_path))
    ha.start()
    request.addfinalizer(ha.stop)
    request.addfinalizer(reader.stop)
    for entity, state in ((heater, "on"), (charger, "on"), (plug, "off")):
        ha.set_state(entity, state)
    ha.on_call = lambda call: obey(ha, call)
    reader.own["http://homeassistant.local:8123"] = ha.url
    reader.secrets["token"] = ha.token
    reader.poll_seconds, reader.before_poll = 300, pass_time

    reader.follow(until="## 3.")
    reader.wait_until("2026-07-14 18:20")
    reader.follow(until="At 2 pm")
    reader.wait_until("2026-07-15 13:55")
    assert is_on(heater)
    reader.wait_until("2026-07-15 16:20")
    assert not is_on(heater)
    reader.follow(until="At 6 pm")
    reader.photograph("page.png", DESKTOP, "header", "#today")
    reader.wait_until("2026-07-15 19:00")
    assert is_on(heater)
    reader.follow(until="Plug the car in")
    ha.set_state(plug, "on")
    ha.wait_until_taken()
    reader.wait_until("2026-07-15 19:15")
    reader.follow()
    charged_at.clear()
    reader.wait_until("2026-07-16 07:00")
    # Three hours at 7 kW are the 21 kWh, and the night discount holds from 9 pm to 5 am.
    assert len(charged_at) * 5 == pytest.approx(180, abs=10)
    assert at("2026-07-15 21:00") < charged_at[0] < charged_at[-1] <= at("2026-07-16 05:00")


def test_the_store_guide(reader, tmp_path, mosquitto, listener, ntfy, request):  # noqa: F811
    start = "2026-06-16 14:00"
    pictures = {
        "store-ratchet.png": (TABLET, "#ratchet", "#ratchet"),
        "store-dry-run.png": (DESKTOP, "header", "#demand"),
    }
    reader.begin("guide-store.md", start, pictures)
    store = SyntheticLoad("store")
    write_download(tmp_path, store, "2025-10-01 00:00", start, minutes=15)
    relay = Tasmota(
        listener.client, re.search(r"`Backlog (.*?)`", (ROOT / "docs/guide-store.md").read_text())[1]
    )
    heat = {"kw": 0}
    load = WithMore(store, start, lambda _: 18 * relay.on + heat["kw"])
    meter = SimulatedMeter("eastron-sdm630", load, reader.clock)
    simulator = Simulator("tcp://127.0.0.1:0", {1: meter}).__enter__()
    request.addfinalizer(simulator.__exit__)
    request.addfinalizer(reader.stop)
    reader.own |= {
        "192.168.1.20": simulator.url.removeprefix("tcp://"),
        "tcp://192.168.1.20": simulator.url,
        "mqtt://127.0.0.1:1883": mosquitto.url,
        "https://ntfy.sh": f"http://{ntfy.host}",
    }
    ntfy.url_file.unlink()
    reader.phone = lambda: [post.text for post in ntfy.posts]

    reader.follow(until="On a hot afternoon")
    heat["kw"] = 55
    reader.wait_until("2026-06-16 14:00:20")
    reader.follow(until="## 5.")
    assert relay.history == [True], "a dry run switches nothing"
    heat["kw"] = 0
    reader.wait_until("2026-06-16 14:01")
    reader.follow(until="When shedding is not enough")
    assert relay.history == [True, False, True]
    # The test's shed lasts longer on a busy machine, so the quoted figures are of the next quarter hour.
    reader.wait_until("2026-06-16 14:15")
    heat["kw"] = 110
    reader.wait_until("2026-06-16 14:18")
    reader.follow()


def test_the_download_guide(reader, tmp_path):
    def car_kw(now):
        return 7 * (datetime.fromtimestamp(now, CHICAGO).hour in (1, 2))

    pictures = {
        "download-year.png": (TABLET, "nav", "main section:has(svg)"),
        "download-compare.png": (TABLET, "nav", "#ranking"),
    }
    reader.begin("guide-download.md", "2026-07-06 10:00", pictures)
    home = WithMore(SyntheticLoad("home"), "2025-07-01 00:00", car_kw)
    write_download(tmp_path, home, "2025-07-01 00:00", "2026-07-01 00:00", minutes=60)
    reader.follow()
