"""The daemon's web worker. It loads Flask and waitress only when it starts."""

import socket
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from agent.config import Config
from agent.outline import SiteOutline
from agent.web.serving.auth import Access
from agent.web.serving.memory import share_one_heap
from drivers.model.clock import Clock

if TYPE_CHECKING:
    from flask import Flask

    from agent.web.serving.transport import HttpServer


class PageServer:
    def __init__(
        self,
        config: Config,
        clock: Clock,
        latest: Callable[[], Mapping[str, object]],
        outline: SiteOutline | None = None,
    ) -> None:
        """`latest` gives the latest message on each of the site's topics, from any thread."""
        assert config.web
        self._config, self._settings, self._clock, self._latest = config, config.web, clock, latest
        self._outline = outline or config.outline
        self._access = Access(config.web, config.base_dir, config.ledger_path)
        self._server: HttpServer | None = None
        share_one_heap()

    @cached_property
    def app(self) -> "Flask":
        from agent.web.app import create_app
        from agent.web.visit import ServedSite

        return create_app(ServedSite(self._config, self._clock, self._latest, self._outline, self._access))

    def start(self) -> None:
        from agent.web.serving.transport import HttpServer

        app = self.app
        host, port = self._settings.address
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            listener = socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
        except OSError as error:
            reason = str(error.strerror).partition(" (while")[0]
            raise ValueError(
                f"{self._config.path}: web.listen: cannot listen on {self._settings.listen}: {reason}"
            ) from error
        self._server = HttpServer(listener, app, self._lane_of, self._may_upload)

    def alive(self) -> bool:
        return self._server is not None and self._server.alive()

    def stop(self) -> None:
        if self._server:
            self._server.stop()

    def _lane_of(self, method: str, path: str) -> str:
        from werkzeug.exceptions import HTTPException

        try:
            endpoint, _ = self.app.url_map.bind("").match(path, method)
        except HTTPException:
            return "quick"
        return getattr(self.app.view_functions[endpoint], "lane", "pages")

    def _may_upload(self, peer: str, headers: Mapping[str, str]) -> bool:
        """Only the owner's files are worth room on the disk."""
        from werkzeug.http import parse_cookie

        cookies = parse_cookie(headers.get("COOKIE", ""))
        authorization = headers.get("AUTHORIZATION", "")
        return self._settings.allow_actions and self._access.is_owner(peer, cookies, authorization)
