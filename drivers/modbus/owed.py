"""Keeps a late reply from being taken for the answer to a later request.

An RTU reply does not say which request it answers, and some gateways pass a late one on as current. All
that tells two replies apart is their size. But a meter answers in order: once it has answered a request
of another size, the earlier reply can no longer come.
"""

from dataclasses import dataclass, field


@dataclass
class OwedReplies:
    """Those of one unit and function."""

    sizes: list[int] = field(default_factory=list)
    """Of the requests whose replies may yet come, oldest first."""
    repeated: bool = False
    """Whether more than one reply of the latest request's size may come."""
    proof_needed_until: float = 0.0
    """Some meters ignore a request that they dislike, so the proof of another size may never come."""
    may_come_until: float = 0.0

    def marker_for(self, size: int, now: float) -> int | None:
        """The size of a read that must be answered before one of `size` is safe, if any."""
        if size not in self.sizes:
            return None
        if now > self.proof_needed_until:
            self.sizes = [other for other in self.sizes[-1:] if other != size]
            return None
        if self.sizes[-1] != size:
            return self.sizes[-1]
        return next((other for other in range(2, 126, 2) if other not in self.sizes), 1)

    def sent(self, size: int, may_come_until: float) -> None:
        self.may_come_until = may_come_until
        self.repeated = size in self.sizes
        if not self.repeated:
            self.sizes.append(size)

    def answered(self, size: int) -> None:
        self.sizes = [size] if self.repeated else []

    def refused(self) -> None:
        """An exception has no size, so it settles a request only if there is no other."""
        if len(self.sizes) == 1 and not self.repeated:
            self.sizes = []
