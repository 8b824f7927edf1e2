"""The HTTP server of a simulated device."""

import ssl
import threading
from collections.abc import Callable
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import urlsplit

from drivers.simulator.devices.device import SimulatedDevice

_MAX_REQUEST_BYTES = 1 << 16


class DeviceRequest(NamedTuple):
    path: str
    """With its query."""
    headers: Message
    body: bytes


class DeviceReply(NamedTuple):
    body: bytes = b""
    status: int = 200
    headers: tuple[tuple[str, str], ...] = ()


class DeviceServer(ThreadingHTTPServer):
    """Answers each request with what `answer` returns, and hangs up where that is None."""

    def __init__(
        self,
        url: str | None,
        answer: Callable[[DeviceRequest], DeviceReply | None],
        tls: ssl.SSLContext | None = None,
    ) -> None:
        parts = urlsplit(url or "http://127.0.0.1:0")
        host = parts.hostname or "127.0.0.1"
        super().__init__((host, parts.port or 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        self.answer = answer
        self.url = f"{'https' if tls else 'http'}://{host}:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def stop(self) -> None:
        self.answer = lambda _: None  # A client that is still connected is hung up on.
        self.shutdown()
        self.server_close()

    def handle_error(self, request: object, client_address: object) -> None:
        """A device takes no notice of a client that hangs up, or fails its handshake."""


class HttpDevice(SimulatedDevice):
    _server: DeviceServer | None = None

    def stop(self) -> None:
        if self._server:
            self._server.stop()

    def _serve(self, tls: ssl.SSLContext | None = None) -> str:
        """Start to answer requests. Returns the URL."""

        def answer(request: DeviceRequest) -> DeviceReply | None:
            return self._answer(request) if self.online else None

        self._server = DeviceServer(self._setup.url, answer, tls)
        return self._server.url

    def _answer(self, request: DeviceRequest) -> DeviceReply:
        raise NotImplementedError


class _Handler(BaseHTTPRequestHandler):
    server: DeviceServer
    protocol_version = "HTTP/1.1"
    timeout = 30
    wbufsize = -1  # A reply leaves in one piece.
    disable_nagle_algorithm = True  # Otherwise each reply over TLS waits 40 ms for an acknowledgement.

    def do_GET(self) -> None:
        length = min(int(self.headers.get("Content-Length", 0)), _MAX_REQUEST_BYTES)
        reply = self.server.answer(DeviceRequest(self.path, self.headers, self.rfile.read(length)))
        if reply is None:
            self.close_connection = True
            return
        self.send_response_only(reply.status)
        for name, value in (*reply.headers, ("Content-Length", str(len(reply.body)))):
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.body)

    def do_POST(self) -> None:
        self.do_GET()

    def log_message(self, *_: object) -> None:
        pass
