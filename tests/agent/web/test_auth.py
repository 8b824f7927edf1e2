import socket
from base64 import b64encode

import pytest

from agent.web.serving.auth import Access
from agent.web.settings import WebSettings
from tests.agent.web.ingress import PEER

GUARDED = ("/", "/page.css", "/metrics", "/forecast/evcc.json", "/forecast/emhass.json")


def basic(credentials):
    return f"Basic {b64encode(credentials.encode()).decode()}"


def test_only_addresses_and_known_names_are_answered(serve):
    site = serve(web='allowed_hosts = ["Meter.Example.com"]')
    own = socket.gethostname().partition(".")[0]
    for host in ("localhost:80", "192.0.2.7:8080", "[::1]:8080", f"{own}.local", "meter.example.COM.:443"):
        assert site.get(Host=host).status == 200, host
    for host in ("other.example.com", "localhost.example.com", "127.0.0.1.example.com", "a@localhost", ""):
        for path in (*GUARDED, "/healthz"):
            reply = site.get(path, Host=host)
            assert (reply.status, "allowed_hosts" in reply.text) == (403, True), host


def test_everything_but_the_health_check_needs_the_password(serve, tmp_path):
    (tmp_path / "password").write_text("sés:ame\n", encoding="utf-8")
    site = serve(web='password_file = "password"')
    site.run(60, kw=1)
    wrong = (basic("me:sés"), basic("sés:ame"), basic("me:"), "Basic é", "Basic a", "Bearer sés:ame", "")
    for path in GUARDED:
        reply = site.get(path, Authorization=basic("anyone:sés:ame"))
        assert reply.status == 200
        assert "sés" not in reply.text
        assert {site.get(path, Authorization=header).status for header in wrong} == {401}
    assert site.get().headers["WWW-Authenticate"].startswith("Basic ")
    assert site.get("/healthz").status == 200


def test_only_the_ingress_peer_skips_the_checks_and_may_frame_the_page(serve, tmp_path):
    (tmp_path / "password").write_text("sesame")
    site = serve(web=f'password_file = "password"\ningress_peer = "{PEER}"')
    site.run(60, kw=1)
    claims = {"X-Forwarded-For": PEER, "X-Ingress-Path": "/ingress", "X-Remote-User-Id": "1"}
    for path in GUARDED:
        reply = site.get(path, source=PEER, Host="home.example.com")
        assert reply.status == 200
        assert "frame-ancestors 'self'" in reply.headers["Content-Security-Policy"]
        assert site.get(path, **claims).status == 401
        assert site.get(path, Host="home.example.com", **claims).status == 403
        reply = site.get(path, Authorization=basic(":sesame"), **claims)
        assert reply.status == 200
        assert "frame-ancestors 'none'" in reply.headers["Content-Security-Policy"]


def test_the_ingress_peer_is_one_address_in_any_spelling(tmp_path):
    access = Access(WebSettings(ingress_peer="192.0.2.1"), tmp_path)
    assert access.is_ingress("::ffff:192.0.2.1")
    assert not access.is_ingress("192.0.2.10")
    for text in ("192.0.2.0/24", "proxy.example.com", ""):
        with pytest.raises(ValueError, match="one IP address"):
            WebSettings(ingress_peer=text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_password_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "password").write_bytes("sésame \r\n".encode(encoding))
    assert Access(WebSettings(password_file="password"), tmp_path).admits(basic(":sésame"))


@pytest.mark.parametrize(("text", "why"), [(None, "cannot read"), (" \n", "is empty"), ("a\nb", "one line")])
def test_a_bad_password_file_never_leaves_the_page_open(tmp_path, text, why):
    if text is not None:
        (tmp_path / "password").write_text(text)
    with pytest.raises(ValueError, match=rf"(?=.*web\.password_file).*{why}"):
        Access(WebSettings(password_file="password"), tmp_path)
