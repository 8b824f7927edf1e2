"""`certificate`: the client certificate that an IEEE 2030.5 meter asks for."""

import argparse
import os
import re
from pathlib import Path

import tomlkit

from agent.commands.common import report, warn
from agent.config import load_config
from agent.config.reader import place_for_config
from agent.setup.installation import service_of
from drivers.sources.ami.certificates import RENEWAL, make_certificate, read_certificate

_USUAL_NAME = "meter-client"


def certificate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--name",
        type=_name,
        help=f"use NAME.crt and NAME.key beside the config (default: those that it names, or {_USUAL_NAME})",
    )


def certificate(args: argparse.Namespace) -> None:
    config_path = place_for_config(args.config)
    names = _file_names(config_path, args.name)
    cert_file, key_file = (config_path.absolute().parent / name for name in names)
    is_new = not cert_file.exists()
    if is_new:
        _make(config_path, cert_file, key_file)
    elif not key_file.exists():
        raise ValueError(f"{cert_file} is of no use without {key_file}: put that back, or {RENEWAL}")
    found = read_certificate(cert_file)
    if warning := found.expiry_warning():
        warn([f"{warning}: {RENEWAL}"])
    table = {"profile": "ieee2030.5", "url": "https://METER-ADDRESS:8081"}
    table |= {"cert_file": str(names[0]), "key_file": str(names[1])}
    lines = [
        f"Made {cert_file} and its key. Keep a copy of both." if is_new else f"{cert_file} is kept as it is.",
        f"LFDI     {found.lfdi}",
        f"Expires  {found.expires:%Y-%m-%d}",
        "",
        f"Register the LFDI with the utility. The meter's table in {config_path} needs these lines:",
        "",
        tomlkit.dumps(table).rstrip(),
    ]
    data = {"lfdi": found.lfdi, "expires": found.expires.isoformat(), "made": is_new}
    report(args, data | {"cert_file": str(cert_file), "key_file": str(key_file)}, "\n".join(lines))


def _name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]*", text):
        raise argparse.ArgumentTypeError("a name has only letters, digits and . _ -")
    return text


def _file_names(config_path: Path, name: str | None) -> tuple[Path, Path]:
    """The certificate and its key, from the config's folder."""
    if not name and config_path.exists():
        for meter in load_config(config_path).meters.values():
            if meter.cert_file:
                return meter.cert_file, meter.key_file or meter.cert_file
    name = name or _USUAL_NAME
    return Path(f"{name}.crt"), Path(f"{name}.key")


def _make(config_path: Path, cert_file: Path, key_file: Path) -> None:
    if key_file.exists():
        raise ValueError(f"{key_file} is there without {cert_file}: put that back, or {RENEWAL}")
    if cert_file == key_file:
        raise ValueError(f"{config_path} names a cert_file but no key_file: add one")
    if cert_file.parent.is_dir() and not os.access(cert_file.parent, os.W_OK):
        raise ValueError(f"{cert_file.parent} cannot be written by this user: use sudo, or give --config")
    make_certificate(cert_file, key_file)
    if service := service_of(config_path):
        os.chown(key_file, -1, service.group, follow_symlinks=False)
        key_file.chmod(0o640)
