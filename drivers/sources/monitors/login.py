"""Asking a monitor over HTTP, with its password in the form that it takes."""

import hashlib
import re
import secrets
from base64 import b64encode
from urllib.parse import quote, urlencode, urlsplit

from drivers.http import HttpClient, HttpReply
from drivers.sources.monitors.values import MAX_REPLY_BYTES

_DIGESTS = {"SHA-256": "sha256", "MD5": "md5"}
_CHALLENGE_FIELD = re.compile(r'(\w+)=(?:"([^"]*)"|([^\s,"]+))')


class MonitorLogin:
    def __init__(self, kind: str, username: str, password: str | None) -> None:
        self.client = HttpClient(keep_alive=True)
        self.has_password = password is not None
        self._kind = kind
        self._username = username
        self._password = password
        self._challenge: dict[str, str] = {}
        self._uses = 0

    def get(self, url: str, seconds: float) -> HttpReply:
        """Raises `HttpError`, which never quotes the URL."""
        if self.has_password and self._kind == "tasmota":
            login = urlencode({"user": self._username, "password": self._password}, quote_via=quote)
            url += f"{'&' if '?' in url else '?'}{login}"
        reply = self.client.request(url, self._headers(url), None, seconds, MAX_REPLY_BYTES)
        can_answer = self.has_password and self._kind == "digest"
        if reply.status == 401 and can_answer and self._take_challenge(reply):
            return self.client.request(url, self._headers(url), None, seconds, MAX_REPLY_BYTES)
        return reply

    def _headers(self, url: str) -> dict[str, str]:
        if self.has_password and self._kind == "basic":
            token = b64encode(f"{self._username}:{self._password}".encode()).decode()
            return {"Authorization": f"Basic {token}"}
        return {"Authorization": self._digest(url)} if self._challenge else {}

    def _take_challenge(self, reply: HttpReply) -> bool:
        """Keep the challenge until the server refuses it, which saves a request at each poll."""
        for header in reply.headers.get_all("WWW-Authenticate", []):
            scheme, _, rest = str(header)[:1000].partition(" ")
            fields = {name.lower(): quoted or bare for name, quoted, bare in _CHALLENGE_FIELD.findall(rest)}
            fields["algorithm"] = fields.get("algorithm", "MD5").upper()
            if scheme.lower() == "digest" and fields["algorithm"] in _DIGESTS and "nonce" in fields:
                self._challenge, self._uses = {"realm": ""} | fields, 0
                return True
        return False

    def _digest(self, url: str) -> str:
        """The answer to the challenge, by RFC 7616."""
        challenge = self._challenge

        def hashed(*parts: object) -> str:
            return hashlib.new(
                _DIGESTS[challenge["algorithm"]], ":".join(map(str, parts)).encode()
            ).hexdigest()

        self._uses += 1
        count, cnonce = f"{self._uses:08x}", secrets.token_hex(8)
        uri = urlsplit(url)._replace(scheme="", netloc="").geturl()
        secret = hashed(self._username, challenge["realm"], self._password)
        response = hashed(secret, challenge["nonce"], count, cnonce, "auth", hashed("GET", uri))
        fields = {name: value for name, value in challenge.items() if name in ("realm", "nonce", "opaque")}
        fields |= {"username": self._username, "uri": uri, "cnonce": cnonce, "response": response}
        quoted = ", ".join(f'{name}="{value}"' for name, value in fields.items())
        return f"Digest {quoted}, algorithm={challenge['algorithm']}, qop=auth, nc={count}"
