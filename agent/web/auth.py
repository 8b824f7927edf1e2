"""Who is answered: the ingress proxy, the Host check and the password."""

import hmac
import socket
from base64 import b64decode
from hashlib import sha256
from ipaddress import ip_address
from pathlib import Path

from agent.text import read_secret
from agent.web.settings import WebSettings, plain_address, split_host


class Access:
    def __init__(self, settings: WebSettings, base_dir: Path) -> None:
        own = socket.gethostname().lower()
        short = own.partition(".")[0]
        self._names = {
            "localhost",
            own,
            short,
            f"{short}.local",
            settings.address[0],
            *settings.allowed_hosts,
        }
        self._ingress_peer = settings.ingress_peer
        self._digest = None
        if settings.password_file:
            password = read_secret(base_dir / settings.password_file, "web.password_file")
            if "\n" in password:
                raise ValueError("web.password_file must hold the password, on one line")
            self._digest = sha256(password.encode()).digest()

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
        """Basic authentication, under any user name."""
        if self._digest is None:
            return True
        scheme, _, credentials = authorization.partition(" ")
        try:
            password = b64decode(credentials).partition(b":")[2]
        except ValueError:
            return False
        # Digests, so that the time taken tells nothing of the length either.
        return scheme.lower() == "basic" and hmac.compare_digest(sha256(password).digest(), self._digest)
