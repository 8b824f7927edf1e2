"""The `[web]` table."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, field_validator, model_validator

MAX_UPLOAD_MB = 20
MAX_FORM_BYTES = 64 * 1024
MAX_UPLOAD_BYTES = MAX_UPLOAD_MB * 1024 * 1024 + MAX_FORM_BYTES
"""A file of the greatest size, and the form around it."""

_NAME = r"[a-z0-9_][a-z0-9_.-]{0,252}"


def split_host(text: str) -> tuple[str, int | None] | None:
    """`HOST[:PORT]` as a lower-case host, without an IPv6 address's brackets, and a port."""
    found = re.fullmatch(rf"(?:({_NAME})|\[([0-9a-f:.]+)\])(?::([0-9]{{1,5}}))?", text.strip().lower())
    if not found:
        return None
    return (found[1] or found[2]).removesuffix("."), int(found[3]) if found[3] else None


def _check_name(text: str) -> str:
    found = split_host(text)
    if not found or found[1] is not None:
        raise ValueError('expected a host name such as "meter.example.com", with no scheme, port or *')
    return found[0]


def plain_address(text: str) -> str:
    """An IP address in one spelling. A listener on `[::]` sees an IPv4 client as `::ffff:192.0.2.1`."""
    try:
        address = ip_address(text.strip())
    except ValueError:
        raise ValueError('expected one IP address, such as "172.30.32.2"') from None
    return str(getattr(address, "ipv4_mapped", None) or address)


class WebSettings(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="forbid", frozen=True)

    listen: str = "127.0.0.1:8080"
    """Where the page is served: `"0.0.0.0:8080"` opens it to the network, and `"[::]:8080"` adds IPv6.
    Default: `"127.0.0.1:8080"`, this machine alone. See page.md#opening-it-to-a-network"""
    password_file: Path | None = None
    """A file that holds the page's password on one line, and is read at a start and a reload."""
    allowed_hosts: tuple[Annotated[str, AfterValidator(_check_name)], ...] = ()
    """Further host names by which the page is reached, such as `["meter.example.com"]`."""
    ingress_peer: Annotated[str, AfterValidator(plain_address)] | None = None
    """The IP address of a proxy that logs its users in itself, as Home Assistant's ingress does.
    See page.md#ingress"""
    allow_actions: bool = False
    """Lets whoever has logged in make changes, and so needs `password_file` or `ingress_peer`.
    See page.md#making-changes"""

    @model_validator(mode="after")
    def _check_actions(self) -> Self:
        if self.allow_actions and not (self.password_file or self.ingress_peer):
            raise ValueError("allow_actions needs password_file, so that only the owner can act")
        return self

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        _address(listen)
        return listen.strip()

    @property
    def address(self) -> tuple[str, int]:
        return _address(self.listen)


def _address(listen: str) -> tuple[str, int]:
    host, port = split_host(listen) or ("", None)
    if not port or port > 65535:
        raise ValueError(
            'expected HOST:PORT, such as "127.0.0.1:8080" for this machine alone '
            'or "0.0.0.0:8080" for its whole network'
        )
    return host, port
