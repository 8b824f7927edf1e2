"""What `agent.web.connections` once offered: a server for one function of a request."""

import logging
import socket
from collections.abc import Callable
from typing import NamedTuple

import werkzeug

from agent.web.serving.transport import CONNECTION_SECONDS as CONNECTION_SECONDS
from agent.web.serving.transport import MAX_CONNECTIONS as MAX_CONNECTIONS
from agent.web.serving.transport import MAX_REQUEST_BYTES as MAX_REQUEST_BYTES
from agent.web.serving.transport import STOP_SECONDS as STOP_SECONDS
from agent.web.serving.transport import HttpServer

log = logging.getLogger(__name__)

_HEADERS = (
    ("Cache-Control", "no-store"),
    ("Content-Security-Policy", "default-src 'self'; form-action 'none'; frame-ancestors 'none'"),
    ("X-Content-Type-Options", "nosniff"),
)


class Request(NamedTuple):
    method: str
    target: str
    headers: dict[str, str]


class Response(NamedTuple):
    status: int
    body: bytes
    kind: str
    headers: tuple[tuple[str, str], ...] = ()


def plain(status: int, text: str, *headers: tuple[str, str]) -> Response:
    return Response(status, f"{text}\n".encode(), "text/plain; charset=utf-8", headers)


class Connections(HttpServer):
    def __init__(self, listener: socket.socket, respond: Callable[[Request], Response]) -> None:
        @werkzeug.Request.application
        def application(request: werkzeug.Request) -> werkzeug.Response:
            named = {name.lower(): value for name, value in request.headers}
            status, body, kind, more = respond(Request(request.method, request.environ["REQUEST_URI"], named))
            return werkzeug.Response(body, status, [*_HEADERS, *more], content_type=kind)

        super().__init__(listener, application)
