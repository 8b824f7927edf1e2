"""Who may look and who may act, tried on two actions that exist only here."""

import socket
from http.client import HTTPResponse
from io import BytesIO
from urllib.parse import urljoin

import pytest
from flask import request

from agent.web import server
from agent.web.app import create_app
from agent.web.serving import logins
from agent.web.serving.logins import GUESS_SECONDS, GUESSES_EACH, GUESSES_IN_ALL, GuessLimit
from agent.web.settings import WebSettings
from agent.web.visit import upload, visit
from tests.agent.web.ingress import PEER
from tests.agent.web.served import PASSWORD, allow_actions
from tests.agent.web.test_auth import basic
from tests.broker import PATIENCE

OWNER = {"Authorization": basic(f"me:{PASSWORD}")}


@pytest.fixture(autouse=True)
def acted(monkeypatch):
    """Who has acted."""
    actors = []

    def act():
        actors.append(visit.actor)
        return visit.done(f"took {request.form.get('text')}")

    def with_actions(served):
        app = create_app(served)
        app.add_url_rule("/try/form", "form", act, methods=["POST"])
        size = upload(lambda: visit.done(f"{len(request.files['file'].read())} bytes"))
        app.add_url_rule("/try/file", "upload", size, methods=["POST"])
        return app

    monkeypatch.setattr("agent.web.app.create_app", with_actions)
    return actors


def stranger(site, address="192.0.2.7", **environ):
    client = site.server.app.test_client()
    client.environ_base |= {"REMOTE_ADDR": address, **environ}
    return client


def test_actions_need_a_password_or_ingress():
    assert not WebSettings(password_file="password").allow_actions
    with pytest.raises(ValueError, match="allow_actions needs password_file"):
        WebSettings(allow_actions=True)


def test_a_site_with_only_a_password_stays_read_only_and_challenges_browsers(visited, tmp_path, acted):
    allow_actions(tmp_path)
    site = visited(actions=False, web='password_file = "password"')
    reply = site.post("/try/form")
    assert (reply.status, "read-only" in reply.words("error"), acted) == (403, True, [])
    reply = stranger(site, HTTP_ACCEPT="text/html").get("/")
    assert (reply.status_code, reply.www_authenticate.type) == (401, "basic")


def test_a_browser_is_sent_to_the_form_and_back_and_a_script_is_challenged(visited, acted):
    site = visited()
    for reply in (stranger(site).get("/metrics"), stranger(site).post("/try/form")):
        assert (reply.status_code, reply.www_authenticate.type) == (401, "basic")
    phone = stranger(site, HTTP_ACCEPT="text/html")
    assert phone.post("/try/form").location == "../login"
    form = phone.get("/forecast/evcc.json?account=main").location
    assert form == "../login?next=forecast%2Fevcc.json%3Faccount%3Dmain"
    assert [phone.get(path).status_code for path in ("/login", "/login/page.css")] == [200, 200]
    assert phone.post(form[2:], data={"password": "wrong"}).status_code == 403
    reply = phone.post(form[2:], data={"password": PASSWORD})
    assert reply.location == "./forecast/evcc.json?account=main"
    assert "HttpOnly; SameSite=Lax" in reply.headers["Set-Cookie"]
    assert acted == []
    phone.post("/try/form")
    assert acted == ["the page at 192.0.2.7"]


def test_a_login_leads_only_to_the_page_itself(visited):
    site = visited()
    for wanted in ("//a.example", "https://a.example", "/\\a.example", "../other", "a/../..", "x\r\ny: z"):
        assert site.client.post("/login", data={"password": PASSWORD, "next": wanted}).location == "./"


def test_a_login_outlasts_a_restart_but_not_a_logout_or_a_new_password(visited, tmp_path):
    site = visited()
    name = next(iter(site.client._cookies.values())).key

    def admitted(token):
        client = server.PageServer(site.config, site.clock, dict).app.test_client()
        client.set_cookie(name, token)
        return client.get("/metrics").status_code == 200

    token = site.client.get_cookie(name).value
    assert admitted(token)
    assert not admitted(token[::-1])
    kept = tmp_path / "ledger.db.logins"
    assert (token in kept.read_text(), kept.stat().st_mode & 0o777) == (False, 0o600)
    assert "Log in Password" in site.post("/logout").words()
    assert not admitted(token)
    site.post("/login", password=PASSWORD)
    (tmp_path / "password").write_text("another")
    assert not admitted(site.client.get_cookie(name).value)


def test_a_form_from_another_site_is_refused_even_with_the_password(visited, acted):
    client = stranger(visited())
    for headers in (
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site", "Origin": "http://localhost"},
        {"Origin": "http://other.example"},
        {"Origin": "http://localhost:8123"},
        {"Origin": "null"},
        {"Origin": "http://["},
        {"Referer": "http://other.example/localhost"},
    ):
        for path in ("/try/form", "/login", "/logout"):
            assert client.post(path, headers=OWNER | headers).status_code == 403, headers
    assert acted == []
    for headers in (
        {},
        {"Origin": "http://localhost"},
        {"Sec-Fetch-Site": "same-origin", "Origin": "https://proxy.example"},
        {"Origin": "http://proxy.example:81", "X-Forwarded-Host": "proxy.example:81"},
    ):
        assert client.post("/try/form", data={"text": "it"}, headers=OWNER | headers).text == "took it\n"


def test_under_ingress_the_proxys_login_stands_in_for_the_password(visited, acted):
    site = visited(actions=False, web=f'allow_actions = true\ningress_peer = "{PEER}"')
    user = {"X-Remote-User-Name": "owner"}
    assert stranger(site).post("/try/form", headers=user).status_code == 403
    assert stranger(site, PEER).post("/try/form", headers={"Origin": "http://a.example"}).status_code == 403
    assert stranger(site, PEER).post("/try/form", headers=user).status_code == 200
    assert acted == ["owner on the page"]


def test_a_result_stays_text_and_under_a_proxys_prefix(visited):
    site = visited()
    assert site.post("/try/form", text="<i>").words("result") == "Done Took <i>"
    assert urljoin("/prefix/try/form", site.client.post("/try/form").location).startswith("/prefix/?result=")
    assert not site.get("/?result=anything").words("result")


def test_guesses_by_form_and_basic_count_together_and_spare_a_phone_that_has_logged_in(visited):
    site = visited()
    guesser = stranger(site, "127.0.0.1")
    for _ in range(3 * GUESSES_EACH):  # a script with an old password
        assert guesser.get("/", headers={"Authorization": basic(":old")}).status_code == 401
    for guess in range(GUESSES_EACH - 1):
        assert guesser.post("/login", data={"password": guess}).status_code == 403
    for reply in (guesser.get("/", headers=OWNER), guesser.post("/login", data={"password": PASSWORD})):
        assert (reply.status_code, "Try again in 5" in reply.text) == (429, True)
        assert 0 < int(reply.headers["Retry-After"]) <= GUESS_SECONDS
    assert site.get().status == 200
    assert stranger(site).get("/", headers=OWNER).status_code == 200


def test_guesses_from_many_addresses_are_limited_too_and_the_limit_passes(monkeypatch):
    limit = GuessLimit()
    assert not limit.judge("evcc", b"right", True)
    heard = [not limit.judge(f"2001:db8::{each:x}", b"wrong", False) for each in range(1000)]
    assert sum(heard) == GUESSES_IN_ALL
    assert not limit.judge("evcc", b"right", True)
    assert limit.judge("newcomer", b"right", True)
    monkeypatch.setattr(logins, "GUESS_SECONDS", 0)
    assert not limit.judge("newcomer", b"right", True)


def test_only_a_view_that_takes_files_takes_a_large_body(visited):
    site = visited()
    assert "100000 bytes" in site.post("/try/file", file=(BytesIO(bytes(100_000)), "a.csv")).words("result")
    assert site.post("/try/form", text="a" * 100_000).status == 413


def test_a_body_is_refused_before_it_is_sent_and_the_answer_survives_it(serve, tmp_path):
    site = serve(web=allow_actions(tmp_path))

    def answer(length, body=b"", password=PASSWORD):
        head = (
            f"POST /try/file HTTP/1.1\r\nHost: localhost\r\nAuthorization: {basic(f':{password}')}\r\n"
            f"Content-Type: multipart/form-data; boundary=b\r\nContent-Length: {length}\r\n\r\n"
        )
        with socket.create_connection(("127.0.0.1", site.port), PATIENCE) as client:
            client.sendall(head.encode() + body)
            with HTTPResponse(client) as response:
                response.begin()
                return response.status, response.read().decode().strip()

    too_large = (413, "That file is too large. The limit is 20 MB.")
    assert answer(21 << 20) == answer(21 << 20, bytes(21 << 20)) == too_large
    assert answer(1 << 20, password="wrong")[0] == 401
    part = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n%s\r\n--b--\r\n'
    body = part % bytes(20 << 20)
    assert answer(len(body), body) == (200, f"{20 << 20} bytes")
