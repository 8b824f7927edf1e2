"""What some tests need from outside the repository, and how they skip without it."""

import os
import shutil
import socket
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"


def shared(path):
    """A file or folder of the reference material, which is kept beside the repository."""
    found = SHARED / path
    if not found.exists():
        pytest.skip(f"reference material ../shared/{path} is absent", allow_module_level=True)
    return found


def missing(what):
    """Skip for want of a package. CI installs them all, so there it is a failure."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is not installed")
    pytest.skip(f"{what} is not installed", allow_module_level=True)


def program(name):
    """The path of a program from a Debian package."""
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin") or missing(name)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
