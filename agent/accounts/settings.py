"""What the config says of one account."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from tariffs.account.rate_plan import RatePlan


class LoadRating(NamedTuple):
    account: str
    kw: float
    for_events: bool
    """Whether it is shed for events."""


class AccountSetup(NamedTuple):
    name: str
    plan: RatePlan
    meters: list[str]
    """The ids of the meters that add up to its usage."""
    base_dir: Path
    """Where the paths of its own tariff files start from."""
    loads: Mapping[str, LoadRating] = {}
    """All of the site's, since the ledger's actions do not say whose a load is."""
    sub_meters: tuple[str, ...] = ()
    """The ids of the meters that each measure a part of its usage."""
