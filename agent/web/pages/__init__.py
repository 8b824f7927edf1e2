"""One Flask blueprint a module, and the table of them all. `agent.web` says how to add one."""

from collections.abc import Callable
from typing import NamedTuple

from agent.web.visit import Visit


class PageEntry(NamedTuple):
    module: str
    label: str = ""
    """Its name in the navigation. With none, it is not listed there."""
    path: str = ""
    applies: Callable[[Visit], object] = lambda visit: True


def _has_account(visit: Visit) -> bool:
    return bool(visit.config.accounts)


def _is_metered(visit: Visit) -> bool:
    return _has_account(visit) and visit.plan.metered


def _has_loads(visit: Visit) -> bool:
    return _has_account(visit) and bool(visit.config.loads_of(visit.account))


PAGES = (
    PageEntry("now", "Now"),
    PageEntry("history", "History", "history", _is_metered),
    PageEntry("bills", "Bills", "bills", _has_account),
    PageEntry("events", "Events", "events", _is_metered),
    PageEntry("loads", "Loads", "loads", _has_loads),
    PageEntry("savings", "Savings", "savings", _is_metered),
    PageEntry("compare", "Compare", "compare", _is_metered),
    PageEntry("setup", "Setup", "setup"),
    PageEntry("uploads"),
    PageEntry("feeds"),
)
