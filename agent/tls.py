"""The TLS set-up of the connections to the broker and to an OpenADR server."""

import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Literal, Protocol

from drivers.tls import trusting_context


class TlsSettings(Protocol):
    """The keys that the `[mqtt]` and `[openadr]` tables share."""

    @property
    def ca_file(self) -> Path | None: ...
    @property
    def cert_file(self) -> Path | None: ...
    @property
    def key_file(self) -> Path | None: ...


class TlsFileError(ValueError):
    """A certificate or a key cannot be loaded. `key` is the config key, and `cause` is OpenSSL's error."""

    def __init__(self, key: Literal["ca_file", "cert_file or key_file"], what: str, cause: OSError) -> None:
        super().__init__(f"cannot load {what}: {cause.strerror}")
        self.key = key
        self.cause = cause


def _refuse_passphrase() -> str:
    # OpenSSL would otherwise ask for it at the terminal.
    raise ValueError("key_file is protected by a passphrase; store it without one")


def client_context(
    settings: TlsSettings, base_dir: Path, passphrase: str | Callable[[], str] = _refuse_passphrase
) -> ssl.SSLContext:
    """A context that checks the server's certificate and host name. A `ca_file` replaces the system's CAs."""
    ca_file = base_dir / settings.ca_file if settings.ca_file else None
    try:
        context = trusting_context(ca_file)
    except OSError as error:
        what = f"ca_file {ca_file}" if ca_file else "the system's certificates"
        raise TlsFileError("ca_file", what, error) from None
    if settings.cert_file:
        cert_file = base_dir / settings.cert_file
        key_file = base_dir / (settings.key_file or settings.cert_file)
        try:
            context.load_cert_chain(cert_file, key_file, passphrase)
        except OSError as error:
            what = f"cert_file {cert_file} with the key in {key_file}"
            raise TlsFileError("cert_file or key_file", what, error) from None
    return context
