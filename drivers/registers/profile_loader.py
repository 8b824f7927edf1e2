"""Finding and reading the profiles of Modbus meters."""

from pathlib import Path
from typing import get_args

from drivers.registers.profile_files import MAX_BYTES, MODBUS_FOLDER, ProfileFiles, ids_in
from drivers.registers.profile_schema import COUNTERS, Fingerprint, Point, Profile, Scale, SunSpecModel, Value

__all__ = ["MAX_BYTES", "Profile", "builtin_ids", "load_profile", "parse_profile"]

_FILES = ProfileFiles(
    MODBUS_FOLDER, Profile, (Point, Scale, Fingerprint, SunSpecModel), (*get_args(Value), *COUNTERS)
)


def builtin_ids() -> list[str]:
    return ids_in(MODBUS_FOLDER)


def load_profile(name: str, base_dir: Path = Path()) -> Profile:
    """A built-in profile by its id, in any letter case, or a file by its path from `base_dir`."""
    return _FILES.load(name, base_dir)


def parse_profile(data: bytes, origin: str) -> Profile:
    return _FILES.parse(data, origin)
