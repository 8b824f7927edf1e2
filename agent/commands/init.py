import argparse
import os
import shlex
import socket
from contextlib import suppress
from pathlib import Path

from agent.commands.common import has_terminal, report, warn
from agent.commands.inputs import tariff_arguments
from agent.commands.meter_flags import SOURCE_FLAGS, add_meter_flags
from agent.commands.reconcile import paper_arguments
from agent.config import Config, find_config, load_config, reader
from agent.setup.checks.permissions import check_files
from agent.setup.installation import service_of
from agent.setup.wizard.config_writer import refuse_to_replace
from agent.setup.wizard.interview import interview
from agent.setup.wizard.paper_questions import check_paper_flags, fit_prices
from agent.setup.wizard.prompts import NONE, Questions
from tariffs.model.formatting import bullets


def init_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "With --tariff and the meter's place, or with no terminal, it asks nothing."
    parser.add_argument("--force", action="store_true", help="replace a config, keeping it as NAME.old")
    parser.add_argument("--site", metavar="ID", help="its name in MQTT topics (default: home)")
    meter = parser.add_argument_group("the meter")
    meter.add_argument("--url", help=f"a URL, a host or a serial port; {NONE} for prices alone")
    meter.add_argument(
        "--unit", metavar="N", help="its Modbus unit id (default: the first usual one to answer)"
    )
    meter.add_argument(
        "--profile", metavar="ID", help="its model, in place of probing, so it need not be there"
    )
    add_meter_flags(meter, "--multiplier", "--kwh-per-pulse", "--sunspec-meter", as_text=True)
    source = parser.add_argument_group("a meter without Modbus")
    add_meter_flags(source, *SOURCE_FLAGS, "--token-file", as_text=True)
    source.add_argument(
        "--home-assistant", metavar="URL", help="without --url, the meter is the grid of its Energy dashboard"
    )
    circuits = parser.add_argument_group("sub-meters and loads; each flag can be repeated")
    circuits.add_argument(
        "--sub-meter", action="append", metavar="NAME=URL", help="such as oven=tcp://192.0.2.8:502"
    )
    circuits.add_argument(
        "--load", action="append", metavar="NAME=SWITCH,KW", help="SWITCH is a command topic or an entity"
    )
    account = parser.add_argument_group("the account")
    tariff_arguments(account)
    account.add_argument("--cycle-day", metavar="DAY", help="when the utility reads its meter (default: 1)")
    account.add_argument("--set", action="append", metavar="KEY=VALUE", help="any other key of the account")
    account.add_argument("--generator-kw", metavar="KW", help="the size of a home's solar panels; adds RGB")
    account.add_argument("--export-per-kwh", metavar="DOLLARS", help="what an exported kWh earns")
    paper_arguments(parser, prefix="bill-", required=False)
    output = parser.add_argument_group("the broker and the page")
    output.add_argument(
        "--mqtt", metavar="URL", help=f"the broker's address, or {NONE} (default: mqtt://127.0.0.1:1883)"
    )
    output.add_argument("--mqtt-username", metavar="NAME", help="the user to log in to the broker as")
    copied = "and is copied beside the config; - reads a pipe"
    output.add_argument("--mqtt-password-file", metavar="FILE", help=f"holds that user's password, {copied}")
    output.add_argument(
        "--mqtt-ca-file", metavar="FILE", help="the certificate of whoever signed the broker's, for TLS"
    )
    output.add_argument(
        "--web", metavar="HOST:PORT", help=f"where to serve the page, or {NONE} (default: 127.0.0.1:8080)"
    )
    output.add_argument("--web-password-file", metavar="FILE", help=f"holds the page's password, {copied}")
    output.add_argument(
        "--allow-actions", action="store_true", help="let the page make changes; it needs the password"
    )


def init(args: argparse.Namespace) -> None:
    path = reader.place_for_config(args.config)
    refuse_to_replace(path, args.force)
    if not os.access(next(folder for folder in path.absolute().parents if folder.exists()), os.W_OK):
        raise ValueError(f"{path} cannot be written by this user: use sudo, or give --config")
    is_complete = args.tariff and (args.url or args.topic or args.home_assistant)
    interactive = has_terminal() and not is_complete
    if not interactive and not is_complete:
        raise ValueError("there is no terminal to ask at, so give --url and --tariff (see init --help)")
    questions = Questions(vars(args), interactive)
    check_paper_flags(questions.flags)
    files = interview(questions, _ledger(path)).write(path, args.force)
    # The config is in place first, so that a bill which cannot be fitted loses no other answer.
    changes = fit_prices(questions, load_config(path))
    config = load_config(path)
    warn(config.plan("main").warnings)
    warn(f"{finding.detail}: {finding.remedy}" for finding in check_files(config) if finding.remedy)
    lines = [f"Wrote {', '.join(map(str, files))}", *bullets(changes), *_next_steps(config)]
    result = {"config": str(path), "files": list(map(str, files)), "changes": changes}
    report(args, result, "\n".join(lines))


def _ledger(path: Path) -> Path:
    """A config that replaces another carries on with its ledger, even if that one does not load."""
    with suppress(OSError):
        if (old := reader.salvage_config(path)) and old.ledger_path.exists():
            return old.database
    service = service_of(path)
    return service.state / "ledger.db" if service else Path("ledger.db")


def _next_steps(config: Config) -> list[str]:
    if service_of(config.path):
        steps = ["Start it:  sudo systemctl restart meter-agent", "Check it:  sudo meter-agent doctor"]
    else:
        flag = "" if find_config(None) == config.path else f" --config {shlex.quote(str(config.path))}"
        steps = [f"Check it:  meter-agent doctor{flag}", f"Start it:  meter-agent run{flag}"]
    if config.web:
        address = config.web.listen.replace("0.0.0.0:", f"{socket.gethostname()}:")
        steps.append(f"The page:  http://{address}/")
    return steps
