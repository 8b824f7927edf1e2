"""OpenADR 2.0b, against openleadr's own server."""

import time
from datetime import timedelta
from decimal import Decimal

import pytest

from tests.agent.openadr.rig import DAY, HOUR
from tests.agent.openadr.vtn2 import VEN, Vtn2
from tests.needs import missing

try:
    from aiohttp import web
    from openleadr import errors, objects, utils
except ImportError:
    missing("openleadr")

pytestmark = pytest.mark.filterwarnings("ignore:It is recommended to use web.AppKey")

# The server reads the real clock to tell which events are over.
T0 = int(time.time()) // HOUR * HOUR
T1, T2, T3, T4, T5 = (T0 + DAY + n * HOUR for n in range(5))


@pytest.fixture
def vtn():
    server = Vtn2()
    yield server
    server.close()


@pytest.fixture
def connect(rigs, vtn):
    return lambda **settings: rigs(T0, **{"version": "2.0b", "url": vtn.url, "ven_name": "store"} | settings)


def test_an_event_is_announced_modified_and_cancelled(vtn, connect):
    rig = connect()
    assert rig.events() == []
    event = vtn.add("a", T1, [1, 2, 0])
    assert rig.events() == rig.events() == [("openadr-a", T1, T3)]
    assert vtn.opts == [("a", "optIn")]

    event.event_signals[0].intervals[2].signal_payload = 3
    utils.increment_event_modification_number(event)
    vtn.server.events_updated[VEN] = True
    assert rig.events() == [("openadr-a", T1, T4)]

    vtn.server.cancel_event(VEN, "a")
    assert rig.events() == []
    assert vtn.opts == [("a", "optIn")] * 3
    assert vtn.server.events[VEN] == []


def test_a_restart_learns_of_events_that_were_already_announced(vtn, connect):
    vtn.add("a", T1)
    assert connect().events() == connect().events() == [("openadr-a", T1, T2)]


def test_nothing_is_delivered_until_the_server_says_what_it_holds(vtn, connect):
    def refuse(payload):
        raise errors.InvalidIdError

    vtn.add("a", T1)
    vtn.server.events_updated[VEN] = False
    rig = connect()
    for reply in web.Response(status=500), web.Response(text=""), web.Response(text="<html/>"):
        vtn.intercept = lambda body, reply=reply: reply if "oadrRequestEvent" in body else None
        assert "oadrRequestEvent" in rig.outage()
    vtn.intercept = lambda body: None
    handlers = vtn.server.services["event_service"].handlers
    usual, handlers["oadrRequestEvent"] = handlers["oadrRequestEvent"], refuse
    assert "oadrRequestEvent" in rig.outage()
    handlers["oadrRequestEvent"] = usual
    assert len(rig.events()) == 1


def test_an_error_code_is_not_an_empty_list(vtn, connect):
    rig = connect()
    rig.events()
    vtn.rewrite = lambda xml: xml.replace("responseCode>200<", "responseCode>463<")
    assert "463" in rig.outage()
    vtn.rewrite = lambda xml: xml
    assert rig.events() == []


def test_events_withdrawn_without_a_word(vtn, connect):
    vtn.add("a", T1)
    vtn.add("b", T3)
    rig = connect()
    rig.events()
    del vtn.server.events[VEN][0]
    assert rig.events(after=600) == [("openadr-b", T3, T4)]
    vtn.server.events[VEN].clear()
    assert rig.events(after=600) == []


def test_an_announcement_lost_in_an_outage_is_recovered(vtn, connect):
    rig = connect()
    rig.events()
    vtn.add("a", T1)
    vtn.rewrite = lambda xml: xml[:200]
    assert "not valid OpenADR" in rig.outage()
    vtn.rewrite = lambda xml: xml
    assert rig.events() == [("openadr-a", T1, T2)]


def test_a_refused_event_is_opted_out_of(vtn, connect):
    vtn.add("a", T1)
    vtn.add("b", T3)
    vtn.add("quiet", T4, response="never")
    rig = connect()
    rig.refuse = {"openadr-b": "outside the rider's hours"}
    rig.poll()
    rig.poll()
    assert vtn.opts == [("a", "optIn"), ("b", "optOut")]
    rig.refuse = {}
    rig.poll()
    assert vtn.opts[2:] == [("b", "optIn")]


def test_nothing_is_answered_until_the_agent_has_it(vtn, connect):
    vtn.add("a", T1)
    rig = connect()
    rig.failure = TimeoutError()
    rig.outage()
    assert vtn.opts == []
    rig.failure = None
    assert len(rig.events()) == 1
    assert vtn.opts == [("a", "optIn")]


def test_events_that_are_not_for_us(vtn, connect):
    vtn.add("ours", T1, targets=[{"group_id": "north"}])
    vtn.add("test", T2, test_event=True)
    vtn.add("group", T3, targets=[{"group_id": "south"}])
    vtn.add("market", T4, market_context="oadr://other")
    vtn.add("signal", T5, signal={"signal_name": "LOAD_DISPATCH", "signal_type": "delta"})
    assert connect(program="oadr://peak", targets=["north"]).events() == [("openadr-ours", T1, T2)]
    assert [id for id, opt in vtn.opts if opt == "optOut"] == ["group", "market", "signal"]


def test_priority_0_is_the_lowest(vtn, connect):
    vtn.add("a", T1, [1, 1], priority=0)
    vtn.add("relief", T2, [0], priority=7)
    assert connect().events() == [("openadr-a", T1, T2)]


def test_prices(vtn, connect):
    def signal(type, currency):
        unit = objects.Measurement("currencyPerKWh", "currencyPerKWh", currency, scale="none")
        return {"signal_name": "ELECTRICITY_PRICE", "signal_type": type, "measurement": unit}

    vtn.add("p", T1, [0.17, 0.00001], signal("price", "USD"))
    vtn.add("euros", T3, [0.2], signal("price", "EUR"))
    vtn.add("relative", T4, [2], signal("priceMultiplier", "USD"))
    assert connect(prices=True).poll() == ([], {T1: Decimal("0.17"), T2: Decimal("0.00001")})
    assert connect().poll() == ([], {})


@pytest.mark.parametrize(("duration", "end"), [("PT0S", T1 + 2 * DAY), ("P7D", T1 + 7 * DAY)])
def test_open_ended_and_long_events(vtn, connect, duration, end):
    vtn.add("a", T1)
    vtn.rewrite = lambda xml: xml.replace(">PT1H<", f">{duration}<")
    assert connect().events() == [("openadr-a", T1, end)]


@pytest.mark.parametrize("garbled", ["7.0", "high"], ids=["no such level", "against the schema"])
def test_an_unreadable_event_spoils_only_itself(vtn, connect, garbled):
    vtn.add("a", T1, [3.0])
    rig = connect()
    before = rig.poll().events
    vtn.add("b", T3)
    vtn.rewrite = lambda xml: xml.replace("value>3.0<", f"value>{garbled}<")
    both = [("openadr-a", T1, T2), ("openadr-b", T3, T4)]
    assert rig.events() == connect(stored=before).events() == both
    assert "event 'a' cannot be read" in rig.client.problem
    assert connect().events() == both[1:]


def test_an_unreadable_interval_spoils_only_itself(vtn, connect):
    vtn.add("a", T1, [1.0, 3.0, 1.0])
    vtn.rewrite = lambda xml: xml.replace("value>3.0<", "value>7.0<")
    assert connect().events() == [("openadr-a", T1, T2), ("openadr-a:2", T3, T4)]


def test_ids_and_names_stay_text(vtn, connect):
    vtn.add("007", T1)
    vtn.add("1.2.3", T2, response="never")
    assert connect(ven_name="B&B <1>").events() == [("openadr-007", T1, T2), ("openadr-1.2.3", T2, T3)]
    assert vtn.names == ["B&B <1>"]
    assert any("eventID>007<" in body for body in vtn.requests)


def test_registration(vtn, connect):
    assert "check ven_name" in connect(ven_name="stranger").outage()
    vtn.add("a", T1)
    rig = connect()
    rig.events()
    vtn.known = False
    assert len(rig.events()) == 1
    assert vtn.names == ["stranger", "store", "store"]


def test_the_server_sets_the_pace_unless_we_do(connect):
    for rig, pause in (connect(), 10), (connect(poll_seconds=30), 30):
        rig.events()
        assert rig.pause == pause


REPORT_REQUEST = {
    "report_request_id": "r",
    "report_specifier": {
        "report_specifier_id": "s",
        "granularity": timedelta(minutes=1),
        "report_back_duration": timedelta(minutes=1),
        "specifier_payloads": [{"r_id": "x", "reading_type": "Direct Read"}],
    },
}


@pytest.mark.parametrize(
    ("message", "fields", "answer"),
    [
        ("oadrRegisterReport", {"reports": []}, "oadrRegisteredReport"),
        ("oadrCreateReport", {"report_requests": [REPORT_REQUEST]}, "oadrCreatedReport"),
        ("oadrCancelReport", {"report_request_id": "r", "report_to_follow": False}, "oadrCanceledReport"),
        ("oadrCancelPartyRegistration", {"registration_id": "reg-1"}, "oadrCanceledPartyRegistration"),
    ],
)
def test_other_requests_are_answered(vtn, connect, caplog, message, fields, answer):
    rig = connect()
    rig.events()
    waiting = [(message, dict(fields))]
    vtn.server.services["poll_service"].handlers["oadrPoll"] = lambda _: waiting.pop() if waiting else None
    rig.poll()
    assert sum(answer in body for body in vtn.requests) == 1
    assert "schema validation" not in caplog.text
    assert rig.events() == []


def test_mutual_tls_with_signed_messages(rigs, certs):
    server = Vtn2(
        utils.certificate_fingerprint((certs / "ven.crt").read_text()),
        cert=certs / "server.crt",
        key=certs / "server.key",
        http_cert=certs / "server.crt",
        http_key=certs / "server.key",
        http_ca_file=certs / "ven.crt",
        show_fingerprint=False,
    )
    try:
        server.add("a", T1)
        settings = {"version": "2.0b", "url": server.url, "ven_name": "store"}
        settings |= {"cert_file": certs / "ven.crt", "key_file": certs / "ven.key"}
        assert "not trusted" in rigs(T0, **settings).outage()
        settings["ca_file"] = certs / "server.crt"
        assert rigs(T0, **settings, sign_messages=False).outage()
        assert rigs(T0, **settings).events() == [("openadr-a", T1, T2)]
        assert server.opts == [("a", "optIn")]
    finally:
        server.close()
