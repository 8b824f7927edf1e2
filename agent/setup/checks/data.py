"""Checks of what the bill rests on: the clock, the disk, the ledger, prices and history."""

import ctypes
import os
from collections.abc import Iterator
from datetime import UTC, datetime

from agent.accounts.billing import AccountBilling
from agent.config import Config
from agent.ledger.backup import Backups
from agent.ledger.database import Ledger
from agent.ledger.intervals import Source
from agent.ledger.tables import RECOVERY
from agent.metering.clock_steps import EARLIEST_TIME
from agent.setup.checks.findings import Check, Finding
from agent.setup.installation import service_of
from tariffs.account.cycle_rates import RECONCILE_ADVICE
from tariffs.engine.lookback import IMPORT_ADVICE
from tariffs.model.market import Market
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR, quarter_start
from tariffs.model.tou_calendar import local_text

_MEGABYTE = 10**6
_FULL_BYTES = 10 * _MEGABYTE
_LOW_BYTES = 200 * _MEGABYTE
_TIME_ERROR = 5
"""What the kernel answers for a clock that no server keeps right; see adjtimex(2)."""
_SET_CLOCK = "sudo timedatectl set-ntp true; with no internet, fit a real-time clock"
_IMPORT = "`meter-agent import FILE` takes the utility's download"


def check_clock(config: Config, ledger: Ledger, now: float) -> Iterator[Finding]:
    check, reads = Check("clock"), f"it reads {_utc(now)}"
    spans = (ledger.intervals.span(Source("meter", name)) for name in config.meters)
    latest = max((span[1] for span in spans if span), default=0)
    if now < EARLIEST_TIME:
        yield check.failed(f"{reads}, so nothing can be priced", _SET_CLOCK)
    elif now < latest - QUARTER_HOUR:
        yield check.failed(f"{reads}, but the ledger already runs to {_utc(latest)}", _SET_CLOCK)
    elif (synchronised := clock_is_synchronised()) is None:
        yield check.ok(f"{reads}. Whether a time server keeps it right cannot be seen from here")
    elif not synchronised:
        yield check.warning(f"{reads}, and no time server keeps it right", _SET_CLOCK)
    else:
        yield check.ok(f"{reads}, and is synchronised")


def clock_is_synchronised() -> bool | None:
    """The kernel knows, whichever program does it. None where it may not be asked, as under the unit."""
    ask = getattr(ctypes.CDLL(None), "ntp_adjtime", None)
    state = ask(ctypes.create_string_buffer(512)) if ask else -1  # A timex of zeros sets nothing.
    return None if state < 0 else state < _TIME_ERROR


def _utc(at: float) -> str:
    return f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M} UTC"


def check_disk(config: Config) -> Iterator[Finding]:
    check = Check("disk")
    folder = next(folder for folder in config.ledger_path.parents if folder.exists())
    disk = os.statvfs(folder)
    free = disk.f_bavail * disk.f_frsize
    detail = f"{free / _MEGABYTE:,.0f} MB free in {folder}"
    remedy = "delete files; `sudo apt clean` and `sudo journalctl --vacuum-size=50M` often make room"
    if disk.f_flag & os.ST_RDONLY:
        yield check.failed(f"{folder} is read-only", "see `sudo dmesg`: a worn SD card does this; replace it")
    elif not (service_of(config.path) or os.access(folder, os.W_OK, effective_ids=True)):
        yield check.failed(
            f"this user cannot write in {folder}", "use sudo, or set database to a place where it can"
        )
    elif free < _LOW_BYTES:
        yield (check.failed if free < _FULL_BYTES else check.warning)(f"only {detail}", remedy)
    else:
        yield check.ok(detail)


def check_ledger(config: Config, ledger: Ledger, now: float, problem: str | None) -> Iterator[Finding]:
    """The caller has read the ledger through and found it sound. `problem` is the daemon's, in writing it."""
    check, path = Check("ledger"), config.ledger_path
    if not path.exists():
        yield check.ok(f"the daemon will start one at {path}")
        return
    if problem:
        yield check.failed(f"the daemon cannot write it: {problem}", "make room, or replace the disk")
    else:
        yield check.ok(f"{path} is sound, {path.stat().st_size / _MEGABYTE:,.1f} MB")
    recovery = ledger.state.get("site", RECOVERY)
    if recovery and now - recovery["time"] < 30 * DAY:
        yield check.warning(recovery["notice"], "check the power supply and the SD card")
    # Imported history says nothing of how long the daemon has run without a backup.
    spans = [span for name in config.meters if (span := ledger.intervals.metered_span(Source("meter", name)))]
    if config.backup.keep and spans:
        copies = Backups(path, config.backup_folder, config.backup.keep).newest_first()
        saved = max(copy.stat().st_mtime for copy in copies) if copies else min(start for start, _ in spans)
        if max(end for _, end in spans) - saved > 2 * DAY:
            yield check.warning(
                f"the daily backup in {config.backup_folder} is over two days behind",
                "see why in `journalctl -u meter-agent`; `meter-agent backup` makes one now",
            )


def check_prices(books: AccountBilling, now: float) -> Iterator[Finding]:
    check, plan = Check("prices", books.account), books.plan
    rules = plan.rules_at(now)
    remedy = "give `meter-agent reconcile --write` a recent paper bill"
    found = [check.warning(text.removesuffix(RECONCILE_ADVICE), remedy) for text in rules.price_warnings]
    hours = rules.price_hours
    market = Market(prices=books.ledger.prices.since(books.account, int(now) - HOUR))
    hourly = any(charge.hourly for part in rules.parts for charge in part.rates.energy)
    if hourly and not hours.known(market, int(now), int(now) + 1):
        remedy = "`meter-agent import --prices FILE`, or send them by MQTT or OpenADR"
        found.append(check.failed("this hour has no price", remedy))
    dates = plan.terms.read_dates
    if dates and dates[-1] <= datetime.fromtimestamp(now, plan.timezone).date():
        found.append(check.warning(f"read_dates ends at {dates[-1]}", "add the utility's next dates"))
    yield from found or [check.ok(f"{rules.own.schedule.code}'s prices of {rules.prices_from} are in use")]


def check_history(books: AccountBilling, now: float) -> Iterator[Finding]:
    check, plan = Check("history", books.account), books.plan
    found = []
    for warning in books.biller(now).bill(now).warnings:
        lack, _, setting = warning.partition(IMPORT_ADVICE)
        if setting:
            found.append(check.warning(lack, f"{_IMPORT}; or {setting} from the paper bills"))
    # The last quarter hour may not have been committed yet.
    start, end = plan.cycle_at(now).start, quarter_start(now) - QUARTER_HOUR
    held = sum(1 for _ in books.ledger.intervals.between(books.source, start, end))
    if plan.metered and (lacking := (end - start) // QUARTER_HOUR - held) > 0:
        since = local_text(start, plan.timezone)
        found.append(check.warning(f"the bill lacks {lacking / 4:g} hours of usage since {since}", _IMPORT))
    yield from found or [check.ok("the ledger holds all that this bill rests on")]
