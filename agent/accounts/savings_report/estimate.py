"""A figure that cannot be measured, with its range."""

from collections.abc import Iterable
from typing import NamedTuple


class Estimate(NamedTuple):
    value: float = 0.0
    low: float = 0.0
    high: float = 0.0

    def times(self, factor: float) -> "Estimate":
        low, high = sorted((self.low * factor, self.high * factor))
        return Estimate(self.value * factor, low, high)

    def rounded(self, places: int) -> "Estimate":
        # Adding zero turns -0.0 into 0.0.
        return Estimate(*(round(figure, places) + 0.0 for figure in self))


def total(estimates: Iterable[Estimate]) -> Estimate:
    """The ends are added as they are, since one site's errors tend to lean the same way."""
    return Estimate(*map(sum, zip(*estimates, strict=True)))
