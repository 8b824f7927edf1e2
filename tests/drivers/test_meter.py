import pytest

from drivers.model.errors import MeterError, NoReplyError, ProfileError, RefusedError
from tests.drivers.support import Words, flat, meter, own_profile

POWER = 'kw = { address = 0, type = "i16" }\nkvar = { address = 1, type = "i16" }\n'
IMPORT = 'import_wh = { address = 8, type = "u32" }\n'
NET = POWER + 'net_wh = { address = 8, type = "i32" }'
SUNSPEC = {0: "5375 6E53 00CB 0069", 20: "03E8", 48: "0000 0009"}


def test_the_multiplier_scales_power_and_energy_but_not_volts(tmp_path):
    path = own_profile(tmp_path, POWER + IMPORT + 'volts = { address = 2, type = "u16" }')
    reading = meter(path, multiplier=80).read(Words({0: "0003 0001 0078", 8: "0000 0005"}))
    assert flat(reading) == {"kw": 240, "kvar": 80, "volts": 120, "import_wh": 400}


def test_invert_power_leaves_the_counters(tmp_path):
    reader = meter(own_profile(tmp_path, POWER + IMPORT), invert_power=True)
    assert flat(reader.read(Words({0: "FFFD FFFF", 8: "0000 0005"}))) == {"kw": 3, "kvar": 1, "import_wh": 5}


def test_reversed_with_only_an_import_counter_leaves_power_to_bill_by(tmp_path):
    reader = meter(own_profile(tmp_path, POWER + IMPORT), reversed=True)
    assert flat(reader.read(Words({0: "FFFD FFFF", 8: "0000 0005"}))) == {"kw": 3, "kvar": 1, "export_wh": 5}


def run_net(reader, polls, sign=1):
    """Polls of (kW, net Wh), 36 s apart: 1 kW is 10 Wh a poll."""
    counts = []
    for index, (kw, wh) in enumerate(polls):
        words = {0: (sign * kw).to_bytes(2, signed=True), 8: (sign * wh).to_bytes(4, signed=True)}
        found = flat(reader.read(Words(words), 36.0 * index))
        counts.append((found["import_wh"], found["export_wh"]))
    return counts


@pytest.mark.parametrize("sign", [1, -1])
def test_a_net_counter_is_split_into_import_and_export(tmp_path, sign):
    reader = meter(own_profile(tmp_path, NET), reversed=sign < 0)
    polls = [(2, 10), (2, 30), (-3, 0), (-3, -30), (1, -20)]
    assert run_net(reader, polls, sign) == [(10, 0), (30, 0), (30, 30), (30, 60), (40, 60)]


def test_a_glitch_in_a_net_counter_is_not_export(tmp_path):
    polls = [(-1, 5000), (-1, 4990), (-1, 0), (-1, 4970), (-1, 4960)]
    imports, exports = zip(*run_net(meter(own_profile(tmp_path, NET)), polls), strict=True)
    assert max(imports) == 5000
    assert exports[-1] <= 40


def test_a_pulse_counter_at_its_own_address():
    keys = {"kwh_per_pulse": 0.05, "address_offset": 24, "function": 4, "word_order": "low-first"}
    device = Words({24: "0002 0001"}, function=4, strict=True)
    assert meter("pulse-counter-32", **keys).read(device).counters == {
        "import_wh": (65538 * 50, 50, 2**32 * 50)
    }
    assert device.requests == [(24, 2)]


@pytest.mark.parametrize(
    ("profile", "keys", "cause"),
    [
        ("pulse-counter-16", {}, "set kwh_per_pulse"),
        ("pulse-counter-16", {"kwh_per_pulse": 1, "reversed": True}, "one direction"),
        ("veris-e50", {"reversed": True}, "one direction"),
        ("abb-b23", {"kwh_per_pulse": 1}, "no pulse weight"),
        ("sunspec", {"address_offset": 1}, "its own addresses"),
        ("eastron-sdm630", {"address_offset": -1}, "outside 0 to 65535"),
    ],
)
def test_settings_that_do_not_fit_the_profile(profile, keys, cause):
    with pytest.raises(ProfileError, match=cause):
        meter(profile, **keys)


def test_the_import_counter_is_read_last():
    device = Words({})
    meter("abb-b23").read(device)
    assert [address for address, _ in device.requests] == [0x5B00, 0x5000]


def test_refused_gaps_and_extras_are_learnt_once(tmp_path, caplog):
    reader = meter(own_profile(tmp_path, POWER + IMPORT, "max_gap = 10"))
    device = Words({0: "0003", 8: "0000 0005"}, strict=True)
    reader.read(device)
    device.requests.clear()
    assert flat(reader.read(device)) == {"kw": 3, "import_wh": 5}
    assert device.requests == [(0, 1), (8, 2)]
    for _ in range(4000):
        reader.read(device)
    assert len(caplog.records) == 1
    device.set({1: "0001"})
    assert [reader.read(device) for _ in range(4000)][-1].values["kvar"] == 1


def test_a_refused_import_counter_is_a_failed_poll(tmp_path):
    with pytest.raises(RefusedError):
        meter(own_profile(tmp_path, POWER + IMPORT)).read(Words({0: "0003 0001"}, strict=True))


class Failing(Words):
    """Raises each of `faults` in turn, then behaves."""

    def __init__(self, words, *faults):
        super().__init__(words)
        self.faults = list(faults)

    def read(self, unit, function, address, size, timeout):
        if self.faults:
            raise self.faults.pop(0)
        return self.registers(function, address, size)


def test_a_passing_refusal_fails_the_poll_and_loses_no_register(tmp_path):
    reader = meter(own_profile(tmp_path, POWER + IMPORT))
    device = Failing({0: "0003 0001", 8: "0000 0005"}, RefusedError())
    with pytest.raises(RefusedError):
        reader.read(device)
    assert flat(reader.read(device)) == {"kw": 3, "kvar": 1, "import_wh": 5}


def test_sunspec_is_searched_once_and_again_after_a_failure():
    reader, device = meter("sunspec"), Failing(SUNSPEC)
    reader.read(device)
    device.requests.clear()
    assert flat(reader.read(device))["import_wh"] == 9
    assert len(device.requests) == 1
    with pytest.raises(NoReplyError):
        reader.read(Failing({}, NoReplyError()))
    moved = Words({50000 + address: words for address, words in SUNSPEC.items()})
    assert flat(reader.read(moved))["kw"] == 1


def test_sunspec_is_found_on_a_device_that_ignores_addresses_it_lacks():
    assert flat(meter("sunspec").read(Failing(SUNSPEC, NoReplyError())))["kw"] == 1


def test_a_dead_sunspec_meter_costs_one_timeout_a_poll_after_the_first():
    reader, device = meter("sunspec"), Failing({}, *[NoReplyError()] * 10)
    for _ in range(3):
        with pytest.raises(NoReplyError):
            reader.read(device)
    assert len(device.faults) == 10 - 4 - 1 - 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ({}, "no SunSpec marker"),
        ({40000: "5375 6E53 0067 0002 0000 0000 FFFF 0000"}, r"no meter model, only \[103\]"),
        ({40000: "5375 6E53 0001 FFF0"}, "no meter model"),
        ({40000: "5375 6E53" + "0007 0000" * 2000}, "no meter model"),
    ],
)
def test_a_sunspec_chain_without_a_meter(words, cause):
    with pytest.raises(MeterError, match=cause):
        meter("sunspec").read(Words(words))


def test_scale_identity_follows_edits_to_the_profiles_counters(tmp_path):
    def identity(points):
        return meter(own_profile(tmp_path, points)).scale_identity

    assert identity(IMPORT) == identity(POWER + IMPORT)
    assert identity(IMPORT) != identity(IMPORT.replace(" }", ", scale = 10 }"))
