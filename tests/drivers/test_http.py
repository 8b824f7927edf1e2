"""A connection that is kept between polls."""

import threading

import pytest

from drivers.http import HttpClient, HttpError
from drivers.simulator.devices.http_server import DeviceReply, DeviceServer


@pytest.fixture
def connections_used():
    """Ask once for each of some paths. Returns the number of the connection that answered each."""
    threads, hang_ups = [], {"/forgotten"}

    def answer(request):
        if (thread := threading.current_thread()) not in threads:
            threads.append(thread)
        if request.path in hang_ups:
            hang_ups.clear()
            return None
        if request.path == "/dead":
            return None
        headers = (("Connection", "close"),) if request.path == "/close" else ()
        return DeviceReply(b"%d" % threads.index(thread), headers=headers)

    def ask(*paths, keep_alive=True):
        client = HttpClient(keep_alive=keep_alive)
        try:
            return [int(client.request(server.url + path, {}, None, 5, 100).body) for path in paths]
        finally:
            client.abort()

    server = DeviceServer(None, answer)
    yield ask
    server.stop()


def test_a_connection_is_kept_only_when_asked(connections_used):
    assert connections_used("/", "/", keep_alive=False) == [0, 1]
    assert connections_used("/", "/", "/") == [2, 2, 2]


def test_a_server_that_closes_or_forgets_the_connection_costs_no_poll(connections_used):
    assert connections_used("/close", "/", "/forgotten", "/") == [0, 1, 2, 2]


def test_a_server_that_hangs_up_again_is_a_failure(connections_used):
    with pytest.raises(HttpError, match="cut short"):
        connections_used("/", "/dead")
