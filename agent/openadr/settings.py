"""The config table `[accounts.X.openadr]`."""

from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Name = Annotated[str, Field(min_length=1, max_length=256, pattern=r"^[^\x00-\x1f]+$")]

_ONLY_2 = ("ven_id", "sign_messages")
_ONLY_3 = ("client_id", "client_secret_file", "token_url", "scope")


class OpenAdrSettings(BaseModel):
    # A URL that is refused may hold a password, so errors leave the input out.
    model_config = ConfigDict(
        defer_build=True, frozen=True, extra="forbid", hide_input_in_errors=True, coerce_numbers_to_str=True
    )

    version: Literal["2.0b", "3.0", "3.1"]
    """`"2.0b"`, `"3.0"` or `"3.1"`."""
    url: str
    """The server's base URL, without `/events` or `/EiEvent`."""
    program: Name | None = None
    """The program's id (not its name) in 3.x, or the market context in 2.0b. Default: all."""
    ven_name: Name | None = None
    """The site's name at the server, which 2.0b requires. See openadr.md#targets"""
    targets: tuple[Name, ...] = ()
    """The groups or other targets that the site belongs to. See openadr.md#targets"""
    poll_seconds: float | None = Field(None, ge=0.1, le=3600)
    """How often the server is asked. Default: 60, or what a 2.0b server asks for."""
    min_level: int = Field(1, ge=1, le=3)
    """The lowest `SIMPLE` level, from 1 to 3, that counts as an event."""
    event_kind: Literal["critical-peak", "suspension", "shed"] | None = None
    """What the server's events count as: `critical-peak`, `suspension` or `shed`.
    Default: `critical-peak` if the tariff has such events, or else `shed`."""
    prices: bool = False
    """Whether the server's prices are taken. See openadr.md#prices"""

    ca_file: Path | None = None
    """The only certificates to trust. Default: the system's."""
    cert_file: Path | None = None
    """A client certificate, in PEM."""
    key_file: Path | None = None
    """Its key, in PEM without a passphrase, unless `cert_file` holds both."""

    client_id: Name | None = None
    """In 3.x, the OAuth client id, which an open server does not need."""
    client_secret_file: Path | None = None
    """In 3.x, a file that holds that client's secret; a new secret needs no restart."""
    token_url: str | None = None
    """In 3.x, where tokens come from. Default: `url` + `/auth/token`. See openadr.md#tokens"""
    scope: Name | None = None
    """In 3.x, the OAuth scope to ask for."""

    ven_id: Name | None = None
    """In 2.0b, an id that was assigned at enrollment. Default: the server's choice."""
    sign_messages: bool = True
    """In 2.0b, whether `cert_file` also signs the XML."""

    @field_validator("version", mode="before")
    @classmethod
    def _unquoted_version(cls, version: object) -> object:
        return str(version) if isinstance(version, float) else version

    @field_validator("url", "token_url")
    @classmethod
    def _plain_url(cls, url: str | None) -> str | None:
        if url is None:
            return None
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or not all("!" <= letter <= "~" for letter in url):
            raise ValueError("must be like https://host:port/path")
        if "@" in parts.netloc or "?" in url or "#" in url:
            raise ValueError("must hold no user name, password, query or fragment")
        return url

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in _ONLY_3 if self.version == "2.0b" else _ONLY_2:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} has no use in OpenADR {self.version}")
        if self.version == "2.0b" and not self.ven_name:
            raise ValueError("OpenADR 2.0b needs ven_name")
        if self.version == "3.0" and not all(":" in target.strip(":") for target in self.targets):
            raise ValueError('OpenADR 3.0 targets are written TYPE:value, like "GROUP:north"')
        for key, needed in (
            ("client_id", "client_secret_file"),
            ("client_secret_file", "client_id"),
            ("token_url", "client_id"),
            ("scope", "client_id"),
            ("key_file", "cert_file"),
        ):
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key} needs {needed}")
        if (self.ca_file or self.cert_file) and urlsplit(self.url).scheme != "https":
            raise ValueError("ca_file and cert_file need an https:// url")
        if self.client_id and not (_private(self.url) and _private(self.token_url or self.url)):
            raise ValueError("credentials are sent only over https://, or to this machine")
        return self


def _private(url: str) -> bool:
    """Whether what is sent there is hidden from the network."""
    parts = urlsplit(url)
    if parts.scheme == "https" or parts.hostname == "localhost":
        return True
    try:
        return ip_address(parts.hostname or "").is_loopback
    except ValueError:
        return False
