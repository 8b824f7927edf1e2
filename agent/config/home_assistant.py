"""The `[home_assistant]` table, which meters and loads share."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, field_validator

from agent.text import read_secret
from drivers.home_assistant.login import HomeAssistantLogin
from drivers.settings import checked_http_url


class HomeAssistantSettings(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="forbid", frozen=True)

    url: str
    """`http://HOST:8123` or `https://HOST:8123`; inside a Home Assistant app, `http://supervisor/core`."""
    token_file: Path
    """A file that holds a long-lived access token. See home-assistant.md#the-token"""
    ca_file: Path | None = None
    """The certificates to trust over `https`. Default: the system's."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        return checked_http_url(url, login_keys="token_file")

    def login(self, base_dir: Path) -> HomeAssistantLogin:
        token = read_secret(base_dir / self.token_file, "home_assistant.token_file")
        return HomeAssistantLogin(self.url, token, base_dir / self.ca_file if self.ca_file else None)
