"""Who is answered: the ingress proxy, the Host check and the password."""

import hmac
import socket
from base64 import b64decode
from collections.abc import Mapping
from hashlib import sha256
from ipaddress import ip_address
from pathlib import Path

from agent.text import read_secret
from agent.web.serving.logins import GuessLimit, Logins
from agent.web.settings import WebSettings, plain_address, split_host


class Access:
    def __init__(self, settings: WebSettings, base_dir: Path, ledger_path: Path | None = None) -> None:
        """Logins are kept beside the ledger."""
        own = socket.gethostname().lower()
        short = own.partition(".")[0]
        machine_names = {"localhost", own, short, f"{short}.local"}
        self._names = {*machine_names, settings.address[0], *settings.allowed_hosts}
        self._ingress_peer = settings.ingress_peer
        self._digest = None
        if settings.password_file:
            password = read_secret(base_dir / settings.password_file, "web.password_file")
            if "\n" in password:
                raise ValueError("web.password_file must hold the password, on one line")
            self._digest = sha256(password.encode()).digest()
        self.has_password = self._digest is not None
        self.logins = Logins(ledger_path, self._digest or b"")
        self._guesses = GuessLimit()

    def is_ingress(self, peer: str) -> bool:
        """Only the connection's own address counts, since any client can send a proxy's headers."""
        return self._ingress_peer is not None and plain_address(peer) == self._ingress_peer

    def knows_host(self, header: str | None) -> bool:
        """A web site can point a name of its own at this machine, but cannot make an address its own."""
        if header is None:  # HTTP/1.0, which no browser speaks
            return True
        host, _ = split_host(header) or ("", None)
        try:
            ip_address(host)
        except ValueError:
            return host in self._names
        return True

    def admits(self, authorization: str) -> bool:
        """Only for programs written against 0.1, as it sets no limit on guesses: see `try_password`."""
        password = basic_password(authorization)
        return not self.has_password or (password is not None and self._is_right(password))

    def try_password(self, peer: str, password: bytes) -> tuple[bool, int]:
        """Whether it is accepted, and the seconds to wait if there have been too many wrong ones."""
        right = self._is_right(password)
        wait = self._guesses.judge(plain_address(peer), sha256(password).digest(), right)
        return right and not wait, wait

    def is_owner(self, peer: str, cookies: Mapping[str, str], authorization: str) -> bool:
        if self.is_ingress(peer) or self.logins.knows(cookies.get(self.logins.cookie, "")):
            return True
        password = basic_password(authorization)
        return password is not None and self.try_password(peer, password)[0]

    def _is_right(self, password: bytes) -> bool:
        # Digests, so that the time taken tells nothing of the length either.
        return hmac.compare_digest(sha256(password).digest(), self._digest or b"")


def basic_password(authorization: str) -> bytes | None:
    scheme, _, credentials = authorization.partition(" ")
    try:
        return b64decode(credentials).partition(b":")[2] if scheme.lower() == "basic" else None
    except ValueError:
        return None
