"""Carries out `test-load` while the daemon is stopped.

It is a process of its own, so that the load is restored even if the command is killed. It reads only the
load's meters, stores none of their readings, and sheds nothing else.
"""

import queue
import signal
import sys
import time
from contextlib import ExitStack, suppress
from datetime import UTC
from pathlib import Path

from agent.config import Config, load_config
from agent.control.controller import LoadController
from agent.control.entities.switch import EntitySwitch
from agent.ledger.database import Ledger
from agent.ledger.lock import daemon_lock
from agent.metering.meter_state import LiveMeter
from agent.mqtt.client import MqttClient
from agent.mqtt.meter_topics import MeterTopics
from agent.mqtt.protocol import Connected, Message
from agent.mqtt.publisher import Publisher
from agent.service.command_handler import CommandHandler, routes
from drivers.model.clock import Clock
from drivers.polling import Poll, Poller

STEP_SECONDS = 0.1
# How long a restore is tried for after the test. It then stays on record, for `release` or the next start.
RESTORE_SECONDS = 60


def run_test(config: Config, name: str, stack: ExitStack) -> None:
    settings, clock = config.loads[name], Clock()
    inbox: queue.SimpleQueue[Poll | Message | Connected | str] = queue.SimpleQueue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: inbox.put("it was stopped"))
    stack.enter_context(daemon_lock(config.ledger_path))
    ledger = stack.enter_context(Ledger(config.ledger_path))
    polled = {meter: config.meter(meter) for meter in config.meters_seeing(name)}
    meters = {meter: LiveMeter(meter, polled[meter], None, clock.monotonic()) for meter in polled}
    meter_topics = MeterTopics(polled.values())
    reports = [route for route in routes(config) if route[1].startswith("load_") and route[2] == name]
    broker = entities = None
    if config.mqtt:
        topics = sorted({topic for topic, _, _ in reports} | meter_topics.topics)
        broker = MqttClient(config.mqtt, config.base_dir, inbox.put, topics, daemon_stopped=True)
        meter_topics.watch(broker)
    if settings.entity and (login := config.home_assistant_login()):
        from agent.control.entities.link import HomeAssistantLink

        entities = EntitySwitch(HomeAssistantLink(login, [settings.entity]), ledger, clock)
    publisher = Publisher(config.site, None)
    controller = LoadController(
        config.control, {"": {name: settings}}, ledger, broker, publisher, UTC, entities
    )
    controller.meters_seeing[name] = list(meters.values())
    controller.actuator.pending_restores.clear()  # Those of other loads are left for `release`.
    handler = CommandHandler(reports, clock, {}, controller, publisher)
    for worker in (broker, entities.link if entities else None, Poller(polled, clock, inbox.put)):
        if worker:
            worker.start()
            stack.callback(worker.stop)
    controller.start(clock.time(), clock.monotonic())
    stack.callback(controller.actuator.wait_for_restores, 1)
    stack.callback(lambda: controller.stop(clock.time(), clock.monotonic()))
    deadline = 0.0
    while controller.test or (controller.actuator.pending_restores and time.monotonic() < deadline):
        if controller.test:
            deadline = time.monotonic() + RESTORE_SECONDS
        with suppress(queue.Empty):
            item = inbox.get(timeout=STEP_SECONDS)
            if isinstance(item, Poll):
                meters[item.meter].take(item)
            elif isinstance(item, Message):
                meter_topics.take(item)
                handler.take(item)
            elif isinstance(item, Connected):
                controller.reconnected()
            else:
                return
        controller.follow_entities()
        controller.take_requests(clock.time(), clock.monotonic())
        controller.step_test(clock.time(), clock.monotonic())
        controller.keep_up(clock.monotonic())


if __name__ == "__main__":
    try:
        with ExitStack() as exit_stack:
            run_test(load_config(Path(sys.argv[1])), sys.argv[2], exit_stack)
    except (ValueError, OSError) as error:
        print(error)
