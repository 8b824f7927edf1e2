import io
import re
import shlex
import subprocess
import tempfile
import threading
from contextlib import closing, redirect_stderr, redirect_stdout
from html import unescape
from sqlite3 import OperationalError, connect

import pytest

from agent.cli import main
from agent.config import load_config
from agent.ledger import intervals
from agent.ledger.database import Ledger
from agent.ledger.intervals import Entry, Source
from agent.web.jobs.file_questions import questions_in, without_flags
from tariffs.model.intervals import Interval
from tests.agent.web.served import steady
from tests.broker import eventually
from tests.rig import at, write_config

OVEN = '[meters.oven]\nprofile = "eastron-sdm630"\nurl = "tcp://127.0.0.1:2"'
PAPER = {"start": "2020-06-01", "end": "7/1/2020", "kwh": "1,440 kWh", "total": "$ 200.00"}


def hourly(heading="kWh", value="2", day="2020-06-10"):
    return f"Start,{heading}\n" + "".join(f"{day} {hour:02}:00,{value}\n" for hour in range(24))


def send(site, text, name="usage.csv", **fields):
    return site.post("/upload", file=(io.BytesIO(text.encode()), name), **fields)


def answer(site, page, **fields):
    return site.post("/upload", job=re.search(r'name="job" value="(.*?)"', page.text)[1], **fields)


def kwh(site, kind="account", name="main"):
    with Ledger(site.config.ledger_path) as ledger:
        return sum(each.wh for each in ledger.intervals.between(Source(kind, name))) / 1000


def last_action(site):
    with Ledger(site.config.ledger_path) as ledger:
        return ledger.actions.latest(1)[0][1:4]


def dump(site):
    with closing(connect(site.config.ledger_path)) as connection:
        return list(connection.iterdump())


@pytest.fixture
def held_files(tmp_path, monkeypatch):
    (folder := tmp_path / "held").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return lambda: list(folder.iterdir())


@pytest.fixture
def in_process(monkeypatch):
    """Runs the commands without the second that a new interpreter takes."""

    def run(command, **_):
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            try:
                status = main(command[command.index("agent") + 1 :])
            except SystemExit as stop:
                status = stop.code
        return subprocess.CompletedProcess(command, status, out.getvalue().encode(), err.getvalue().encode())

    monkeypatch.setattr(subprocess, "run", run)


def test_a_file_is_added_once_and_recorded_and_its_name_stays_text(visited, in_process, held_files):
    site = visited()
    page = send(site, hourly(), "../<b>--sheet.csv")
    assert "Read 48.0 kWh, from Jun 10, 2020 to Jun 10, 2020. New 24 h" in page.words("read")
    assert "“&lt;b&gt;--sheet.csv”" in page.text
    assert 'href="history/2020-06-10"' in page.text
    assert last_action(site) == (
        "of main",
        "upload",
        "'<b>--sheet.csv' gave 96 added, 0 improved, 0 unchanged, 0 kept, by the page at 127.0.0.1",
    )
    assert "Nothing in it was new. Here already 24 h" in send(site, hourly()).words("read")
    assert kwh(site) == 48
    assert held_files() == []


def test_a_sub_meters_file_leaves_the_account_alone(visited, in_process):
    site = visited(more=OVEN)
    assert "no such sub-meter" in send(site, hourly(), meter="main").words("result")
    assert "holds prices" in send(site, hourly("Price ($/kWh)", "0.1"), meter="oven").words("result")
    assert 'href="history/2020-06-10?meter=oven"' in send(site, hourly(), meter="oven").text
    assert (kwh(site), kwh(site, "meter", "oven")) == (0, 48)


def test_questions_are_answered_in_turn_without_sending_the_file_again(visited, in_process, held_files):
    site = visited(more=OVEN)
    before = dump(site)
    page = send(site, hourly("Usage <i>A,Usage B", "2000,700"), meter="oven")
    assert "could be the usage." in page.words("result")
    assert "Which columns hold the usage? Several are added up. Usage <i>A Usage B" in page.words("question")
    assert '<option value="oven" selected>' in page.text
    page = answer(site, page, column="Usage B", meter="oven", multiplier="lots")
    assert page.words("result") == "Not done 'lots' is not a multiplier such as 40."
    assert 'value="Usage B" checked' in page.text
    assert not re.search(r"--[a-z]|meter-agent-", page.words())
    assert dump(site) == before
    page = answer(site, page, column="Usage B", meter="oven", **{"file-unit": "Wh"})
    assert kwh(site, "meter", "oven") == 16.8
    assert held_files() == []
    assert "Choose the file again" in site.post("/upload", job="gone").words("result")


@pytest.mark.parametrize(("text", "cause"), [("%PDF-1.4", "is a PDF"), ("", "is empty")])
def test_a_refused_file_changes_nothing(visited, in_process, held_files, text, cause):
    site = visited()
    before = dump(site)
    assert re.search(f"“bill.pdf”.* {cause}", send(site, text, "bill.pdf").words("result"))
    assert (dump(site), held_files()) == (before, [])


def test_closed_bills_that_would_differ_are_named_and_kept(visited, in_process):
    site = visited("2020-06-30 23:00", account='tariff = "FD"')
    site.run("2020-07-01 01:00", 2)
    with Ledger(site.config.ledger_path) as ledger:
        [closed] = ledger.bills.closed("main")
        page = send(site, hourly())
        assert f"June 2020 ${closed.bill['total']:.2f} would be $" in page.words("read")
        assert ledger.bills.closed("main") == [closed]


def test_a_long_upload_says_so_and_takes_no_second_file(visited, monkeypatch):
    killed = threading.Event()
    ended = subprocess.CompletedProcess([], -9, b"", b"")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: killed.wait(20) and ended)
    monkeypatch.setattr("agent.web.pages.uploads.WAIT_SECONDS", 0)
    site = visited()
    address = site.client.post("/upload", data={"file": (io.BytesIO(b"x"), "big.csv")}).location
    assert 'http-equiv="refresh"' in site.get(f"/{address}").text
    assert "still being worked on" in send(site, hourly()).words("result")
    killed.set()
    eventually(lambda: "could not be added" in site.get(f"/{address}").words("result"))
    assert "broke off" in last_action(site)[2]


def test_a_read_only_site_takes_neither(visited):
    site = visited(actions=False)
    assert send(site, hourly()).status == site.post("/paper-bill", **PAPER).status == 403
    assert all("read-only" in site.get(path).words() for path in ("/upload", "/paper-bill"))


def test_an_upload_that_is_cut_short_leaves_nothing(visited, in_process, monkeypatch):
    def disk_fills_at_the_end(source_id, entry):
        if entry.interval.start == at("2020-06-20 23:45"):
            raise OperationalError("database or disk is full")
        return row(source_id, entry)

    site, row = visited(), intervals._row
    monkeypatch.setattr(intervals, "_row", disk_fills_at_the_end)
    days = [hourly(day=f"2020-06-{day:02}").partition("\n")[2] for day in range(1, 21)]
    assert "could not be added" in send(site, "Start,kWh\n" + "".join(days)).words("result")
    assert kwh(site) == 0


def test_an_import_leaves_the_ledger_free_while_it_works_and_keeps_what_came_meanwhile(tmp_path, monkeypatch):
    config, file = write_config(tmp_path), tmp_path / "usage.csv"
    file.write_text(hourly())
    source, measured = Source("account", "main"), Interval(at("2020-06-10 00:00"), 123)
    path, row = load_config(config).ledger_path, intervals._row

    def daemon_writes_meanwhile(source_id, entry):
        monkeypatch.undo()
        with Ledger(path, busy_seconds=0) as other, other.transaction():
            other.intervals.write(source, [Entry(measured)])
        return row(source_id, entry)

    monkeypatch.setattr(intervals, "_row", daemon_writes_meanwhile)
    assert main(["import", str(file), "--config", str(config)]) == 0
    with Ledger(path) as ledger:
        assert [each.wh for each in ledger.intervals.between(source)] == [123] + [500] * 95


@pytest.mark.parametrize(
    ("message", "cause", "choices"),
    [
        (
            "f holds several meters: 'a' (1.000 kWh), \"b's\" (2.000 kWh). Choose with --usage-point",
            "f holds several meters: 'a' (1.000 kWh), \"b's\" (2.000 kWh).",
            {"usage-point": ["a", "b's"]},
        ),
        (
            "f: two differ: give --duplicates first or last if one corrects the other, or --sheet NAME",
            "f: two differ.",
            {"duplicates": ["first", "last"], "sheet": []},
        ),
        (
            "f: no such time; if the file keeps standard time all year, give --file-timezone UTC-6",
            "f: no such time.",
            {"file-timezone": ["UTC-6"]},
        ),
        ("f: 'x: --stamps' is not a number", "f: 'x: --stamps' is not a number.", {}),
    ],
)
def test_a_message_loses_its_flags_and_offers_only_what_it_leaves_open(message, cause, choices):
    assert without_flags(message) == cause
    assert {name: list(question.choices) for name, question in questions_in(message).items()} == choices


def test_a_paper_bill_is_set_beside_ours_and_only_setup_has_the_settings(visited, in_process):
    site = visited(account='tariff = "FD"', history=steady("2020-06-01 00:00", "2020-07-01 00:00", 2))
    config = site.config.path.read_text()
    page = site.post("/paper-bill", **PAPER, fuel="(14.40)")
    shown = page.words("beside")
    assert re.search(r"Energy kWh 1,440 1,440 1,440 Fuel -\$14.40 .* Total \$200.00 \S+ \$200.00", shown)
    assert re.search(r"From June 2020, price each kWh .* the rate sheet; charge -1¢ a kWh for fuel", shown)
    assert not re.search(r"_|--[a-z]|reconcile|shift", page.words())
    assert site.config.path.read_text() == config
    assert last_action(site)[1] == "paper bill"

    settings, command = map(unescape, re.findall(r"(?s)<pre>(.*?)</pre>", site.get("/setup").text))
    assert "fuel_per_kwh = -0.01" in settings
    assert main(shlex.split(command)[1:]) == 0
    site.config = load_config(site.config.path)
    site.serve()
    assert "<pre>" not in site.get("/setup").text
    assert "The bills agree." in site.post("/paper-bill", **PAPER, fuel="14.40 CR").words("beside")


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"total": '"><b>', "kwh": ""}, "used: it is needed. This month's charges: \"><b> is not a figure"),
        ({"start": "0020-06-01"}, "Earlier reading's date: 0020-06-01 is not a date such as"),
        ({"end": "2020-09-01"}, "The second reading must be 1 to 45 days after the first."),
        ({"tax": "5"}, "needs readings from 2020-06-01 to 2020-07-01: import the utility's download"),
    ],
)
def test_a_refused_paper_bill_keeps_what_was_typed(visited, in_process, wrong, cause):
    page = visited().post("/paper-bill", **PAPER | wrong)
    assert cause in page.words("result")
    typed = {name: unescape(value) for name, value in re.findall(r'name="(\w+)" value="(.*?)"', page.text)}
    assert typed.items() >= (PAPER | wrong).items()


@pytest.mark.slow
def test_both_forms_work_by_keyboard_without_javascript(daemon, browser, tmp_path):
    from tests.agent.web.chromium import log_in, set_screen, shown

    def field(name):
        return browser.find_element("name", name)

    agent = daemon('tariff = "FD"')
    (file := tmp_path / "usage.csv").write_text(hourly("Usage A (kWh),Usage B (kWh)", "2,0.7"))
    set_screen(browser, 390)
    log_in(browser, agent.url)
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    browser.get(f"{agent.url}upload")
    field("file").send_keys(str(file))
    browser.find_element("css selector", "#send button").send_keys("\n")
    eventually(lambda: shown(browser, "#question"))
    field("column").send_keys(" \n")
    eventually(lambda: "Read 48.0 kWh" in shown(browser, "#read"))
    browser.get(f"{agent.url}paper-bill")
    for name, keys in {"start": "05012020", "end": "06012020", "kwh": "1,000", "total": "$150\n"}.items():
        field(name).send_keys(keys)
    eventually(lambda: "The paper bill is $150.00" in shown(browser, "#beside"))
