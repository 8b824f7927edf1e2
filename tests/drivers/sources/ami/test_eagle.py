import json
import time
from itertools import pairwise
from types import SimpleNamespace

import pytest

from drivers.model.errors import MeterError, ProfileError
from drivers.polling import SourceSchedule
from drivers.settings import MeterSettings
from drivers.simulator.devices.http_server import DeviceReply, DeviceServer
from drivers.sources.meter import SourceMeter

DEVICES = b"""<DeviceList>
<Device><HardwareAddress>0x01</HardwareAddress><ModelId>smart_plug</ModelId></Device>
<Device><HardwareAddress>0x02</HardwareAddress><ModelId>electric_meter</ModelId>
<ConnectionStatus>Not joined</ConnectionStatus></Device>
<Device><HardwareAddress>0x03</HardwareAddress><ModelId>electric_meter</ModelId>
<ConnectionStatus>Connected</ConnectionStatus></Device>
</DeviceList>"""


def device(units=None, **values):
    variables = "".join(
        f"<Variable><Name>zigbee:{name}</Name><Value>{value}</Value><Units>{(units or {}).get(name) or ''}"
        "</Units><Description>demand & summation</Description></Variable>"
        for name, value in values.items()
    )
    return DeviceReply(
        "<Device><DeviceDetails><ConnectionStatus>Connected</ConnectionStatus></DeviceDetails><Components>"
        f"<Component><Variables>{variables}</Variables></Component></Components></Device>".encode()
    )


def values(source):
    return {sample.quantity: sample.value for sample in source.fetch()}


@pytest.fixture
def eagle(tmp_path, source_of):
    """An EAGLE that gives `reply` to a query of its one connected meter."""
    eagle = SimpleNamespace(reply=None, asked_at=[])

    def answer(request):
        eagle.asked_at.append(time.monotonic())
        return eagle.reply if b">0x03<" in request.body else DeviceReply(DEVICES)

    server = DeviceServer(None, answer)
    (tmp_path / "code").write_text("sesame")
    eagle.source = source_of(
        profile="rainforest-eagle", url=server.url, username="00ab", password_file="code"
    )
    yield eagle
    server.stop()


def test_the_capture_gives_its_values(eagle, captured, no_rest):
    text, right = captured("eagle200-variables.json")
    variables = {name.removeprefix("zigbee:"): each for name, each in json.loads(text).items()}
    units = {name: each["Units"] for name, each in variables.items()}
    eagle.reply = device(units, **{name: each["Value"] for name, each in variables.items()})
    assert values(eagle.source) == right


def test_values_are_not_scaled_again_and_the_step_is_the_meters(eagle, no_rest):
    eagle.reply = device(
        InstantaneousDemand="-1.965000 kW", CurrentSummationDelivered="2853.66 kWh", Multiplier=3, Divisor=100
    )
    assert [sample[:4] for sample in eagle.source.fetch()] == [
        ("kw", 0, -1.965, 0),
        ("import_wh", 0, 2853660, 30),
    ]


@pytest.mark.parametrize("count", ["", "invalid", "nan", "-1.0", "281474976710.655"])
def test_a_false_count_is_no_value(eagle, count, no_rest):
    eagle.reply = device(InstantaneousDemand="1.5", CurrentSummationDelivered=count)
    assert values(eagle.source) == {"kw": 1.5, "import_wh": None}


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (DeviceReply(b"<Device>sesame"), "well-formed XML"),
        (DeviceReply(b'<!DOCTYPE a [<!ENTITY b "sesame">]><a>&b;</a>'), "well-formed XML"),
        (DeviceReply(b'<?xml version="1.0" encoding="sesame"?><a/>'), "well-formed XML"),
        (DeviceReply(b"<a>" * 100_000), "larger than 256 KiB"),
        (DeviceReply(status=302, headers=(("Location", "/sesame"),)), "redirects are not followed"),
        (DeviceReply(status=401), "refuses the login"),
        (DeviceReply(status=503), "HTTP 503"),
        (device(InstantaneousDemand="invalid"), "no reading"),
        (device(InstantaneousDemand="1500 sesame"), "unit other than kW"),
    ],
)
def test_a_bad_reply_names_its_cause_and_is_not_quoted(eagle, reply, cause, no_rest):
    eagle.reply = reply
    with pytest.raises(MeterError, match=cause) as failure:
        eagle.source.fetch()
    assert "sesame" not in str(failure.value)
    eagle.reply = device(InstantaneousDemand="1.5")
    assert values(eagle.source) == {"kw": 1.5}


def test_it_rests_between_listing_and_querying_and_lists_only_once(eagle):
    eagle.reply = device(InstantaneousDemand="1.5")
    eagle.source.fetch()
    eagle.source.fetch()
    listed, queried, _ = eagle.asked_at
    assert queried - listed >= 1


@pytest.mark.slow
def test_it_rests_although_a_command_opens_it_twice(eagle, source_of):
    eagle.reply = device(InstantaneousDemand="1.5")
    eagle.source.fetch()
    source_of(
        profile="rainforest-eagle", url=eagle.source.place, username="00ab", password_file="code"
    ).fetch()
    assert min(later - earlier for earlier, later in pairwise(eagle.asked_at)) >= 1


def test_a_slow_answer_does_not_shorten_its_rest(eagle):
    settings = MeterSettings(profile="rainforest-eagle", url=eagle.source.place, poll_seconds=1)
    schedule = SourceSchedule(SourceMeter(settings, eagle.source), start=0)
    schedule.polled(None, now=0.75)
    assert schedule.due == 1.75


def test_what_is_cached_does_not_look_fresh(simulated, source_of, clock, no_rest):
    eagle, table = simulated("rainforest-eagle")
    source = source_of(**table)
    assert source.fetch()
    assert source.fetch() == []
    eagle.in_range = False
    for _ in range(2):
        clock.advance(15)
        with pytest.raises(MeterError, match="not connected to the meter"):
            source.fetch()
    eagle.in_range = True
    assert values(source)["import_wh"] == 5030


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"url": "http://127.0.0.1:1"}, "cloud id"),
        ({"url": "/absent"}, "http://HOST"),
        ({"url": "http://127.0.0.1:1", "channels": [0]}, "takes no channels"),
    ],
)
def test_a_bad_table_is_refused(source_of, table, cause):
    with pytest.raises(ProfileError, match=cause):
        source_of(profile="rainforest-eagle", **table)
