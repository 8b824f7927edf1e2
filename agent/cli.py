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
COMMANDS = {
    "run": ("run", "run the daemon"),
    "demo": ("demo", "a simulated meter, a broker and the agent on a fast clock"),
    "init": ("init", "probe the meter, pick the tariff and write a first config"),
    "doctor": ("doctor", "check the config, meters, broker, clock and ledger, with remedies"),
    "status": ("status", "meters, price, demand, bill and loads at a glance"),
    "release": ("release", "restore every load that is shed"),
    "override": ("loads", "let a load run for a time, whatever it would be shed for"),
    "test-load": ("loads", "shed a load for a few seconds, and see whether its relay and meter show it"),
    "bill": ("bill", "itemised bills, of the ledger's usage or a file's"),
    "peaks": ("peaks", "what set the billing demand, what it costs, and why the bill has changed"),
    "compare": ("compare", "rank the schedules that the account could move to"),
    "price": ("price", "the price now, or at another time"),
    "rebill": ("rebill", "work closed bills out again, showing the difference first"),
    "mark": ("mark", "take a wrong quarter hour out of the demand, or put it back"),
    "reconcile": ("reconcile", "hold a paper bill against ours and propose settings"),
    "tariffs": ("tariffs", "list, show and import rate schedules"),
    "event": ("event", "add, cancel and list critical-peak and other events"),
    "savings": ("savings", "what load control saved each month, and the hours and cycles it cost"),
    "read": ("meters", "take one reading from a meter"),
    "probe": ("probe", "find out which meter answers at a URL, or publishes on a topic"),
    "simulate": ("simulate", "serve a simulated meter"),
    "certificate": ("certificate", "make the certificate for an IEEE 2030.5 meter, and print its LFDI"),
    "import": ("import_export", "add a usage file or hourly prices to the ledger"),
    "export": ("import_export", "write intervals or bills as CSV or JSON"),
    "backup": ("backup", "copy the ledger, also while the daemon runs"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # slow to import

        print(f"meter-agent {version('meter-agent')}")
        parser.exit()


def parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="meter-agent", description="Electricity meters to a running bill, prices and load control."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if argv[:1] == [name]:
            module = importlib.import_module(f"agent.commands.{module_name}")
            add_shared_arguments(command)
            name = name.replace("-", "_")
            if add_arguments := getattr(module, f"{name}_arguments", None):
                add_arguments(command)
            command.set_defaults(output_of=getattr(module, f"{name}_output", None))
            command.set_defaults(handler=getattr(module, name, None) or getattr(module, f"{name}_"))
    parser.set_defaults(config=None, account=None, json=False, opened_output=None)
    return parser.parse_args(argv)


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
