"""A copy of the project to install from."""

import shutil

from tests.needs import ROOT


def copy_of_project(target):
    """The files as they stand, committed or not."""
    for folder in ("agent", "compat", "drivers", "tariffs", "systemd"):
        shutil.copytree(ROOT / folder, target / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "constraints.txt", "README.md", ".gitignore"):
        shutil.copy(ROOT / file, target)
    return target
