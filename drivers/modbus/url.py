"""Where a meter is: tcp://host:port, rtu-tcp://host:port or rtu:///dev/ttyUSB0?baud=9600&format=8N1."""

import re
from typing import NamedTuple
from urllib.parse import SplitResult, parse_qsl, quote, unquote, urlsplit

from drivers.model.errors import UrlError

_FORMS = "tcp://HOST:502, rtu-tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600&format=8N1"


class NetworkUrl(NamedTuple):
    scheme: str
    host: str
    port: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


class SerialUrl(NamedTuple):
    device: str
    baud: int = 9600
    format: str = "8N1"

    @property
    def parity(self) -> str:
        return self.format[1]

    @property
    def stop_bits(self) -> int:
        return int(self.format[2])

    def __str__(self) -> str:
        return f"rtu://{quote(self.device, safe='/:')}?baud={self.baud}&format={self.format}"


Url = NetworkUrl | SerialUrl


def parse_url(text: str) -> Url:
    if "@" in text.partition("://")[2].partition("/")[0]:
        # Not echoed, as it may hold a password.
        raise UrlError("a meter's URL takes no user name or password: Modbus has no login")
    try:
        parts = urlsplit(text.strip())
        if parts.scheme == "rtu":
            return _serial(parts)
        if parts.scheme in ("tcp", "rtu-tcp"):
            return _network(parts)
        raise ValueError("the scheme is not tcp, rtu-tcp or rtu")
    except ValueError as error:
        raise UrlError(
            f"bad meter URL {text!r}: {error}; write {_FORMS}, or http://HOST without Modbus"
        ) from None


def _network(parts: SplitResult) -> NetworkUrl:
    if not parts.hostname or not re.fullmatch(r"[\w.:%-]+", parts.hostname):
        raise ValueError("it names no valid host")
    parts.hostname.encode("idna")  # An empty or overlong label raises a ValueError.
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError("nothing may follow the port")
    return NetworkUrl(parts.scheme, parts.hostname, 502 if parts.port is None else parts.port)


def _serial(parts: SplitResult) -> SerialUrl:
    device = unquote(parts.path)
    if parts.netloc or parts.fragment or not re.fullmatch(r"/[^\0]+", device):
        raise ValueError("the device must be an absolute path, after three slashes")
    options = dict(parse_qsl(parts.query, keep_blank_values=True))
    baud, framing = options.pop("baud", "9600"), options.pop("format", "8N1").upper()
    if options:
        raise ValueError(f"the options are baud and format, not {', '.join(options)}")
    if not baud.isdecimal() or not 300 <= int(baud) <= 1_000_000:
        raise ValueError("baud must be a whole number from 300 to 1000000")
    if not re.fullmatch("8[NEO][12]", framing):
        raise ValueError("format must be 8 data bits, parity N, E or O, and 1 or 2 stop bits")
    return SerialUrl(device, int(baud), framing)
