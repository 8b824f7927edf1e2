"""A homeowner's event from start to end: Chromium, the daemon, Mosquitto and a house on a Modbus meter.

Each step is photographed on a phone and a desktop, light and dark. `--basetemp` says where the files go.
"""

import re
import threading
import time
from base64 import b64decode
from contextlib import ExitStack
from itertools import pairwise, product

import pytest

from agent.accounts.aggregation import post_file
from agent.config import load_config
from agent.demo.house import House
from agent.ledger.database import Ledger
from agent.service.daemon import Daemon, DaemonCommand
from agent.web.snapshot import instant
from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator
from tariffs.model.intervals import Interval, Quality, Usage
from tests.agent.web.chromium import log_in, set_screen, shown
from tests.agent.web.served import HEATER, HOME, allow_actions
from tests.broker import Listener, Mosquitto, eventually, listening
from tests.needs import free_port
from tests.rig import CHICAGO, at, write_config

pytestmark = pytest.mark.slow

PHONE, DESKTOP = 390, 1280
POLL_SECONDS = 300


class SkippingClock(Clock):
    """It keeps real time while the homeowner looks, however slow the machine, and skips ahead when told."""

    def __init__(self, start):
        self.ahead = start - time.monotonic()

    def time(self):
        return time.monotonic() + self.ahead

    monotonic = time

    def wait(self, stop, seconds):
        end = self.time() + seconds
        while self.time() < end and not stop.wait(0.005):
            pass
        return stop.is_set()


class Home:
    def __init__(self, folder, stack):
        first, start = at("2026-06-22 00:00"), at("2026-07-14 21:00")
        self.house = House(first, CHICAGO)
        counts = [(edge, round(self.house.state(edge).import_wh)) for edge in range(first, start + 1, 900)]
        history = (Interval(edge, b - a, quality=Quality.IMPORTED) for (edge, a), (_, b) in pairwise(counts))
        self.clock, port = SkippingClock(start), free_port()
        self.url = f"http://127.0.0.1:{port}/"
        broker = stack.enter_context(Mosquitto(folder))
        self.heard = stack.enter_context(Listener(broker.port))
        meter = SimulatedMeter("eastron-sdm630", self.house, self.clock)
        simulator = stack.enter_context(Simulator("tcp://127.0.0.1:0", {1: meter}))
        more = f'{HEATER}\n[web]\nlisten = "127.0.0.1:{port}"\n{allow_actions(folder)}'
        path = write_config(folder, HOME, more, broker=broker.url, url=simulator.url, poll=POLL_SECONDS)
        self.config = load_config(path)
        with Ledger(self.config.ledger_path) as ledger, ledger.transaction():
            post_file(ledger, "main", Usage.of(history), detailed=True)
        self.daemon = Daemon(self.config, self.clock)
        thread = threading.Thread(target=self.daemon.run)
        thread.start()
        stack.callback(thread.join)
        stack.callback(self.daemon.inbox.put, DaemonCommand.STOP)
        self.heard.wait("test/status", lambda status: status == "online")
        eventually(lambda: listening(port))

    @property
    def heater(self):
        """What its relay was last told."""
        return ["ON", *self.heard.payloads("heater")][-1]

    def wait_until(self, when):
        while self.clock.time() < at(when):
            self.house.state(self.clock.time())
            self.house.appliances["water_heater"].mode = "shed" if self.heater == "OFF" else "running"
            self.clock.ahead += POLL_SECONDS
            eventually(self._has_been_polled)

    def _has_been_polled(self):
        usage = self.daemon.site.publisher.latest.get("meters/main/usage")
        return usage and self.clock.time() - instant(usage["time"]) < POLL_SECONDS


@pytest.fixture
def home(tmp_path, browser):
    with ExitStack() as stack:
        yield Home(tmp_path, stack)
        browser.get("about:blank")


def test_an_event_is_entered_sheds_a_load_is_overridden_and_shows_its_saving(home, browser, tmp_path):
    def tap(words, key=False):
        """Taps a link or button, or presses Enter on it, and waits for the next page."""
        target = browser.find_element("xpath", f"(//a|//button)[translate(., '\xa0', ' ')='{words}']")
        browser.execute_script("window.left = true")
        target.send_keys("\n") if key else target.click()
        eventually(lambda: browser.execute_script("return !window.left && document.readyState == 'complete'"))

    def photograph(step):
        for width, scheme in product((DESKTOP, PHONE), ("dark", "light")):
            set_screen(browser, width, scheme)
            wide, high = browser.execute_script(
                "return [document.body.scrollWidth, document.body.scrollHeight]"
            )
            assert wide <= width
            whole = {"x": 0, "y": 0, "width": width, "height": high, "scale": 1}
            shot = browser.execute_cdp_cmd(
                "Page.captureScreenshot", {"clip": whole, "captureBeyondViewport": True}
            )
            (tmp_path / f"{step}-{width}-{scheme}.png").write_bytes(b64decode(shot["data"]))

    set_screen(browser, PHONE)
    browser.get(home.url)
    photograph("0-login")
    log_in(browser, home.url)
    # The story needs none of the page's scripts. The test's own still run.
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})

    tap("Events")
    tap("Tomorrow, 2 pm to 6 pm")
    assert "event from 2 pm to 6 pm tomorrow is entered" in shown(browser, "#result")
    home.heard.wait("accounts/main/event", lambda event: event["state"] == "pending")
    photograph("1-entered")

    home.wait_until("2026-07-15 15:00")
    assert home.heater == "OFF"
    tap("Now")
    assert "Critical-peak event, until 6 pm Shed" in shown(browser, "#loads")
    photograph("2-shed")

    tap("Let it run for an hour", key=True)
    assert re.search(r"Water heater may run until 4(:0\d)? pm\.$", shown(browser, "#result"))
    eventually(lambda: home.heater == "ON")
    tap("Loads")
    assert "Running Allowed to run, until 4" in shown(browser, "#load-water_heater")
    photograph("3-overridden")

    home.wait_until("2026-07-15 16:30")
    assert home.heater == "OFF"
    home.wait_until("2026-07-15 18:45")
    assert home.heater == "ON"
    report = home.heard.wait("accounts/main/event/report")
    # The heater was off for three of the four hours, give or take a poll.
    assert report["shed_kwh"] == pytest.approx(3 * 4.5, abs=0.8)
    assert report["saved"] > 0
    tap("Events")
    saved = "Saved ${saved:.2f} Likely ${saved_low:.2f} to ${saved_high:.2f}".format(**report)
    assert saved in shown(browser, "#earlier")
    photograph("4-saved")
    tap("Savings")
    assert "in 2 cycles" in shown(browser, "#month-2026-07")
    photograph("5-savings")

    with Ledger(home.config.ledger_path) as ledger:
        by_her = [
            each.action for each in ledger.actions.latest() if "by the page at 127.0.0.1" in each.reason
        ]
    assert by_her == ["event", "override"]
