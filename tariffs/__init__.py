"""Rate schedules as data, and the bills and prices they give. It has no clock, socket or database.

Each of these folders imports only those before it: `model`, `ratebook`, `account`, `engine`, `signals`,
`analysis`, `urdb`. None imports `agent` or `drivers`.

The names in `__all__` are the Python API, which docs/python.md describes.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from compat.finder import install

if TYPE_CHECKING:  # To a type checker, `as` says that the name is offered.
    from tariffs.account.rate_plan import RatePlan as RatePlan
    from tariffs.engine.biller import Biller as Biller
    from tariffs.engine.biller import bill_usage as bill_usage
    from tariffs.model.account_settings import AccountSettings as AccountSettings
    from tariffs.model.bill import Bill as Bill
    from tariffs.model.errors import TariffError as TariffError
    from tariffs.model.events import Event as Event
    from tariffs.model.intervals import Interval as Interval
    from tariffs.model.intervals import Usage as Usage
    from tariffs.model.market import Market as Market
    from tariffs.signals.price_forecast import forecast as forecast
    from tariffs.signals.price_forecast import quote as quote

# Each name is imported at its first use, so that importing one small module does not load all the others.
_HOMES = {
    "AccountSettings": "tariffs.model.account_settings",
    "Bill": "tariffs.model.bill",
    "Biller": "tariffs.engine.biller",
    "Event": "tariffs.model.events",
    "Interval": "tariffs.model.intervals",
    "Market": "tariffs.model.market",
    "RatePlan": "tariffs.account.rate_plan",
    "TariffError": "tariffs.model.errors",
    "Usage": "tariffs.model.intervals",
    "bill_usage": "tariffs.engine.biller",
    "forecast": "tariffs.signals.price_forecast",
    "quote": "tariffs.signals.price_forecast",
}
__all__ = list(_HOMES)

if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


install(__name__)
