import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest
from agent.web.connections import MAX_CONNECTIONS, Connections, Response, plain

from agent.web.serving import transport
from agent.web.visit import heavy
from tests.agent.web.served import fetch
from tests.broker import PATIENCE, eventually


class Server:
    def __init__(self, stack):
        listener = socket.create_server(("127.0.0.1", 0))
        self.port, self._stack = listener.getsockname()[1], stack
        self.busy, self.release = threading.Event(), threading.Event()
        self.connections = Connections(listener, self._respond)
        stack.callback(self.connections.stop)
        stack.callback(self.release.set)

    def _respond(self, request):
        if request.target == "/broken":
            raise KeyError("a private detail")
        if request.target == "/slow":
            self.busy.set()
            self.release.wait(PATIENCE)
        return (
            Response(200, bytes(16 << 20), "text/plain") if request.target == "/large" else plain(200, "hi")
        )

    def client(self, sent=b"", source="127.0.0.1"):
        client = socket.create_connection(("127.0.0.1", self.port), PATIENCE, (source, 0))
        client.sendall(sent)
        return self._stack.enter_context(client)


@pytest.fixture
def server():
    with ExitStack() as stack:
        yield Server(stack)


def read_all(client):
    with client.makefile("rb") as stream, suppress(ConnectionResetError):
        return stream.read()
    return b""


def test_stalled_clients_take_no_threads_and_lock_nobody_out(server, monkeypatch):
    monkeypatch.setattr(transport, "CONNECTION_SECONDS", 10 * PATIENCE)
    threads = threading.active_count()
    stalled = [server.client(b"GET / HTTP/1.1\r\nHo") for _ in range(3 * MAX_CONNECTIONS)]
    assert fetch(server.port).text == "hi\n"
    assert threading.active_count() <= threads
    assert {read_all(client) for client in stalled[: 2 * MAX_CONNECTIONS]} == {b""}


def test_a_crowd_from_one_address_does_not_push_out_another(server):
    other = server.client(b"GET / HTTP/1.1\r\n", source="127.0.0.2")
    crowd = [server.client() for _ in range(2 * MAX_CONNECTIONS)]
    assert read_all(crowd[0]) == b""
    other.sendall(b"Host: localhost\r\n\r\n")
    assert read_all(other).endswith(b"hi\n")


def test_a_client_that_does_not_read_holds_up_nobody(server):
    assert server.client(b"GET /large HTTP/1.0\r\n\r\n").recv(12) == b"HTTP/1.0 200"
    assert fetch(server.port).status == 200


def test_a_trickle_does_not_keep_a_connection_open(server, monkeypatch):
    monkeypatch.setattr(transport, "CONNECTION_SECONDS", 0.2)
    client = server.client(b"GET /")

    def dropped():
        try:
            client.sendall(b"a")
        except OSError:
            return True
        return False

    eventually(dropped, seconds=10)


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"\x16\x03\x01\x02\x00\x01", 400),  # a browser trying https
        (b"GET / HTTP/1.1\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nCookie: " + b"a" * 40000, 431),
        (b"GET / HTTP/1.0\r\n\r\n", 200),
    ],
    ids=["tls", "no host", "too long", "http/1.0"],
)
def test_odd_requests(server, sent, status):
    assert read_all(server.client(sent)).split()[1] == b"%d" % status
    assert fetch(server.port).status == 200


def test_a_slow_page_and_upload_hold_up_neither_each_other_nor_the_health_check(serve):
    entered, release = threading.Semaphore(0), threading.Event()

    def slow():
        entered.release()
        release.wait(PATIENCE)
        return "done"

    site = serve()
    site.run(60, kw=1)
    views = site.server.app.view_functions
    views["setup.setup"] = heavy(lambda: slow())
    with ThreadPoolExecutor(12) as pool:
        waiting = [pool.submit(site.get, "/setup") for _ in range(6)]
        assert entered.acquire(timeout=PATIENCE)
        assert "15.40¢" in site.words("price")
        views["now.now"] = slow
        waiting += [pool.submit(site.get, "/") for _ in range(6)]
        assert entered.acquire(timeout=PATIENCE)
        assert [site.get(path).status for path in ("/healthz", "/metrics", "/forecast/evcc.json")] == [
            200
        ] * 3
        assert not any(each.done() for each in waiting)
        release.set()
        assert {each.result().text for each in waiting} == {"done"}


def test_head_has_the_length_and_no_body(server):
    reply = read_all(server.client(b"HEAD / HTTP/1.0\r\n\r\n"))
    assert b"Content-Length: 3\r\n" in reply
    assert reply.endswith(b"\r\n\r\n")


def test_a_fault_goes_to_the_log_and_not_to_the_client(server, caplog):
    reply = fetch(server.port, "/broken")
    assert (reply.status, "private" in reply.text) == (500, False)
    assert "a private detail" in caplog.text
    assert fetch(server.port).status == 200


def test_stopping_frees_the_port_even_in_the_middle_of_an_answer(server):
    idle = server.client()
    server.client(b"GET /slow HTTP/1.0\r\n\r\n")
    assert server.busy.wait(PATIENCE)
    server.connections.stop()
    socket.create_server(("127.0.0.1", server.port)).close()
    server.release.set()
    assert read_all(idle) == b""
    eventually(lambda: not server.connections.alive())
