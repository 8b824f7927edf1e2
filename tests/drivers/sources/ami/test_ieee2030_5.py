import hashlib
import ssl
from types import SimpleNamespace

import pytest

from drivers.model.errors import MeterError, ProfileError
from drivers.simulator.devices.http_server import DeviceReply, DeviceServer
from drivers.sources.ami.certificates import make_certificate

USUAL = {"/upt/1/mr/1/r": -1500, "/upt/1/mr/3/r": 20_060_767, "/upt/1/mr/2/r": 4_162_112}


def readings(values):
    return {
        path: f'<Reading xmlns="urn:ieee:std:2030.5:ns"><value>{value}</value></Reading>'
        for path, value in values.items()
    }


def values(source):
    return {sample.quantity: sample.value for sample in source.fetch()}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    files = {name: (folder / f"{name}.crt", folder / f"{name}.key") for name in ("client", "meter", "other")}
    for pair in files.values():
        make_certificate(*pair)
    return files


def lfdi(pair):
    return hashlib.sha256(ssl.PEM_cert_to_DER_cert(pair[0].read_text())).hexdigest()[:40].upper()


@pytest.fixture
def meter(keys, source_of):
    """A meter that serves `pages`, and notes what it is asked."""
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.maximum_version = ssl.TLSVersion.TLSv1_2
    tls.set_ciphers("ECDHE-ECDSA-AES128-CCM8:@SECLEVEL=0")
    tls.load_cert_chain(*keys["meter"])
    tls.load_verify_locations(keys["client"][0])
    tls.verify_mode = ssl.CERT_REQUIRED

    def answer(request):
        meter.asked.append(request.path)
        page = meter.pages.get(request.path, 404)
        return DeviceReply(status=page) if isinstance(page, int) else DeviceReply(page.encode())

    def source(**more):
        table = {"profile": "ieee2030.5", "url": server.url}
        table |= dict(zip(("cert_file", "key_file"), keys["client"], strict=True))
        return source_of(**table | more)

    def answer_and_close(request):
        """Each request then has its own handshake, at which a test can show another certificate."""
        reply = answer(request)
        return reply and reply._replace(headers=(*reply.headers, ("Connection", "close")))

    server = DeviceServer(None, answer_and_close, tls)
    meter = SimpleNamespace(pages=readings(USUAL), asked=[], tls=tls, source=source)
    yield meter
    server.stop()


@pytest.mark.parametrize("ending", ["r", "rs/1/r/1"])
def test_without_a_list_either_path_of_the_counters_serves(meter, ending):
    meter.pages = readings(
        {"/upt/1/mr/1/r": -1500, f"/upt/1/mr/3/{ending}": 7, f"/upt/1/mr/2/{ending}": 2**48 - 1}
    )
    source = meter.source()
    assert values(source) == {"kw": -1.5, "import_wh": 7, "export_wh": None}
    meter.asked.clear()
    source.fetch()
    assert len(meter.asked) == 3


def test_the_reading_types_say_what_is_where_and_how_it_is_scaled(meter):
    types = {
        1: "<uom>38</uom><dataQualifier>8</dataQualifier>",
        2: "<uom>72</uom><flowDirection>1</flowDirection><accumulationBehaviour>4</accumulationBehaviour>",
        3: "<uom>72</uom><flowDirection>19</flowDirection>",
        4: "<uom>38</uom><powerOfTenMultiplier>-1</powerOfTenMultiplier>",
        5: "<uom>72</uom><flowDirection>1</flowDirection><powerOfTenMultiplier>2</powerOfTenMultiplier>",
        10: "<uom>72</uom><flowDirection>1</flowDirection>",
    }
    meter.pages = readings({f"/v/{number}": 1000 * number for number in types})
    meter.pages |= {f"/rt/{number}": f"<ReadingType>{text}</ReadingType>" for number, text in types.items()}
    for start, numbers in ((0, (10, 1, 2)), (3, (3, 4, 5))):
        entries = "".join(
            f'<MeterReading href="/upt/1/mr/{n}"><ReadingLink href="/v/{n}"/>'
            f'<ReadingTypeLink href="/rt/{n}"/></MeterReading>'
            for n in numbers
        )
        meter.pages[f"/upt/1/mr?s={start}&l=64"] = f'<MeterReadingList all="6">{entries}</MeterReadingList>'
    assert {sample.quantity: (sample.value, sample.step) for sample in meter.source().fetch()} == {
        "kw": (0.4, 0),
        "import_wh": (500_000, 100),
        "export_wh": (3000, 1),
    }


@pytest.mark.parametrize(
    ("page", "cause"),
    [
        ("<Reading>", "well-formed XML"),
        ("<Reading/>", "holds no value"),
        ("<Reading><value>1e999</value></Reading>", "value that is not a whole number"),
        (403, "is registered with the utility"),
        (500, "HTTP 500"),
    ],
)
def test_a_bad_reply_names_its_cause_and_pins_nothing(meter, page, cause, tmp_path):
    meter.pages["/upt/1/mr/1/r"] = page
    with pytest.raises(MeterError, match=cause):
        meter.source().fetch()
    assert list(tmp_path.iterdir()) == []


def test_a_client_that_is_not_registered_is_told_its_lfdi(meter, keys):
    with pytest.raises(MeterError, match=f"LFDI {lfdi(keys['other'])} is registered"):
        meter.source(cert_file=keys["other"][0], key_file=keys["other"][1]).fetch()


def test_another_certificate_than_the_first_is_refused_before_any_request(meter, keys, tmp_path):
    running = meter.source()
    running.fetch()
    (pin,) = tmp_path.iterdir()
    assert (pin.read_text().strip(), pin.stat().st_mode & 0o777) == (lfdi(keys["meter"]), 0o644)
    meter.tls.load_cert_chain(*keys["other"])
    meter.asked.clear()
    for source in (running, meter.source(), meter.source(lfdi=lfdi(keys["meter"]))):
        with pytest.raises(MeterError, match=f'set lfdi = "{lfdi(keys["other"])}"'):
            source.fetch()
    assert meter.asked == []

    assert meter.source(lfdi=lfdi(keys["other"]).lower()).fetch()
    pin.write_text("")
    with pytest.raises(MeterError, match="damaged"):
        running.fetch()
    pin.unlink()
    assert running.fetch()
    assert pin.read_text().strip() == lfdi(keys["other"])


def test_a_pin_that_cannot_be_written_holds_for_the_run(meter, keys, tmp_path):
    source = meter.source(state_dir=tmp_path / "absent")
    assert values(source)["kw"] == -1.5
    meter.tls.load_cert_chain(*keys["other"])
    with pytest.raises(MeterError, match="shows a certificate"):
        source.fetch()


def test_a_bad_table_is_refused(meter, keys):
    for table, cause in (
        ({"url": "http://127.0.0.1:1"}, "https://HOST:8081"),
        ({"cert_file": None}, "meter-agent certificate"),
        ({"cert_file": "absent"}, "cannot read cert_file"),
        ({"cert_file": keys["client"][1]}, "not a certificate"),
        ({"key_file": "absent"}, "cannot read key_file"),
        ({"key_file": keys["other"][1]}, "does not hold the key"),
        ({"lfdi": "abc"}, "40 hexadecimal digits"),
        ({"lfdi": lfdi(keys["client"])}, "the meter's own LFDI"),
    ):
        with pytest.raises(ProfileError, match=cause):
            meter.source(**table)


def test_the_log_warns_once_of_a_certificate_near_its_end(meter, tmp_path, caplog):
    make_certificate(tmp_path / "old.crt", tmp_path / "old.key", days=30)
    meter.tls.load_verify_locations(tmp_path / "old.crt")
    source = meter.source(cert_file="old.crt", key_file="old.key")
    source.fetch()
    source.fetch()
    assert caplog.text.count("expires on") == 1
