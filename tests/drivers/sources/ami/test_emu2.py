import os
import threading
import tty
from contextlib import suppress

import pytest

from drivers.model.errors import MeterError, ProfileError


def fragment(tag, **fields):
    fields = {"MeterMacId": "0x02", "TimeStamp": "0x10", "Multiplier": "0x1", "Divisor": "0x3e8"} | fields
    lines = "".join(f" <{name}>{value}</{name}>\r\n" for name, value in fields.items())
    return f"<{tag}>\r\n{lines} <DigitsRight>0x01</DigitsRight>\r\n</{tag}>\r\n"


def demand(value="0x00032d", **fields):
    return fragment("InstantaneousDemand", Demand=value, **fields)


def summation(delivered="0x0000000001321a5f", **fields):
    return fragment(
        "CurrentSummationDelivered", SummationDelivered=delivered, SummationReceived="0x3f8240", **fields
    )


RIGHT = {"kw": 0.813, "import_wh": 20_060_767, "export_wh": 4_162_112}


class ScriptedPort:
    """A pty that answers each of the two commands with the text that a test sets."""

    def __init__(self):
        self.device_end, self.port_end = os.openpty()
        tty.setraw(self.port_end)
        self.demand, self.summation = demand(), summation()
        self.thread = threading.Thread(target=self.serve, daemon=True)
        self.thread.start()

    def serve(self):
        with suppress(OSError):
            while command := os.read(self.device_end, 1024):
                self.send(self.demand if b"demand" in command else self.summation)

    def send(self, text):
        os.write(self.device_end, text.encode("cp1252"))

    def values(self):
        return {sample.quantity: sample.value for sample in self.source.fetch()}


@pytest.fixture
def port(source_of):
    port = ScriptedPort()
    url = f"serial://{os.ttyname(port.port_end)}"
    port.source = source_of(profile="rainforest-emu2", url=url, timeout_seconds=0.4)
    yield port
    port.source.close()
    os.close(port.port_end)
    port.thread.join()
    os.close(port.device_end)


def test_the_captures_give_their_values(port, captured):
    port.demand, power = captured("rainforest-demand.xml")
    port.summation, counts = captured("rainforest-summation.xml")
    values = port.values()
    assert ({"kw": values.pop("kw")}, values) == (power, counts)


@pytest.mark.parametrize(
    ("value", "kw"),
    [
        ("0xfffffa24", -1.5),
        ("0xfffa24", -1.5),
        ("0x00fa24", 64.036),
        ("0x800000", None),
        ("0xff800000", None),
    ],
)
def test_demand_is_twos_complement(port, value, kw):
    port.demand = demand(value)
    assert port.values()["kw"] == kw


def test_the_multiplier_and_divisor_scale_the_values_and_the_step(port):
    port.demand = demand("0x64", Multiplier="0x3")
    port.summation = summation("0x65", Multiplier="0x3", Divisor="0x64")
    samples = {sample.quantity: sample for sample in port.source.fetch()}
    assert (samples["kw"].value, samples["import_wh"].value, samples["import_wh"].step) == (0.3, 3030, 30)


def test_a_count_near_2_to_the_48_is_no_value(port):
    port.summation = summation("0x0000fffffffffff0")
    assert port.values() == RIGHT | {"import_wh": None}


@pytest.mark.parametrize(
    "before",
    [
        summation("0x1")[60:],
        summation("0x1")[:90],
        "<MessageCluster><Text>5¢ & up – today</Text></MessageCluster>",
        "<CurrentSummationDelivered>" + "\0ÿ" * 20_000,
        summation("<0x1"),
    ],
    ids=["a tail", "a head", "another element", "noise", "malformed"],
)
def test_what_comes_before_an_answer_is_passed_over(port, before):
    port.summation = before + summation()
    assert port.values() == RIGHT


def test_another_meters_fragments_are_passed_over(port):
    other = demand("0x1", MeterMacId="0x09")
    port.summation, port.demand = other + summation(), other + demand() + other
    assert port.values() == RIGHT


def test_an_unasked_fragment_serves_where_a_command_goes_unanswered(port):
    port.values()
    port.summation = ""
    port.send(summation("0x1321a60", TimeStamp="0x11"))
    assert port.values() == {"import_wh": 20_060_768, "export_wh": 4_162_112}


def test_only_what_has_a_new_timestamp_is_fresh(port):
    assert port.values() == RIGHT
    assert port.values() == {}
    port.demand = demand(TimeStamp="0x11")
    assert port.values() == {"kw": 0.813}


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (demand(Divisor="0x00000000"), "Divisor of 0"),
        (demand("many"), "no valid Demand"),
        (demand("<"), "well-formed XML"),
        ("", "no reading from /dev/pts/.* in 1.2 s"),
    ],
    ids=["divisor", "value", "malformed", "silence"],
)
def test_a_bad_answer_names_its_cause(port, answer, cause):
    port.demand = port.summation = answer
    with pytest.raises(MeterError, match=cause):
        port.values()
    port.demand, port.summation = demand(), summation()
    assert port.values() == RIGHT


def test_unread_fragments_do_not_make_a_reading_old(simulated, source_of, clock):
    device, table = simulated("rainforest-emu2")
    source = source_of(**table)
    source.fetch()
    for _ in range(400):
        clock.advance(1)
        device.send_due()
    assert {sample.quantity: sample.value for sample in source.fetch()} == {
        "kw": 0,
        "import_wh": 5100,
        "export_wh": 50,
    }


@pytest.mark.parametrize("url", ["http://127.0.0.1:1", "serial://ttyACM0", "serial:///absent?baud=9600"])
def test_a_url_that_is_no_port_is_refused(source_of, url):
    with pytest.raises(ProfileError, match="its port"):
        source_of(profile="rainforest-emu2", url=url)


def test_a_device_that_only_streams_is_heard_after_both_commands_have_timed_out(port):
    port.demand = port.summation = ""
    threading.Timer(0.9, port.send, [demand()]).start()
    assert port.values() == {"kw": 0.813}


def test_a_command_that_was_ignored_is_still_sent_and_its_answer_taken(port):
    port.summation = ""
    assert port.values() == {"kw": 0.813}
    port.demand, port.summation = summation() + demand("0x64"), summation()
    assert port.values() == RIGHT | {"kw": 0.1}
