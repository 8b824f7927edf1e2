"""What the policy is given, and what it answers."""

from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

from agent.accounts.demand_projection import Projection
from agent.accounts.signals import AccountSignals
from agent.control.cheapest import Cheapest
from agent.control.load import Load, Mode
from agent.control.settings import Cause
from agent.mqtt.payloads import price_number
from tariffs.model.events import Event


class ControlInputs(NamedTuple):
    """One account, now."""

    now: float
    price: float | None
    event: Event | None
    """Running or next."""
    projection: Projection | None
    """None while a meter is lost."""
    target_kw: float | None
    headroom_kw: float | None
    settle_seconds: float
    """How long a command takes to show in the readings."""
    cheapest: Cheapest | None = None
    """The day's lowest price, where a load has a `max_price` and the day's prices are known."""
    zone: ZoneInfo | None = None
    """The account's, by whose midnight the daily limits go."""
    target_is_default: bool = False
    """The target is there to save money, and is no limit of the user's own."""

    @property
    def seconds_to_show(self) -> float:
        """How long a command takes to show in full, on a meter that lags too."""
        return self.settle_seconds + (self.projection.lag_seconds if self.projection else 0)

    @classmethod
    def of(cls, signals: AccountSignals, now: float, cheapest: Cheapest | None = None) -> Self:
        has_target = not signals.target_is_guess
        return cls(
            now=now,
            price=price_number(signals.quote.price),  # as published, so that `max_price` means what users see
            event=signals.events.event,
            projection=signals.demand.projection,
            target_kw=signals.costs.target_kw if has_target else None,
            headroom_kw=signals.demand.headroom_kw if has_target else None,
            settle_seconds=signals.settle_seconds,
            cheapest=cheapest,
            target_is_default=signals.account.own_target_kw is None,
            zone=signals.account.plan.timezone,
        )

    @classmethod
    def unknown(cls, now: float) -> Self:
        return cls(
            now, price=None, event=None, projection=None, target_kw=None, headroom_kw=None, settle_seconds=0
        )


class LoadChange(NamedTuple):
    load: Load
    mode: Mode
    cause: Cause | None
    reason: str
    rest_seconds: float = 0.0
    """How long it must now run, where that is longer than its minimum."""
    command: bool = True
    """False where someone else has switched the load, and we only let go of it."""
    override_seconds: float = 0.0
