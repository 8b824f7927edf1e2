"""The one error that bad tariffs and bad account settings raise."""

from collections.abc import Iterable


class TariffError(ValueError):
    """A tariff file, a setting or a request that cannot be billed. The message names the cause."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """The tail of a message that names what was probably meant, or nothing."""
    from difflib import get_close_matches  # Only a mistake pays for the import.

    spelled = {candidate.lower(): candidate for candidate in known}
    typed = name.lower()[:100]
    # Swapped letters are the likeliest slip, and in a short name they look no nearer than a wrong letter.
    swapped = [candidate for candidate in spelled if sorted(candidate) == sorted(typed)]
    nearest = get_close_matches(typed, swapped or spelled, n=1, cutoff=0 if swapped else 0.4)
    return f"; did you mean {spelled[nearest[0]]}?" if nearest else ""
