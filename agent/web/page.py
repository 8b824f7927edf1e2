"""Drawing the page from a snapshot and the ledger's history."""

import logging
import sqlite3
from datetime import UTC
from functools import cached_property
from itertools import chain, repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agent.accounts.settings import AccountSetup
from agent.web import charts, formatting
from agent.web.history import AccountHistory
from agent.web.snapshot import SiteSnapshot, instant
from tariffs.model.formatting import money, quantity_text, rate_text
from tariffs.model.time_units import DAY

if TYPE_CHECKING:
    from jinja2 import Template

log = logging.getLogger(__name__)

REFRESH_SECONDS = 5
_TOPICS = ("price", "forecast", "demand", "bill", "event", "event/report")
# Each tone has a colour and a pattern. Legends keep this order.
_TONES = {
    **dict.fromkeys(("off-peak", "flat", "hourly", charts.PLAIN), "low"),
    "intermediate": "raised",
    **dict.fromkeys(("on-peak", "restricted"), "high"),
    **dict.fromkeys(("critical-peak", "suspension"), "event"),
    "exported": "export",
}
_SPARE_TONES = ("low", "raised", "high", "other", "event")


class StatusPage:
    def __init__(self, ledger_path: Path, accounts: list[AccountSetup], speed: float) -> None:
        self._speed = speed
        self._histories = {account.name: AccountHistory(ledger_path, account) for account in accounts}
        self._drawn: tuple[object, bytes] = (None, b"")

    def draw(self, snapshot: SiteSnapshot, account: str | None) -> bytes:
        """However many ask, it is drawn once a second, or once for each new message."""
        key = (account, snapshot.now // self._speed, snapshot.messages)
        if key != self._drawn[0]:
            context = (
                self._account(snapshot, account)
                if account
                else {"times": formatting.TimeFormatter(snapshot.now, UTC)}
            )
            html = self._template.render(
                context,
                outline=snapshot.outline,
                site=snapshot,
                account=account,
                refresh_seconds=max(1, round(REFRESH_SECONDS / max(1, self._speed))),
            )
            self._drawn = (key, html.encode())
        return self._drawn[1]

    @cached_property
    def _template(self) -> "Template":
        # Not before the first visit: the daemon starts sooner, and a site that is only scraped never pays.
        from jinja2 import Environment, PackageLoader, StrictUndefined

        environment = Environment(
            loader=PackageLoader("agent.web"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        environment.filters.update(money=money, rate=rate_text, quantity=quantity_text, instant=instant)
        environment.filters.update(
            {
                each.__name__: each
                for each in (formatting.amount, formatting.cents, formatting.month, formatting.sentence)
            }
        )
        return environment.get_template("page.html")

    def _account(self, snapshot: SiteSnapshot, name: str) -> dict[str, Any]:
        history = self._histories[name]
        plan = history.plan
        times = formatting.TimeFormatter(snapshot.now, plan.timezone)
        price, forecast, demand, bill, event, report = (snapshot.account(name, topic) for topic in _TOPICS)
        if not (price and bill):
            return {"times": times, "bill": None}
        unreadable = None
        try:
            history.update(snapshot.now, forecast, demand and demand["kw"])
        except (ValueError, OSError, sqlite3.Error) as error:
            log.warning("the page cannot read the ledger: %s", error)
            unreadable = str(error)
        target_kw = demand["target_kw"] if demand and demand["unit"] == "kW" else None
        pays_for_demand = bill["billing_demand"] is not None or target_kw is not None
        strip = charts.price_strip(forecast or [], history.periods_ahead, times)
        return {
            "times": times,
            "price": price,
            "demand": demand,
            "bill": bill,
            "event": event,
            "report": report if report and snapshot.now - instant(report["end"]) < DAY else None,
            "metered": plan.metered,
            "demand_minutes": plan.demand_seconds(snapshot.now) // 60,
            "unreadable": unreadable,
            "tones": _tones(plan.periods),
            "strip": strip,
            "unpriced_hours": charts.unpriced_hours(strip),
            "today": charts.today(history.today, target_kw, times),
            "today_kwh": sum(quarter.interval.wh for quarter in history.today) / 1000,
            "energy": charts.daily_energy(history.days, bill, plan.periods, times),
            "peaks": pays_for_demand and charts.daily_peaks(history.days, bill, target_kw, times),
            "ratchet": charts.ratchet(bill["ratchet"], bill["demand_unit"]),
            "past_bills": history.past_bills,
        }


def _tones(periods: list[str]) -> dict[str, str]:
    """A tariff file may name its periods as it likes: those take the tones that are left, in order."""
    # An imported tariff may have on-peak-2 beside on-peak.
    known = {period: _TONES[stem] for period in periods if (stem := period.rstrip("-0123456789")) in _TONES}
    taken = set(known.values())
    spare = [tone for tone in _SPARE_TONES if tone not in taken]
    unknown = [period for period in periods if period not in known]
    return dict(zip(unknown, chain(spare, repeat("other")), strict=False)) | known | _TONES
