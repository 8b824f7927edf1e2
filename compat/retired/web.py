"""What `agent.web` once offered."""

from collections.abc import Callable, Mapping
from typing import Any

from agent.config import Config
from agent.web.history import AccountHistory
from agent.web.page import StatusPage
from agent.web.routes import PageServer
from agent.web.snapshot import SiteSnapshot
from drivers.model.clock import Clock


class WebServer(PageServer):
    def __init__(self, config: Config, clock: Clock, latest: Callable[[], Mapping[str, object]]) -> None:
        super().__init__(config.web_setup(), clock, latest)


class Page(StatusPage):
    def __init__(self, config: Config, speed: float) -> None:
        super().__init__(config.ledger_path, [config.account(name) for name in config.accounts], speed)


class History(AccountHistory):
    def __init__(self, config: Config, account: str) -> None:
        super().__init__(config.ledger_path, config.account(account))


class Snapshot(SiteSnapshot):
    def __init__(self, config: Config, clock: Clock, messages: Mapping[str, Any]) -> None:
        super().__init__(config.outline, clock, messages)
        self.config = config
