import argparse
import hashlib
import json
import tomllib
from decimal import Decimal
from typing import NamedTuple

from agent.commands import sudo
from agent.commands.common import report
from agent.commands.inputs import billing_arguments, chosen_account, usage_and_market
from agent.config import Config, load_config
from agent.paper_figures import NEEDED_FIGURES, parse_day, parse_figure
from agent.setup.installation import service_of
from agent.setup.wizard.config_editor import ConfigEdit, checked_edit
from tariffs.analysis import reconcile as paper_bills
from tariffs.analysis.paper_bill import PaperBill
from tariffs.model.formatting import bullets
from tariffs.model.toml_text import toml_item

_PAPER_FLAGS = {
    "start": ("DATE", "the day of the earlier meter reading"),
    "end": ("DATE", "the day of the later meter reading"),
    "kwh": ("KWH", "the energy that it charges for"),
    "total": ("DOLLARS", "this month's charges, without any old balance"),
    "demand": ("KW", "the billing demand, if it shows one"),
    **{name: ("DOLLARS", f"the {name} amount, if shown apart") for name in ("fuel", "fee", "tax")},
}


class _Outcome(NamedTuple):
    """Under sudo this goes to root's process as JSON."""

    data: dict[str, object]
    text: str
    refusal: str = ""
    settings: str = ""
    """These are left for root to write, as a TOML value."""
    digest: str = ""
    """This is the hash of the edited config that was tried."""


def _figure(text: str) -> Decimal:
    try:
        return parse_figure(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def paper_arguments(parser: argparse.ArgumentParser, prefix: str = "", required: bool = True) -> None:
    group = parser.add_argument_group("the paper bill")
    for name, (metavar, help_text) in _PAPER_FLAGS.items():
        group.add_argument(
            f"--{prefix}{name}",
            required=required and name in NEEDED_FIGURES,
            type=str if metavar == "DATE" else _figure,
            metavar=metavar,
            help=help_text,
        )


def reconcile_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--write", action="store_true", help="put the settings in the config")
    paper_arguments(parser)
    billing_arguments(parser)


def reconcile(args: argparse.Namespace) -> None:
    outcome = _as_root(args) if sudo.must_ask_service() else _reconcile(args)
    if sudo.answers_root():
        print(json.dumps(outcome))
        return
    report(args, outcome.data, outcome.text)
    if outcome.refusal:
        raise ValueError(outcome.refusal)


def _reconcile(args: argparse.Namespace) -> _Outcome:
    config, account = chosen_account(args)
    plan = config.plan(account)
    start, end = parse_day(args.start, plan.timezone), parse_day(args.end, plan.timezone)
    paper = PaperBill(start, end, args.kwh, args.total, args.demand, args.fuel, args.fee, args.tax)
    usage, market = usage_and_market(args, config, account, plan)
    found = paper_bills.reconcile(plan.terms, config.base_dir, paper, usage or None, market)
    proposal = found.to_json(account) | {"doubts": found.doubts, "written": False, "changes": []}
    unwritten = _Outcome(proposal, found.text(account))
    if not getattr(args, "write", False):
        return unwritten
    try:
        _refuse_another_tariff(args, config, account, found.after.start.timestamp())
        edit = checked_edit(config, account, found, paper, usage or None, market)
        if not edit.changes:
            return unwritten._replace(text=f"{unwritten.text} The config needs no change.")
        data = unwritten.data | {"written": True, "changes": edit.changes}
        written = _Outcome(data, f"{found.comparison()}\n{_changes_text(edit, account)}")
        # Root must not write where the service could have put a link.
        if sudo.answers_root() and not sudo.service_can_redirect(config.path):
            return written._replace(settings=toml_item(found.settings).as_string(), digest=_digest(edit))
        edit.save()
    except ValueError as error:
        return unwritten._replace(refusal=str(error))
    return written


def _as_root(args: argparse.Namespace) -> _Outcome:
    """Root makes the edit again from the settings alone, so that nothing else can reach the config."""
    outcome = _Outcome(*sudo.ask_service())
    if args.write and outcome.settings:
        config = load_config(args.config)
        settings = tomllib.loads(f"settings = {outcome.settings}", parse_float=Decimal)["settings"]
        edit = ConfigEdit(config.path, config.account_id(args.account), settings)
        if _digest(edit) != outcome.digest:
            raise ValueError(f"{config.path} was changed meanwhile, so nothing was written")
        edit.save()
    return outcome


def _digest(edit: ConfigEdit) -> str:
    return hashlib.sha256(edit.data).hexdigest()


def _refuse_another_tariff(args: argparse.Namespace, chosen: Config, account: str, at: float) -> None:
    def schedules(config: Config) -> set[str]:
        contract = config.plan(account).rules_at(at).contract
        return {schedule.id for schedule in contract.schedules + contract.riders}

    own = load_config(args.config)
    if account not in own.accounts or schedules(own) != schedules(chosen):
        raise ValueError("nothing was written: the config's account is not on that --tariff or --rider")


def _changes_text(edit: ConfigEdit, account: str) -> str:
    how = "sudo systemctl reload meter-agent" if service_of(edit.path) else "send it SIGHUP"
    lines = [
        f"Changed the account {account} in {edit.path}:",
        *bullets(edit.changes),
        "",
        f"A running daemon needs a reload: {how}",
        "Closed bills stay as they are until `meter-agent rebill`.",
    ]
    return "\n".join(lines)
