"""The certificates of IEEE 2030.5: making the client's, and pinning the meter's.

Neither end has an authority to vouch for it. Each knows the other by its LFDI, a hash of its certificate.
"""

import hashlib
import os
import re
import ssl
import tempfile
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from drivers.model.errors import MeterError, ProfileError

CIPHER = "ECDHE-ECDSA-AES128-CCM8:@SECLEVEL=0"
RENEWAL = "make another with `meter-agent certificate --name NAME`, and register its LFDI with the utility"
_OP_LEGACY_SERVER_CONNECT = 0x4  # Python 3.11 has no name for it.
_NOTICE = timedelta(days=60)
# The policy is the standard's mark of a self-signed client.
_OPENSSL_ARGUMENTS = (
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -sha256 -nodes -keyout - -subj /CN=meter-agent "
    "-addext keyUsage=critical,digitalSignature -addext certificatePolicies=critical,1.3.6.1.4.1.40732.2.2"
)
_PEM = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----\n?", re.DOTALL)
# The first two times in a certificate's DER are its start and its end. A year has two digits or four.
_VALIDITY = re.compile(rb"(?:\x17\x0d|\x18\x0f)\d{12,14}Z(?:\x17\x0d|\x18\x0f)(\d{12,14}Z)")


class ClientCertificate(NamedTuple):
    lfdi: str
    expires: datetime

    def expiry_warning(self) -> str | None:
        left = self.expires - datetime.now(UTC)
        if left > _NOTICE:
            return None
        verb = "expires" if left > timedelta() else "expired"
        return f"the certificate for the utility's meter {verb} on {self.expires:%Y-%m-%d}"


def lfdi_of(der: bytes) -> str:
    return hashlib.sha256(der).hexdigest()[:40].upper()


def parse_lfdi(text: str) -> str | None:
    """An LFDI is often written in groups, and in either case."""
    digits = re.sub(r"[\s:-]", "", text).upper()
    return digits if re.fullmatch("[0-9A-F]{40}", digits) else None


def read_certificate(path: Path) -> ClientCertificate:
    try:
        with path.open(errors="replace") as file:
            pem = _PEM.search(file.read(1 << 16))
    except OSError as error:
        raise ProfileError(f"cannot read cert_file {path}: {error.strerror}") from None
    with suppress(ValueError):
        der = ssl.PEM_cert_to_DER_cert(pem[0] if pem else "")
        if validity := _VALIDITY.search(der):
            end = validity[1].decode()
            century = "20" if len(end) == 13 else ""
            return ClientCertificate(lfdi_of(der), datetime.strptime(century + end, "%Y%m%d%H%M%S%z"))
    raise ProfileError(f"cert_file {path} is not a certificate in PEM form")


def make_certificate(cert_file: Path, key_file: Path, days: int = 1094) -> None:
    """Write a new self-signed certificate and its key. Neither file may exist.

    The `openssl` program does the work: every Pi has it, and `cryptography` has no wheels for 32-bit ones.
    """
    import subprocess

    command = ["openssl", *_OPENSSL_ARGUMENTS.split(), "-days", str(days)]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    except FileNotFoundError:
        raise ValueError("making a certificate needs the program openssl: sudo apt install openssl") from None
    pem = _PEM.search(done.stdout)
    if done.returncode or not pem:
        raise ValueError(f"openssl could not make a certificate: {' '.join(done.stderr.split())}")
    key = done.stdout.replace(pem[0], "")
    made = []
    try:
        for path, text, mode in ((key_file, key, 0o600), (cert_file, pem[0], 0o644)):
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                made.append(path)
                os.fchmod(file.fileno(), mode)
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
    except OSError:
        for path in made:
            path.unlink()
        raise


def meter_context() -> ssl.SSLContext:
    """TLS as the meter speaks it. It trusts no server until its caller says how."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(CIPHER)
    context.options |= _OP_LEGACY_SERVER_CONNECT
    return context


class MeterPin:
    """Refuses any meter but the one whose LFDI is `fixed`, or else the first that gave a reading."""

    def __init__(self, place: str, state_dir: Path, fixed: str | None) -> None:
        self._place = place
        self._fixed = fixed
        address = re.sub(r"[^\w.]+", "-", place.lower().partition("://")[2])
        self._file = state_dir / f"meter-{address}.lfdi"
        self._seen: str | None = None
        self._unsaved: str | None = None

    def check(self, connection: ssl.SSLSocket) -> None:
        seen = lfdi_of(connection.getpeercert(binary_form=True) or b"")
        pinned = self._fixed or self._stored() or self._unsaved
        if pinned and seen != pinned:
            raise MeterError(
                f"{self._place} shows a certificate with the LFDI {seen}, not {pinned}, so it was not read: "
                f'if the utility has changed the meter, set lfdi = "{seen}"; '
                "if not, another device has taken its address"
            )
        self._seen = seen

    def keep(self) -> None:
        """Pin the meter that was last checked. A pin that cannot be written holds for this run."""
        if self._fixed or self._stored():
            return
        self._unsaved = self._seen
        with suppress(OSError), tempfile.NamedTemporaryFile("w", dir=self._file.parent) as draft:
            draft.write(f"{self._seen}\n")
            draft.flush()
            # It is no secret, and the service must be able to read one that root wrote.
            os.fchmod(draft.fileno(), 0o644)
            os.fsync(draft.fileno())
            os.link(draft.name, self._file, follow_symlinks=False)
            self._unsaved = None

    def _stored(self) -> str | None:
        try:
            with self._file.open(errors="replace") as file:
                lfdi = parse_lfdi(file.read(100))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            # Without sudo, the service's folder cannot even be looked into.
            if not os.path.lexists(self._file):
                return None
            raise MeterError(f"cannot read the meter's pin in {self._file}: {error.strerror}") from None
        if not lfdi:
            raise MeterError(f"the meter's pin in {self._file} is damaged: delete that file, or set lfdi")
        return lfdi
