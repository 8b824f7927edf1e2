import contextlib
import logging
import subprocess
import sys
import threading

import pytest

from drivers.modbus.client import ModbusClient
from drivers.modbus.url import parse_url
from drivers.model.errors import LinkError, MeterError, NoReplyError, RefusedError
from tests.drivers.support import Request, scripted
from tests.needs import free_port

SCHEMES = ["tcp", "rtu-tcp", "rtu"]
PATIENT, BRIEF = 10, 0.1


def read(link, address, size=2, unit=1, timeout=PATIENT):
    data = link.read(unit, 3, address, size, timeout)
    assert len(data) == 2 * size
    return int.from_bytes(data[:2])


def ignore(request):
    pass


def test_frames_match_the_example_in_eastrons_manual():
    asked = []

    def reply(request):
        asked.append(request.frame.hex())
        request.send(bytes.fromhex("010404436633341B38"))

    with scripted("rtu", reply) as url, ModbusClient(parse_url(url)) as link:
        assert link.read(1, 4, 0, 2, PATIENT).hex() == "43663334"
    assert asked == ["01040000000271cb"]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("second_unit", [1, 2])
def test_a_late_reply_never_answers_a_later_request_of_the_same_shape(scheme, second_unit):
    held = []

    def late_then_own(request):
        # On TCP, as a gateway would that passes the late reply on under the present transaction id.
        request.send(request.framed(held[0].pdu(), unit=1))
        request.answer()

    with scripted(scheme, held.append, late_then_own) as url, ModbusClient(parse_url(url)) as link:
        with pytest.raises(NoReplyError):
            read(link, 100, timeout=BRIEF)
        assert read(link, 200, unit=second_unit) == 200
        assert read(link, 300) == 300


def test_a_backlog_of_late_replies_answers_nothing():
    held = []

    def flush(request):
        for each in (*held, request):
            each.answer()

    with scripted("rtu", *[held.append] * 5, flush) as url, ModbusClient(parse_url(url)) as link:
        for address, size in ((100, 2), (101, 2), (102, 4), (103, 2), (104, 4)):
            with pytest.raises(NoReplyError):
                read(link, address, size, timeout=BRIEF)
        assert [read(link, 200 + size, size) for size in (2, 4, 6, 2)] == [202, 204, 206, 202]


def test_a_meter_that_ignores_reads_of_other_sizes_still_recovers(monkeypatch):
    asked = []

    def fussy(request):
        asked.append(request)
        if request.size == 1:
            request.answer()

    monkeypatch.setattr("drivers.modbus.client._LATEST_REPLY_SECONDS", 0)
    with scripted("rtu", ignore, *[fussy] * 100) as url, ModbusClient(parse_url(url)) as link:
        values = []
        while not values:
            with contextlib.suppress(NoReplyError):
                values.append(read(link, 100, 1, timeout=BRIEF))
        assert values == [100]
        assert len(asked) < 50


def test_a_reply_that_comes_while_the_line_is_idle_is_discarded():
    with (
        scripted("rtu", lambda request: request.send(request.framed(request.pdu()) * 2)) as url,
        ModbusClient(parse_url(url)) as link,
    ):
        assert [read(link, 100), read(link, 200)] == [100, 200]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("pdu", "error", "message"),
    [
        ("03 02 0001", MeterError, "wrong length"),
        ("03 06 0001 0002 0003", MeterError, "wrong length"),
        ("83 02", RefusedError, "illegal address"),
        ("83 04", MeterError, "device failure"),
        ("83 0B", NoReplyError, "the gateway got no reply"),
    ],
)
def test_a_short_long_or_exception_reply_is_a_failure(scheme, pdu, error, message):
    with (
        scripted(scheme, lambda request: request.send(request.framed(bytes.fromhex(pdu)))) as url,
        ModbusClient(parse_url(url)) as link,
    ):
        with pytest.raises(error, match=message):
            read(link, 100)
        assert read(link, 200) == 200


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "spoil",
    [
        lambda request: request.framed(request.pdu())[:-3],
        lambda request: request.framed(b"\4" + request.pdu()[1:]),
        lambda request: request.framed(request.pdu(), unit=9),
        lambda request: b"HTTP/1.1 400 Bad Request\r\n\r\n",
    ],
    ids=["cut off", "other function", "other unit", "not Modbus"],
)
def test_a_spoilt_reply_is_a_failure(scheme, spoil):
    with (
        scripted(scheme, lambda request: request.send(spoil(request))) as url,
        ModbusClient(parse_url(url)) as link,
    ):
        with pytest.raises(MeterError):
            read(link, 100, timeout=0.3)
        assert read(link, 200) == 200


def test_a_flipped_bit_fails_the_checksum():
    def flipped(request):
        frame = bytearray(request.framed(request.pdu()))
        frame[4] ^= 1
        request.send(frame)

    with scripted("rtu", flipped) as url, ModbusClient(parse_url(url)) as link, pytest.raises(NoReplyError):
        read(link, 100, timeout=0.3)


@pytest.mark.parametrize("noise", [lambda _: b"\0", lambda _: b"\1\3\xf0", lambda request: request.frame])
def test_noise_or_an_adapters_echo_before_the_reply_is_skipped(noise):
    def noisy(request):
        request.send(noise(request))
        request.answer()

    with scripted("rtu", noisy) as url, ModbusClient(parse_url(url)) as link:
        assert read(link, 100) == 100


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_reply_in_pieces_is_put_together(scheme):
    def trickle(request):
        for byte in request.framed(request.pdu()):
            request.send(bytes([byte]))
            threading.Event().wait(0.003)

    with scripted(scheme, trickle) as url, ModbusClient(parse_url(url)) as link:
        assert read(link, 100, 5) == 100


def test_a_half_open_socket_is_replaced():
    clients = []

    def note(request):
        clients.append(request.send.__self__)
        if request.send.__self__ is not clients[0]:
            request.answer()

    with scripted("tcp", note, note) as url, ModbusClient(parse_url(url)) as link:
        with pytest.raises(NoReplyError):
            read(link, 100, timeout=BRIEF)
        assert read(link, 200) == 200


def test_a_meter_that_hangs_up_between_polls_costs_no_poll():
    closed = threading.Event()

    def once(request):
        request.answer()
        request.hang_up()
        closed.set()

    with scripted("tcp", once) as url, ModbusClient(parse_url(url)) as link:
        assert read(link, 100) == 100
        closed.wait()
        assert read(link, 200) == 200


def test_an_unplugged_adapter_recovers(tmp_path):
    device = tmp_path / "ttyUSB0"
    with ModbusClient(parse_url(f"rtu://{device}")) as link:
        for address in (100, 200):
            with scripted("rtu") as url:
                device.symlink_to(parse_url(url).device)
                assert read(link, address) == address
            device.unlink()
            with pytest.raises(LinkError, match="No such file"):
                read(link, 300)


def test_failures_to_open_name_the_cause(tmp_path):
    with (
        ModbusClient(parse_url(f"tcp://127.0.0.1:{free_port()}")) as link,
        pytest.raises(LinkError, match="refused"),
    ):
        read(link, 0)
    (tmp_path / "file").touch()
    with (
        ModbusClient(parse_url(f"rtu://{tmp_path}/file")) as link,
        pytest.raises(LinkError, match="not a serial port"),
    ):
        read(link, 0)
    with (
        scripted("rtu") as url,
        ModbusClient(parse_url(url)) as first,
        ModbusClient(parse_url(url)) as second,
    ):
        read(first, 0)
        with pytest.raises(LinkError, match="another program"):
            read(second, 0)


def test_faults_leave_the_log_alone(caplog):
    caplog.set_level(logging.DEBUG)
    with (
        scripted("tcp", ignore, lambda request: request.send(bytes(range(20))), Request.answer) as url,
        ModbusClient(parse_url(url)) as link,
    ):
        for _ in range(2):
            with pytest.raises(MeterError):
                read(link, 100, timeout=0.2)
        assert read(link, 100) == 100
    assert not caplog.records


def test_polling_loads_no_modbus_library_until_it_connects_and_never_the_tools():
    code = "import sys, drivers.polling, drivers.plausibility; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "drivers.modbus.client" in loaded.split()
    assert not {"serial", "drivers.probe", "drivers.simulator", "pymodbus"} & set(loaded.split())
