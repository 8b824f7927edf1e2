"""The wrappers do the job of the classes that they stand in for, put together as the release did."""

from agent.accounts.books import Books
from agent.accounts.live import LiveAccount
from agent.ledger.store import Ledger
from agent.metering.live import LiveMeter
from agent.mqtt.discovery import Discovery, birth_topics
from agent.mqtt.entities import devices
from agent.mqtt.forwarder import Forwarder
from agent.service.bookkeeper import Bookkeeper
from agent.service.inbound import Inbound
from agent.service.reporter import Pace, Reporter
from agent.web.page import Page
from drivers.reading import Count, Reading

from agent.config import load_config
from agent.control.controller import Controller
from agent.control.release import owe_every_load
from agent.mqtt.protocol import Message
from agent.mqtt.publisher import Publisher
from agent.web.history import History
from agent.web.snapshot import Snapshot
from drivers.polling import Poll
from tests.rig import CHICAGO, ManualClock, MemoryBroker, Rig, at, write_config

HEATER = '[loads.heater]\nkw = 4\ntopic = "heater/switch"'
EVENT = b'{"id": "a", "kind": "shed", "start": "2020-07-01T00:00-05:00", "end": "2020-07-01T02:00-05:00"}'


def test_a_site_built_from_the_released_parts_bills_publishes_and_sheds(tmp_path):
    config = load_config(write_config(tmp_path, 'tariff = "FD"', HEATER, poll=60))
    clock = ManualClock(at("2020-06-30 23:00"))
    broker = MemoryBroker(clock)
    publisher = Publisher("test", broker)
    with Ledger(config.ledger_path) as ledger:
        books = Books(ledger, config, "main")
        meter = LiveMeter("main", config.meter("main"), None, 0)
        account = LiveAccount(books, [meter], None, 0)
        account.rebuild(clock.now)
        reporter = Reporter(account, publisher, Pace(), 60)
        forwarder = Forwarder(books, publisher)
        bookkeeper = Bookkeeper(ledger, [meter], account, forwarder, 0)
        controller = Controller(config, ledger, broker, publisher, CHICAGO)
        inbound = Inbound(config, clock, {"main": reporter}, controller, publisher)
        inbound.take(Message("meter-agent/test/accounts/main/event/set", EVENT))
        for minute in range(91):
            reading = Reading({"kw": 6}, {"import_wh": Count(5000 + 100 * minute, 1)})
            meter.take(Poll("main", clock.now, clock.uptime, reading, None))
            bookkeeper.polled(meter)
            if bookkeeper.step(clock.now, clock.uptime):
                reporter.invalidate()
            for bill in bookkeeper.close_bills(clock.now, clock.uptime):
                reporter.publish_closed(clock.now, bill)
            controller.step("main", reporter.step(clock.now, clock.uptime, True), clock.uptime)
            forwarder.step(clock.now)
            clock.advance(60)
        reporter.publish_bill(clock.now, clock.uptime)
        assert list(controller.switchboard.owed) == []
    assert broker.last("bill/closed")["total"] == 15.10  # $14.50, and 6 kWh at 10.0511 cents
    assert broker.last("bill")["kwh"] == 3
    assert [interval["kw"] for interval in broker.payloads("interval")] == [6] * 6
    assert broker.payloads("heater/switch") == ["OFF"]


def test_the_page_and_discovery_still_take_the_whole_config(tmp_path):
    with Rig(write_config(tmp_path, 'tariff = "FD"', HEATER), "2020-07-15 12:00") as rig:
        rig.run(1000, kw=4)
        config, plans = rig.config, {"main": rig.config.plan("main")}
        snapshot = Snapshot(config, rig.clock, rig.site.publisher.latest)
        assert b"Heater" in Page(config, 1).draw(snapshot, "main")
        history = History(config, "main")
        history.update(rig.clock.now, None, 4)
        assert [quarter.interval.wh for quarter in history.today] == [1000]

        assert birth_topics(config) == {"homeassistant/status"}
        assert [device.model for device in devices(config, plans)] == ["Agent", "Meter", "Account", "Load"]
        rig.broker.sent.clear()
        Discovery(config, plans, rig.ledger, rig.broker).announce()
        assert len(rig.broker.payloads("config")) == 4

        owe_every_load(rig.ledger, config)
        assert rig.ledger.state.all("load") == {"heater": ["heater/switch", "ON"]}
