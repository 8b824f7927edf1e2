import argparse
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from agent.commands.common import positive, report, warn
from agent.commands.meter_flags import (
    URL_HELP,
    add_meter_flags,
    flagged_keys,
    reading_table,
    settings_from,
    source_arguments,
)
from agent.mqtt import payloads
from drivers.meter import Meter
from drivers.model.clock import Clock
from drivers.model.errors import MeterError
from drivers.model.reading import Reading
from drivers.polling import AnyMeter
from drivers.wiring_check import check_for, cts_look_reversed

_Connection = AbstractContextManager[Callable[[], Reading]]


def read_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--url", help=f"{URL_HELP}. Without it, the meters of the config file are read")
    parser.add_argument("--meter", metavar="ID", help="only this meter of the config file")
    parser.add_argument(
        "--watch",
        type=_seconds,
        default=2.0,
        metavar="SECONDS",
        help="how long to check power against the counters (default 2; longer finds subtler faults)",
    )
    group = parser.add_argument_group("with --url, the keys of a [meters] table")
    add_meter_flags(group, "--profile", "--unit", "--multiplier", "--kwh-per-pulse", "--kvarh-per-pulse")
    add_meter_flags(group, "--sunspec-meter", "--address-offset")
    group.add_argument(
        "--timeout-seconds", "--timeout", type=float, metavar="SECONDS", help="how long to wait for a reply"
    )
    for flag, help_text in (
        ("--reversed", "all CTs face the wrong way: swap import and export"),
        ("--invert-power", "the counters are right, but power has the wrong sign"),
    ):
        group.add_argument(flag, action="store_true", default=None, help=help_text)
    group.add_argument(
        "--word-order",
        choices=("high-first", "low-first"),
        help="which half of a long value the meter sends first",
    )
    group.add_argument(
        "--function", type=int, choices=(3, 4), help="read holding registers (3) or input registers (4)"
    )
    source_arguments(parser)


def read(args: argparse.Namespace) -> int | None:
    keys = flagged_keys(args)
    if args.url is None and "topic" not in keys:
        if keys:
            raise ValueError(f"--{next(iter(keys)).replace('_', '-')} goes with --url")
        return _read_configured(args)
    if args.profile is None or args.meter:
        raise ValueError("--url or --topic needs --profile (which `probe` finds), and takes no --meter")
    settings = settings_from(keys)
    if settings.is_modbus:
        meter = Meter(settings, Path())
        report(args, *_read_one(meter, meter.connected(), args.watch))
        return None
    # These load the tariffs, which a Modbus reading by URL does without.
    from agent.commands.flagged_source import flagged_tables
    from agent.setup.trial import polling, trial_config

    with trial_config(flagged_tables(args, keys)) as config:
        source = config.meter("main")
        report(args, *_read_one(source, polling(config, source), args.watch))
    return None


def _read_configured(args: argparse.Namespace) -> int | None:
    from agent.config import load_config
    from agent.setup.trial import polling

    config = load_config(args.config)
    if not config.meters:
        raise ValueError("the config file has no meters; give --url and --profile")
    if args.meter and args.meter not in config.meters:
        raise ValueError(f"there is no meter {args.meter!r}; the config file has {', '.join(config.meters)}")
    meters = {name: config.meter(name) for name in ([args.meter] if args.meter else config.meters)}
    messages: dict[str, object] = {}
    texts = []
    for name, meter in meters.items():
        try:
            messages[name], text = _read_one(meter, polling(config, meter), args.watch, f"{name}: ")
            texts.append(f"{name}: {text}")
        except MeterError as error:
            if args.meter:
                raise
            messages[name] = None
            print(f"meter-agent: {name}: {error}", file=sys.stderr)
    report(args, messages[args.meter] if args.meter else messages, "\n\n".join(texts))
    return 1 if None in messages.values() else None


def _read_one(
    meter: AnyMeter, connection: _Connection, watch_seconds: float, prefix: str = ""
) -> tuple[dict[str, Any], str]:
    clock = Clock()
    check, step_seconds = check_for(meter.settings.is_modbus, meter.pace_seconds)
    meter.warn = lambda text: warn([prefix + text])
    if meter.settings.topic:
        print(f"{prefix}waiting for a message from {meter.url}", file=sys.stderr, flush=True)
    with connection as poll:
        reading = poll()
        read_at = clock.time()
        check.add(clock.monotonic(), reading)
        comparable = "kw" in reading.values and "import_wh" in reading.counters
        for _ in range(round(watch_seconds / step_seconds) if comparable else 0):
            clock.wait(threading.Event(), step_seconds)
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
    unit = f", unit {meter.settings.unit}" if meter.settings.is_modbus else ""
    text = f"{meter.name}{unit} at {meter.url}\n{reading_table(reading)}"
    if check.agreed and not check.problem:
        text += "\nPower and the energy counters agree."
    zone = datetime.now().astimezone().tzinfo or UTC
    return payloads.usage(read_at, zone, reading.values, imported, exported), text


def _seconds(text: str) -> float:
    return 0.0 if float(text) == 0 else positive(text)
