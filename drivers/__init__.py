"""Meters: the ways to reach one, its profile, and the simulated meter. It knows nothing of money.

It imports neither `agent` nor `tariffs`.

The names in `__all__` are the Python API, which docs/python.md describes.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from compat.finder import install

if TYPE_CHECKING:
    from drivers.meter import Meter as Meter
    from drivers.modbus.client import ModbusClient as ModbusClient
    from drivers.model.errors import LinkError as LinkError
    from drivers.model.errors import MeterError as MeterError
    from drivers.model.errors import NoReplyError as NoReplyError
    from drivers.model.errors import ProfileError as ProfileError
    from drivers.model.errors import RefusedError as RefusedError
    from drivers.model.errors import UrlError as UrlError
    from drivers.model.reading import Count as Count
    from drivers.model.reading import Reading as Reading
    from drivers.settings import MeterSettings as MeterSettings

# Each name is imported at its first use, so that importing one small module does not load all the others.
_HOMES = {
    "Count": "drivers.model.reading",
    "LinkError": "drivers.model.errors",
    "Meter": "drivers.meter",
    "MeterError": "drivers.model.errors",
    "MeterSettings": "drivers.settings",
    "ModbusClient": "drivers.modbus.client",
    "NoReplyError": "drivers.model.errors",
    "ProfileError": "drivers.model.errors",
    "Reading": "drivers.model.reading",
    "RefusedError": "drivers.model.errors",
    "UrlError": "drivers.model.errors",
}
__all__ = list(_HOMES)

if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


install(__name__)
