"""A paper bill on its way through `reconcile`, and what that proposes in a customer's words."""

import hashlib
import shlex
import tomllib
from collections.abc import Iterator
from decimal import Decimal

from agent.config import Config
from agent.ledger.database import Ledger
from agent.ledger.tables import Action, Json
from agent.web.formatting import month
from agent.web.jobs.command import CommandRefusedError, Job, run_command
from agent.web.wording import plain
from tariffs.model.formatting import money


def plain_sentence(text: str) -> str:
    return f"{plain(text).rstrip('.')}."


def settings_digest(config: Config, account: str) -> str:
    """A proposal holds only for the settings that it was worked out on."""
    return hashlib.sha256(config.accounts[account].model_dump_json().encode()).hexdigest()


def reconcile(job: Job, figures: dict[str, object], config: Config, actor: str, now: float) -> None:
    """Nothing is written to the config. The proposal is left in the ledger, for `/setup` to show."""
    flags = [f"--{name}={value}" for name, value in figures.items()]
    try:
        found = run_command(config.path, job.account, "reconcile", *flags).data
    except CommandRefusedError as refusal:
        if str(config.base_dir.absolute()) in str(refusal):
            raise  # It is about the config or the ledger.
        job.problem = plain_sentence(str(refusal))
        return
    is_sound = found["closed"] and not found["doubts"]
    where = [f"--config={config.path.absolute()}", f"--account={job.account}"]
    proposal = {name: found[name] for name in ("billing_month", "settings", "notes")} | {
        "time": now,
        "digest": settings_digest(config, job.account),
        "command": shlex.join(["meter-agent", "reconcile", "--write", *where, *flags]) if is_sound else None,
    }
    what = f"{', '.join(f'{name} {value}' for name, value in figures.items())}, by {actor}"
    with Ledger(config.ledger_path, create=False) as ledger, ledger.transaction():
        ledger.state.put("proposal", job.account, proposal)
        ledger.actions.write(Action(now, f"of {job.account}", "paper bill", what))
    job.result = found | {
        "is_sound": is_sound,
        "notes": [plain_sentence(note) for note in found["notes"]],
        "changes": list(_changes(found, config, job.account)),
    }


def _changes(found: Json, config: Config, account: str) -> Iterator[str]:
    settings = tomllib.loads(found["settings"], parse_float=Decimal)
    own, unit = config.accounts[account], found["bill"].get("demand_unit") or "kW"
    if days := [f"{day:%b} {day.day}" for day in settings.get("read_dates", ()) if day not in own.read_dates]:
        yield f"Take the meter as read on {' and '.join(days)}."
    for billing_month, peak in settings.get("past_peaks", {}).items():
        if billing_month not in own.past_peaks:
            yield f"Count a peak of {peak:,} {unit} in {month(billing_month)}."
    if "contract_capacity" in settings:
        yield f"Take the contract capacity as {settings['contract_capacity']:,} {unit}."
    for entry in settings.get("accounts", {}).get(account, {}).get("adjustments", []):
        yield f"From {month(entry['from'])}, {'; '.join(_prices(entry))}."


def _prices(entry: Json) -> Iterator[str]:
    shift = entry.get("price_shift")
    if shift:
        yield f"price each kWh {_cents(abs(shift))} {'above' if shift > 0 else 'below'} the rate sheet"
    else:
        yield "use the rate sheet's prices"
    if "fuel_per_kwh" in entry:
        yield f"charge {_cents(entry['fuel_per_kwh'])} a kWh for fuel"
    if "monthly_fee" in entry:
        yield f"add a fee of {money(Decimal(entry['monthly_fee']))} a month"
    if "tax_percent" in entry:
        yield f"add {entry['tax_percent']}% tax"


def _cents(dollars: Decimal) -> str:
    return f"{Decimal(dollars * 100).normalize():f}¢"
