"""Chromium, and the real daemon for it to look at."""

import os
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from agent.accounts.aggregation import post_file
from agent.config import load_config
from agent.demo.house import House
from agent.ledger.database import Ledger
from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator
from tests.agent.web.served import HOME, PASSWORD, allow_actions, fetch
from tests.broker import eventually, listening
from tests.needs import free_port, program
from tests.rig import CHICAGO, Agent, write_config

FLAGS = (
    *("headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"),
    *("disable-background-networking", "disable-component-update", "disable-dev-shm-usage"),
    # Under this name the page is plain HTTP, as on a home network. A browser treats 127.0.0.1 as secure.
    "host-resolver-rules=MAP meter.test 127.0.0.1",
)


@contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS + ("no-sandbox",) * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, Service(program("chromedriver"))) as driver:
        yield driver


def shown(browser, selector):
    """The text that a person can see there."""
    script = "const e = document.querySelector(arguments[0]); return e?.checkVisibility() ? e.innerText : ''"
    return " ".join(browser.execute_script(script, selector).split())


def set_screen(browser, width, scheme="light", height=800):
    screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    media = {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", media)


def log_in(browser, url):
    """By keyboard alone."""
    browser.get(f"{url}login")
    browser.switch_to.active_element.send_keys(f"{PASSWORD}\n")
    eventually(lambda: shown(browser, "nav"))


@contextmanager
def running_daemon(folder, account=HOME, more="", history=None, flags=(), **given):
    """`meter-agent run` on a simulated house, with actions allowed. `broker=URL` gives it a broker.

    The `Agent` that it gives also has `url`, `port` and `config`.
    """
    port, clock = free_port(), Clock()
    meter = SimulatedMeter("eastron-sdm630", House(clock.time(), CHICAGO), clock)
    web = f'[web]\nlisten = "127.0.0.1:{port}"\n{allow_actions(folder)}'
    with Simulator("tcp://127.0.0.1:0", {1: meter}) as simulator:
        path = write_config(folder, account, f"{more}\n{web}", **{"url": simulator.url, "poll": 1} | given)
        if history:
            with Ledger(load_config(path).ledger_path) as ledger, ledger.transaction():
                post_file(ledger, "main", history, detailed=True)
        with Agent(path, *flags) as agent:
            agent.url, agent.port, agent.config = f"http://127.0.0.1:{port}/", port, load_config(path)
            eventually(lambda: listening(port) and fetch(port, "/healthz").status == 200)
            yield agent
