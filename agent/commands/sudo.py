"""Under sudo: open the files that the user named, then give up root's right to open any file.

systemd/launcher runs a command as the service's user with that one right, CAP_DAC_OVERRIDE, for an import
from a home folder or a backup to a USB stick. The service can put links in its own folder, so the right
must be gone before the ledger is touched.

`reconcile --write` must also change root's config. It starts as root, and has a second process do the work
as the service's user. Root's process never opens the ledger, and the other can never write the config.
"""

import argparse
import json
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

# The arguments that can name a file to read. Some of them can hold an id instead.
_SECRET_INPUTS = ("password_file", "token_file", "cert_file", "key_file")
_INPUTS = ("file", "prices", "events", "tariff", "rider", "also", "profile", *_SECRET_INPUTS)
_CAP_DAC_OVERRIDE = 1 << 1
_CAPABILITY_VERSION_3 = 0x20080522
_PR_SET_DUMPABLE = 4
_AS_SERVICE = "METER_AGENT_AS_SERVICE"
"""The launcher sets this to the words that run a program as the service's user."""
_ANSWERS_ROOT = "METER_AGENT_ANSWERS_ROOT"


def has_root_access() -> bool:
    """Whether this process is not root's, and can open any file all the same."""
    if os.geteuid() == 0 or sys.platform != "linux":
        return False
    lines = Path("/proc/self/status").read_text().splitlines()
    permitted = next(line.split()[1] for line in lines if line.startswith("CapPrm:"))
    return bool(int(permitted, 16) & _CAP_DAC_OVERRIDE)


def drop_root_access(
    args: argparse.Namespace, output_of: Callable[[argparse.Namespace], Path | None] | None, stack: ExitStack
) -> None:
    """Point `args` at copies of the input that only root can read, and set `args.opened_output`."""
    from agent.config import find_config  # It is slow to import, and some commands need no config.

    config = find_config(args.config)
    args.config = config.absolute() if config else None
    output = output_of(args) if output_of else None
    if output and _only_root_can_write(output):
        descriptor = os.open(output, os.O_WRONLY | os.O_CREAT, 0o666)
        args.opened_output = stack.enter_context(os.fdopen(descriptor, "wb"))
    named = [Path(each) for name in _INPUTS for each in _listed(getattr(args, name, None))]
    opened = {path: stack.enter_context(path.open("rb")) for path in named if _only_root_can_read(path)}
    _drop_capabilities()

    copies = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="meter-agent-")))
    # A home folder is often closed to other users, and then any look for a file in it would fail.
    if not os.access(".", os.X_OK):
        os.chdir(copies)
        copies = Path()
    _use_copies(args, {path: _copy(file, path, copies) for path, file in opened.items()})


def must_ask_service() -> bool:
    """Whether the launcher has left this process as root, which must keep away from the ledger."""
    return _AS_SERVICE in os.environ


def ask_service() -> Any:
    """Run this same command as the service's user, and return the JSON that it prints."""
    import subprocess

    environment = os.environ | {_ANSWERS_ROOT: "1"}
    command = [*environment.pop(_AS_SERVICE).split(), *sys.argv]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE)
    if done.returncode:
        raise SystemExit(max(done.returncode, 1))  # It has said why.
    return json.loads(done.stdout)


def answers_root() -> bool:
    """Whether `ask_service` started this process."""
    return _ANSWERS_ROOT in os.environ


def emptied(output: BinaryIO) -> BinaryIO:
    """`args.opened_output` keeps what it held until the command has something to put in it."""
    if stat.S_ISREG(os.fstat(output.fileno()).st_mode):
        output.truncate(0)
    return output


def _only_root_can_read(path: Path) -> bool:
    # `os.access` answers for the service's user, without the capability.
    return path.is_file() and not os.access(path, os.R_OK) and not service_can_redirect(path)


def _only_root_can_write(path: Path) -> bool:
    place = path if path.exists() else path.parent
    return place.exists() and not os.access(place, os.W_OK) and not service_can_redirect(path)


def service_can_redirect(path: Path) -> bool:
    """Whether the service's user could put a link of its own anywhere on the way to `path`."""
    path = path.absolute()
    for step in (path, *path.parents):
        if _service_can_replace(step):
            return True
        if step.is_symlink() and (not step.exists() or service_can_redirect(step.parent / step.readlink())):
            return True
    return False


def _service_can_replace(path: Path) -> bool:
    folder = path.parent.stat()
    if folder.st_uid == os.getuid():
        return True
    if not os.access(path.parent, os.W_OK):
        return False
    # In a sticky folder such as /tmp, what belongs to another user is safe.
    is_anothers = os.path.lexists(path) and path.lstat().st_uid != os.getuid()
    return not (folder.st_mode & stat.S_ISVTX and is_anothers)


def _drop_capabilities() -> None:
    import ctypes

    libc = ctypes.CDLL(None, use_errno=True)
    header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
    no_capabilities = (ctypes.c_uint32 * 6)()
    # The service's own processes must not be able to attach to this one, which has root's terminal and files.
    if libc.prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0) or libc.capset(header, no_capabilities):
        raise OSError(ctypes.get_errno(), "root's access to files cannot be given up")


def _copy(file: BinaryIO, path: Path, folder: Path) -> Path:
    """The copy's path ends as the original's does, so that messages name a file that the user knows."""
    copy = folder.joinpath(*(part for part in path.parts if part not in ("/", "..")))
    copy.parent.mkdir(parents=True, exist_ok=True)
    with copy.open("wb") as target:
        shutil.copyfileobj(file, target)
    return copy


def _use_copies(args: argparse.Namespace, copies: dict[Path, Path]) -> None:
    for name in _INPUTS:
        given = getattr(args, name, None)
        if isinstance(given, list):
            setattr(args, name, [str(copies.get(Path(each), each)) for each in given])
        elif given and Path(given) in copies:
            setattr(args, name, type(given)(copies[Path(given)]))


def _listed(given: list[str] | str | Path | None) -> list[str] | list[str | Path]:
    return given if isinstance(given, list) else [given] if given else []
