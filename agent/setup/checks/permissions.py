"""Whether the service can reach what the config names. That root can, under sudo, proves nothing."""

import os
import shlex
import stat
from collections.abc import Iterator
from pathlib import Path

from agent.config import Config
from agent.setup.checks.findings import Check, Finding
from agent.setup.installation import Service, service_of
from drivers.modbus.url import SerialUrl, parse_url
from drivers.sources.ami.certificates import RENEWAL, read_certificate
from drivers.sources.source import device_of

_FILES = Check("files")
_SECRET_KEYS = ("password_file", "client_secret_file", "key_file", "token_file", "url_file")
_FILE_KEYS = (*_SECRET_KEYS, "ca_file", "cert_file", "profile", "tariff", "standard_tariff")


def check_files(config: Config) -> Iterator[Finding]:
    service = service_of(config.path)
    for key, path in [("config", config.path), *_named_files(config)]:
        name, secret = shlex.quote(str(path)), key in _SECRET_KEYS
        mend = f"sudo chgrp meter-agent {name} && sudo chmod 640 {name}" if service else f"chmod 600 {name}"
        if service and service.hides(path):
            yield _FILES.failed(f"the service cannot see {path}", f"move it to {config.base_dir}")
        elif service and not service.may(path, os.R_OK):
            yield _FILES.failed(f"the service cannot read {path}", mend)
        elif secret and path.stat().st_mode & stat.S_IROTH:
            yield _FILES.warning(f"every user can read {path}", mend)
    yield from _check_certificates(config)
    if service:
        yield from _check_ports(config, service)
        yield from _check_writing(config, service)


def _named_files(config: Config) -> Iterator[tuple[str, Path]]:
    tables: list[object] = [config.mqtt, config.web, config.home_assistant, config.notify]
    tables += [*config.meters.values(), *config.accounts.values()]
    tables += [account.openadr for account in config.accounts.values()]
    for table in tables:
        for key in _FILE_KEYS:
            if (name := getattr(table, key, None)) and (path := config.base_dir / name).is_file():
                yield key, path


def _check_certificates(config: Config) -> Iterator[Finding]:
    for name, meter in config.meters.items():
        path = config.base_dir / meter.cert_file if meter.cert_file else None
        if path and path.is_file() and (warning := read_certificate(path).expiry_warning()):
            yield Check("meter", name).warning(warning, RENEWAL)


def _check_ports(config: Config, service: Service) -> Iterator[Finding]:
    urls = (parse_url(meter.url) for meter in config.meters.values() if meter.is_modbus)
    devices = {url.device for url in urls if isinstance(url, SerialUrl)}
    devices |= {device for meter in config.meters.values() if (device := device_of(meter.url))}
    for port in map(Path, sorted(devices)):
        if port.exists() and not service.may(port, os.R_OK | os.W_OK):
            yield _FILES.failed(
                f"the service cannot open {port}",
                "the port must belong to the group dialout; on a Pi, turn its serial console off",
            )


def _check_writing(config: Config, service: Service) -> Iterator[Finding]:
    ledger = config.ledger_path
    places = {ledger.parent: f'database = "{service.state}/ledger.db"'}
    if config.backup.keep and config.backup.folder:
        places[config.backup_folder] = f'folder = "{service.state}/backups"'
    for folder, setting in places.items():
        if not service.mounts_writable(folder) or service.hides(folder):
            yield _FILES.failed(
                f"{folder} is read-only to the service",
                f"set {setting}, or add the folder to ReadWritePaths with `systemctl edit meter-agent`",
            )
            return
    for path in (ledger.parent, ledger, config.backup_folder):
        if path.exists() and not service.may(path, os.R_OK | os.W_OK):
            yield _FILES.failed(
                f"the service cannot write {path}", f"sudo chown -R meter-agent: {shlex.quote(str(path))}"
            )
            return
