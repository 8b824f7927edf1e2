"""What `read`, `probe` and `simulate` share: the flags that describe a meter, and a reading as a table."""

import argparse
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from drivers.model.reading import Reading
from drivers.settings import MeterSettings, parse_channels

URL_HELP = (
    "tcp://HOST:502, rtu-tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600&format=8N1 for Modbus; "
    "otherwise http://HOST, https://HOST or serial:///dev/ttyACM0"
)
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


def source_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a meter without Modbus")
    group.add_argument("--topic", help="where it publishes, in place of --url")
    group.add_argument("--mqtt", metavar="URL", help="the broker of --topic (default: that of the config)")
    group.add_argument(
        "--channels", type=parse_channels, metavar="LIST", help="those to add up, such as 0,1 (default: all)"
    )
    group.add_argument("--username", metavar="NAME", help="an EAGLE's cloud id")
    group.add_argument("--password-file", type=Path, metavar="FILE", help="holds the device's password")
    group.add_argument(
        "--cert-file", type=Path, metavar="FILE", help="the certificate from `meter-agent certificate`"
    )
    group.add_argument("--key-file", type=Path, metavar="FILE", help="the key of --cert-file")
    group.add_argument("--token-file", type=Path, metavar="FILE", help="holds Home Assistant's token")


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
