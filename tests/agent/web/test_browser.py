"""The page in Chromium."""

import pytest

from tests.agent.web.chromium import set_screen, shown
from tests.agent.web.ingress import PEER, PREFIX, ingress_proxy
from tests.agent.web.served import EVENT, HEATER, PASSWORD, allow_actions, steady
from tests.broker import eventually

pytestmark = pytest.mark.slow


@pytest.fixture
def site(serve, browser, monkeypatch):
    monkeypatch.setattr("agent.web.visit.REFRESH_SECONDS", 1)
    site = serve(more=HEATER, history=steady("2020-06-01 00:00", "2020-07-15 13:00", 2))
    site.run(60, kw=2)
    browser.get_log("browser")
    yield site
    browser.get("about:blank")


def test_it_updates_itself_and_leaves_an_opened_bill_open(browser, site):
    browser.get(site.url)
    assert "15.40¢" in shown(browser, "#price")
    assert not shown(browser, "#past table")
    browser.find_element("css selector", "#past summary").click()
    site.send("accounts/main/event/set", EVENT)
    site.run("2020-07-15 14:20", kw=2)
    eventually(lambda: "2:20 pm" in shown(browser, "#time"))
    assert "32.90¢" in shown(browser, "#price")
    assert "Critical-peak event now" in shown(browser, "#event")
    assert "Base charge" in shown(browser, "#past table")
    assert browser.execute_script(
        "return document.querySelector('#today .bars').lastElementChild.getBBox().height"
    )
    assert browser.get_log("browser") == []  # which would hold any breach of the content security policy
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
    assert {name.startswith(site.url) for name in loaded} == {True}


def test_it_says_when_the_agent_is_gone_and_recovers(browser, site):
    browser.get(site.url)
    assert (shown(browser, ".when-live"), shown(browser, "#lost")) == ("Live", "")
    site.server.stop()
    eventually(lambda: "not answering This page is from Wed Jul 15, 1:01 pm" in shown(browser, "#lost"))
    assert shown(browser, ".clock").startswith("Stale")
    site.serve()
    eventually(lambda: shown(browser, ".clock").startswith("Live"))
    assert not shown(browser, "#lost")


def test_it_says_when_the_agent_has_stalled(browser, site):
    browser.get(site.url)
    site.clock.advance(600)
    eventually(lambda: "These figures are from Wed Jul 15, 1:01 pm" in shown(browser, "#banners"))
    assert shown(browser, ".clock").startswith("Stale")
    site.run(60, kw=2)
    eventually(lambda: shown(browser, ".clock").startswith("Live"))


def test_it_updates_behind_a_password(browser, serve, tmp_path, monkeypatch):
    monkeypatch.setattr("agent.web.visit.REFRESH_SECONDS", 1)
    (tmp_path / "password").write_text("sesame")
    site = serve(web='password_file = "password"')
    browser.get(site.url.replace("//", "//me:sesame@"))
    site.run(120, kw=2)
    eventually(lambda: "1:02 pm" in shown(browser, "#time"))
    browser.get("about:blank")


def test_logging_in_and_out_by_keyboard_over_plain_http_without_javascript(browser, serve, tmp_path):
    site = serve(web=f'{allow_actions(tmp_path)}allowed_hosts = ["meter.test"]')
    url = site.url.replace("127.0.0.1", "meter.test")
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    try:
        browser.get(f"{url}?account=main")
        browser.find_element("name", "password").send_keys(f"{PASSWORD}\n")
        eventually(lambda: browser.current_url == f"{url}?account=main")
        browser.find_element("css selector", "footer button").send_keys("\n")
        eventually(lambda: browser.current_url == f"{url}login")
        browser.get(url)
        assert browser.title.startswith("Log in")
    finally:
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})


def test_an_update_leaves_a_form_that_is_being_filled_in(browser, site):
    browser.get(site.url)
    # The fresh page has no such form, so only the script's care can keep it.
    browser.execute_script("document.querySelector('#loads').innerHTML += '<form><input name=typed></form>'")
    browser.find_element("name", "typed").send_keys("half a wo")
    browser.find_element("css selector", "h1").click()
    site.run("2020-07-15 14:20", kw=2)
    eventually(lambda: "2:20 pm" in shown(browser, "#time"))
    assert browser.find_element("name", "typed").get_property("value") == "half a wo"


def test_it_updates_in_a_frame_under_ingress(browser, serve, tmp_path, monkeypatch):
    monkeypatch.setattr("agent.web.visit.REFRESH_SECONDS", 1)
    (tmp_path / "password").write_text("sesame")
    site = serve(web=f'password_file = "password"\ningress_peer = "{PEER}"')
    browser.get_log("browser")
    with ingress_proxy(site.port) as url:
        browser.get(url)
        browser.switch_to.frame(0)
        site.run(120, kw=2)
        eventually(lambda: "1:02 pm" in shown(browser, "#time"))
        assert browser.execute_script("return document.styleSheets[0].cssRules.length")
        links = browser.execute_script("return [...document.links].map(link => link.href)")
        assert {link.startswith(url + PREFIX) for link in links} == {True}
        assert browser.get_log("browser") == []
        browser.get("about:blank")


def test_an_action_under_ingress_over_plain_http(browser, serve):
    site = serve(web=f'allow_actions = true\ningress_peer = "{PEER}"')
    with ingress_proxy(site.port) as url:
        top = url.replace("127.0.0.1", "meter.test") + PREFIX
        browser.get(f"{top}events")
        browser.find_element("css selector", "main form button").send_keys("\n")
        eventually(lambda: shown(browser, "#result, #error"))
        assert shown(browser, "#result").startswith("Done")
        assert browser.current_url.startswith(top)
        browser.get("about:blank")


@pytest.mark.parametrize(("width", "scheme"), [(320, "dark"), (390, "light"), (870, "light"), (1280, "dark")])
def test_it_fits_the_screen_in_light_and_dark(browser, site, width, scheme):
    set_screen(browser, width, scheme)
    browser.get(site.url)
    overflowing, red = browser.execute_script(
        """const boxes = [document.documentElement, ...document.querySelectorAll("section")];
        return [
            boxes.filter(box => box.scrollWidth > box.clientWidth).map(box => box.id),
            Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/)),
        ]"""
    )
    assert overflowing == []
    assert (red < 128) == (scheme == "dark")
