"""Which OpenADR 3 targets are ours: those configured, and those that the server granted to our name."""

from urllib.parse import quote

from agent.openadr.settings import OpenAdrSettings
from agent.openadr.source import OutageError
from agent.openadr.v3_api import Api
from drivers.model.clock import Clock

_REFRESH_SECONDS = 600
_MAX_GRANTED = 20
"""In 3.1 each target costs a listing in every poll."""
_VEN_NAME = "VEN_NAME:"


class Targets:
    def __init__(self, settings: OpenAdrSettings, clock: Clock, api: Api) -> None:
        self.fault: str | None = None
        """Why the granted targets may be incomplete."""
        self._settings = settings
        self._clock = clock
        self._api = api
        self._configured = set(settings.targets)
        if settings.ven_name:
            self._configured.add((_VEN_NAME if settings.version == "3.0" else "") + settings.ven_name)
        self._granted: set[str] = set()
        self._refresh_at = 0.0

    @property
    def names(self) -> set[str]:
        return self._configured | self._granted

    def refresh(self) -> None:
        """Read the server's record of our VEN. Events can be listed without it, so this raises nothing."""
        name = self._settings.ven_name
        if not name or self._clock.monotonic() < self._refresh_at:
            return
        try:
            vens = self._api.get("reading our targets", f"vens?venName={quote(name, safe='')}")
        except OutageError as error:
            # Many servers keep no such records, or do not show them.
            if error.status not in (400, 401, 403, 404, 405, 501):
                self.fault = str(error)
                return
            vens = []
        granted: set[str] = set()
        for ven in vens if isinstance(vens, list) else ():
            if isinstance(ven, dict) and ven.get("venName") == name:
                granted |= _names(ven.get("targets"))
        self.fault = None
        if self._settings.version == "3.1" and len(granted - self._configured) > _MAX_GRANTED:
            self.fault = f"only {_MAX_GRANTED} of the granted targets are asked for; list others in targets"
            granted = set(sorted(granted - self._configured)[:_MAX_GRANTED])
        self._granted = granted
        self._refresh_at = self._clock.monotonic() + _REFRESH_SECONDS

    def cover(self, targets: object) -> bool:
        """Whether an event with these targets is for us."""
        named = _names(targets)
        settings = self._settings
        if not named or named & self.names:
            return True
        if settings.targets:
            return False
        # A 3.1 server shows a client that has signed in only what it granted, to its resources too.
        if not settings.ven_name or (settings.version == "3.1" and settings.client_id):
            return True
        return not self._granted and not all(name.startswith(_VEN_NAME) for name in named)


def _names(targets: object) -> set[str]:
    """3.1 writes a target as text, and 3.0 as a type with values."""
    names = set()
    for target in targets if isinstance(targets, list) else ():
        if isinstance(target, dict) and isinstance(target.get("values"), list):
            names |= {f"{target.get('type')}:{value}" for value in target["values"]}
        else:
            names.add(str(target))
    return names
