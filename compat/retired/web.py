"""What `agent.web` once offered."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flask import g

from agent.config import Config
from agent.web.history import AccountHistory
from agent.web.pages.now import now
from agent.web.server import PageServer
from agent.web.serving.auth import Access
from agent.web.settings import WebSettings
from agent.web.snapshot import SiteSnapshot
from agent.web.visit import ServedSite, Visit
from drivers.model.clock import Clock


class Page:
    def __init__(self, config: Config, speed: float) -> None:
        self._config = config.model_copy(update={"web": WebSettings()})
        self._app = PageServer(self._config, Clock(), dict).app
        self._served = ServedSite(self._config, Clock(), dict, config.outline, Access(WebSettings(), Path()))

    def draw(self, snapshot: SiteSnapshot, account: str | None) -> bytes:
        with self._app.test_request_context(query_string={"account": account}):
            g.visit = Visit(self._served)
            g.visit.snapshot, g.visit.now = snapshot, snapshot.now
            return now().encode()


class History(AccountHistory):
    def __init__(self, config: Config, account: str) -> None:
        super().__init__(config.ledger_path, config.account(account))


class Snapshot(SiteSnapshot):
    def __init__(self, config: Config, clock: Clock, messages: Mapping[str, Any]) -> None:
        super().__init__(config.outline, clock, messages)
        self.config = config
