import argparse
import errno
import logging
import os
import sqlite3
import textwrap
import time
from collections.abc import Iterator
from pathlib import Path

from agent.accounts.billing import AccountBilling
from agent.commands.common import explain, positive, report
from agent.commands.ledgers import live_state, open_ledger
from agent.commands.running_config import running_config
from agent.config import Config, load_config
from agent.ledger.database import DamagedLedgerError, Ledger
from agent.ledger.integrity import find_damage
from agent.ledger.lock import daemon_is_running
from agent.ledger.tables import Json
from agent.metering.clock_steps import EARLIEST_TIME
from agent.service.daemon import Daemon
from agent.setup.checks import connectivity, data, loads, notifications
from agent.setup.checks.findings import Check, Finding
from agent.setup.checks.permissions import check_files
from agent.setup.installation import service_of
from drivers.model.clock import Clock

_CONFIG, _DAEMON, _LEDGER = Check("config"), Check("daemon"), Check("ledger")
_INDENT = 26
_PERMISSION_REMEDY = "use sudo; if you did, the user meter-agent must be given the right to open it"


def doctor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--watch",
        type=positive,
        default=3.0,
        metavar="SECONDS",
        help="how long to watch each meter, if the daemon is not running (default 3)",
    )
    parser.add_argument("--notify", action="store_true", help="also send a test notification")


def doctor(args: argparse.Namespace) -> int:
    logging.getLogger("agent").addHandler(logging.NullHandler())  # the findings say it all
    examined = None
    try:
        config = load_config(args.config)
        Daemon(config, Clock())  # Making one loads all that the config names, and starts nothing.
    except (ValueError, OSError) as error:
        findings = [
            _CONFIG.failed(explain(error), "mend that, or write a new config with `meter-agent init`")
        ]
    else:
        accounts = [config.account_id(args.account)] if args.account else list(config.accounts)
        findings = list(examine(config, accounts, args.watch, getattr(args, "notify", False)))
        examined = config.ledger_path
    running = running_config(args.config)
    if running and running.ledger_path != examined:
        findings += _check_reload(_health_of(running))
    findings = list(map(_with_permission_remedy, findings))
    failed, warnings = (sum(f.status == status for f in findings) for status in ("failed", "warning"))
    summary = f"{failed or 'None'} failed, {warnings or 'no'} warning{'s' * (warnings != 1)}."
    result = {"ok": not failed, "checks": [finding._asdict() for finding in findings]}
    report(args, result, "\n".join([*map(_describe, findings), "", summary]))
    return 1 if failed else 0


def examine(
    config: Config,
    accounts: list[str],
    watch_seconds: float = 0,
    send_test: bool = False,
    own_state: Json | None = None,
) -> Iterator[Finding]:
    """The daemon gives `own_state`, its time and latest messages, when it examines itself for the page."""
    yield _CONFIG.ok(f"{config.path} loads")
    yield from (_CONFIG.warning(warning, f"check {config.path}") for warning in config.warnings)
    yield from _check_accounts(config, accounts)
    try:
        running = bool(own_state) or daemon_is_running(config.ledger_path)
        yield from check_files(config)
    except OSError as error:
        # Without knowing whether the daemon runs, the meters must be left alone.
        yield _LEDGER.failed(explain(error), "check database")
        return
    ledger, fault = _open(config)
    with ledger:
        live = own_state or ({} if fault else live_state(ledger))
        now, messages = live.get("time", time.time()), live.get("messages", {})
        health = messages.get("health", {})
        yield _check_daemon(config, running, bool(live))
        yield from _check_reload(health)
        for name in config.meters:
            if live:
                yield from connectivity.check_meter_by_daemon(config, name, messages)
            elif not running:
                yield from connectivity.check_meter_itself(config, name, watch_seconds)
        yield from connectivity.check_broker(config, health.get("broker"), running, bool(live))
        yield from loads.check_states(config, messages)
        yield from notifications.check_notifications(config, health.get("notify"), send_test)
        yield from () if running else connectivity.check_page(config)
        yield from data.check_clock(config, ledger, now)
        yield from data.check_disk(config)
        yield from [fault] if fault else data.check_ledger(config, ledger, now, health.get("ledger"))
        for name in accounts if now >= EARLIEST_TIME and not fault else ():
            books = AccountBilling(ledger, config.account(name))
            yield from data.check_prices(books, now)
            yield from data.check_history(books, now)
            yield from loads.check_price_limits(config, name, books, now)


def _with_permission_remedy(finding: Finding) -> Finding:
    """Whichever part could not open a file, its message quotes the system's reason."""
    if finding.remedy and os.strerror(errno.EACCES).lower() in finding.detail.lower():
        return finding._replace(remedy=_PERMISSION_REMEDY)
    return finding


def _health_of(running: Config) -> Json:
    """Ask a daemon that today's config does not lead to, as it does not load or names another ledger."""
    try:
        with open_ledger(running) as ledger:
            return dict(live_state(ledger).get("messages", {}).get("health", {}))
    except (ValueError, OSError, sqlite3.Error):
        return {}


def _check_reload(health: Json) -> Iterator[Finding]:
    if problem := health.get("config"):
        yield Check("reload").failed(problem, "once the config is sound, sudo systemctl reload meter-agent")


def _check_accounts(config: Config, accounts: list[str]) -> Iterator[Finding]:
    for name in accounts:
        check, plan = Check("config", name), config.plan(name)
        yield from (
            check.warning(warning, f"hold [accounts.{name}] against the bill") for warning in plan.warnings
        )
        if plan.metered and not config.meters_of(name):
            yield check.warning("no meter feeds this account", f'give its meter account = "{name}"')


def _open(config: Config) -> tuple[Ledger, Finding | None]:
    """The ledger or, where there is none to use, an empty one in memory."""
    try:
        if config.ledger_path.exists():
            _check_access(config.ledger_path)
            find_damage(config.ledger_path)
        return open_ledger(config), None
    except DamagedLedgerError as error:
        remedy = "restart the daemon: it sets the file aside, and the newest sound backup takes over"
        return Ledger(None), _LEDGER.failed(str(error), remedy)
    except (ValueError, OSError, sqlite3.Error) as error:
        remedy = "check database, the file's owner and this program's version"
        return Ledger(None), _LEDGER.failed(explain(error), remedy)


def _check_access(ledger: Path) -> None:
    """SQLite does not say why it cannot open a file. It writes its log beside the ledger, even to read."""
    real = ledger.resolve()
    for path in (real, real.parent, Path(f"{real}-wal"), Path(f"{real}-shm")):
        denied = path.exists() and not os.access(path, os.R_OK | os.W_OK, effective_ids=True)
        if denied and not os.statvfs(path).f_flag & os.ST_RDONLY:
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))


def _check_daemon(config: Config, running: bool, answered: bool) -> Finding:
    if answered:
        return _DAEMON.ok("it is running, and answers")
    if running:
        return _DAEMON.failed(
            "it is running but does not answer, so its meters were left alone",
            "see the disk and ledger below, and its log; then restart it",
        )
    start = "sudo systemctl start meter-agent; if it stops again, see journalctl -u meter-agent"
    return _DAEMON.warning("it is not running", start if service_of(config.path) else "meter-agent run")


def _describe(finding: Finding) -> str:
    status = "FAILED" if finding.status == "failed" else finding.status
    head = f"{status:<9}{finding.check} {finding.subject or ''} ".ljust(_INDENT)
    margin = " " * _INDENT
    wrapper = textwrap.TextWrapper(
        100, initial_indent=head, subsequent_indent=margin, break_long_words=False, break_on_hyphens=False
    )
    # A remedy is left on one line, so that a command in it can be copied.
    return wrapper.fill(finding.detail) + (f"\n{margin}-> {finding.remedy}" if finding.remedy else "")
