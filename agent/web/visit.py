"""What a view is given: `visit` stands for the request in hand, as Flask's `request` does."""

import secrets
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast
from urllib.parse import quote, urlencode

from flask import abort, g, redirect, render_template, request
from flask.typing import ResponseReturnValue
from werkzeug import Response
from werkzeug.local import LocalProxy

from agent.accounts.settings import AccountSetup
from agent.config import Config
from agent.ledger.database import BUSY_SECONDS, Ledger
from agent.outline import SiteOutline
from agent.web.formatting import TimeFormatter
from agent.web.serving.auth import Access
from agent.web.snapshot import SiteSnapshot
from drivers.model.clock import Clock
from tariffs.account.rate_plan import RatePlan

_T = TypeVar("_T")

REFRESH_SECONDS = 5


def heavy(view: _T) -> _T:
    """Marks a view that can take seconds, so that the other pages do not wait for it."""
    vars(view)["lane"] = "heavy"
    return view


def quick(view: _T) -> _T:
    """Marks a view that reads neither the ledger nor a rate plan, and so need wait for no page."""
    vars(view)["lane"] = "quick"
    return view


def upload(view: _T) -> _T:
    """Marks a view that takes a file of up to `MAX_UPLOAD_MB`. Any other takes only a small form."""
    vars(view)["takes_file"] = True
    return heavy(view)


def plain_text(status: int, text: str) -> Response:
    return Response(f"{text}\n", status, mimetype="text/plain")


class ActionResult(NamedTuple):
    text: str
    accepted: bool


@dataclass
class ServedSite:
    """What all requests share."""

    config: Config
    clock: Clock
    latest: Callable[[], Mapping[str, object]]
    outline: SiteOutline
    access: Access
    per_thread: threading.local = field(default_factory=threading.local)
    results: deque[tuple[str, ActionResult]] = field(default_factory=lambda: deque(maxlen=32))
    """Each under a random name, which the address carries from an action to the page that follows."""


class Visit:
    def __init__(self, served: ServedSite) -> None:
        self.served, self.config, self.clock = served, served.config, served.clock
        self.snapshot = SiteSnapshot(served.outline, served.clock, served.latest())
        self.now = self.snapshot.now
        self.actions_on = bool(self.config.web and self.config.web.allow_actions)
        self.actor = ""
        """Who is asking, such as "the page at 192.0.2.7", for the record of an action."""
        self.remembered = False
        """Whether the visitor came in by the login form, and so can log out."""

    @cached_property
    def account(self) -> str:
        """The account that the request names. A page that names none shows the first."""
        return self.named_account(or_first=request.method != "POST")

    def named_account(self, or_first: bool = False) -> str:
        accounts = list(self.config.accounts)
        name = request.values.get("account") or None
        if name is None and accounts and (or_first or len(accounts) == 1):
            return accounts[0]
        if name not in accounts:
            abort(404, f"Give ?account= and one of the site's accounts: {', '.join(accounts) or 'none'}.")
        return name

    def kept(self, key: str, make: Callable[[], _T], made_from: object = None) -> _T:
        """What `make` last gave this thread for this account. It runs again when `made_from` differs."""
        store, place = vars(self.served.per_thread), f"{key} {self.account}"
        if place not in store or store[place][0] != made_from:
            store[place] = made_from, make()
        return cast(_T, store[place][1])

    @property
    def setup(self) -> AccountSetup:
        """With a rate plan of this thread's own, because a plan's caches are not for two threads."""
        return self.kept("setup", lambda: self.config.account(self.account))

    @property
    def plan(self) -> RatePlan:
        return self.setup.plan

    @property
    def schedule_name(self) -> str:
        """The rate and the riders in force, such as "alabama-power/XFDT with CPP"."""
        try:
            contract = self.plan.rules_at(self.now).contract
        except ValueError:  # The clock is outside the tariff's calendar.
            return self.plan.terms.tariff
        riders = " and ".join(rider.code for rider in contract.riders)
        return f"{contract.schedule.id} with {riders}" if riders else contract.schedule.id

    @cached_property
    def times(self) -> TimeFormatter:
        return TimeFormatter(self.now, self.plan.timezone if self.config.accounts else UTC)

    @contextmanager
    def ledger(self, writable: bool = False) -> Iterator[Ledger]:
        """A connection of the view's own. Write within `changing(ledger)`, as a command does."""
        assert not writable or request.method == "POST", "only a POST has passed the guard on actions"
        wait = BUSY_SECONDS if writable else 0.5
        with Ledger(self.config.ledger_path, create=False, busy_seconds=wait) as ledger:
            if not writable:
                ledger.db.execute("PRAGMA query_only = ON")
            yield ledger

    @property
    def from_browser(self) -> bool:
        return "text/html" in request.headers.get("Accept", "")

    @property
    def root(self) -> str:
        """The way from this address to the top page, which a proxy may serve under any path."""
        return "../" * (request.path.count("/") - 1)

    def link(self, path: str = "", **query: object) -> str:
        """The relative address of a path such as "bills/2026-07#peak". A value of None is left out."""
        if len(self.config.accounts) > 1 and "account" not in query:
            query = {"account": self.account, **query}
        path, mark, fragment = path.lstrip("/").partition("#")
        asked = urlencode({key: value for key, value in query.items() if value is not None})
        return (self.root + quote(path) or "./") + (f"?{asked}" if asked else "") + mark + fragment

    def render(self, template: str, problem: str | None = None, **context: Any) -> str:
        """`problem` is shown where an action's result is, as when a form comes back to be corrected."""
        result = dict(self.served.results.copy()).get(request.args.get("result", ""))
        shared = {
            "visit": self,
            "link": self.link,
            "site": self.snapshot,
            "outline": self.snapshot.outline,
            "account": self.account if self.config.accounts else None,
            "times": self.times,
            "actions_on": self.actions_on,
            "action_result": ActionResult(problem, False) if problem else result,
            "refresh_seconds": max(1, round(REFRESH_SECONDS / max(1, self.clock.speed))),
        }
        return render_template(template, **shared | context)

    def done(self, text: str, path: str = "", **query: object) -> Response:
        """Ends an action. A browser goes on to `path` and sees `text` there, and a script gets the text."""
        return self._conclude(ActionResult(text, True), path, query)

    def refused(self, text: str, path: str = "", **query: object) -> Response:
        """As `done`, for an action that was not taken. A script gets status 400."""
        return self._conclude(ActionResult(text, False), path, query)

    def sent_back(self, problem: str, page: Callable[[str], str]) -> ResponseReturnValue:
        """As `refused`, but a browser gets the form again, so that what was typed is not lost."""
        return (page(problem), 400) if self.from_browser else self.refused(problem)

    def _conclude(self, result: ActionResult, path: str, query: dict[str, object]) -> Response:
        if not self.from_browser:
            return plain_text(200 if result.accepted else 400, result.text)
        name = secrets.token_urlsafe(6)
        self.served.results.append((name, result))
        return redirect(self.link(path, **query, result=name), 303)


visit = cast(Visit, LocalProxy(lambda: g.visit))
