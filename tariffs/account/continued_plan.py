"""The rate plan of an account whose bills were closed under another time zone or other read dates."""

from collections.abc import Sequence
from pathlib import Path

from tariffs.account.billing_cycles import Cycle, CyclesAroundClosed
from tariffs.account.rate_plan import RatePlan
from tariffs.model.account_settings import AccountSettings


class ContinuedPlan(RatePlan):
    """The `closed` cycles stay as they were, and the next begins at the instant at which they ended."""

    def __init__(self, terms: AccountSettings, base_dir: Path, closed: Sequence[Cycle]) -> None:
        super().__init__(terms, base_dir)
        cycles = CyclesAroundClosed(terms, self.timezone, self._changes, closed)
        self._cycles = cycles
        self._changes = cycles.changes
