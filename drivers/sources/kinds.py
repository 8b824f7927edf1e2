"""Which source a meter's `profile` names."""

from pkgutil import resolve_name

from drivers.registers.profile_files import CODED_SOURCES, MONITOR_FOLDER, ids_in
from drivers.sources.meter import SourceMeter
from drivers.sources.source import SourceSetup


def source_ids() -> list[str]:
    """The built-in profiles that are not Modbus."""
    return [*ids_in(MONITOR_FOLDER), *CODED_SOURCES]


def open_meter(setup: SourceSetup) -> SourceMeter:
    """A source's module is imported only if it is used. A profile that is not code is a monitor's file."""
    opener = CODED_SOURCES.get(setup.settings.profile.lower(), "monitors.json_source:open_source")
    return SourceMeter(setup.settings, resolve_name(f"drivers.sources.{opener}")(setup))
