"""The commands that talk Modbus themselves: read, probe and simulate."""

import argparse
import signal
import sys
import threading
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from agent.commands.common import DEFAULT_ZONE, clock_arguments, clock_from, positive, report, warn
from agent.mqtt import payloads
from drivers import probe as probing
from drivers.meter import Meter
from drivers.model.clock import Clock, FastClock
from drivers.model.errors import MeterError
from drivers.model.reading import Reading
from drivers.polling import AnyMeter
from drivers.registers.profile_loader import load_profile
from drivers.settings import MeterSettings
from drivers.simulator import RecordedLoad, SimulatedLoad, SimulatedMeter, Simulator, SyntheticLoad
from drivers.simulator.loads import OpposedPhases
from drivers.wiring_check import SetupCheck, cts_look_reversed

_WATCH_STEP_SECONDS = 0.4
_URL_HELP = "tcp://HOST:502, rtu-tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600&format=8N1"
_LABELS = {
    "kw": ("Power", "kW"),
    "kvar": ("Reactive power", "kvar"),
    "kva": ("Apparent power", "kVA"),
    "power_factor": ("Power factor", ""),
    "volts": ("Voltage", "V"),
    "amps": ("Current", "A"),
    "hertz": ("Frequency", "Hz"),
    "import_wh": ("Imported", "kWh"),
    "export_wh": ("Exported", "kWh"),
    "import_varh": ("Reactive energy", "kvarh"),
}


def read_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--url", help=f"{_URL_HELP}; without it, the meters of the config file are read")
    parser.add_argument("--meter", metavar="ID", help="only this meter of the config file")
    parser.add_argument(
        "--watch",
        type=_seconds,
        default=2.0,
        metavar="SECONDS",
        help="how long to hold power against the counters (default 2; longer finds subtler faults)",
    )
    group = parser.add_argument_group("with --url, the keys of a [meters] table")
    group.add_argument("--profile", metavar="ID", help="a built-in id or a path")
    group.add_argument("--unit", type=int, metavar="N")
    group.add_argument("--timeout-seconds", "--timeout", type=float, metavar="SECONDS")
    group.add_argument("--multiplier", type=float, metavar="N")
    group.add_argument("--reversed", action="store_true", default=None)
    group.add_argument("--invert-power", action="store_true", default=None)
    group.add_argument("--kwh-per-pulse", type=float, metavar="KWH")
    group.add_argument("--kvarh-per-pulse", type=float, metavar="KVARH")
    group.add_argument("--word-order", choices=("high-first", "low-first"))
    group.add_argument("--function", type=int, choices=(3, 4))
    group.add_argument("--address-offset", type=int, metavar="N")
    group.add_argument("--sunspec-meter", metavar="WHICH", help="of several under one unit: position or name")


def read(args: argparse.Namespace) -> int | None:
    keys = {key: value for key in MeterSettings.model_fields if (value := vars(args).get(key)) is not None}
    if args.url is not None:
        if args.profile is None or args.meter:
            raise ValueError("--url needs --profile (which `probe` finds), and takes no --meter")
        report(args, *_read_one(Meter(_settings(keys), Path()), args.watch))
        return None
    if keys:
        raise ValueError(f"--{next(iter(keys)).replace('_', '-')} goes with --url")
    messages: dict[str, object] = {}
    texts = []
    for name, meter in _configured_meters(args).items():
        try:
            messages[name], text = _read_one(meter, args.watch, f"{name}: ")
            texts.append(f"{name}: {text}")
        except MeterError as error:
            if args.meter:
                raise
            messages[name] = None
            print(f"meter-agent: {name}: {error}", file=sys.stderr)
    report(args, messages[args.meter] if args.meter else messages, "\n\n".join(texts))
    return 1 if None in messages.values() else None


def _configured_meters(args: argparse.Namespace) -> dict[str, AnyMeter]:
    from agent.config import load_config  # It loads the tariffs, which a reading by URL does without.

    config = load_config(args.config)
    if not config.meters:
        raise ValueError("the config file has no meters; give --url and --profile")
    if args.meter and args.meter not in config.meters:
        raise ValueError(f"there is no meter {args.meter!r}; the config file has {', '.join(config.meters)}")
    names = [args.meter] if args.meter else config.meters
    return {name: config.meter(name) for name in names}


def _settings(keys: dict[str, Any]) -> MeterSettings:
    try:
        return MeterSettings(**keys)
    except ValidationError as error:
        problem = error.errors()[0]
        flags = "".join(f"--{str(key).replace('_', '-')}: " for key in problem["loc"])
        raise ValueError(flags + problem["msg"].removeprefix("Value error, ")) from None


def _read_one(meter: AnyMeter, watch_seconds: float, prefix: str = "") -> tuple[dict[str, Any], str]:
    clock, check = Clock(), SetupCheck(patience=0)
    meter.warn = lambda text: warn([prefix + text])
    with meter.connected() as poll:
        reading, time = poll(), clock.time()
        check.add(clock.monotonic(), reading)
        comparable = "kw" in reading.values and "import_wh" in reading.counters
        for _ in range(round(watch_seconds / _WATCH_STEP_SECONDS) if comparable else 0):
            clock.wait(threading.Event(), _WATCH_STEP_SECONDS)
            try:
                later = poll()
            except MeterError as error:
                warn([f"{prefix}a later poll failed: {error}"])
                break
            check.add(clock.monotonic(), later)
            if check.problem:
                break
    imported, exported = (
        reading.counters[name].value if name in reading.counters else None
        for name in ("import_wh", "export_wh")
    )
    if check.problem:
        warn([prefix + check.problem])
    elif cts_look_reversed(reading.values.get("kw"), imported, exported):
        warn([f"{prefix}the meter shows almost only export; unless the site generates, its CTs are reversed"])
    text = f"{meter.name}, unit {meter.settings.unit} at {meter.url}\n{_table(reading)}"
    if check.agreed and not check.problem:
        text += "\nPower and the energy counters agree."
    zone = datetime.now().astimezone().tzinfo or ZoneInfo(DEFAULT_ZONE)
    return payloads.usage(time, zone, reading.values, imported, exported), text


def _table(reading: Reading) -> str:
    lines = []
    for name, (label, unit) in _LABELS.items():
        if name in reading.values:
            lines.append(f"  {label:<16}{reading.values[name]:>16,.3f} {unit}".rstrip())
        elif count := reading.counters.get(name):
            step = f"  (in steps of {count.resolution / 1000:.3g})" if count.resolution >= 1 else ""
            lines.append(f"  {label:<16}{count.value / 1000:>16,.3f} {unit}{step}")
    return "\n".join(lines)


def probe_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--url", required=True, help=_URL_HELP)
    parser.add_argument(
        "--unit",
        "--units",
        type=_units,
        default=[1],
        metavar="IDS",
        help="such as 1, 1-10,126 or all (default 1)",
    )
    parser.add_argument("--scan-serial", action="store_true", help="also try the usual speeds and parities")
    parser.add_argument("--timeout-seconds", "--timeout", type=positive, default=0.6, metavar="SECONDS")


def probe(args: argparse.Namespace) -> int | None:
    for unit in args.unit:
        _settings({"profile": "any", "url": args.url, "unit": unit, "timeout_seconds": args.timeout_seconds})
    bad_replies: list[str] = []
    findings = probing.probe(
        args.url, args.unit, args.scan_serial, args.timeout_seconds, _show_progress, bad_replies
    )
    if sys.stderr.isatty():
        _show_progress("")
    if not findings:
        warn(bad_replies[:1])
        raise MeterError(
            f"no meter answers at {args.url}. Try --unit all; on a serial line, --scan-serial or swapping "
            "A and B; on a gateway, the other of tcp:// and rtu-tcp://"
        )
    names = _table_names(findings)
    data = [
        {
            **{key: value for key, value in finding._asdict().items() if key != "reading"},
            "config": finding.config(name) if finding.profile else None,
        }
        for finding, name in zip(findings, names, strict=True)
    ]
    report(args, data, "\n\n".join(map(_describe, findings, names)))
    return None if any(finding.profile for finding in findings) else 1


def _table_names(findings: list[probing.ProbeResult]) -> list[str]:
    if len(findings) == 1:
        return ["main"]
    names = []
    positions: Counter[int] = Counter()
    for finding in findings:
        positions[finding.unit] += 1
        suffix = f"-{positions[finding.unit]}" if finding.sunspec_meter else ""
        names.append(f"unit{finding.unit}{suffix}")
    return names


def _describe(finding: probing.ProbeResult, name: str) -> str:
    """All but the config is a comment, so that the whole can be pasted."""
    if finding.profile is None:
        return (
            f"# Cannot tell what unit {finding.unit} is: {finding.reason}.\n"
            "# It needs a profile of its own, or the meter has another unit id."
        )
    profile = load_profile(finding.profile)
    verb = {"identified": "is", "plausible": "looks like", "guess": "may be"}[finding.certainty]
    lines = [f"Unit {finding.unit} {verb} {profile.name}: {finding.reason}."]
    if finding.alternatives:
        lines.append(f"These fit as well: {', '.join(finding.alternatives)}.")
    lines += [profile.note, *(_table(finding.reading).splitlines() if finding.reading else ())]
    return "".join(f"# {line}\n" for line in lines if line) + finding.config(name)


def _show_progress(step: str) -> None:
    if sys.stderr.isatty():
        print(f"\r\x1b[K{step}", end="", file=sys.stderr, flush=True)
    else:
        print(step, file=sys.stderr, flush=True)


def simulate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="a usage file to replay")
    parser.add_argument("--profile", default="eastron-sdm630", metavar="ID", help="default: %(default)s")
    parser.add_argument("--url", default="tcp://127.0.0.1:5020", help="where to serve; default: %(default)s")
    parser.add_argument("--unit", type=_units, default=[1], metavar="IDS", help="such as 1 or 1-32")
    parser.add_argument("--load", choices=("home", "store"), help="the synthetic load (default: home)")
    parser.add_argument("--scale", type=positive, metavar="N", help="multiplies the synthetic load")
    parser.add_argument("--kwh-per-pulse", type=positive, default=0.01, metavar="KWH", help="default: 0.01")
    parser.add_argument(
        "--opposed-kw",
        type=positive,
        metavar="KW",
        help="count phases apart, with this much more going in on one phase and out on another",
    )
    clock_arguments(parser)


def simulate(args: argparse.Namespace) -> None:
    profile, zone, clock = load_profile(args.profile), ZoneInfo(DEFAULT_ZONE), clock_from(args)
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
    meter = SimulatedMeter(profile, load, clock, args.kwh_per_pulse)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Simulator(args.url, dict.fromkeys(args.unit, meter)) as simulator:
        try:
            start = payloads.iso_time(clock.time(), zone)
            data = {"url": simulator.url, "profile": args.profile, "units": args.unit, "time": start}
            units = ", ".join(map(str, args.unit))
            report(args, data, f"Serving {profile.name} as unit {units} at {simulator.url}, from {start}")
            sys.stdout.flush()
            threading.Event().wait()
        except KeyboardInterrupt:
            pass


def _units(text: str) -> list[int]:
    units: list[int] = []
    for part in ("1-247" if text == "all" else text).split(","):
        ends = [end.strip() for end in part.split("-", 1)]
        if not all(end.isdecimal() for end in ends) or not int(ends[0]) <= int(ends[-1]) <= 255:
            raise argparse.ArgumentTypeError(f"{part!r} is not a unit id from 0 to 255, or a range of them")
        units += range(int(ends[0]), int(ends[-1]) + 1)
    return list(dict.fromkeys(units))


def _seconds(text: str) -> float:
    return float(text) and positive(text)
