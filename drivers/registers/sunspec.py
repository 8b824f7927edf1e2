"""Finding the meter in a SunSpec device's chain of models."""

import struct
from collections import deque
from collections.abc import Callable

from drivers.model.errors import LinkError, MeterError, NoReplyError, RefusedError
from drivers.registers.profile_schema import SunSpecModel

MARKER = b"SunS"
MARKER_ADDRESSES = (40000, 0, 50000, 4096)
END = 0xFFFF
_MAX_MODELS = 100

Fetch = Callable[[int, int], bytes]
"""Reads a number of registers from an address."""


class Finder:
    """Searches one device, again after each failed poll."""

    def __init__(self) -> None:
        self._addresses = deque(MARKER_ADDRESSES)
        self._has_searched = False

    def find(self, fetch: Fetch, models: list[SunSpecModel]) -> tuple[SunSpecModel, int]:
        """The first of `models` that the device serves, and the address of its header."""
        return _walk(fetch, self._find_marker(fetch) + 2, models)

    def _find_marker(self, fetch: Fetch) -> int:
        # Some devices ignore an address that they lack, so the first search goes on past silence.
        # Later ones take up where the last stopped: a dead meter then costs its bus one timeout.
        patient, self._has_searched = not self._has_searched, True
        failure = MeterError(f"no SunSpec marker at any of the addresses {MARKER_ADDRESSES}")
        for _ in MARKER_ADDRESSES:
            try:
                if fetch(self._addresses[0], 2) == MARKER:
                    return self._addresses[0]
            except RefusedError:
                pass
            except NoReplyError as silence:
                failure = silence
                if not patient or isinstance(silence, LinkError):
                    self._addresses.rotate(-1)
                    break
            self._addresses.rotate(-1)
        raise failure


def _walk(fetch: Fetch, address: int, models: list[SunSpecModel]) -> tuple[SunSpecModel, int]:
    seen: list[int] = []
    while len(seen) < _MAX_MODELS and address < 65535:
        try:
            model_id, length = struct.unpack(">HH", fetch(address, 2))
        except RefusedError:
            break
        if model_id in (0, END):
            break
        for model in models:
            if model_id in model.ids:
                if length != model.length:
                    raise MeterError(
                        f"SunSpec model {model_id} has length {length}, not the standard {model.length}, so "
                        "its values cannot be trusted; use the maker's own profile, which `probe` names"
                    )
                return model, address
        seen.append(model_id)
        address += 2 + length
    raise MeterError(f"the SunSpec device has no meter model, only {seen}; try another unit id")
