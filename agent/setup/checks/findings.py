"""What one of `doctor`'s checks found."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    check: str
    subject: str | None
    """The id of the meter or account, for a check that has one."""
    status: Literal["ok", "warning", "failed"]
    """Failed where something is not being metered, priced or delivered."""
    detail: str
    remedy: str | None


class Check(NamedTuple):
    name: str
    subject: str | None = None

    def ok(self, detail: str) -> Finding:
        return Finding(*self, "ok", detail, None)

    def warning(self, detail: str, remedy: str) -> Finding:
        return Finding(*self, "warning", detail, remedy)

    def failed(self, detail: str, remedy: str) -> Finding:
        return Finding(*self, "failed", detail, remedy)
