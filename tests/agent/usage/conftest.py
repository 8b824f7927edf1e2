from zoneinfo import ZoneInfo

import pytest

from agent.usage.model.options import Hints
from agent.usage.reader import read_usage


@pytest.fixture
def saved(tmp_path):
    """Writes text, lines or bytes to a file, and gives its path."""

    def save(content, name="usage.csv"):
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(saved):
    """Reads such content as the usage file of an account in Chicago."""
    return lambda content, zone="America/Chicago", **hints: read_usage(
        saved(content), ZoneInfo(zone), Hints(**hints)
    )
