"""Outages, bad replies, TLS and stopping."""

import logging
import ssl
import subprocess
import threading
import time
from contextlib import closing, suppress

import pytest

from agent.openadr import transport
from tests.agent.openadr.rig import HOUR, PATIENCE
from tests.agent.openadr.vtn3 import T0, Vtn3, event
from tests.needs import program


def down(request):
    return 503, {}


def up(request):
    return None


@pytest.mark.parametrize(
    ("route", "reply", "message"),
    [
        ("/events", (200, b"<html>Sign in to the Wi-Fi</html>"), "not JSON"),
        ("/events", (200, b""), "not JSON"),
        ("/events", (200, b"\xff\xfe\xfd"), "not JSON"),
        ("/events", (200, b"[" * 100_000), "not JSON"),
        ("/events", (200, {"events": []}), "not a list"),
        ("/events", (200, [{"eventName": "no id"}]), "not a list"),
        ("/events", (200, b"[]", {"Content-Length": 900}), "cut short"),
        ("/events", (200, b"[]" + b" " * (4 << 20)), "larger than 4 MiB"),
        ("/events", (204, b""), "HTTP 204"),
        ("/events", (403, {"detail": "t0ken-1"}), "HTTP 403"),
        ("/events", (404, {}), "HTTP 404"),
        ("/auth/token", (200, {"access_token": "t0ken\r\nX: y"}), "no usable access_token"),
        ("/auth/token", (200, []), "no usable access_token"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_reply_is_an_outage(vtn, connect, caplog, route, reply, message):
    vtn.events = [event("a", T0)]
    vtn.intercept = lambda request: request.route == route and reply
    rig = connect()
    assert message in rig.outage()
    assert "t0ken" not in caplog.text
    vtn.intercept = up
    assert len(rig.events()) == 1
    assert rig.client.problem is None


def test_a_reply_that_echoes_the_token_is_not_quoted(vtn, connect):
    def echo(request):
        return request.route == "/events" and bool(request.wfile.write(str(request.headers).encode()))

    vtn.intercept = echo
    assert connect().outage() == "listing events: the reply was cut short or is not HTTP"


def test_a_server_that_is_gone(vtn, connect):
    rig = connect()
    rig.events()
    vtn.close()
    assert rig.outage() == "listing events: Connection refused"


@pytest.mark.parametrize("route", ["/auth/token", "/events"])
def test_redirects_are_not_followed(vtn, connect, route):
    with closing(Vtn3()) as other:
        vtn.intercept = lambda request: request.route == route and (307, {}, {"Location": other.url + route})
        assert "redirects are not followed" in connect().outage()
        assert other.requests == []


@pytest.mark.parametrize(("asked", "pause"), [("300", 300), ("5", 60), ("999999", 900), ("soon", 60)])
def test_retry_after(vtn, connect, asked, pause):
    vtn.intercept = lambda request: (429, {}, {"Retry-After": asked})
    rig = connect()
    rig.outage()
    assert rig.pause == pause


def trickle(request, begun=None):
    with suppress(OSError):
        request.wfile.write(b"HTTP/1.0 200 OK\r\nX: ")
        if begun:
            begun.set()
        while request.wfile.write(b"x"):
            time.sleep(0.05)
    return True


def test_a_trickling_reply_times_out(vtn, connect, monkeypatch):
    monkeypatch.setattr(transport, "TIMEOUT_SECONDS", 0.3)
    vtn.intercept = trickle
    assert "no answer in 0.3 s" in connect().outage()


def test_stop_ends_a_request_in_progress(vtn, connect, monkeypatch, caplog):
    monkeypatch.setattr(transport, "TIMEOUT_SECONDS", 10 * PATIENCE)
    begun = threading.Event()
    vtn.intercept = lambda request: trickle(request, begun)
    rig = connect()
    rig.client.start()
    assert begun.wait(PATIENCE)
    rig.client.stop()
    deadline = time.monotonic() + PATIENCE
    while rig.client.alive() and time.monotonic() < deadline:
        time.sleep(0.01)
    assert (rig.client.alive(), rig.listings, caplog.text) == (False, [], "")


@pytest.mark.parametrize(("failure", "message"), [(TimeoutError(), "too busy"), (KeyError("x"), "KeyError")])
def test_a_failed_delivery_is_tried_again(connect, failure, message):
    rig = connect()
    rig.failure = failure
    assert message in rig.outage()
    rig.failure = None
    assert rig.events() == []


def test_a_long_outage_is_logged_once(vtn, connect, caplog):
    caplog.set_level(logging.INFO)
    rig = connect()
    vtn.intercept = down
    for _ in range(20):
        rig.outage(after=HOUR)
    vtn.intercept = up
    rig.events()
    rig.events()
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"]


def test_a_server_that_comes_and_goes_is_logged_once_an_hour(vtn, connect, caplog):
    rig = connect(client_id=None, client_secret_file=None)
    vtn.secret = None
    for _ in range(10):
        vtn.intercept = up
        rig.events(after=60)
        vtn.intercept = down
        rig.outage(after=60)
    assert caplog.text.count("HTTP 503") == 1
    for _ in range(3):
        rig.outage(after=HOUR)
    assert caplog.text.count("HTTP 503") == 2


@pytest.mark.parametrize(
    ("content", "message"), [(None, "No such file"), (b"\n", "empty"), (b"s3\0cret", "text")]
)
def test_an_unreadable_secret(connect, tmp_path, content, message):
    if content:
        (tmp_path / "other").write_bytes(content)
    with pytest.raises(ValueError, match=f"client_secret_file .*other.*{message}"):
        connect(client_secret_file="other")


def tls_server(certs, name):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certs / f"{name}.crt", certs / f"{name}.key")
    context.load_verify_locations(certs / "ven.crt")
    context.verify_mode = ssl.CERT_REQUIRED
    return closing(Vtn3(context))


def test_tls_is_verified_both_ways(connect, certs):
    ca = {"ca_file": certs / "server.crt"}
    ours = {"cert_file": certs / "ven.crt", "key_file": certs / "ven.key"}
    with tls_server(certs, "server") as server:
        assert "not trusted" in connect(url=server.url, **ours).outage()
        assert connect(url=server.url, **ca).outage()
        assert server.requests == []
        assert connect(url=server.url, **ca, **ours).events() == []
    with tls_server(certs, "elsewhere") as server:
        assert "mismatch" in connect(url=server.url, ca_file=certs / "elsewhere.crt", **ours).outage()


def test_the_secret_is_not_sent_from_https_to_plain_http(vtn, connect, certs):
    files = {"ca_file": certs / "server.crt", "cert_file": certs / "ven.crt", "key_file": certs / "ven.key"}
    with tls_server(certs, "server") as server:
        server.token_route = None
        named = {"tokenURL": vtn.url + "/auth/token"}
        server.intercept = lambda request: request.route == "/auth/server" and (200, named)
        assert "plain http://" in connect(url=server.url, **files).outage()
    assert vtn.requests == []


def test_unusable_certificates(connect, certs, tmp_path):
    lock = ["pkey", "-aes128", "-passout", "pass:word", "-in", certs / "ven.key", "-out", tmp_path / "locked"]
    subprocess.run([program("openssl"), *lock], check=True)
    for files, message in [
        ({"ca_file": "absent"}, "ca_file .*absent: No such file"),
        ({"cert_file": certs / "ven.crt", "key_file": certs / "server.key"}, "cert_file .*mismatch"),
        ({"cert_file": certs / "ven.crt", "key_file": "locked"}, "passphrase"),
    ]:
        with pytest.raises(ValueError, match=message):
            connect(url="https://127.0.0.1", **files)
