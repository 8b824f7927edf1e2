"""The installed service as its config's place shows it: its folder, its user and what that can reach."""

import grp
import os
import re
from pathlib import Path
from typing import NamedTuple

_HIDDEN = ("home", "root", "tmp", "var/tmp")
"""The unit's ProtectHome and PrivateTmp hide these folders from the service."""


class Service(NamedTuple):
    root: Path
    """The folder that it was installed under, which is / unless it is a trial."""
    state: Path
    user: int
    group: int

    def hides(self, path: Path) -> bool:
        return any(path.resolve().is_relative_to(self.root / folder) for folder in _HIDDEN)

    def may(self, path: Path, access: int) -> bool:
        """Whether the mode bits give the service's user `access`, such as os.R_OK, to a path that exists."""
        groups = {self.group, *(entry.gr_gid for entry in grp.getgrall() if entry.gr_name == "dialout")}

        def allows(place: Path, wanted: int) -> bool:
            status = place.stat()
            shift = 6 if status.st_uid == self.user else 3 if status.st_gid in groups else 0
            return status.st_mode >> shift & wanted == wanted

        real = path.resolve()
        above = (folder for folder in real.parents if folder not in self.root.parents)
        return allows(real, access) and all(allows(folder, os.X_OK) for folder in above)

    def mounts_writable(self, path: Path) -> bool:
        """All is read-only to the service but its own folder, and those that a drop-in names."""
        folders = [self.state]
        for drop_in in (self.root / "etc/systemd/system/meter-agent.service.d").glob("*.conf"):
            for line in re.findall(r"(?m)^\s*ReadWritePaths\s*=(.*)", drop_in.read_text(errors="replace")):
                words = re.findall(r'"(.*?)"|(\S+)', line)
                folders += [Path((quoted or bare).lstrip("-+")) for quoted, bare in words]
        return any(path.resolve().is_relative_to(folder.resolve()) for folder in folders)


def service_of(config_path: Path) -> Service | None:
    """None unless this config is in the folder that systemd/install made for it."""
    folder = config_path.absolute().parent.resolve()
    if folder.parts[-2:] != ("etc", "meter-agent"):
        return None
    root = folder.parent.parent
    state = root / "var/lib/meter-agent"
    if not state.is_dir():
        return None
    status = state.stat()
    return Service(root, state, status.st_uid, status.st_gid)
