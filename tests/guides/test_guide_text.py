import pytest

from tests.guides.guide_text import ForeignAddressError, is_shown, localised

OWN = {"192.168.1.20": "127.0.0.1:5020", "https://ntfy.sh": "http://127.0.0.1:5021"}


def test_addresses_become_the_simulators():
    assert localised("init --url 192.168.1.20", OWN) == "init --url 127.0.0.1:5020"
    assert localised("https://ntfy.sh/topic", OWN) == "http://127.0.0.1:5021/topic"


@pytest.mark.parametrize(
    "text",
    [
        "probe 192.0.2.1",
        "probe 192.168.1.200",
        "probe [2001:db8::1]",
        "probe meter.example.com",
        "probe /dev/ttyUSB0",
        "init --url meter",
        'url = "mqtt://127.0.0.1:1883"',
    ],
)
def test_any_other_address_is_refused(text):
    with pytest.raises(ForeignAddressError):
        localised(text, OWN)


def test_output_may_differ_only_in_spacing_and_where_the_guide_leaves_some_out():
    assert is_shown("...\nTotal  $1.50\n", "Fuel $1\nTotal      $1.50\n")
    assert not is_shown("...\nTotal $1.50\n", "Fuel $1\nTotal $1.51\n")
    assert not is_shown("Total $1.50\n", "Fuel $1\nTotal $1.50\n")
