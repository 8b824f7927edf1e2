"""Devices that depart from the standard, on real sockets and pseudo-terminals."""

import contextlib
import logging
import socket
import threading
import time

import pytest

from drivers.modbus.client import ModbusClient
from drivers.modbus.url import parse_url
from drivers.model.errors import BadReplyError, HangUpError, LinkError, MeterError, NoReplyError
from tests.drivers.modbus.test_client import BRIEF, SCHEMES, ignore, read
from tests.drivers.support import Request, scripted

NETWORK = ["tcp", "rtu-tcp"]
SHORT = 0.3
ADDRESSES = [100, 200, 300, 400, 500, 600]
WRONG_IDS = {
    "0 for every": lambda sent: 0,
    "one too high": lambda sent: sent + 1,
    "one too low": lambda sent: sent - 1,
    "bytes swapped": lambda sent: sent % 256 * 256 + sent // 256,
}


@pytest.fixture(autouse=True)
def _log_everything(caplog):
    caplog.set_level(logging.INFO)


@contextlib.contextmanager
def linked(scheme, *script, then=Request.answer):
    with scripted(scheme, *script, *[then] * 200) as url, ModbusClient(parse_url(url)) as link:
        yield link


def read_all(link, timeout=SHORT):
    assert [read(link, address, timeout=timeout) for address in ADDRESSES] == ADDRESSES


def connection_of(request):
    return getattr(request.send, "__self__", "the serial line")


def stamped(request, change_id=lambda sent: sent, unit=None, pdu=None):
    frame = bytearray(request.framed(pdu or request.pdu()))
    frame[:2] = change_id(int.from_bytes(frame[:2])).to_bytes(2)
    frame[6] = frame[6] if unit is None else unit
    return frame


def deaf_after_reply(seconds, otherwise=ignore):
    replied = [0.0]

    def serve(request):
        if time.monotonic() - replied[0] < seconds:
            return otherwise(request)
        replied[0] = time.monotonic()
        return request.answer()

    return serve


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "seconds"), [("rtu", 0.04), ("tcp", 0.015), ("rtu-tcp", 0.04)])
def test_a_device_that_is_deaf_after_each_reply_is_read_and_its_pause_learnt(scheme, seconds, caplog):
    with linked(scheme, then=deaf_after_reply(seconds)) as link:
        read_all(link)
    assert caplog.text.count("needs a pause after each reply") == 1


def test_a_gateway_that_reports_a_deaf_meter_is_asked_again():
    def gateway_timeout(request):
        request.send(request.framed(b"\x83\x0b"))

    with linked("tcp", Request.answer, gateway_timeout) as link:
        assert [read(link, 100), read(link, 200, 4)] == [100, 200]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("answers_before", [0, 2])
def test_a_missed_request_is_repeated_on_its_connection_and_teaches_no_pause(scheme, answers_before, caplog):
    connections = set()

    def answer(request):
        connections.add(connection_of(request))
        request.answer()

    def miss(request):
        connections.add(connection_of(request))

    with linked(scheme, *[answer] * answers_before, miss, then=answer) as link:
        read_all(link, 0.5)
    assert len(connections) == 1
    assert caplog.text.count("answered its repeat") == 1
    assert "pause" not in caplog.text


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_second_reply_to_a_repeated_request_answers_no_other(scheme):
    held = []

    def late_then_own(request):
        request.send(request.framed(held[0].pdu()))
        request.answer()

    with linked(scheme, Request.answer, held.append, Request.answer, late_then_own) as link:
        read_all(link)


@pytest.mark.parametrize("scheme", NETWORK)
@pytest.mark.parametrize("replies", [1, 3])
def test_a_device_that_hangs_up_on_a_request_is_asked_again(scheme, replies, caplog):
    with linked(scheme, *[*[Request.answer] * replies, lambda request: request.hang_up()] * 20) as link:
        read_all(link, 10)
    assert caplog.text.count("closes its connections") == 1


def test_a_device_that_serves_one_request_a_connection_soon_gets_only_one():
    used, wasted = [], []

    def serve(request):
        if connection_of(request) in used:
            wasted.append(request.address)
            return request.hang_up()
        used.append(connection_of(request))
        return request.answer()

    with linked("tcp", then=serve) as link:
        read_all(link, 10)
    assert len(wasted) == 2


def test_a_connection_that_goes_silent_is_replaced_within_the_read():
    with linked("tcp", Request.answer, ignore, ignore) as link:
        read_all(link)


def test_a_device_that_is_slow_to_accept_again_is_waited_for():
    def serve(server):
        address = server.getsockname()
        for turn in range(2):
            with server, server.accept()[0] as client:
                server.close()
                Request(client.recv(12), "tcp", client.sendall, None).answer()
            if not turn:
                time.sleep(0.3)
                server = socket.create_server(address)

    server = socket.create_server(("127.0.0.1", 0))
    with ModbusClient(parse_url(f"tcp://127.0.0.1:{server.getsockname()[1]}")) as link:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        assert [read(link, 100), read(link, 200, 4)] == [100, 200]


def test_a_device_that_never_answers_before_it_hangs_up_is_named():
    with linked("tcp", then=lambda request: request.hang_up()) as link, pytest.raises(LinkError) as caught:
        read(link, 100)
    assert caught.type is HangUpError
    assert "closed by the device" in str(caught.value)


@pytest.mark.parametrize("quirk", WRONG_IDS)
def test_a_wrong_transaction_id_is_read_and_a_late_reply_still_is_not(quirk, caplog):
    held = []

    def answer(request):
        request.send(stamped(request, WRONG_IDS[quirk]))

    def late_then_own(request):
        request.send(stamped(held[0], WRONG_IDS[quirk]))
        answer(request)

    with linked("tcp", held.append, late_then_own, then=answer) as link:
        with pytest.raises(NoReplyError):
            read(link, 900, timeout=BRIEF)
        read_all(link, 10)
    assert caplog.text.count(quirk) == 1


@pytest.mark.parametrize("change_id", [lambda sent: sent, *WRONG_IDS.values()][::2])
def test_a_copy_of_the_last_reply_is_not_taken_for_an_id_that_is_off_by_one(change_id):
    asked = []

    def copy_then_own(request):
        asked.append(request)
        for each in asked[-2:]:
            request.send(stamped(each, change_id))

    with linked("tcp", then=copy_then_own) as link:
        read_all(link, 10)


@pytest.mark.parametrize("unit", [0, 255])
@pytest.mark.parametrize("known_before", [False, True])
def test_a_gateway_that_hides_unit_ids_is_read_but_never_for_the_wrong_meter(unit, known_before):
    held = []

    def answer(request):
        request.send(stamped(request, unit=unit))

    def neighbours_reply_then_own(request):
        request.send(stamped(request, unit=unit, pdu=held[0].pdu()))
        answer(request)

    with linked("tcp", *[answer] * known_before, held.append, neighbours_reply_then_own, then=answer) as link:
        if known_before:
            assert read(link, 100) == 100
        with pytest.raises(NoReplyError):
            read(link, 900, unit=2, timeout=BRIEF)
        if not known_before:
            with pytest.raises(MeterError, match="may be another meter's"):
                read(link, 100, timeout=SHORT)
        read_all(link, 10)


@pytest.mark.parametrize(
    ("scheme", "spoil", "message"),
    [
        ("tcp", lambda request: stamped(request, lambda _: 77), r"transaction id 77 instead of \d+"),
        ("tcp", lambda request: stamped(request, unit=9), "unit 9 instead of unit 1"),
        ("tcp", lambda request: stamped(request)[:10], "10 bytes .* no whole frame"),
        ("rtu-tcp", lambda request: request.framed(request.pdu(), 255), "unit 255 instead of unit 1"),
        (
            "rtu",
            lambda request: request.framed(b"\4" + request.pdu()[1:]),
            "function 4 instead of function 3",
        ),
        ("rtu", lambda request: request.framed(request.pdu())[:-2] + b"\0\0", "bad CRC"),
        ("rtu", lambda request: request.framed(request.pdu())[:6], "cut off after 6 of its 9 bytes"),
        ("rtu", lambda request: b"\xfe\xfd\xfc", r"3 bytes \(fe fd fc\) that are no frame"),
    ],
)
def test_an_error_says_what_was_seen(scheme, spoil, message):
    with (
        linked(scheme, then=lambda request: request.send(spoil(request))) as link,
        pytest.raises(BadReplyError, match=message),
    ):
        read(link, 100, timeout=SHORT)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_healthy_device_is_asked_once_for_each_read_and_nothing_is_logged(scheme, caplog):
    asked = []
    with linked(scheme, then=lambda request: (asked.append(request.address), request.answer())) as link:
        read_all(link, 10)
    assert asked == ADDRESSES
    assert not caplog.records
