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
    url: str
    program: Name | None = None
    """The program's id in 3.x; the market context in 2.0b."""
    ven_name: Name | None = None
    targets: tuple[Name, ...] = ()
    poll_seconds: float | None = Field(None, ge=0.1, le=3600)
    """By default a minute, or what a 2.0b server asks for."""
    min_level: int = Field(1, ge=1, le=3)
    """The lowest SIMPLE level that counts as an event."""
    event_kind: Literal["critical-peak", "suspension", "shed"] | None = None
    """By default critical-peak where the account's tariff has such events, else shed."""
    prices: bool = False

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    client_id: Name | None = None
    client_secret_file: Path | None = None
    token_url: str | None = None
    scope: Name | None = None

    ven_id: Name | None = None
    sign_messages: bool = True
    """Whether `cert_file` also signs the XML."""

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
