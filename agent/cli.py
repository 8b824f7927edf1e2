"""The `meter-agent` command: finds the command's module, and turns failures into one message."""

import argparse
import errno
import importlib
import io
import os
import sqlite3
import sys
from contextlib import ExitStack
from typing import NoReturn

from agent.commands.common import add_shared_arguments, explain
from agent.commands.sudo import drop_root_access, has_root_access
from drivers.model.errors import MeterError

# Each command's module in agent.commands, which defines NAME(args). It may define NAME_arguments(parser),
# and NAME_output(args) to name a file that it will write, which under sudo is opened for it.
_GROUPS = {
    "Set it up": {
        "demo": ("demo", "watch a simulated home for a day, with no meter or config"),
        "init": ("init", "probe the meter, pick the tariff and write a first config"),
        "doctor": ("doctor", "check the config, meters, broker, clock and ledger, with remedies"),
        "run": ("run", "run the daemon, which reads the meters, keeps the bill and controls loads"),
    },
    "See what it costs": {
        "status": ("status", "meters, price, demand, bill and loads at a glance"),
        "price": ("price", "the price now, or at another time"),
        "bill": ("bill", "itemised bills, of the ledger's usage or a file's"),
        "peaks": ("peaks", "what set the billing demand, what it costs, and why the bill has changed"),
        "compare": ("compare", "rank the schedules that the account could move to"),
        "tariffs": ("tariffs", "list, show and import rate schedules"),
    },
    "Control loads": {
        "event": ("event", "add, cancel and list critical-peak and other events"),
        "override": ("loads", "let a load run for a time, whatever it would be shed for"),
        "test-load": ("loads", "shed a load for a few seconds, and see whether its relay and meter show it"),
        "release": ("release", "switch every shed load back on, with the daemon stopped"),
        "savings": ("savings", "what load control saved each month, and the hours and cycles it cost"),
    },
    "Correct a bill": {
        "reconcile": ("reconcile", "hold a paper bill against ours and propose settings"),
        "mark": ("mark", "take a wrong quarter hour out of the demand, or put it back"),
        "rebill": ("rebill", "work closed bills out again, showing the difference first"),
    },
    "Move data in and out": {
        "import": ("import_export", "add a usage file or hourly prices to the ledger"),
        "export": ("import_export", "write intervals or bills as CSV or JSON"),
        "backup": ("backup", "copy the ledger, also while the daemon runs"),
    },
    "Work on a meter": {
        "probe": ("probe", "find out which meter answers at a URL, or publishes on a topic"),
        "read": ("read", "take one reading from a meter"),
        "certificate": ("certificate", "make the certificate for an IEEE 2030.5 meter, and print its LFDI"),
        "simulate": ("simulate", "serve a simulated meter"),
    },
}
COMMANDS = {name: command for group in _GROUPS.values() for name, command in group.items()}

# A --help shows the first two that begin with its command.
EXAMPLES = """\
meter-agent demo
meter-agent bill usage.csv --tariff FD
meter-agent demo --speed 300 --stay
meter-agent init
meter-agent init --url tcp://192.0.2.7:502 --tariff LPM --cycle-day 12
meter-agent doctor
meter-agent doctor --watch 30 --notify
meter-agent run --config meter-agent.toml
meter-agent status
meter-agent price
meter-agent price --at "tomorrow 3pm"
meter-agent bill --month 2026-07
meter-agent peaks --month 2026-07
meter-agent compare
meter-agent compare usage.csv --tariff FD --with FD+PEV
meter-agent tariffs list
meter-agent tariffs show LPM
meter-agent tariffs import rate.json --timezone America/Denver --output my-rate.toml
meter-agent event add --start "tomorrow 2pm" --end 18:00
meter-agent event list
meter-agent event add --kind shed --id hot-day --start "2030-07-16 14:00" --end 6pm
meter-agent event cancel hot-day
meter-agent override water_heater --minutes 90
meter-agent test-load water_heater
meter-agent release
meter-agent savings --month 2026-07
meter-agent reconcile --start 2026-07-01 --end 2026-08-01 --kwh 1488 --total 274.36
meter-agent mark "2026-07-14 14:00" --reason "the gateway froze"
meter-agent mark --undo "2026-07-14 14:00"
meter-agent rebill
meter-agent rebill --from 2026-07 --write
meter-agent import usage.csv
meter-agent import freezers.csv --meter freezers
meter-agent export --from 2026-07-01 --to 2026-08-01 --output july.csv
meter-agent export bills --output bills.xlsx
meter-agent backup /media/usb
meter-agent probe --url tcp://192.0.2.7:502
meter-agent probe --url rtu:///dev/ttyUSB0 --unit 1-10 --scan-serial
meter-agent read
meter-agent read --url tcp://192.0.2.7:502 --profile eastron-sdm630
meter-agent certificate
meter-agent simulate --profile sunspec --load store
""".splitlines()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")

    def format_help(self) -> str:
        """Add the commands and examples here, as argparse would wrap them and cannot group commands."""
        lines = [super().format_help()]
        if self.prog == "meter-agent":
            for title, group in _GROUPS.items():
                lines += [
                    f"{title}:",
                    *(f"    {name:<13}{summary}" for name, (_, summary) in group.items()),
                    "",
                ]
        examples = [f"  {example}" for example in EXAMPLES if f"{example} ".startswith(f"{self.prog} ")]
        return "\n".join([*lines, "Examples:", *examples[:2], ""])


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # slow to import

        print(f"meter-agent {version('meter-agent')}")
        parser.exit()


def parse(argv: list[str]) -> argparse.Namespace:
    return parser_for(argv[0] if argv else "").parse_args(argv)


def parser_for(wanted: str) -> argparse.ArgumentParser:
    """Only the `wanted` command gets its flags, so that no other's module is imported."""
    parser = _Parser(
        prog="meter-agent", description="Electricity meters to a running bill, prices and load control."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(
        dest="command", metavar="COMMAND", required=True, help="one of those below; each has its own --help"
    )
    for name, (module_name, summary) in COMMANDS.items():
        command = commands.add_parser(name, description=summary)
        if name == wanted:
            module = importlib.import_module(f"agent.commands.{module_name}")
            add_shared_arguments(command)
            name = name.replace("-", "_")
            if add_arguments := getattr(module, f"{name}_arguments", None):
                add_arguments(command)
            command.set_defaults(output_of=getattr(module, f"{name}_output", None))
            command.set_defaults(handler=getattr(module, name, None) or getattr(module, f"{name}_"))
    parser.set_defaults(config=None, account=None, json=False, opened_output=None)
    return parser


def main(argv: list[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # bills have ¢ in them, and a locale may not
    args = parse((sys.argv[1:] if argv is None else argv) or ["--help"])
    try:
        with ExitStack() as stack:
            if has_root_access():
                drop_root_access(args, args.output_of, stack)
            status: int | None = args.handler(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
    except MeterError as error:
        return _fail(error, 1)
    except sqlite3.Error as error:
        return _fail(f"the ledger cannot be used: {error}", 1)
    except OSError as error:
        failed = error.errno in (errno.ENOSPC, errno.EIO, errno.EROFS)
        return _fail(explain(error), 1 if failed else 2)
    except ValueError as error:
        return _fail(error, 2)
    return status or 0


def _fail(message: object, status: int) -> int:
    print(f"meter-agent: {message}", file=sys.stderr)
    return status
