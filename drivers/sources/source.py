"""What each kind of meter without Modbus has to provide."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from drivers.home_assistant.login import HomeAssistantLogin
from drivers.model.errors import ProfileError
from drivers.settings import MeterSettings


class Sample(NamedTuple):
    """One value of one channel, such as a leg of the mains."""

    quantity: str
    """A key of a `Reading`, in its unit, or `net_wh` for a signed counter."""
    channel: int
    value: float | None
    """None where the device says that it has no value."""
    step: float = 0.0
    """The smallest change that a counter can show, in Wh."""
    restarts: bool = False
    """This counter starts again from zero as a matter of course, as at midnight or at boot."""


class Sending(Enum):
    """When a source's values come, which decides what its silence means."""

    WHEN_ASKED = auto()
    """Each fetch gives every value, or fails."""
    REGULARLY = auto()
    """Values come unasked at the device's own pace, perhaps one by one. A long silence is a gap."""
    ON_CHANGE = auto()
    """A value holds until the next one comes, for as long as fetches do not fail."""


class SourceSetup(NamedTuple):
    """All that a source is made from. Making one checks this, and touches no device."""

    settings: MeterSettings
    base_dir: Path
    """Paths in the settings start here."""
    state_dir: Path
    """Where a source may keep a small file, such as a pinned certificate."""
    password: Callable[[], str | None] = lambda: None
    """Reads `password_file`."""
    home_assistant: Callable[[], HomeAssistantLogin | None] = lambda: None

    def timeout_or(self, default: float) -> float:
        """The key's own default suits Modbus, and is too short for these devices."""
        is_set = "timeout_seconds" in self.settings.model_fields_set
        return self.settings.timeout_seconds if is_set else default

    def allow_only(self, *keys: str) -> None:
        """Refuse the keys of the meter's table that mean nothing to this kind of source."""
        if unused := self.settings.keys_of_a_kind - set(keys):
            raise ProfileError(f"profile {self.settings.profile} takes no {', '.join(sorted(unused))}")


class SampleSource(ABC):
    name: str
    """The kind of device, as a person would call it."""
    place: str
    """Its address, port or topic. This is logged, so it holds no secret."""
    sending: Sending
    pace_seconds: float
    """The usual time between its updates. One that has to be asked is polled this often by default."""
    rest_seconds = 0.0
    """The least time from the end of one poll to the next."""
    phases_apart = False
    """One channel can count import and export at the same moment, as a sum of phases does."""
    identity = ""
    """Differs between two set-ups whose counts cannot be compared."""
    topics: tuple[str, ...] = ()
    """What it listens to on the site's broker."""
    sends_together = False
    """One message holds every channel, although it has several topics."""

    def __init__(self) -> None:
        self.on_arrival: Callable[[], None] = lambda: None
        """A source that is sent values calls this, from any thread, when there is something to fetch."""

    @abstractmethod
    def fetch(self) -> list[Sample]:
        """Ask the device, or hand over what has come since the last call. Raises `MeterError`."""

    def take_message(self, topic: str, payload: bytes, retained: bool) -> None:
        """Take a message on one of `topics`, from another thread. A bad one fails the next fetch."""
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027
        """Let go of the device, and end a fetch in progress. It may be called from any thread."""


def device_of(url: str) -> str | None:
    """The port that `serial:///dev/ttyACM0` or a bare path names."""
    device = unquote(url[len("serial://") :]) if url.lower().startswith("serial://") else url
    return device if re.fullmatch(r"/[^\0?]+", device) else None
