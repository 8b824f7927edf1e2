"""The `[mqtt]` table."""

import re
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, field_validator, model_validator

LONGEST_CLIENT_ID = 128  # This is AWS IoT's limit.


def _check_topic(topic: str) -> str:
    if not 0 < len(topic) <= 256 or not topic.isprintable() or set(topic) & set("+#") or topic[0] == "$":
        raise ValueError("a topic is 1 to 256 printable characters, without + or # or a leading $")
    return topic


Topic = Annotated[str, AfterValidator(_check_topic)]


class MqttSettings(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="forbid", frozen=True)

    url: str
    """The broker: `mqtt://HOST[:1883]`, or `mqtts://HOST[:8883]` for an encrypted connection."""
    client_id: str | None = None
    """The id to connect under, for a broker that allows only certain ids.
    Default: random. See mqtt.md#client-id"""
    username: str | None = None
    """The user to log in as."""
    password_file: Path | None = None
    """A file that holds that user's password."""
    ca_file: Path | None = None
    """The certificates to trust over `mqtts`. Default: the system's. See mqtt.md#security"""
    cert_file: Path | None = None
    """A client certificate, if the broker asks for one."""
    key_file: Path | None = None
    """That certificate's key."""
    accept_commands: bool = True
    """Whether events, prices, overrides and changes of plan are taken on the site's topics."""
    fleet_event_topic: Topic | None = None
    """A topic, shared by many sites, from which every account also takes events. See mqtt.md#fleets"""
    discovery: bool = True
    """Whether the site announces its sensors to Home Assistant. See integrations.md#home-assistant"""
    discovery_prefix: Topic = "homeassistant"
    """What the topics of those announcements start with."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        # No message here repeats the URL, which may hold a password.
        if "@" in url:
            raise ValueError("keep credentials out of the URL: use username and password_file")
        try:
            parts = urlsplit(url.strip())
            sound = parts.scheme in ("mqtt", "mqtts") and parts.hostname and parts.port != 0
        except ValueError:
            sound = False
        if not sound or parts.path.strip("/") or parts.query:
            raise ValueError("expected mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")
        return url.strip()

    @field_validator("client_id")
    @classmethod
    def _check_client_id(cls, client_id: str | None) -> str | None:
        if client_id is None:
            return None
        # Mosquitto denies all access by pattern to an id with + or #.
        sound = re.fullmatch("[!-~]+", client_id) and not set(client_id) & set("+#")
        if not sound or len(client_id) > LONGEST_CLIENT_ID:
            raise ValueError(
                f"a client id is 1 to {LONGEST_CLIENT_ID} printable ASCII characters, without spaces, + or #"
            )
        return client_id

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("ca_file and cert_file need an mqtts:// url")
        return self

    @property
    def tls(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def birth_topics(self) -> set[str]:
        """Where Home Assistant says that it has started."""
        return {f"{self.discovery_prefix}/status"} if self.discovery else set()

    @property
    def address(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or (8883 if self.tls else 1883)
