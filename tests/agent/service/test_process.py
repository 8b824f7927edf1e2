"""`meter-agent run` as a process, against Mosquitto."""

import signal
import threading
import time

import pytest

from agent.config import load_config
from agent.ledger.database import Ledger
from agent.service.daemon import Daemon, WorkerDiedError
from drivers.model.clock import Clock
from tests.broker import Listener, Mosquitto, eventually
from tests.rig import Agent, at, iso, write_config

pytestmark = pytest.mark.slow

EVENT = {
    "id": "e1",
    "kind": "critical-peak",
    "start": iso("2030-07-16 14:00"),
    "end": iso("2030-07-16 17:00"),
}
SET = "meter-agent/test/accounts/main/event/set"


@pytest.fixture
def config(tmp_path, mosquitto, meter_url):
    return write_config(tmp_path, broker=mosquitto.url, url=meter_url, poll=0.2)


def test_a_late_subscriber_gets_the_retained_topics_and_no_others(config, mosquitto, listener):
    with Agent(config):
        listener.wait("demand", lambda demand: demand["projected_kw"])
        with Listener(mosquitto.port) as late:
            late.wait("usage")
        retained = {
            m.topic.removeprefix("meter-agent/test/") for m in late.messages("meter-agent/#") if m.retained
        }
    accounts = {f"accounts/main/{topic}" for topic in ("price", "forecast", "bill", "event")}
    assert retained == {"status", "health", "meters/main/status", *accounts}


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_subscriber_can_tell_that_the_agent_is_gone(config, mosquitto, listener, ending):
    with Agent(config) as agent:
        listener.wait("test/status")
        getattr(agent, ending)()
    listener.wait("test/status", lambda status: status == "offline")
    with Listener(mosquitto.port) as late:
        assert late.wait("test/status") == "offline"
        assert late.wait("price")["valid_until"]


def test_the_will_of_an_earlier_run_does_not_leave_it_offline(config, listener):
    with Agent(config):
        listener.wait("test/status")
        listener.send("meter-agent/test/status", "offline", retain=True)
        eventually(lambda: listener.payloads("test/status") == ["online", "offline", "online"])


def test_the_price_goes_out_at_the_boundary_without_a_poll(tmp_path, mosquitto, listener):
    config = write_config(tmp_path, broker=mosquitto.url, poll=900)
    with Agent(config, "--start", "2026-07-15 11:59:56"):
        price = listener.wait("price", lambda price: price["period"] == "on-peak")
    # 18.1541¢, with 2.8792¢ of fuel and 4% tax.
    assert (price["price"], price["valid_until"]) == (0.21874632, iso("2026-07-15 19:00"))
    assert listener.payloads("usage") == []


def test_a_broker_that_restarts_gets_everything_back(config, mosquitto, listener):
    with Agent(config):
        listener.wait("test/status")
        mosquitto.stop()
        mosquitto.start()
        with Listener(mosquitto.port) as after:
            for topic in ("price", "forecast", "bill", "main/event", "main/status", "homeassistant/device/#"):
                after.wait(topic)
            after.wait("test/status", lambda status: status == "online")
            after.send(SET, EVENT)
            assert after.wait("event/result")["accepted"]


def test_metering_goes_on_without_a_broker_and_intervals_follow_in_order(tmp_path, meter_url, cli):
    broker = Mosquitto(tmp_path)
    config = write_config(tmp_path, broker=broker.url, url=meter_url, poll=300)
    with Agent(config, "--start", "2026-07-15 00:00", "--speed", 9000) as agent:
        agent.says("running site")
        eventually(lambda: len(cli("export").out.splitlines()) > 70, 120)
        agent.process.send_signal(signal.SIGSTOP)  # so that we subscribe before it connects
        with broker, Listener(broker.port) as listener:
            agent.process.send_signal(signal.SIGCONT)
            eventually(lambda: len(listener.payloads("interval")) > 70)
        assert agent.log.count("no connection to the broker") <= 2
    starts = [at(interval["start"][:16]) for interval in listener.payloads("interval")]
    assert starts == list(range(starts[0], starts[-1] + 1, 900))
    assert starts[0] == at(cli("export").out.splitlines()[1][:16])
    assert at(listener.payloads("price")[0]["valid_until"][:16]) > starts[69]


def test_events_by_mqtt_and_command_line_outlast_a_restart(config, listener, cli):
    with Agent(config) as agent:
        listener.wait("test/status")
        listener.send(SET, EVENT, retain=True)
        listener.wait("main/event", lambda event: event["id"] == "e1")
        assert (
            cli(
                "event", "add", "--id", "e2", "--start", "2030-07-17 14:00", "--end", "2030-07-17 16:00"
            ).status
            == 0
        )
        assert cli("event", "cancel", "e1").status == 0
        listener.wait("main/event", lambda event: event["id"] == "e2")
        agent.stop()
    listener.heard.clear()
    with Agent(config):
        assert "cancelled" in listener.wait("event/result", lambda result: not result["accepted"])["reason"]
        assert listener.wait("main/event")["id"] == "e2"
    assert [(row["id"], row["state"]) for row in cli("event", "list", "--json").json] == [
        ("e1", "cancelled"),
        ("e2", "pending"),
    ]


def test_bad_messages_are_answered_and_the_client_lives_on(config, listener):
    bad = [
        b"\xff\xfe",
        "[" * 9000,
        "[]",
        "null",
        '{"start": 1e999, "end": NaN}',
        '{"id": "\\ud800"}',
        "x" * 20_000,
    ]
    with Agent(config) as agent:
        listener.wait("test/status")
        for payload in [*bad, EVENT]:
            listener.send(SET, payload)
        listener.wait("event/result", lambda result: result["accepted"])
        assert "Traceback" not in agent.log
    results = listener.payloads("event/result")
    assert [result["accepted"] for result in results] == [False] * len(bad) + [True]
    assert "too large" in results[-2]["reason"]


def test_status_and_bill_see_the_running_daemon(config, listener, cli):
    config.write_text(f'{config.read_text()}[loads.heater]\nkw = 4\ntopic = "cmnd/heater"\ndry_run = true')
    with Agent(config) as agent:
        used = listener.wait("bill", lambda bill: bill["kwh"] > 0)["kwh"]
        status = eventually(lambda: (found := cli("status", "--json").json)["live"] and found)
        assert status["meters"]["main"]["status"] == "online"
        assert status["accounts"]["main"]["bill"]["kwh"] >= used
        assert cli("bill", "--json").json[-1]["kwh"] >= used
        said = cli("status").out
        assert "the daemon is running" in said and "Load heater: running (dry run)" in said
        agent.stop()
    assert "not running" in cli("status").out


def test_a_page_that_cannot_listen_harms_only_itself(config, listener, mosquitto):
    config.write_text(f'{config.read_text()}[web]\nlisten = "127.0.0.1:{mosquitto.port}"')
    with Agent(config) as agent:
        agent.says("without the page")
        listener.wait("usage")
        agent.stop()


def test_an_event_waits_for_a_command_that_holds_the_ledger(config, listener):
    with Agent(config), Ledger(load_config(config).ledger_path) as ledger:
        listener.wait("usage")
        with ledger.transaction():
            listener.send(SET, EVENT)
            time.sleep(2)
        assert listener.wait("event/result")["accepted"]


def test_a_reload_takes_a_good_config_and_keeps_the_old_one_for_a_bad(config, listener):
    good = config.read_text()
    with Agent(config) as agent:
        listener.wait("usage")
        for broken, complaint in (
            (good.replace("riders", "ridders"), "ridders"),
            (f'database = "."\n{good}', "cannot open"),
        ):
            config.write_text(broken)
            agent.process.send_signal(signal.SIGHUP)
            agent.says(complaint)
            listener.heard.clear()
            listener.wait("usage")
        assert agent.log.count("the old one stays") == 2
        config.write_text(good.replace('"XFDT"\nriders = ["CPP"]', '"LPM"'))
        agent.process.send_signal(signal.SIGHUP)
        listener.wait("bill", lambda bill: bill["tariff"] == "alabama-power/LPM")
        agent.stop()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_dead_thread_ends_the_run(config):
    class BrokenClock(Clock):
        def wait(self, stop: threading.Event, seconds):
            time.sleep(0.1)
            raise RuntimeError("a bug")

    with pytest.raises(WorkerDiedError, match="polling"):
        Daemon(load_config(config), BrokenClock()).run()


def test_the_oldest_load_actions_are_pruned(tmp_path):
    config = write_config(tmp_path)
    with Ledger(tmp_path / "ledger.db") as ledger:
        with ledger.transaction():
            rows = ((number, "heater", "shed", "peak", False) for number in range(100_005))
            ledger.db.conn.executemany("INSERT INTO actions VALUES (NULL, ?, ?, ?, ?, ?)", rows)
        with Agent(config, "--start", "2026-07-15T12:00", "--speed", 600):
            eventually(lambda: ledger.db["actions"].count == 100_000, what="the pruning")
        assert ledger.actions.latest()[0].time == 5
