"""What the config says of one account."""

from pathlib import Path
from typing import NamedTuple

from tariffs.account.rate_plan import RatePlan


class AccountSetup(NamedTuple):
    name: str
    plan: RatePlan
    meters: list[str]
    """The ids of the meters that add up to its usage."""
    base_dir: Path
    """Where the paths of its own tariff files start from."""
