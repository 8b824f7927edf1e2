"""What monitors send, good and bad, as samples or as failed polls."""

import pytest

from drivers.model.errors import BadReplyError, MeterError, NoReplyError
from drivers.settings import MeterSettings
from drivers.simulator.devices.http_server import DeviceReply
from drivers.sources.meter import SourceMeter
from drivers.sources.source import Sample
from tests.drivers.sources.monitors.support import (
    by_channel,
    heard,
    identified,
    monitor,
    polled,
    serving,
    totals,
)

PRO_3EM = {
    "em:0": {"a_act_power": 375.5, "b_act_power": 170.8, "c_act_power": 12.7, "total_act_power": 558.965},
    "emdata:0": {"a_total_act_energy": 2034616.71, "b_total_act_energy": 185686.89, "total_act": 2589773.39},
}
TWO_CHANNELS = {"StatusSNS": {"ENERGY": {"Total": 0.077, "Power": [8.15, 0]}}}


def test_a_three_phase_shelly_gives_its_totals_or_else_the_phases_asked_for():
    assert by_channel(polled("shelly-gen2", PRO_3EM)) == {("kw", 0): 0.558965, ("import_wh", 0): 2589773.39}
    assert totals(polled("shelly-gen2", PRO_3EM, channels=[1]), [1]) == {"kw": 0.1708, "import_wh": 185686.89}


@pytest.mark.parametrize(
    ("profile", "reply", "step"),
    [
        ("shelly-gen1", {"meters": [{"power": 60.0, "is_valid": True, "total": 7200}]}, 1 / 60),
        ("shelly-gen2", {"switch:0": {"apower": 60.0, "aenergy": {"total": 120.0}}}, 0.1),
        ("shelly-gen2", {"pm1:0": {"apower": 60.0, "aenergy": {"total": 120.0}}}, 0.1),
    ],
)
def test_a_shelly_plug_has_a_counter_that_restarts(profile, reply, step):
    power, count = polled(profile, reply)
    assert (power.value, count.value, count.step, count.restarts) == pytest.approx((0.06, 120, step, True))


def test_a_leg_that_is_not_valid_has_no_value():
    leg = {"power": -620.34, "is_valid": True}
    invalid = leg | {"is_valid": False}
    with serving({"emeters": [leg, invalid]}, {"emeters": [invalid]}) as server:
        source = monitor("shelly-gen1", url=f"{server.url}/status")
        assert by_channel(source.fetch()) == {("kw", 0): -0.62034, ("kw", 1): None}
        with pytest.raises(BadReplyError, match="no valid reading"):
            source.fetch()
    assert {request.path for request in server.requests} == {"/status"}


def test_one_counter_for_two_channels_is_not_read_for_one_of_them():
    assert totals(polled("tasmota", TWO_CHANNELS, channels=[0, 1])) == {"kw": 0.00815, "import_wh": 77}
    assert totals(polled("tasmota", TWO_CHANNELS, channels=[0]), [0]) == {"kw": 0.00815}


def test_a_notification_carries_only_what_changed():
    source = monitor("shelly-gen2", topic="pro")
    change = {"method": "NotifyStatus", "params": {"ts": 1.5, "em1:1": {"id": 1, "act_power": -332.2}}}
    assert heard(source, {"pro/events/rpc": change}) == [Sample("kw", 1, -0.3322)]
    others = {"pro/events/rpc": {"params": {"events": []}}, "pro/status/switch:0": {"output": True}}
    assert heard(source, others) == []

    count = {"pro/events/rpc": {"params": {"em1data:1": {"total_act_energy": 1264.15}}}}
    assert totals(heard(source, count)) == {"kw": -0.3322, "import_wh": 1264.15}
    heard(source, {"pro/online": "true"}, retained=True)
    assert totals(heard(source, count)) == {"import_wh": 1264.15}


def test_a_daily_counter_is_passed_over_where_the_device_has_a_better_one():
    source = monitor("esphome", topic="vue")
    assert heard(source, {"vue/sensor/energy_import/state": 900_000}, retained=True) == []
    assert heard(source, {"vue/sensor/total_daily_energy/state": 4000}) == []
    assert totals(heard(source, {"vue/sensor/energy_import/state": 900_050})) == {"import_wh": 900_050}


@pytest.mark.parametrize(
    ("profile", "topic", "payloads", "step"),
    [
        ("tasmota", "a/b/SENSOR", ['{"ENERGY":{"Total":12.300}}'], 1),
        ("tasmota", "a/b/SENSOR", ['{"ENERGY":{"Total":12.3}}'], 100),
        ("tasmota", "a/b/SENSOR", ['{"ENERGY":{"Total":12.34}}', '{"ENERGY":{"Total":13}}'], 10),
        ("esphome", "a/b/sensor/energy_import/state", ["16777215"], 1),
        ("esphome", "a/b/sensor/energy_import/state", ["16777216.00"], 2),
        ("zigbee2mqtt", "a/b", ['{"energy":12}'], 10),
    ],
)
def test_a_counter_has_its_true_step(profile, topic, payloads, step):
    source = monitor(profile, topic="a/b")
    steps = [heard(source, {topic: payload})[0].step for payload in payloads]
    assert steps[-1] == step


@pytest.mark.parametrize("text", ["nan", "NaN", "None"])
def test_esphome_can_say_that_it_has_no_value(text):
    assert heard(monitor("esphome", topic="vue"), {"vue/sensor/power/state": text}) == [Sample("kw", 0, None)]


def test_a_total_is_not_added_to_the_legs():
    watts = {"total_power": 1500, "phase_a_power": 900, "phase_b_power": 600}
    messages = {f"vue/sensor/{name}/state": value for name, value in watts.items()}
    source = monitor("esphome", topic="vue")
    for _ in range(2):
        assert by_channel(heard(source, messages)) == {("kw", 0): 0.9, ("kw", 1): 0.6}


def test_zigbee_power_takes_its_sign_from_the_last_direction_or_has_its_own():
    source = monitor("zigbee2mqtt", topic="mains")
    for message, kw in [
        ({"power_a": 500, "energy_flow_a": "producing"}, -0.5),
        ({"power_a": 400}, -0.4),
        ({"power_a": 300, "energy_flow_a": "consuming"}, 0.3),
        ({"power_a": -200, "energy_flow_a": "sign"}, -0.2),
    ]:
        assert totals(heard(source, {"zigbee2mqtt/mains": message})) == {"kw": kw}


def test_a_retained_value_is_dropped_but_a_retained_status_counts():
    source, message = monitor("tasmota", topic="mains"), {"tele/mains/SENSOR": {"ENERGY": {"Power": 900}}}
    assert heard(source, message, retained=True) == []
    with pytest.raises(NoReplyError, match="tele/mains/LWT says that the device is offline"):
        heard(source, {"tele/mains/LWT": "Offline"}, retained=True)
    assert totals(heard(source, message)) == {"kw": 0.9}
    assert source.fetch() == []


def test_the_first_whole_message_is_a_reading():
    meter = SourceMeter(MeterSettings(profile="tasmota", topic="a"), monitor("tasmota", topic="a"))
    meter.take_message("tele/a/SENSOR", b'{"ENERGY":{"Total":321.456,"Power":[900,750]}}', False)
    reading = meter.read(0)
    assert (reading.values["kw"], reading.counters["import_wh"].value) == (1.65, 321456)


def with_power(text):
    return f'{{"StatusSNS":{{"ENERGY":{{"Power":{text}}}}},"ENERGY":{{"Power":{text}}}}}'


BAD = {
    "page": ("<html>hunter2</html>", "not JSON"),
    "binary": (b"\xff\xfe\x00hunter2", "not JSON"),
    "huge": (" " * 300_000, "larger than 256 KiB"),
    "deep": ("[" * 100_000, "nested too deeply"),
    "list": ("[1, 2]", "none of the profile's values, such as ENERGY.Power"),
    "other": ('{"hunter2": 1}', "none of the profile's values"),
    "nan": (with_power("NaN"), "ENERGY.Power is not a number"),
    "word": (with_power('"hunter2"'), "is not a number"),
    "true": (with_power("true"), "is not a number"),
    "nested": (with_power("[[1]]"), "is not a number"),
    "infinite": (with_power("-Infinity"), "too large"),
    "digits": (with_power("9" * 5000), "too large"),
    "exponent": (with_power("1e" + "9" * 30), "not JSON"),
}


@pytest.mark.parametrize(("payload", "cause"), BAD.values(), ids=BAD)
def test_a_bad_reply_or_message_fails_one_poll_and_names_its_cause(payload, cause):
    with pytest.raises(MeterError, match=cause) as by_http:
        polled("tasmota", payload, password="hunter2")
    source = monitor("tasmota", topic="mains")
    with pytest.raises(MeterError, match=cause) as by_mqtt:
        heard(source, {"tele/mains/SENSOR": payload})
    assert "hunter2" not in f"{by_http.value} {by_mqtt.value}"
    assert totals(heard(source, {"tele/mains/SENSOR": with_power(5)})) == {"kw": 0.005}


def test_a_redirect_is_not_followed():
    with serving(TWO_CHANNELS) as elsewhere:
        redirect = DeviceReply(status=302, headers=(("Location", elsewhere.url),))
        with pytest.raises(MeterError, match=r"HTTP 302.*not followed"):
            polled("tasmota", redirect, password="hunter2")
    assert elsewhere.requests == []


def test_older_tasmota_refuses_a_login_in_its_json():
    with serving({"WARNING": "Need user=<username>&password=<password>"}) as server:
        assert identified(server.url) == ("tasmota", True)
        with pytest.raises(MeterError, match="wants a password"):
            monitor("tasmota", url=server.url).fetch()


@pytest.mark.parametrize("reply", ["<html>", "[]"])
def test_another_server_is_not_taken_for_a_monitor(reply):
    with serving(reply) as server, pytest.raises(NoReplyError, match="no known meter"):
        identified(server.url)


def test_a_server_that_only_asks_for_a_login_is_not_taken_for_tasmota():
    with serving(DeviceReply(status=401)) as server:
        assert identified(server.url) == ("rainforest-eagle", True)


def test_a_shelly_is_known_by_its_status_alone():
    with serving(PRO_3EM) as server:
        assert identified(server.url) == ("shelly-gen2", False)


def test_a_digest_login_is_not_talked_down_to_basic():
    with serving(DeviceReply(status=401, headers=(("WWW-Authenticate", 'Basic realm="x"'),))) as server:
        with pytest.raises(MeterError, match="refused the password"):
            monitor("shelly-gen2", "hunter2", url=server.url).fetch()
        assert [request.headers["Authorization"] for request in server.requests] == [None]


def test_a_digest_matches_the_example_of_rfc_7616(tmp_path, monkeypatch):
    monkeypatch.setattr("secrets.token_hex", lambda _: "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ")
    challenge = (
        'Digest realm="http-auth@example.org", qop="auth, auth-int", algorithm=SHA-256, '
        'nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v"'
    )
    profile = tmp_path / "mine.toml"
    profile.write_text('format=1\nname="x"\nhttp={path="/dir/index.html", login="digest"}\npoints={kw="kw"}')
    with serving(DeviceReply(status=401, headers=(("WWW-Authenticate", challenge),)), {"kw": 1}) as server:
        source = monitor(profile, "Circle of Life", url=server.url, username="Mufasa")
        source.fetch()
        source.fetch()
    _, first, second = (request.headers["Authorization"] for request in server.requests)
    assert 'response="753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"' in first
    assert "nc=00000002" in second
