"""The web worker, and what each address answers."""

import socket
from collections.abc import Callable, Mapping
from importlib.resources import files
from urllib.parse import parse_qs

from agent.web import forecasts, metrics
from agent.web.auth import Access
from agent.web.http import Connections, Request, Response, plain
from agent.web.page import StatusPage
from agent.web.settings import WebSetup
from agent.web.snapshot import SiteSnapshot
from drivers.model.clock import Clock

_FILES = {"/page.css": "text/css", "/page.js": "text/javascript", "/icon.svg": "image/svg+xml"}
_EVCC, _EMHASS = "/forecast/evcc.json", "/forecast/emhass.json"
_CHALLENGE = ("WWW-Authenticate", 'Basic realm="meter-agent", charset="UTF-8"')


class PageServer:
    def __init__(self, setup: WebSetup, clock: Clock, latest: Callable[[], Mapping[str, object]]) -> None:
        """`latest` gives the latest message on each of the site's topics, from any thread."""
        self._setup, self._settings, self._clock, self._latest = setup, setup.settings, clock, latest
        self._access = Access(setup.settings, setup.config_path.absolute().parent)
        self._page = StatusPage(setup.ledger_path, setup.accounts, clock.speed)
        self._connections: Connections | None = None

    def start(self) -> None:
        host, port = self._settings.address
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            listener = socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
        except OSError as error:
            reason = str(error.strerror).partition(" (while")[0]
            raise ValueError(
                f"{self._setup.config_path}: web.listen: cannot listen on {self._settings.listen}: {reason}"
            ) from error
        self._connections = Connections(listener, self._respond)

    def alive(self) -> bool:
        return self._connections is not None and self._connections.alive()

    def stop(self) -> None:
        if self._connections:
            self._connections.stop()

    def _respond(self, request: Request) -> Response:
        if self._access.is_ingress(request.peer):
            return self._route(request)._replace(may_be_framed=True)
        path = request.target.partition("?")[0]
        if not self._access.knows_host(request.headers.get("host")):
            return plain(403, "This host name is not known here: add it to allowed_hosts under [web].")
        if path != "/healthz" and not self._access.admits(request.headers.get("authorization", "")):
            return plain(401, "The password is needed, under any user name.", _CHALLENGE)
        return self._route(request)

    def _route(self, request: Request) -> Response:
        path, _, query = request.target.partition("?")
        if request.method not in ("GET", "HEAD"):
            return plain(405, "The page is read-only.", ("Allow", "GET, HEAD"))
        if path in _FILES:
            body = files("agent.web").joinpath("static", path[1:]).read_bytes()
            return Response(200, body, f"{_FILES[path]}; charset=utf-8")
        snapshot = SiteSnapshot(self._setup.outline, self._clock, self._latest())
        if path == "/healthz":
            faults = snapshot.faults()
            return plain(503, "\n".join(faults)) if faults else plain(200, "ok")
        if path == "/metrics":
            return Response(200, metrics.metrics(snapshot).encode(), metrics.CONTENT_TYPE)
        if path not in ("/", _EVCC, _EMHASS):
            return plain(404, f"Nothing is here. Try /, /healthz, /metrics, {_EVCC} or {_EMHASS}.")

        accounts = self._setup.outline.accounts
        asked = {key: values[0] for key, values in parse_qs(query).items()}
        account = asked.get("account")
        if account is None and (path == "/" or len(accounts) == 1):
            account = next(iter(accounts), None)
        elif account not in accounts:
            return plain(
                404, f"Give ?account= and one of the site's accounts: {', '.join(accounts) or 'none'}."
            )
        if account and path == _EVCC:
            return forecasts.for_evcc(snapshot, account)
        if account and path == _EMHASS:
            return forecasts.for_emhass(snapshot, account, asked.get("step_minutes"))
        return Response(200, self._page.draw(snapshot, account), "text/html; charset=utf-8")
