"""Learns how many requests a device serves on one connection, so that none is sent to wait for its end."""

_CONNECTIONS_TO_FORGET = 500


class RequestLimit:
    def __init__(self) -> None:
        self.requests: int | None = None
        self._last_seen = 0
        self._connections = 0

    def ended_after(self, requests: int) -> None:
        """A connection served that many and no more. The same number twice running is a limit."""
        if requests and requests == self._last_seen:
            self.requests = requests
            self._connections = 0
        self._last_seen = requests

    def use_up(self, requests: int) -> bool:
        """Whether a connection that has served that many is to be closed."""
        if self.requests is None or requests < self.requests:
            return False
        self._connections += 1
        if self._connections >= _CONNECTIONS_TO_FORGET:
            self.requests = None  # It may have been chance. If it was not, one request brings it back.
        return True
