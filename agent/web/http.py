"""HTTP on one thread, with a bound on everything that a client can hold: time, memory and connections."""

import asyncio
import logging
import socket
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

import h11

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 32
MAX_REQUEST_BYTES = 16384
CONNECTION_SECONDS = 15.0
"""For the whole exchange, so that a byte now and then keeps nothing open."""
STOP_SECONDS = 0.2

_POLICY = (
    "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors '{framed_by}'"
)
_HEADERS = (
    ("Connection", "close"),
    ("Cache-Control", "no-store"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("Referrer-Policy", "no-referrer"),
    ("X-Content-Type-Options", "nosniff"),
)


class Request(NamedTuple):
    method: str
    target: str
    headers: dict[str, str]
    """By lower-case name."""
    peer: str = ""
    """The address that the connection comes from."""


class Response(NamedTuple):
    status: int
    body: bytes
    kind: str
    headers: tuple[tuple[str, str], ...] = ()
    may_be_framed: bool = False


def plain(status: int, text: str, *headers: tuple[str, str]) -> Response:
    return Response(status, f"{text}\n".encode(), "text/plain; charset=utf-8", headers)


class Connections:
    """Each carries one request, and `respond` answers them one at a time."""

    def __init__(self, listener: socket.socket, respond: Callable[[Request], Response]) -> None:
        listener.setblocking(False)
        self._listener, self._respond = listener, respond
        self._peers: dict[asyncio.Task[None], str] = {}
        """Oldest first."""
        self._loop = asyncio.new_event_loop()
        self._accepting = self._loop.create_task(self._accept())
        self._thread = threading.Thread(target=self._run, name="web", daemon=True)
        self._thread.start()

    def alive(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> None:
        with suppress(RuntimeError):  # the loop has ended already
            self._loop.call_soon_threadsafe(self._accepting.cancel)
        self._thread.join(STOP_SECONDS)
        with suppress(OSError):  # frees the port even if the thread is still drawing a page
            self._listener.shutdown(socket.SHUT_RDWR)

    def _run(self) -> None:
        with (
            self._listener,
            asyncio.Runner(loop_factory=lambda: self._loop),
            suppress(asyncio.CancelledError),
        ):
            self._loop.run_until_complete(self._accepting)

    async def _accept(self) -> None:
        while True:
            try:
                client, address = await self._loop.sock_accept(self._listener)
            except OSError:  # out of file descriptors, or the client has gone again
                await asyncio.sleep(0.1)
                continue
            if len(self._peers) >= MAX_CONNECTIONS:
                self._make_room()
            self._admit(client, address[0])
            # Serves what has arrived before taking more, and leaves the interpreter to the meters in a flood.
            await asyncio.sleep(0.002)

    def _admit(self, client: socket.socket, peer: str) -> None:
        def end(task: asyncio.Task[None]) -> None:
            self._peers.pop(task, None)
            client.close()

        task = self._loop.create_task(self._serve(client, peer))
        self._peers[task] = peer
        task.add_done_callback(end)

    def _make_room(self) -> None:
        """Drop the oldest connection of whoever holds the most, so that a newcomer never waits."""
        held = Counter(self._peers.values())
        task = max(self._peers, key=lambda task: held[self._peers[task]])
        del self._peers[task]
        task.cancel()

    async def _serve(self, client: socket.socket, peer: str) -> None:
        protocol = h11.Connection(h11.SERVER, MAX_REQUEST_BYTES)
        with suppress(OSError):  # which includes running out of time
            async with asyncio.timeout(CONNECTION_SECONDS):
                with_body = True
                try:
                    request = await self._read(client, peer, protocol)
                except h11.RemoteProtocolError as error:
                    response = plain(error.error_status_hint, "The request cannot be read.")
                else:
                    response, with_body = self._answer(request), request.method != "HEAD"
                await self._loop.sock_sendall(client, _head(protocol, response))
                if with_body:
                    await self._loop.sock_sendall(client, response.body)
                # Closing with bytes unread would reset the connection, and could lose the response.
                client.shutdown(socket.SHUT_WR)
                while await self._loop.sock_recv(client, MAX_REQUEST_BYTES):
                    await asyncio.sleep(0.05)

    async def _read(self, client: socket.socket, peer: str, protocol: h11.Connection) -> Request:
        while (event := protocol.next_event()) is h11.NEED_DATA:
            protocol.receive_data(await self._loop.sock_recv(client, 4096))
        if not isinstance(event, h11.Request):
            raise ConnectionResetError
        headers = {name.decode(): value.decode("latin-1") for name, value in event.headers}
        return Request(event.method.decode(), event.target.decode("latin-1"), headers, peer)

    def _answer(self, request: Request) -> Response:
        try:
            return self._respond(request)
        except Exception:
            log.exception("the page could not answer a request")
            return plain(500, "Something went wrong: the agent's log says what.")


def _head(protocol: h11.Connection, response: Response) -> bytes:
    content = (("Content-Type", response.kind), ("Content-Length", str(len(response.body))))
    policy = _POLICY.format(framed_by="self" if response.may_be_framed else "none")
    head = h11.Response(
        status_code=response.status,
        reason=HTTPStatus(response.status).phrase,
        headers=[*content, *_HEADERS, ("Content-Security-Policy", policy), *response.headers],
    )
    return protocol.send(head)
