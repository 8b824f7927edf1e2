"""`demo`: a summer day with a critical peak, through the real agent, a Modbus meter and a broker."""

import argparse
import json
import logging
import queue
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime, timedelta
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from agent.accounts.aggregation import post_file
from agent.commands.common import DEFAULT_ZONE, positive, report
from agent.config import Config, load_config
from agent.demo.broker import embedded_broker
from agent.demo.house import House
from agent.demo.narrator import HEADING, Narrator
from agent.ledger.database import Ledger
from agent.mqtt.protocol import site_topic
from agent.service.daemon import Daemon, DaemonCommand
from agent.service.logs import start_logging
from drivers.model.clock import Clock, FastClock
from drivers.simulator import SimulatedMeter, Simulator
from tariffs.model.formatting import bill_text
from tariffs.model.intervals import Interval, Quality, Usage
from tariffs.model.time_units import QUARTER_HOUR

ZONE = ZoneInfo(DEFAULT_ZONE)
MORNING = datetime(2026, 7, 15, 8, tzinfo=ZONE)  # in the year of the schedule's prices
ANNOUNCED, EVENT_START, EVENT_END, NIGHT = (MORNING.replace(hour=hour) for hour in (9, 14, 18, 22))
HISTORY = timedelta(days=44, hours=8)
PREFIX = site_topic("demo", "")


def demo_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--speed", type=positive, default=900, metavar="N", help="times faster than real time (default 900)"
    )
    parser.add_argument(
        "--mqtt-port", type=int, metavar="PORT", help="the broker's port (default 1883, if free)"
    )
    parser.add_argument(
        "--web-port", type=int, metavar="PORT", help="the page's port (default 8080, if free)"
    )
    parser.add_argument("--stay", action="store_true", help="go on after the day, until interrupted")


def demo(args: argparse.Namespace) -> None:
    start_logging(logging.ERROR)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    out = sys.stderr if args.json else sys.stdout
    mqtt_port, web_port = args.mqtt_port or _free_port(1883), args.web_port or _free_port(8080)
    start = MORNING.timestamp()
    house, narrator = House(start - HISTORY.total_seconds(), ZONE), Narrator()
    history = _history(house)
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        stack.enter_context(embedded_broker(mqtt_port))
        clock = FastClock(start, args.speed)
        meter = SimulatedMeter("eastron-sdm630", house, clock)
        simulator = stack.enter_context(Simulator("tcp://127.0.0.1:0", {1: meter}))
        path = Path(stack.enter_context(TemporaryDirectory()), "meter-agent.toml")
        template = Template(files("agent.demo").joinpath("site.toml").read_text())
        settings = {"mqtt_port": mqtt_port, "web_port": web_port, "meter_url": simulator.url}
        path.write_text(template.substitute(settings, poll_seconds=min(300, max(1, args.speed / 45))))
        config = load_config(path)
        with Ledger(config.ledger_path) as ledger, ledger.transaction():
            post_file(ledger, "main", history, detailed=True)
        print(
            f"A home on Alabama Power's XFDT with SmartPower, on {MORNING:%A %d %B %Y}, at {args.speed:g}x.\n"
            f"  Page       http://127.0.0.1:{web_port}/\n"
            f"  Subscribe  mosquitto_sub -h 127.0.0.1 -p {mqtt_port} -v -t '{PREFIX}#'\n"
            f"  Ask        meter-agent status --config {path}\n"
            f"  Longer     make demo ARGS='--speed 60 --stay'\n\n{HEADING}",
            file=out,
            flush=True,
        )
        client, heard = stack.enter_context(_subscriber(mqtt_port, config, house))
        agent = stack.enter_context(_running(config, clock))
        announced = False
        while agent.is_alive() and (args.stay or clock.time() < NIGHT.timestamp() + 300):
            with suppress(queue.Empty):
                for line in narrator.tell(*heard.get(timeout=0.1)):
                    print(line, file=out, flush=True)
            if not announced and narrator.latest.get("status") and clock.time() >= ANNOUNCED.timestamp():
                event = {
                    "kind": "critical-peak",
                    "start": EVENT_START.isoformat(),
                    "end": EVENT_END.isoformat(),
                }
                announced = bool(client.publish(f"{PREFIX}accounts/main/event/set", json.dumps(event), qos=1))
    if not (bill := narrator.latest.get("accounts/main/bill")):
        raise ValueError("the demo ended before the agent had published a bill")
    result = {"bill": bill, "event": narrator.latest.get("accounts/main/event/report")}
    report(args, result, f"\n{bill_text(bill)}")


def _free_port(wanted: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", wanted))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _history(house: House) -> Usage:
    """The weeks before, which give the event its baseline and the bill its beginning."""
    edges = range(int((MORNING - HISTORY).timestamp()), int(MORNING.timestamp()) + 1, QUARTER_HOUR)
    counts = [(edge, round(house.state(edge).import_wh)) for edge in edges]
    return Usage.of(
        Interval(at, after - wh, quality=Quality.IMPORTED) for (at, wh), (_, after) in pairwise(counts)
    )


@contextmanager
def _subscriber(
    port: int, config: Config, house: House
) -> Iterator[tuple[Client, queue.Queue[tuple[str, object]]]]:
    """Stands for the house's relay and thermostat, and passes the agent's own messages on."""
    heard: queue.Queue[tuple[str, object]] = queue.Queue()
    modes = {
        (load.topic, payload): (house.appliances[name], mode)
        for name, load in config.loads.items()
        for payload, mode in (
            (load.shed_payload, "shed"),
            (load.restore_payload, "running"),
            (load.prepare_payload, "preparing"),
        )
    }

    def take(_client: Client, _userdata: object, message: MQTTMessage) -> None:
        text = message.payload.decode(errors="replace")
        if (message.topic, text) in modes:
            appliance, mode = modes[message.topic, text]
            appliance.mode = mode
        elif message.topic.startswith(PREFIX) and not message.topic.endswith("/set"):
            heard.put((message.topic.removeprefix(PREFIX), json.loads(text) if text[:1] in "{[" else text))

    client = Client(CallbackAPIVersion.VERSION2)
    client.suppress_exceptions, client.on_message = True, take
    client.connect("127.0.0.1", port)
    client.subscribe("#")
    client.loop_start()
    try:
        yield client, heard
    finally:
        client.disconnect()


@contextmanager
def _running(config: Config, clock: Clock) -> Iterator[threading.Thread]:
    daemon = Daemon(config, clock)
    thread = threading.Thread(target=daemon.run, name="agent", daemon=True)
    thread.start()
    try:
        yield thread
    finally:
        daemon.inbox.put(DaemonCommand.STOP)
        thread.join()
