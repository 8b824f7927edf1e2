"""`/compare`, and the line that it puts on the Now page."""

import re
import subprocess
import threading

import pytest

from tests.agent.web.served import steady
from tests.broker import eventually


@pytest.fixture
def runs(monkeypatch):
    """Counts the comparisons, and holds each back until `runs.allowed` is set."""
    run = subprocess.run

    def counted(*given, **named):
        counted.count += 1
        assert counted.allowed.wait(30)
        return run(*given, **named)

    counted.count, counted.allowed = 0, threading.Event()
    monkeypatch.setattr("agent.web.jobs.command.subprocess.run", counted)
    return counted


@pytest.mark.slow
def test_a_cheaper_rate_reaches_the_now_page_which_never_waits_for_it(visited, runs, monkeypatch):
    # A steady 200 kW is far too much for LPS, the rate for small businesses.
    site = visited(account='tariff = "LPS"', history=steady("2019-07-01 00:00", "2020-07-15 13:00", 200))
    assert site.words("advice") == ""
    with monkeypatch.context() as patch:
        patch.setattr("agent.web.pages.compare.WAIT_SECONDS", 0)
        assert "Working it out" in site.words("ranking", "/compare")
    runs.allowed.set()
    assert "less over the last year, at the prices of January 2020. Compare rates" in eventually(
        lambda: site.words("advice")
    )

    page = site.get("/compare")
    assert "From July 2019 to June 2020" in page.words("ranking")
    assert re.search(r"less LPS Light and Power Service - Small \S+ Your rate", page.words("ranking"))
    assert "All-electric premises" in page.words("conditional")
    assert "no reactive energy" in page.words("caveats")
    assert "Needs a price for every hour." in page.words("unranked")
    assert "--" not in page.words()
    site.post("/events", kind="shed", start="2020-07-16 14:00", end="2020-07-16 18:00")
    site.run(120, kw=200)
    assert site.words("advice")
    assert runs.count == 1


@pytest.mark.slow
def test_the_discount_for_a_car_is_shown_with_its_condition_and_never_advised(visited):
    year = steady("2025-07-01 00:00", "2026-07-15 13:00", 1)
    page = visited("2026-07-15 13:00", 'tariff = "FD"', history=year).get("/compare")
    # 2,920 kWh from 9 pm to 5 am at 1.7155¢, and 4% tax, each rounded on twelve bills
    assert re.search(r"FD \+ PEV .*? A plug-in car\. \S+ \$52\.0\d less", page.words("conditional"))
    assert "PEV" not in page.words("ranking") + page.words("advice")


def test_a_few_months_start_no_comparison_unasked(visited, runs):
    site = visited(history=steady("2020-07-01 00:00", "2020-07-15 13:00", 2))
    assert (site.words("advice"), runs.count) == ("", 0)


def test_with_no_usage_it_says_so(visited, runs):
    assert "No usage is recorded yet" in visited(actions=False).words("ranking", "/compare")
    assert runs.count == 0


@pytest.mark.slow
def test_a_comparison_that_fails_is_tried_again_later(visited, caplog):
    site = visited(history=steady("2020-07-01 00:00", "2020-07-15 13:00", 2))
    settings = site.config.path.read_text()
    site.config.path.write_text("[broken")
    assert "cannot be compared just now" in site.words("ranking", "/compare")
    assert "the rates cannot be compared" in caplog.text and "is not valid TOML" in caplog.text
    site.config.path.write_text(settings)
    site.run(120, kw=2)
    page = site.get("/compare")
    assert "Cost so far" in page.words("ranking")
    assert "no whole billing month" in page.words("caveats")
