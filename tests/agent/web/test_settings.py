import pytest

from agent.web.settings import WebSettings


def test_it_listens_on_loopback_unless_told_otherwise():
    assert WebSettings().address == ("127.0.0.1", 8080)


@pytest.mark.parametrize(
    ("listen", "address"),
    [("0.0.0.0:80", ("0.0.0.0", 80)), (" LocalHost:8080 ", ("localhost", 8080)), ("[::1]:81", ("::1", 81))],
)
def test_addresses(listen, address):
    assert WebSettings(listen=listen).address == address


@pytest.mark.parametrize("listen", ["", "8080", ":8080", "pi", "pi:0", "pi:65536", "http://pi:80", "::1:80"])
def test_a_bad_address_gets_an_example(listen):
    with pytest.raises(ValueError, match="expected HOST:PORT"):
        WebSettings(listen=listen)


@pytest.mark.parametrize("name", ["*", "*.example.com", "pi:8080", "https://pi", ""])
def test_an_allowed_host_is_a_bare_name(name):
    with pytest.raises(ValueError, match="expected a host name"):
        WebSettings(allowed_hosts=[name])
