"""waitress, with a bound on everything that a client can hold: threads, connections, time and disk.

One thread moves every client's bytes, so a stalled client holds no other. A whole request then waits in one
of three lanes, each with one thread, so that the health check never waits for a page, nor a page for a file.
"""

import logging
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any
from wsgiref.types import WSGIApplication

from waitress import wasyncore
from waitress.adjustments import Adjustments
from waitress.channel import HTTPChannel
from waitress.parser import HTTPRequestParser, ParsingError
from waitress.server import TcpWSGIServer
from waitress.task import ThreadedTaskDispatcher

from agent.web.settings import MAX_FORM_BYTES, MAX_UPLOAD_BYTES

LANES = ("quick", "pages", "heavy")
MAX_CONNECTIONS = 32
MAX_REQUEST_BYTES = 16384
"""The most that a request's headers may take."""
CONNECTION_SECONDS = 15.0
"""The time to send a whole request, so that a byte now and then keeps nothing open."""
UPLOAD_SECONDS = 600.0
STOP_SECONDS = 0.2

# waitress warns of every request that waits in a lane, which here is as it should be.
logging.getLogger("waitress.queue").setLevel(logging.ERROR)


class _RequestParser(HTTPRequestParser):
    """Hands the application a request whose body is too large at once and without it, to be refused."""

    def __init__(self, adj: Adjustments, connection: "_ClientConnection") -> None:
        super().__init__(adj)
        self._connection = connection

    def received(self, data: bytes) -> int:
        # A browser that tries HTTPS first would otherwise wait for its answer until the connection ends.
        is_tls = not self.header_bytes_received and data.startswith(b"\x16")
        return super().received(b"?\r\n\r\n" if is_tls else data)

    def parse_header(self, header_plus: bytes) -> None:
        super().parse_header(header_plus)
        if self.version == "1.1" and "HOST" not in self.headers:
            raise ParsingError("The Host header is missing.")
        self.headers = {**self.headers, "CONNECTION": "close"}
        if not self.chunked and self.content_length <= MAX_FORM_BYTES:
            return
        if self.content_length <= MAX_UPLOAD_BYTES and self._connection.admit_upload(self.headers):
            return
        # A chunked body states no length. A small one is still taken, as a proxy may send a form that way.
        if self.chunked:
            self.adj = Adjustments(max_request_body_size=MAX_FORM_BYTES)
        else:
            self.body_rcv, self.content_length, self.expect_continue = None, 0, False


class _ClientConnection(HTTPChannel):
    """It carries one request."""

    server: "HttpServer"
    addr: Any
    asked = answered = False
    """Whether its request has gone to a lane, and whether the whole answer has been sent."""

    def __init__(self, *given: Any, **named: Any) -> None:
        super().__init__(*given, **named)
        self.parser_class = lambda adj: _RequestParser(adj, self)  # type: ignore[assignment]
        self.deadline = time.monotonic() + CONNECTION_SECONDS

    def admit_upload(self, headers: Mapping[str, str]) -> bool:
        admitted = self.server.may_upload(self.addr[0], headers)
        if admitted:
            self.deadline = time.monotonic() + UPLOAD_SECONDS
        return admitted

    def received(self, data: bytes) -> bool:
        return False if self.asked else super().received(data)

    def service(self) -> None:
        try:
            super().service()
        finally:
            self.deadline = time.monotonic() + CONNECTION_SECONDS

    def handle_close(self) -> None:
        """Closing with bytes unread would reset the connection, and could lose the answer. So read on."""
        if self.will_close and self.connected and not (self.answered or self.total_outbufs_len):
            self.answered, self.will_close = True, False
            with suppress(OSError):
                assert self.socket
                self.socket.shutdown(socket.SHUT_WR)
        else:
            self.drop()

    def drop(self) -> None:
        super().handle_close()


class HttpServer(TcpWSGIServer):
    """It serves from the moment that it is made."""

    channel_class = _ClientConnection
    active_channels: dict[int, _ClientConnection]  # type: ignore[assignment]

    def __init__(
        self,
        listener: socket.socket,
        application: WSGIApplication,
        lane_of: Callable[[str, str], str] = lambda method, path: "pages",
        may_upload: Callable[[str, Mapping[str, str]], bool] = lambda peer, headers: False,
    ) -> None:
        self._listener, self._lane_of, self.may_upload = listener, lane_of, may_upload
        self._lanes = {lane: ThreadedTaskDispatcher() for lane in LANES}
        self._sockets: dict[int, Any] = {}
        self._stopping = False
        adjustments = Adjustments(
            ident="meter-agent",
            max_request_header_size=MAX_REQUEST_BYTES,
            max_request_body_size=MAX_UPLOAD_BYTES + 1,
            # Past this many unsent bytes, a lane's thread would wait for a client that does not read.
            outbuf_high_watermark=1 << 30,
            clear_untrusted_proxy_headers=False,
            log_socket_errors=False,
        )
        super().__init__(
            application,
            self._sockets,
            _sock=listener,
            dispatcher=self._lanes["pages"],
            adj=adjustments,
            sockinfo=(listener.family, listener.type, listener.proto, listener.getsockname()),
            bind_socket=False,
        )
        for lane in self._lanes.values():
            lane.set_thread_count(1)
        self._thread = threading.Thread(target=self._serve, name="web", daemon=True)
        self._thread.start()

    def alive(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> None:
        if not self._stopping:
            self._stopping = True
            with suppress(OSError):  # This frees the port, and wakes the thread.
                self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join(STOP_SECONDS)

    def _serve(self) -> None:
        try:
            while not self._stopping:
                self._drop_late_clients()
                wasyncore.loop(1 if self.active_channels else 60, True, self._sockets, count=1)
        finally:
            for lane in self._lanes.values():
                lane.set_thread_count(0)
            for connection in list(self.active_channels.values()):
                connection.drop()
            self.close()

    def add_task(self, connection: Any) -> None:
        connection.asked = True
        request = connection.requests[0]
        lane = "quick" if request.error else self._lane_of(request.command, request.path)
        self._lanes[lane].add_task(connection)

    def handle_accept(self) -> None:
        """Drop the oldest connection of whoever holds the most, so that a newcomer never waits."""
        super().handle_accept()
        connections = list(self.active_channels.values())
        if len(connections) > MAX_CONNECTIONS:
            held = Counter(each.addr[0] for each in connections)
            max(connections, key=lambda each: (held[each.addr[0]], not each.requests)).drop()
        # In a flood, this leaves the interpreter to the meters.
        time.sleep(0.002)

    def handle_close(self) -> None:
        """Only `_serve` closes the listener, so that a fault with one client does not."""

    def _drop_late_clients(self) -> None:
        for connection in list(self.active_channels.values()):
            if not connection.requests and connection.deadline < time.monotonic():
                connection.drop()
