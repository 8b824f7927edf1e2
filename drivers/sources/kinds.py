"""Which source a meter's `profile` names."""

from importlib import import_module

from drivers.registers.profile_files import MONITOR_FOLDER, ids_in
from drivers.sources.meter import SourceMeter
from drivers.sources.source import SampleSource, SourceSetup

# The sources that are code. Each module defines `open_source(setup)`, and is imported only if it is used.
CODED_SOURCES = {
    "rainforest-eagle": "drivers.sources.ami.eagle",
    "rainforest-emu2": "drivers.sources.ami.emu2",
    "ieee2030.5": "drivers.sources.ami.ieee2030_5",
    "home-assistant": "drivers.sources.home_assistant.entities",
}
# Any other profile is data, which this module reads.
_JSON_SOURCE = "drivers.sources.monitors.json_source"


def source_ids() -> list[str]:
    """The built-in profiles that are not Modbus."""
    return [*ids_in(MONITOR_FOLDER), *CODED_SOURCES]


def open_meter(setup: SourceSetup) -> SourceMeter:
    module = CODED_SOURCES.get(setup.settings.profile.lower(), _JSON_SOURCE)
    source: SampleSource = import_module(module).open_source(setup)
    return SourceMeter(setup.settings, source)
