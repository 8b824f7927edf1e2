"""Keys and commands are named on /setup, and nowhere else."""

import re
from html import unescape
from urllib.parse import urljoin

import pytest

from agent.web.wording import plain
from tests.agent.web.served import EVENT, PASSWORD, steady, words_of

# No id in these tests has an underscore, so any word that has one is a key.
TECHNICAL = r"`|\b[a-z]+_[a-z_]+\b|\s--[a-z]|\[[a-z_.]+\]|meter-agent [a-z]|\b(?:rebill|systemctl|sudo)\b"
LOAD = '[loads.heater]\nkw = 4\ntopic = "heater"\nstate_topic = "stat/heater"\nmax_price = 0.001\n'
STORE = (
    'tariff = "LPM"\ngenerator_kw = 5\n[[accounts.main.adjustments]]\nfrom = "2025-01"\nprice_shift = 0.01'
)


@pytest.mark.parametrize(
    ("daemons", "customers"),
    [
        ("waiting for min_shed_minutes", "waiting for its shortest time off"),
        ("90% of 476 kW in 2025-06 (past_peaks)", "90% of 476 kW in 2025-06 (from an earlier bill)"),
        (
            "it has not said off since it was shed: it has state_topic a/b and no state_key",
            "it has not said off since it was shed; see Setup",
        ),
        ("Not included: tax (set tax_percent under adjustments)", "Not included: tax (see Setup)"),
        ("a closed bill stays as it is: see `rebill`", "a closed bill stays as it is"),
        ("it wants a password: give password_file", "it wants a password; see Setup"),
        ("it is old; it will end; run `meter-agent certificate`.", "it is old; it will end; see Setup"),
        ("contract_capacity has no use on FD", "a setting has no use on FD; see Setup"),
        ("water_heater on cmnd/state_key is off", "water_heater on cmnd/state_key is off"),
    ],
)
def test_plain(daemons, customers):
    assert plain(daemons) == customers


@pytest.mark.slow
@pytest.mark.parametrize(
    ("account", "year", "actions"), [(STORE, 2026, False), ('tariff = "XFDT"\nriders = ["CPP"]', 2023, True)]
)
def test_no_page_but_setup_names_a_key_or_command(visited, account, year, actions):
    history = steady(f"{year}-06-20 00:00", f"{year}-07-15 13:00", 20)
    site = visited(f"{year}-07-15 13:00", account, LOAD, history=history, actions=actions)
    site.site.config_problem = "unknown key poll_secs"
    site.send(
        "accounts/main/event/set", {key: text.replace("2020", str(year)) for key, text in EVENT.items()}
    )
    site.run(1200, kw=20)
    # Follows every link, but to only one page of each kind, such as one day.
    waiting, kinds = ["/"], {"/setup", "/"}
    while waiting:
        path = waiting.pop()
        reply = site.client.get(path)
        if reply.location:
            waiting.append(urljoin(path, reply.location))
            continue
        assert reply.status_code == 200, path
        if "text/html" not in reply.headers["Content-Type"]:
            continue
        assert re.findall(TECHNICAL, words_of(reply.text)) == [], path
        for link in map(unescape, re.findall(r'<a [^>]*href="([^"#]+)', reply.text)):
            assert not link.startswith("/"), f"{path} would leave a proxy's prefix"
            if (kind := re.sub(r"\d", "0", urljoin(path, link))) not in kinds:
                kinds.add(kind)
                waiting.append(urljoin(path, link))
    assert {"state_topic", "poll_secs"} <= set(re.findall(TECHNICAL, site.words(path="/setup")))


def test_setup_has_doctors_findings_and_no_secret_and_leaves_the_meter_alone(visited, monkeypatch):
    monkeypatch.delattr("agent.setup.checks.connectivity.check_meter_itself")
    monkeypatch.setattr("agent.setup.checks.connectivity.check_broker", lambda *_: ())
    site = visited(account=STORE, start="2026-07-15 13:00")
    site.run(60, kw=2)
    site.away.add("main")
    site.run(300, kw=2)
    page = site.get("/setup")
    assert "Meter main Failed no reply What to do: check its power, its unit id" in page.words("findings")
    assert "A price_shift with no prices_of" in page.words()
    assert PASSWORD not in page.text
    assert not site.ledger.changed_by_another()
    site.config.path.write_text("sight = 1")
    assert re.search(r"Config Failed \S+ .*sight", site.words("findings", "/setup"))
