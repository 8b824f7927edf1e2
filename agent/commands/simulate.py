import argparse
import signal
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from agent.commands.common import DEFAULT_ZONE, clock_arguments, clock_from, positive, report, warn
from agent.commands.meter_flags import unit_list
from agent.mqtt import payloads
from drivers.model.clock import Clock, FastClock
from drivers.registers.profile_loader import load_profile
from drivers.simulator import RecordedLoad, SimulatedLoad, SimulatedMeter, Simulator, SyntheticLoad
from drivers.simulator.devices.device import DeviceSetup, simulated_device
from drivers.simulator.loads import OpposedPhases
from drivers.sources.kinds import source_ids

_MODBUS_URL = "tcp://127.0.0.1:5020"
_SHORTEST_WAIT_SECONDS = 0.002


def simulate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="a usage file to replay")
    parser.add_argument(
        "--profile", default="eastron-sdm630", metavar="ID", help="the model to act as (default: %(default)s)"
    )
    parser.add_argument(
        "--url", help=f"where to serve; default: {_MODBUS_URL}, or a free port without Modbus"
    )
    parser.add_argument(
        "--unit",
        type=unit_list,
        default=[1],
        metavar="IDS",
        help="the Modbus unit ids to answer as, such as 1-32 (default 1)",
    )
    parser.add_argument("--load", choices=("home", "store"), help="the synthetic load (default: home)")
    parser.add_argument("--scale", type=positive, metavar="N", help="multiplies the synthetic load")
    parser.add_argument(
        "--kwh-per-pulse",
        type=positive,
        default=0.01,
        metavar="KWH",
        help="the kWh of one pulse, for a pulse counter (default 0.01)",
    )
    parser.add_argument(
        "--opposed-kw",
        type=positive,
        metavar="KW",
        help="count phases apart, with this much more going in on one phase and out on another",
    )
    group = parser.add_argument_group("a meter without Modbus")
    group.add_argument("--topic", help="publish there, in place of serving --url")
    group.add_argument(
        "--mqtt",
        default="mqtt://127.0.0.1:1883",
        metavar="URL",
        help="the broker of --topic (default: %(default)s)",
    )
    group.add_argument(
        "--folder", type=Path, help="keep its password or certificates there (default: a temporary one)"
    )
    clock_arguments(parser)


def simulate(args: argparse.Namespace) -> None:
    is_source = args.profile.lower() in source_ids()
    if args.topic and not is_source:
        raise ValueError(f"--topic needs the --profile of a monitor, and {args.profile} is not one")
    load, clock = _load_and_clock(args)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        (_serve_source if is_source else _serve_modbus)(args, load, clock)


def _load_and_clock(args: argparse.Namespace) -> tuple[SimulatedLoad, Clock]:
    zone, clock = ZoneInfo(DEFAULT_ZONE), clock_from(args)
    load: SimulatedLoad
    if args.file is None:
        load = SyntheticLoad(args.load or "home", args.scale or 1.0, zone)
    elif args.load or args.scale:
        raise ValueError("--load and --scale shape the synthetic load, so they do not go with a usage file")
    else:
        from agent.usage.reader import read_usage  # Slow to import.
        from tariffs.model.time_units import QUARTER_HOUR

        file = read_usage(args.file, zone)
        warn(file.warnings)
        usage = file.usage
        load = RecordedLoad(usage.start, QUARTER_HOUR, usage.wh, usage.export_wh, usage.varh)
        if args.start is None:
            clock = FastClock(usage.start, args.speed or 1.0, args.anchor)
        elif not usage.start <= clock.time() < usage.end:
            warn([f"{args.start} is outside {args.file}, where the meter stands idle"])
    if args.opposed_kw:
        load = OpposedPhases(load, args.opposed_kw, clock.time())
    return load, clock


def _serve_modbus(args: argparse.Namespace, load: SimulatedLoad, clock: Clock) -> None:
    profile = load_profile(args.profile)
    meter = SimulatedMeter(profile, load, clock, args.kwh_per_pulse)
    with Simulator(args.url or _MODBUS_URL, dict.fromkeys(args.unit, meter)) as simulator:
        start = payloads.iso_time(clock.time(), ZoneInfo(DEFAULT_ZONE))
        data = {"url": simulator.url, "profile": args.profile, "units": args.unit, "time": start}
        units = ", ".join(map(str, args.unit))
        report(args, data, f"Serving {profile.name} as unit {units} at {simulator.url}, from {start}")
        sys.stdout.flush()
        threading.Event().wait()


def _serve_source(args: argparse.Namespace, load: SimulatedLoad, clock: Clock) -> None:
    # These load the tariffs, which a Modbus meter does without.
    from agent.mqtt.settings import MqttSettings
    from agent.setup.trial import connected_broker
    from agent.setup.wizard.config_writer import ConfigDraft
    from agent.setup.wizard.prompts import checked

    with ExitStack() as stack:
        folder = args.folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="meter-agent-")))
        folder.mkdir(parents=True, exist_ok=True)
        publish = None
        if args.topic:
            settings = MqttSettings(url=checked(MqttSettings, "url", args.mqtt))
            publish = stack.enter_context(connected_broker(settings, Path())).publish
        setup = DeviceSetup(args.profile, load, clock, folder.absolute(), args.url, args.topic, publish)
        device = simulated_device(setup)
        tables: dict[str, Any] = device.start()
        stack.callback(device.stop)
        meter = tables["meters.main"] = tables.pop("meter")
        url = meter.get("url") or tables.get("home_assistant", {}).get("url")
        start = payloads.iso_time(clock.time(), ZoneInfo(DEFAULT_ZONE))
        config = ConfigDraft(tables).tables_text
        data = {"url": url, "topic": args.topic, "profile": args.profile, "time": start, "config": config}
        report(args, data, f"# Serving {device.name} at {url or args.topic}, from {start}\n{config}")
        sys.stdout.flush()
        while True:
            device.send_due()
            threading.Event().wait(max(1 / clock.speed, _SHORTEST_WAIT_SECONDS))
