import os
import ssl

import pytest

from drivers.model.errors import LinkError, NoReplyError
from drivers.simulator.devices.http_server import DeviceReply, DeviceServer
from drivers.sources.ami.certificates import make_certificate
from drivers.sources.identify import identify
from tests.needs import free_port


@pytest.mark.parametrize("profile", ["rainforest-eagle", "rainforest-emu2", "ieee2030.5"])
def test_each_is_named_without_credentials(profile, simulated):
    _, table = simulated(profile)
    found = identify(table["url"])
    assert (found.profile, found.url) == (table.pop("profile"), table.pop("url"))
    assert set(found.needs) == set(table)


@pytest.mark.parametrize("secure", [False, True])
def test_an_ordinary_server_is_none_of_them(secure, tmp_path, request):
    make_certificate(tmp_path / "crt", tmp_path / "key")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "crt", tmp_path / "key")
    server = DeviceServer(None, lambda _: DeviceReply(b"<html/>"), tls if secure else None)
    request.addfinalizer(server.stop)
    with pytest.raises(NoReplyError, match="not trusted" if secure else "no known meter"):
        identify(server.url)


def test_silence_is_none_of_them_and_an_absent_port_is_an_error(tmp_path):
    with pytest.raises(LinkError, match="refused"):
        identify(f"https://127.0.0.1:{free_port()}")
    ends = os.openpty()
    with pytest.raises(NoReplyError, match="no known meter"):
        identify(os.ttyname(ends[1]), seconds=0.05)
    for end in ends:
        os.close(end)
    with pytest.raises(LinkError, match="No such file"):
        identify(str(tmp_path / "absent"))
