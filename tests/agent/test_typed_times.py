from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from agent.times import parse_typed_time
from tests.rig import CHICAGO, at

NOW = at("2026-10-28 20:00")  # A Wednesday, and already Thursday in UTC. The clocks go back on Sunday.


def read(text, start=None, past=False, zone=CHICAGO):
    start = start and parse_typed_time(start, zone, NOW, past)
    instant = parse_typed_time(text, zone, NOW, past, start)
    return f"{datetime.fromtimestamp(instant, zone):%Y-%m-%d %H:%M %Z}"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tomorrow 2pm", "2026-10-29 14:00 CDT"),
        ("2:30 PM Tomorrow", "2026-10-29 14:30 CDT"),
        ("tomorrow at 2.15p.m.", "2026-10-29 14:15 CDT"),
        ("tomorrow 9:00", "2026-10-29 09:00 CDT"),
        ("today noon", "2026-10-28 12:00 CDT"),
        ("yesterday", "2026-10-27 00:00 CDT"),
        ("now", "2026-10-28 20:00 CDT"),
        ("21:00", "2026-10-28 21:00 CDT"),
        ("Wednesday 9pm", "2026-10-28 21:00 CDT"),
        ("mon, 14:00", "2026-11-02 14:00 CST"),
        ("next monday 2pm", "2026-11-02 14:00 CST"),
        ("last wed 2pm", "2026-10-21 14:00 CDT"),
        ("tomorrow 2pm EDT", "2026-10-29 13:00 CDT"),
        ("Jan 5th 2pm", "2027-01-05 14:00 CST"),
        ("11/3 2pm", "2026-11-03 14:00 CST"),
        ("2026-07-16 2:30", "2026-07-16 02:30 CDT"),
        ("Friday 2026-07-17 midnight", "2026-07-17 00:00 CDT"),
    ],
)
def test_a_day_and_a_time_as_people_type_them(text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        ("tomorrow 2pm", "18:00", "2026-10-29 18:00 CDT"),
        ("tomorrow 6am", "midnight", "2026-10-30 00:00 CDT"),
        ("tomorrow 22:00", "2:00", "2026-10-30 02:00 CDT"),
        ("tomorrow 6pm", "8am", "2026-10-30 08:00 CDT"),
        ("saturday 10pm", "6am", "2026-11-01 06:00 CST"),
        ("tuesday 2pm", "thursday 2pm", "2026-11-05 14:00 CST"),
        ("2030-07-16 14:00", "6pm", "2030-07-16 18:00 CDT"),
    ],
)
def test_an_end_follows_its_start(start, end, expected):
    assert read(end, start) == expected


def test_commands_about_the_past_look_back():
    assert read("friday 2pm", past=True) == "2026-10-23 14:00 CDT"
    assert read("Jan 5", past=True) == "2026-01-05 00:00 CST"


@pytest.mark.parametrize(
    ("text", "start", "fix"),
    [
        *(
            (text, None, "am or pm")
            for text in ("2", "tomorrow 2", "tomorrow 2:30", "2026-07-16 2", "Nov 3 2")
        ),
        *((end, "tomorrow 2pm", "am or pm") for end in ("6", "6:00", "1pm", "2pm")),
        ("friday midnight", None, "24:00"),
        ("next friday 2pm", None, "2026-10-30 or 2026-11-06"),
        ("wednesday 2pm", None, "'today' or 2026-11-04"),
        ("1:30am", "saturday 10pm", "comes twice"),
        ("March 14 2:30am", None, "does not exist"),
        *((text, None, "such as") for text in ("", "soon", "month 2pm", "july", "Feb 30 2pm")),
    ],
)
def test_what_is_unclear_is_refused_with_the_fix(text, start, fix):
    with pytest.raises(ValueError, match=fix):
        read(text, start)


def test_figures_with_no_year_need_the_country_s_order():
    with pytest.raises(ValueError, match="name the month"):
        read("11/3 2pm", zone=ZoneInfo("Europe/London"))


def test_event_add_keeps_and_prints_what_it_understood(cli, tmp_path, monkeypatch):
    (tmp_path / "meter-agent.toml").write_text('[accounts.main]\ntariff = "FD"')
    monkeypatch.setattr("time.time", lambda: NOW)
    added = cli("event", "add", "--kind", "shed", "--start", "tomorrow 2pm", "--end", "18:00")
    assert "Thu 2026-10-29 14:00 CDT to Thu 2026-10-29 18:00 CDT" in added.out
    refused = cli("event", "add", "--kind", "shed", "--start", "friday 2pm", "--end", "6")
    assert (refused.status, "am or pm" in refused.err) == (2, True)
    [event] = cli("event", "list", "--json").json
    assert (event["start"], event["end"]) == ("2026-10-29T14:00:00-05:00", "2026-10-29T18:00:00-05:00")
