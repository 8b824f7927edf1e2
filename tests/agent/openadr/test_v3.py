"""The conversation with an OpenADR 3 server."""

from contextlib import closing

import pytest

from tests.agent.openadr.rig import HOUR
from tests.agent.openadr.vtn3 import T0, Vtn3, event


def hourly(count):
    return [event(f"e{n}", T0 + n * HOUR) for n in range(count)]


def names(rig):
    return [id.removeprefix("openadr-") for id, *_ in rig.events()]


def test_modified_and_deleted_events(vtn, connect):
    rig = connect()
    assert rig.events() == []
    vtn.events = [event("a", T0 + HOUR)]
    assert rig.events() == [("openadr-a", T0 + HOUR, T0 + 2 * HOUR)]
    vtn.events = [event("a", T0 + 2 * HOUR, each="PT2H")]
    assert rig.events() == [("openadr-a", T0 + 2 * HOUR, T0 + 4 * HOUR)]
    vtn.events = []
    assert rig.events() == []


@pytest.mark.parametrize(
    ("count", "limit"), [(1, 50), (49, 50), (50, 50), (51, 50), (99, 50), (170, 50), (45, 20)]
)
def test_paging(vtn, connect, count, limit):
    vtn.events, vtn.page_limit = hourly(count), limit
    assert names(connect()) == [f"e{n}" for n in range(count)]


def test_a_deletion_between_pages_hides_no_other_event(vtn, connect):
    def delete_one(request):
        if request.query.get("skip", ["0"]) != ["0"] and len(vtn.events) == 70:
            del vtn.events[0]

    vtn.events, vtn.intercept = hourly(70), delete_one
    assert names(connect()) == [f"e{n}" for n in range(1, 70)]


def test_a_failed_page_delivers_nothing(vtn, connect):
    vtn.events = hourly(70)
    vtn.intercept = lambda request: request.query.get("skip") == ["49"] and (500, {})
    assert "HTTP 500" in connect().outage()


def test_a_server_that_ignores_skip(vtn, connect):
    vtn.intercept = lambda request: request.route == "/events" and (200, vtn.events[:50])
    vtn.events = hourly(3)
    rig = connect()
    assert len(rig.events()) == 3
    vtn.events = hourly(70)
    assert "do not follow on" in rig.outage()


def test_a_listing_without_end(vtn, connect):
    def endless(request):
        skip = int(request.query.get("skip", [0])[0])
        return request.route == "/events" and (200, [{"id": str(skip + n)} for n in range(50)])

    vtn.intercept = endless
    assert "more than 5000 events" in connect().outage()


def test_a_token_is_kept_until_it_nears_expiry(vtn, connect):
    rig = connect()
    rig.events()
    rig.events(after=500)
    assert vtn.issued == 1
    rig.events(after=90)
    assert vtn.issued == 2


def test_a_revoked_token_is_replaced_within_the_poll(vtn, connect):
    rig = connect()
    rig.events()
    vtn.tokens.clear()
    assert rig.events() == []
    assert (vtn.issued, rig.client.problem) == (2, None)


def test_a_changed_secret_needs_no_restart(vtn, connect, tmp_path, caplog):
    vtn.secret = "another"
    rig = connect()
    assert "check client_id" in rig.outage()
    assert "s3cret" not in caplog.text
    (tmp_path / "secret").write_text("another")
    assert rig.events() == []


def test_a_separate_token_server(vtn, connect):
    vtn.tokens.add("other")
    vtn.intercept = lambda request: request.route == "/oauth" and (200, {"access_token": "other"})
    assert connect(token_url=vtn.url + "/oauth").events() == []
    assert "/auth/token" not in vtn.requests


def test_an_open_server(vtn, connect):
    vtn.secret, vtn.events = None, hourly(1)
    assert names(connect(client_id=None, client_secret_file=None)) == ["e0"]


def test_program(vtn, connect, caplog):
    vtn.events = [event("a", T0), event("b", T0 + HOUR, programID="45")]
    assert names(connect(program="44")) == ["a"]
    rig = connect(program="peak")
    assert names(rig) == names(rig) == []
    assert caplog.text.count("no program with the id 'peak'") == 1


def targeted(*targets):
    return [made | {"targets": target} for made, target in zip(hourly(len(targets)), targets, strict=True)]


def test_targets_in_3_1(vtn, connect):
    vtn.granted = {"north", "store 12", "south"}
    vtn.events = targeted([], ["north"], ["south"], ["store 12"], ["north", "store 12"])
    assert names(connect(targets=["north"], ven_name="store 12")) == ["e0", "e1", "e3", "e4"]
    assert names(connect()) == ["e0"]


def test_targets_in_3_0(vtn, connect):
    vtn.version = "3.0"
    vtn.events = targeted(
        None,
        [{"type": "GROUP", "values": ["east", "north"]}],
        [{"type": "GROUP", "values": ["south"]}],
        [{"type": "VEN_NAME", "values": ["store 12"]}],
        [{"type": "SERVICE_AREA", "values": ["north"]}],
    )
    assert names(connect(targets=["GROUP:north"], ven_name="store 12")) == ["e0", "e1", "e3"]
    assert len(names(connect())) == 5


def test_targets_granted_to_our_name_in_3_1(vtn, connect):
    vtn.granted = {"north", "south"}
    vtn.vens = [{"venName": "other", "targets": ["south"]}, {"venName": "store", "targets": ["north"]}]
    vtn.events = targeted(["north"], ["south"])
    rig = connect(ven_name="store")
    assert names(rig) == names(rig) == ["e0"]
    assert vtn.requests.count("/vens") == 1


def test_a_granted_target_that_is_shown_unasked(vtn, connect):
    vtn.intercept = lambda request: request.route == "/events" and (200, targeted(["north"]))
    assert names(connect(ven_name="store")) == ["e0"]


def test_targets_granted_to_our_name_in_3_0(vtn, connect, caplog):
    north, south = ([{"type": "GROUP", "values": [name]}] for name in ("north", "south"))
    vtn.version = "3.0"
    vtn.events = targeted(north, south, [{"type": "VEN_NAME", "values": ["other"]}])
    assert names(connect(ven_name="store")) == ["e0", "e1"]
    vtn.vens = [{"venName": "store", "targets": north}]
    assert names(connect(ven_name="store")) == ["e0"]
    assert "'e1' is ignored: it has other targets" in caplog.text


def name_token_server(vtn, url):
    vtn.token_route = "/oauth"
    vtn.intercept = lambda request: request.route == "/auth/server" and (200, {"tokenURL": url})


def test_the_token_server_is_found_on_the_same_host(vtn, connect):
    with closing(Vtn3()) as other:
        other.tokens = vtn.tokens
        name_token_server(vtn, other.url + "/auth/token")
        assert connect().events() == []
        assert other.requests == ["/auth/token"]


def test_the_secret_goes_to_another_host_only_by_token_url(vtn, connect):
    url = vtn.url.replace("127.0.0.1", "localhost") + "/oauth"
    name_token_server(vtn, url)
    assert "set token_url" in connect().outage()
    assert "/oauth" not in vtn.requests
    assert connect(token_url=url).events() == []
