"""From the config to a server on loopback: the channels, the sender, `doctor` and the real daemon."""

import json
import math
import signal
import subprocess
import sys

import pytest

from agent.config import load_config
from agent.notify.channels import ActionChannel, DeliveryError, NtfyChannel
from agent.notify.notice import Notice, Notification
from agent.notify.sender import NotificationSender
from tests.broker import eventually
from tests.rig import Agent, ManualClock
from tests.simulated_home_assistant import ha_fixture  # noqa: F401

HELLO = Notification("home: Test", "Hello", math.inf)


def site_without_mqtt(folder, notify='[notify]\nurl_file = "ntfy-url"'):
    path = folder / "meter-agent.toml"
    path.write_text(f'site = "home"\n[accounts.main]\ntariff = "FD"\n{notify}\n')
    return path


@pytest.fixture
def sender(ntfy, monkeypatch):
    monkeypatch.setattr("agent.notify.sender.FIRST_RETRY_SECONDS", 0.01)
    ntfy.clock = ManualClock(0)
    sender = NotificationSender(NtfyChannel(ntfy.url_file), ntfy.clock)
    sender.start()
    yield sender
    sender.stop()


@pytest.mark.parametrize(
    ("login", "header"),
    [("", None), ("Aladdin:open%20sesame@", "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="), (":tk_1@", "Bearer tk_1")],
)
def test_ntfy_gets_the_login_and_text_stays_text(ntfy, login, header):
    ntfy.url_file.write_text(f"http://{login}{ntfy.host}/topic?auth=abc")
    notice = Notice("Meter lost", "Zähler ⚡\r\nPriority: 5", math.inf, {}, urgent=True)
    NtfyChannel(ntfy.url_file).send(Notification.of("home", [notice]))
    (post,) = ntfy.posts
    assert (post.path, post.text) == ("/topic?auth=abc", "Zähler ⚡  Priority: 5")
    assert [post.headers[key] for key in ("Authorization", "Title", "Priority")] == [
        header,
        "home: Meter lost",
        "4",
    ]


def test_the_longest_message_is_within_ntfys_limit():
    assert len(Notification.of("home", [Notice("T", "⚡" * 5000, 0, {})] * 200).text.encode()) < 4096


@pytest.mark.parametrize(
    "url",
    [
        "secret",
        "http://127.0.0.1/",
        "ftp://127.0.0.1/secret",
        "http://u:secret/x@127.0.0.1/t",
        "http://127.0.0.1/secret\nmore",
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(tmp_path, url):
    (path := tmp_path / "url").write_text(url)
    with pytest.raises(ValueError, match="must hold one line") as error:
        NtfyChannel(path)
    assert "secret" not in str(error.value).replace(str(path), "")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("", "either url_file"),
        ('url_file = "x"\naction = "notify.x"', "either url_file"),
        ('action = "switch.turn_off"', "expected a notify action"),
        ('action = "notify.x"', "table is needed"),
        ('url_file = "x"\nkinds = ["peaks"]', "notify.kinds"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, table, words):
    with pytest.raises(ValueError, match=words):
        load_config(site_without_mqtt(tmp_path, f"[notify]\n{table}"))


def test_home_assistant_takes_an_action_or_an_entity(ha):
    def only_these(call):
        if call["service"] not in ("mobile_app_phone", "send_message"):
            raise LookupError("Service not found")

    ha.on_call = only_these
    ActionChannel(ha.login, "notify.mobile_app_phone").send(HELLO)
    assert ha.calls[-1]["service_data"] == {"title": "home: Test", "message": "Hello"}
    entity = ActionChannel(ha.login, "notify.hall")
    with pytest.raises(DeliveryError, match="no action or entity"):
        entity.send(HELLO)
    ha.set_state("notify.hall", "unavailable")
    with pytest.raises(DeliveryError, match="is unavailable"):
        entity.send(HELLO)
    ha.set_state("notify.hall", "unknown")
    entity.send(HELLO)
    assert ha.calls[-1]["target"] == {"entity_id": "notify.hall"}
    assert ha.calls[-1]["service_data"] == {"message": "home: Test\nHello"}


def test_a_message_is_tried_until_it_is_out_of_date(ntfy, sender):
    ntfy.status = 503
    sender.put(HELLO._replace(text="stale", expires=100))
    sender.put(HELLO)
    eventually(lambda: len(ntfy.posts) > 2)
    assert sender.problem == "ntfy: HTTP 503 Service Unavailable"
    ntfy.clock.advance(100)
    eventually(lambda: ntfy.posts[-1].text == "Hello")
    ntfy.status = 200
    eventually(lambda: not sender.problem)
    assert [post.text for post in ntfy.posts if post.status == 200] == ["Hello"]


def test_a_server_that_never_answers_gets_a_message_only_three_times(ntfy, sender, monkeypatch, caplog):
    monkeypatch.setattr("agent.notify.channels.ANSWER_SECONDS", 0.1)
    monkeypatch.setattr("agent.notify.sender.DOUBTFUL_RETRY_SECONDS", (0.01, 0.01))
    ntfy.status = None
    sender.put(HELLO)
    eventually(lambda: "gave up" in caplog.text and len(ntfy.posts) > 2)
    assert len(ntfy.posts) == 3


def test_a_full_queue_keeps_the_urgent_and_the_newest(ntfy, sender):
    ntfy.status = 503
    for number in range(30):
        sender.put(HELLO._replace(text=str(number), urgent=number == 0))
    assert [int(message.text) for message in sender.stop()] == [0, *range(21, 30)]


def test_doctor_sends_a_test_only_when_asked(tmp_path, ntfy, cli):
    def findings(*flags):
        out = cli("doctor", "--json", *flags).out
        assert "secret-topic" not in out
        return [(each["status"], each["detail"]) for each in json.loads(out)["checks"]]

    site_without_mqtt(tmp_path)
    ntfy.url_file.chmod(0o644)
    assert ("warning", f"every user can read {ntfy.url_file}") in findings()
    assert ntfy.posts == []
    assert ("ok", "ntfy took a test message") in findings("--notify")
    ntfy.status = 403
    assert ("failed", "the test message was not sent: ntfy: HTTP 403 Forbidden") in findings("--notify")


@pytest.mark.slow
def test_a_site_without_the_table_loads_only_the_settings():
    code = "import sys, agent.commands.run, agent.service.daemon; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [name for name in loaded if name.startswith("agent.notify.")] == ["agent.notify.settings"]


@pytest.mark.slow
def test_the_daemon_delivers_once_through_an_outage_a_reload_and_a_kill(tmp_path, ntfy, cli):
    def add(day):
        times = ("--start", f"2030-07-{day} 14:00", "--end", f"2030-07-{day} 18:00")
        assert cli("event", "add", "--kind", "shed", "--id", day, *times).status == 0

    def delivered():
        return [post.text for post in ntfy.posts if post.status == 200]

    config = site_without_mqtt(tmp_path)
    ntfy.status = 503
    with Agent(config) as agent:
        agent.says("running site")
        add(16)
        eventually(lambda: "ntfy: HTTP 503" in cli("status").out)
        agent.process.send_signal(signal.SIGHUP)
        eventually(lambda: agent.log.count("running site") == 2)
        ntfy.status = 200
        agent.says("sent the notification home: Event announced")
        assert "secret-topic" not in agent.log
    ntfy.status = None
    with Agent(config) as agent:
        add(17)
        eventually(lambda: ntfy.posts[-1].status is None)
        assert json.loads(cli("status", "--json").out)["live"]
        agent.stop()
        assert "no answer" not in agent.log  # The stop did not wait for the request to time out.
    assert delivered() == ["A load-shedding event is called for Tue Jul 16, 2 pm to 6 pm."]
    assert ntfy.posts[-1].text == "A load-shedding event is called for Wed Jul 17, 2 pm to 6 pm."


@pytest.mark.slow
def test_home_assistant_hears_of_a_lost_meter_and_a_switch_that_stays_off(tmp_path, ha, cli):
    def switch_only_off(call):
        if call["service"] == "turn_off":
            ha.set_state("switch.pump", "off")

    def heard():
        return {
            c["service_data"]["title"]: c["service_data"]["message"]
            for c in ha.calls
            if c["domain"] == "notify"
        }

    ha.on_call = switch_only_off
    ha.set_state("switch.pump", "on")
    tables = f"""
        [home_assistant]
        url = "{ha.url}"
        token_file = "ha-token"
        [meters.main]
        profile = "eastron-sdm630"
        url = "tcp://127.0.0.1:1"
        poll_seconds = 10
        [loads.pump]
        kw = 1
        entity = "switch.pump"
        shed_on = ["event"]
        [notify]
        action = "notify.mobile_app_phone"
        kinds = ["meter", "load"]
    """
    config = site_without_mqtt(tmp_path, tables)
    cli("event", "add", "--kind", "shed", "--start", "2030-07-16 14:00", "--end", "2030-07-16 14:15")
    with Agent(config, "--start", "2030-07-16T14:00-05:00", "--speed", 200):
        eventually(lambda: "home: Load not restored" in heard())
    assert heard().keys() == {"home: Meter lost", "home: Load not restored"}
    assert "switch.pump has not shown its restore" in heard()["home: Load not restored"]
