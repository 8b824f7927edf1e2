import pytest

from drivers.modbus.url import NetworkUrl, SerialUrl, parse_url
from drivers.model.errors import UrlError
from drivers.settings import MeterSettings

BASE = {"profile": "sunspec", "url": "tcp://meter"}


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("tcp://Meter.local", NetworkUrl("tcp", "meter.local", 502)),
        (" TCP://[::1]:5020/ ", NetworkUrl("tcp", "::1", 5020)),
        ("rtu-tcp://10.0.0.9:4196", NetworkUrl("rtu-tcp", "10.0.0.9", 4196)),
        ("rtu:///dev/ttyUSB0", SerialUrl("/dev/ttyUSB0", 9600, "8N1")),
        ("rtu:///dev/by-path/0:1.2?baud=19200&format=8e1", SerialUrl("/dev/by-path/0:1.2", 19200, "8E1")),
    ],
)
def test_urls(text, url):
    assert parse_url(text) == url
    assert parse_url(str(url)) == url


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("10.0.0.9:502", "scheme"),
        ("tcp://", "host"),
        ("tcp://a..b", "label"),
        ("tcp://meter:70000", "out of range"),
        ("tcp://meter:502?unit=2", "nothing may follow"),
        ("rtu://dev/ttyUSB0", "three slashes"),
        ("rtu:///dev/ttyUSB0?speed=9600", "not speed"),
        ("rtu:///dev/ttyUSB0?baud=fast", "baud must"),
        ("rtu:///dev/ttyUSB0?format=7E1", "format must"),
    ],
)
def test_bad_urls_name_the_cause(text, cause):
    with pytest.raises(UrlError, match=cause):
        parse_url(text)


def test_a_password_in_a_url_is_not_repeated():
    with pytest.raises(UrlError, match="no login") as error:
        parse_url("tcp://admin:hunter2@meter")
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    "bad",
    [
        {"url": "meter"},
        {"unit": 256},
        {"unit": 0, "url": "rtu:///dev/ttyUSB0"},
        {"multiplier": 0},
        {"multiplier": float("nan")},
        {"poll_seconds": 0},
        {"pol_seconds": 1},
    ],
)
def test_bad_settings_are_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        MeterSettings(**BASE | bad)


def identity(**changes):
    return MeterSettings(**BASE | changes).scale_identity


def test_scale_identity_follows_what_the_counters_mean():
    changes = {"profile": "abb-b23", "unit": 2, "multiplier": 40, "reversed": True, "kwh_per_pulse": 0.1}
    assert len({identity(), *(identity(**{key: value}) for key, value in changes.items())}) == 6
    assert identity(url="tcp://other", poll_seconds=5, invert_power=True, multiplier=1) == identity()


def test_scale_identity_is_stored_so_its_form_is_fixed():
    assert identity(multiplier=40, reversed=True) == "profile=sunspec multiplier=40.0 reversed=True"
