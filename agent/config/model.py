"""The config file's tables. Most parts of the program define their own; this puts them together."""

import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PrivateAttr,
    field_validator,
    model_validator,
)

from agent.accounts.settings import AccountSetup, LoadRating
from agent.control.settings import ControlSettings, LoadSettings
from agent.mqtt.settings import MqttSettings, Topic
from agent.notify.settings import NotifySettings
from agent.openadr.settings import OpenAdrSettings
from agent.outline import LoadOutline, MeterOutline, SiteOutline
from agent.text import read_secret
from agent.web.settings import WebSettings
from drivers.home_assistant.login import HomeAssistantLogin
from drivers.meter import Meter
from drivers.polling import AnyMeter
from drivers.settings import MeterSettings, checked_http_url
from tariffs.account.rate_plan import RatePlan
from tariffs.model.account_settings import AccountSettings


def _check_id(name: str) -> str:
    # Ids become levels of MQTT topics, where / + and # have meanings of their own.
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
        raise ValueError("an id is 1 to 64 letters, digits, - _ or . and starts with a letter or digit")
    return name


Id = Annotated[str, AfterValidator(_check_id)]


class MeterConfig(MeterSettings):
    account: str | None = None
    """The account that the meter is billed to; without one it is a sub-meter, which is never billed."""
    part_of: str | None = None
    """The account whose bill a sub-meter helps to explain.
    Default: the only one. See explaining-the-bill.md#sub-meters"""
    topic: Topic | None = None
    """In place of `url`: what a monitor's topics start with, on the broker of `[mqtt]`. See monitors.md"""


class AccountConfig(AccountSettings):
    demand_target_kw: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    """The demand to stay under, in kVA on a kVA schedule.
    Default: what is paid for or coming anyway. See load-control.md#the-default-target"""
    openadr: OpenAdrSettings | None = None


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


class BackupSettings(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="forbid", frozen=True)

    folder: Path | None = None
    """Where the copies go; another disk protects against the loss of the card.
    Default: `backups` beside the ledger."""
    keep: int = Field(default=7, ge=0)
    """How many daily copies to keep; `0` makes none."""


class Config(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="forbid", frozen=True)

    site: Id = "site"
    """The id in every topic, which must differ between gateways on one broker."""
    database: Path = Path("ledger.db")
    """The ledger's file, which must be on a local disk. See ledger.md"""
    mqtt: MqttSettings | None = None
    home_assistant: HomeAssistantSettings | None = None
    meters: dict[Id, MeterConfig] = {}
    accounts: dict[Id, AccountConfig] = {}
    loads: dict[Id, LoadSettings] = {}
    control: ControlSettings = ControlSettings()
    backup: BackupSettings = BackupSettings()
    web: WebSettings | None = None
    notify: NotifySettings | None = None
    _path: Path = PrivateAttr(default=Path("meter-agent.toml"))

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        known = ", ".join(self.accounts) or "none"
        references = {f"meters.{name}.account": meter.account for name, meter in self.meters.items()}
        references |= {f"loads.{name}.account": load.account for name, load in self.loads.items()}
        references |= {f"meters.{name}.part_of": meter.part_of for name, meter in self.meters.items()}
        for key, account in references.items():
            if account is not None and account not in self.accounts:
                raise ValueError(f"{key}: there is no account {account!r} (accounts: {known})")
        for name, meter in self.meters.items():
            if meter.part_of is not None and meter.account is not None:
                raise ValueError(f"meters.{name}.part_of is for a sub-meter, which has no account")
            if meter.topic and not self.mqtt:
                raise ValueError(f"meters.{name} is read over MQTT, so an [mqtt] table is needed")
        if self.notify and self.notify.action and not self.home_assistant:
            raise ValueError("notify.action is Home Assistant's, so a [home_assistant] table is needed")
        first_with: dict[str, str] = {}
        for name, load in self.loads.items():
            if load.account is None and len(self.accounts) != 1:
                raise ValueError(f"loads.{name}.account is needed (accounts: {known})")
            if (load.topic or load.level_topic) and not self.mqtt:
                raise ValueError(f"loads.{name} is switched over MQTT, so an [mqtt] table is needed")
            if (load.entity or load.level_entity) and not self.home_assistant:
                raise ValueError(f"loads.{name} is an entity, so a [home_assistant] table is needed")
            if load.plug_topic and not self.mqtt:
                raise ValueError(f"loads.{name} has a plug_topic, so an [mqtt] table is needed")
            if load.plug_entity and not self.home_assistant:
                raise ValueError(f"loads.{name} has a plug_entity, so a [home_assistant] table is needed")
            if load.meter and load.meter not in self.meters_of(None):
                raise ValueError(
                    f"loads.{name}.meter: {load.meter!r} is not a sub-meter, which is a meter with no account"
                )
            for entity in filter(None, (load.entity, load.timer, load.level_entity)):
                if (first := first_with.setdefault(entity, name)) != name:
                    raise ValueError(f"loads.{first} and loads.{name} both have {entity}")
        return self

    def located(self, path: Path) -> Self:
        """Note which file this is, as its paths are relative to it."""
        self._path = path
        return self

    @property
    def path(self) -> Path:
        return self._path

    @property
    def base_dir(self) -> Path:
        return self._path.absolute().parent

    @property
    def ledger_path(self) -> Path:
        return self.base_dir / self.database.expanduser()

    @property
    def backup_folder(self) -> Path:
        folder = self.backup.folder
        return self.base_dir / folder.expanduser() if folder else self.ledger_path.parent / "backups"

    @property
    def warnings(self) -> list[str]:
        """What is allowed, but is far more often a slip."""
        found = []
        first_at: dict[object, str] = {}
        for name, meter in self.meters.items():
            place = (meter.account, meter.url, meter.topic, meter.scale_identity)
            if meter.account and (first := first_at.setdefault(place, name)) != name:
                found.append(
                    f"meters {first} and {name} have one url and unit, so that meter is billed twice"
                )
        for name, load in self.loads.items():
            if (load.max_price or 0) > 2:
                found.append(f"loads.{name}.max_price is in dollars a kWh: is {load.max_price:g} in cents?")
            if load.kw >= 1000:
                found.append(f"loads.{name}.kw is in kilowatts: is {load.kw:g} in watts?")
            if load.ready_by and not (
                load.hold_from or load.plug_topic or load.plug_entity or load.max_shed_minutes
            ):
                found.append(
                    f"loads.{name} is held off all day but for its planned run: hold_from leaves it on by day"
                )
        return found

    @property
    def outline(self) -> SiteOutline:
        meters = {
            name: MeterOutline(meter.account, meter.poll_seconds) for name, meter in self.meters.items()
        }
        loads = {
            name: LoadOutline(self.account_id(load.account), load.kw, load.shed_on, bool(load.ready_by))
            for name, load in self.loads.items()
        }
        broker_address = self.mqtt.address if self.mqtt else None
        return SiteOutline(self.site, meters, list(self.accounts), loads, broker_address)

    def meters_of(self, account: str | None) -> list[str]:
        return [name for name, meter in self.meters.items() if meter.account == account]

    def account_behind(self, meter: str) -> str | None:
        """The account whose usage a meter measures, all or part. Among several, a sub-meter must name it."""
        only = next(iter(self.accounts)) if len(self.accounts) == 1 else None
        return self.meters[meter].account or self.meters[meter].part_of or only

    def meters_seeing(self, load: str) -> list[str]:
        """The load's own sub-meter, or else its account's meters."""
        settings = self.loads[load]
        return [settings.meter] if settings.meter else self.meters_of(self.account_id(settings.account))

    def loads_of(self, account: str) -> dict[str, LoadSettings]:
        return {name: load for name, load in self.loads.items() if load.account in (account, None)}

    def account_id(self, wanted: str | None) -> str:
        """The account that a command is about: the one named, or the only one."""
        if wanted in self.accounts or (wanted is None and len(self.accounts) == 1):
            return wanted or next(iter(self.accounts))
        if not self.accounts:
            raise ValueError(f"{self.path} has no [accounts.NAME] table")
        problem = f"has no account {wanted!r}" if wanted else "has several accounts"
        raise ValueError(f"{self.path} {problem}: give --account and one of {', '.join(self.accounts)}")

    def meter(self, name: str) -> AnyMeter:
        settings = self.meters[name]
        try:
            return Meter(settings, self.base_dir) if settings.is_modbus else self._source_meter(settings)
        except ValueError as error:
            raise ValueError(f"{self.path}: meters.{name}: {error}") from error

    def _source_meter(self, settings: MeterSettings) -> AnyMeter:
        from drivers.sources.kinds import open_meter
        from drivers.sources.source import SourceSetup

        def password() -> str | None:
            file = settings.password_file
            return read_secret(self.base_dir / file, "password_file") if file else None

        state_dir = self.ledger_path.parent
        return open_meter(
            SourceSetup(settings, self.base_dir, state_dir, password, self.home_assistant_login)
        )

    def home_assistant_login(self) -> HomeAssistantLogin | None:
        return self.home_assistant.login(self.base_dir) if self.home_assistant else None

    def plan(self, account: str) -> RatePlan:
        try:
            return RatePlan(self.accounts[account], self.base_dir)
        except ValueError as error:
            raise ValueError(f"{self.path}: accounts.{account}: {error}") from error

    def account(self, name: str, plan: RatePlan | None = None) -> AccountSetup:
        """`plan` stands in for the one that the config gives the account."""
        sub_meters = tuple(meter for meter in self.meters_of(None) if self.account_behind(meter) == name)
        return AccountSetup(
            name, plan or self.plan(name), self.meters_of(name), self.base_dir, self.ratings, sub_meters
        )

    @property
    def ratings(self) -> dict[str, LoadRating]:
        return {
            name: LoadRating(account, load.kw, "event" in load.shed_on)
            for account in self.accounts
            for name, load in self.loads_of(account).items()
        }
