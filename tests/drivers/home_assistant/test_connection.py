"""Servers that are not Home Assistant, or not a sound one."""

import json
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from drivers.home_assistant.connection import HomeAssistantConnection, HomeAssistantError
from drivers.home_assistant.login import HomeAssistantLogin
from drivers.home_assistant.subscription import EntitySubscription
from drivers.simulator.devices.http_server import DeviceReply, DeviceServer
from tests.broker import eventually
from tests.needs import free_port, program
from tests.simulated_home_assistant import ha_fixture  # noqa: F401

TOKEN = "the-secret-token"


@contextmanager
def server(after_login, **options):
    def handle(client):
        with suppress(ConnectionClosed, OSError):
            client.send('{"type": "auth_required"}')
            client.recv()
            client.send('{"type": "auth_ok"}')
            client.recv()
            after_login(client)
            client.recv()

    with serve(handle, "127.0.0.1", 0, close_timeout=0.1, **options) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield f"{'https' if options else 'http'}://127.0.0.1:{running.socket.getsockname()[1]}"


def answer(client, result=None):
    client.send(json.dumps({"id": 1, "type": "result", "success": True, "result": result}))


def ask(url, ca_file=None, seconds=5):
    with HomeAssistantConnection(HomeAssistantLogin(url, TOKEN, ca_file), seconds, 1 << 20) as connection:
        return connection.request("get_config")


def trickle(client):
    client.socket.sendall(b"\x81\x7d")
    for _ in range(125):
        client.socket.sendall(b" ")
        time.sleep(0.05)


def chatter(client):
    while True:
        client.send('{"id": 99, "type": "event"}')
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("reply", "seconds", "cause"),
    [
        (lambda client: client.send("x" * (2 << 20)), 5, "larger than 1 MiB"),
        (lambda client: client.send(["x" * 50_000] * 40), 5, "larger than 1 MiB"),
        (trickle, 0.4, "no answer in 0.4 s"),
        (chatter, 0.4, "no answer in 0.4 s"),
        (lambda client: client.send(TOKEN), 5, "not that of Home Assistant"),
        (lambda client: client.send("[" * 100_000), 5, "not that of Home Assistant"),
        (lambda client: client.close(reason=TOKEN), 5, "closed the connection"),
    ],
)
def test_a_bad_reply_is_named_and_not_quoted(reply, seconds, cause):
    with server(reply) as url, pytest.raises(HomeAssistantError, match=cause) as failure:
        ask(url, seconds=seconds)
    assert TOKEN not in str(failure.value)


@pytest.mark.parametrize(("status", "cause"), [(302, "redirects are not followed"), (502, "HTTP 502")])
def test_a_redirect_to_a_sound_server_is_not_followed(ha, status, cause):
    location = ("Location", ha.url.replace("http", "ws"))
    proxy = DeviceServer(None, lambda request: DeviceReply(status=status, headers=(location,)))
    with pytest.raises(HomeAssistantError, match=cause):
        ask(proxy.url)
    proxy.stop()


@pytest.mark.parametrize(
    ("base", "path"), [("/", "/api/websocket"), ("/ha", "/ha/api/websocket"), ("/core", "/core/websocket")]
)
def test_the_path_follows_the_url_and_no_proxy_is_used(monkeypatch, base, path):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "nothing.invalid")
    with server(lambda client: answer(client, client.request.path)) as url:
        assert ask(url + base) == path


def test_https_needs_a_certificate_that_is_trusted_for_that_host(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=home"
    flags = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([program("openssl"), *command.split(), *flags], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(cert, key)

    def answer_and_send_states_in_one_record(client):
        texts = [b'{"id": 1, "success": true}', b'{"type": "event", "event": {"a": {"a.b": {"s": "on"}}}}']
        client.socket.sendall(b"".join(bytes([0x81, len(text)]) + text for text in texts))

    with server(answer_and_send_states_in_one_record, ssl=tls) as url:
        for place, ca_file in ((url, None), (url.replace("127.0.0.1", "localhost"), cert)):
            with pytest.raises(HomeAssistantError, match="certificate is not trusted"):
                ask(place, ca_file)
        with pytest.raises(HomeAssistantError, match="cannot load ca_file"):
            ask(url, tmp_path / "absent.pem")
        subscription = EntitySubscription(HomeAssistantLogin(url, TOKEN, cert), ["a.b"])
        subscription.start()
        eventually(lambda: subscription.states)
        subscription.stop()
    assert subscription.states["a.b"].state == "on"


PONG = {"id": 2, "type": "pong"}


@pytest.mark.parametrize(
    ("replies", "result"),
    [
        ([PONG], None),
        ([{"id": 1, "type": "result", "success": False, "error": {"code": "unauthorized"}}], None),
        ([PONG, {"id": 1, "type": "result", "success": True, "result": 7}], 7),
    ],
    ids=["ignored", "refused", "late"],
)
def test_a_command_that_we_can_do_without_does_not_cost_the_connection(monkeypatch, replies, result):
    def reply(client):
        client.recv()
        for each in replies:
            client.send(json.dumps(each))

    monkeypatch.setattr("drivers.home_assistant.connection._LATE_REPLY_SECONDS", 2 if result else 0.05)
    with server(reply) as url, HomeAssistantConnection(HomeAssistantLogin(url, TOKEN)) as connection:
        assert connection.request_if_served("get_config") == result
