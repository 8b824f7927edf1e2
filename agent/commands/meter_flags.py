"""The flags that describe a meter, which several commands share, and a reading as a table."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from drivers.model.reading import Reading
from drivers.settings import MeterSettings, parse_channels

URL_HELP = (
    "tcp://HOST:502, rtu-tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600&format=8N1 for Modbus; "
    "otherwise http://HOST, https://HOST or serial:///dev/ttyACM0"
)
SOURCE_FLAGS = ("--topic", "--channels", "--username", "--password-file", "--cert-file", "--key-file")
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
_FLAGS: dict[str, tuple[Callable[[str], object], str, str]] = {
    "--profile": (str, "ID", "the meter's model: an id that `probe` gives, or a path"),
    "--unit": (int, "N", "its Modbus unit id (default 1)"),
    "--multiplier": (float, "N", "what to multiply its readings by: CT ratio x PT ratio (default 1)"),
    "--kwh-per-pulse": (float, "KWH", "the kWh of one pulse, for a pulse counter"),
    "--kvarh-per-pulse": (float, "KVARH", "the kvarh of one pulse of reactive energy"),
    "--address-offset": (int, "N", "add this to each register address in the profile"),
    "--sunspec-meter": (str, "WHICH", "of several under one unit: position or name"),
    "--topic": (str, "TOPIC", "where it publishes on the broker, in place of --url"),
    "--channels": (parse_channels, "LIST", "those to add up, such as 0,1 (default: all)"),
    "--username": (str, "NAME", "an EAGLE's cloud id"),
    "--password-file": (Path, "FILE", "holds the device's password or install code"),
    "--cert-file": (Path, "FILE", "the certificate from `meter-agent certificate`"),
    "--key-file": (Path, "FILE", "the key of --cert-file"),
    "--token-file": (Path, "FILE", "holds Home Assistant's long-lived access token"),
}
"""Each flag's type, placeholder and help."""


def add_meter_flags(group: argparse._ArgumentGroup, *flags: str, as_text: bool = False) -> None:
    """`init` takes them `as_text`, since it checks a flag as it does an answer at the terminal."""
    for flag in flags:
        parse, metavar, help_text = _FLAGS[flag]
        group.add_argument(flag, type=str if as_text else parse, metavar=metavar, help=help_text)


def source_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a meter without Modbus")
    add_meter_flags(group, *SOURCE_FLAGS, "--token-file")
    group.add_argument("--mqtt", metavar="URL", help="the broker of --topic (default: that of the config)")


def flagged_keys(args: argparse.Namespace) -> dict[str, Any]:
    """The keys of a meter's table that were given as flags."""
    return {key: value for key in MeterSettings.model_fields if (value := vars(args).get(key)) is not None}


def settings_from(keys: dict[str, Any]) -> MeterSettings:
    try:
        return MeterSettings(**keys)
    except ValidationError as error:
        problem = error.errors()[0]
        flags = "".join(f"--{str(key).replace('_', '-')}: " for key in problem["loc"])
        raise ValueError(flags + problem["msg"].removeprefix("Value error, ")) from None


def reading_table(reading: Reading) -> str:
    lines = []
    for name, (label, unit) in _LABELS.items():
        if name in reading.values:
            lines.append(f"  {label:<16}{reading.values[name]:>16,.3f} {unit}".rstrip())
        elif count := reading.counters.get(name):
            step = f"  (in steps of {count.resolution / 1000:.3g})" if count.resolution >= 1 else ""
            lines.append(f"  {label:<16}{count.value / 1000:>16,.3f} {unit}{step}")
    return "\n".join(lines)


def unit_list(text: str) -> list[int]:
    units: list[int] = []
    for part in ("1-247" if text == "all" else text).split(","):
        ends = [end.strip() for end in part.split("-", 1)]
        if not all(end.isdecimal() for end in ends) or not int(ends[0]) <= int(ends[-1]) <= 255:
            raise argparse.ArgumentTypeError(f"{part!r} is not a unit id from 0 to 255, or a range of them")
        units += range(int(ends[0]), int(ends[-1]) + 1)
    return list(dict.fromkeys(units))
