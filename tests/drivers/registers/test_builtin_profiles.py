"""Each built-in profile on register words written out from its maker's map, not by our encoder.

Every meter shows the same site: 48 kW, 14 kvar, 50 kVA, power factor 0.96, 277 V, 60 Hz,
100,000 kWh imported, 2,000 kWh exported, 30,000 kvarh lagging and 500 kvarh leading.
"""

import re
import struct

import pytest

from drivers.registers.profile_loader import builtin_ids, load_profile
from tests.drivers.support import Words, flat, meter, own_profile
from tests.needs import ROOT

SITE = {
    "kw": 48,
    "kvar": 14,
    "kva": 50,
    "power_factor": 0.96,
    "volts": 277,
    "hertz": 60,
    "import_wh": 100e6,
    "export_wh": 2e6,
    "import_varh": 30e6,
}


def high(code, *numbers):
    return struct.pack(">" + code * len(numbers), *numbers)


def low(code, *numbers):
    wholes = [high(code, number) for number in numbers]
    return b"".join(whole[at - 2 : at] for whole in wholes for at in range(len(whole), 0, -2))


def each(encode, code, numbers):
    return {address: encode(code, number) for address, number in numbers.items()}


def sunspec(model, length, points):
    """Behind a common model of 65 registers and a maker's own of 3, the header is at 40074."""
    chain = {40000: "5375 6E53 0001 0041", 40069: "FA01 0003", 40074: high("H", model, length)}
    return chain | {40074 + offset: words for offset, words in points.items()} | {40076 + length: "FFFF 0000"}


EASTRON = {0: "438A 8000", 0x46: "4270 0000", 0x48: "47C3 5000 44FA 0000"}
EASTRON_VARH = {0x4C: high("f", 30_000, 500)}
EASTRON_1 = EASTRON | EASTRON_VARH | each(high, "f", {0x0C: 48_000, 0x12: 50_000, 0x18: 14_000, 0x1E: 0.96})
EASTRON_3 = EASTRON | each(high, "f", {0x34: 48_000, 0x38: 50_000, 0x3C: 14_000, 0x3E: 0.96})
SCHNEIDER = each(high, "f", {3035: 277, 3059: 48, 3067: 14, 3075: 50, 3083: 1.04, 3109: 60}) | {
    3203: "0000 0000 05F5 E100 0000 0000 001E 8480",
    3219: high("q", 30_000_000, 500_000),
}
SIEMENS = {
    55: high("f", 60, 277),
    63: high("f", 50_000, 48_000, 14_000, 0.96),
    801: high("d", 7e7, 3e7, 15e5, 5e5),
}
GAVAZZI = {0: "0AD2 0000", 0x28: "5300 0007 A120 0007 22E0 0002"}
GAVAZZI_300 = GAVAZZI | {
    0x31: "03C0",
    0x33: "0258",
    0x34: low("i", 10**6, 300_000),
    0x4E: low("i", 20_000, 5000),
}
ACUVIM = {0x4000: high("f", 60), 0x403A: high("f", 0.96), 0x1005: "0000 12C0 04B0 0190 0005"}
SHARK = {999: high("f", 277), 1019: high("f", 14_000, 50_000, 0.96, 60), 30005: "0331"}
SUNSPEC_INTEGERS = {
    2: "8000",
    7: "0AD2",
    15: "FFFF 1770 FFFE 12C0",
    22: "0001 01F4",
    27: "0002 36B0",
    32: "0000 0060",
    38: high("I", 200_000),
    46: high("I", 10_000_000),
    54: "0001",
    72: high("I", 300_000),
    88: high("I", 5000),
    104: "0002",
}
SUNSPEC_FLOATS = {2: "7FC0 0000"} | each(
    high, "f", {10: 277, 26: 60, 28: 48e3, 36: 50e3, 44: 14e3, 52: 0.96, 60: 2e6, 68: 1e8, 92: 3e7, 108: 5e5}
)
PULSES = {"kwh_per_pulse": 2, "kvarh_per_pulse": 1}
NO_POWER = "kw kvar kva"

# The profile, its read function, its words, and what it lacks of SITE.
CASES = [
    *[("sunspec", 3, sunspec(model, 105, SUNSPEC_INTEGERS), "") for model in (201, 202, 203, 204)],
    *[("sunspec", 3, sunspec(model, 124, SUNSPEC_FLOATS), "") for model in (211, 212, 213, 214)],
    ("eastron-sdm120", 4, EASTRON_1, ""),
    ("eastron-sdm230", 4, EASTRON_1, ""),
    ("eastron-sdm630", 4, EASTRON_3 | EASTRON_VARH, ""),
    ("eastron-sdm72", 4, EASTRON_3, "import_varh"),
    ("schneider-pm5000", 3, SCHNEIDER, ""),
    ("schneider-pm2000", 3, SCHNEIDER, ""),
    ("schneider-iem3000", 3, SCHNEIDER, ""),
    (
        "schneider-ion6200",
        3,
        {102: "0AD2", 114: "1770 DA80", 119: "01E0 008C 01F4", 4011: "0004", 4014: "0004"}
        | {137: "86A0 0001 07D0 0000 7530 0000 01F4 0000"},
        "",
    ),
    (
        "schneider-ion8650",
        3,
        each(high, "i", {32: 480, 40: 140, 48: 500})
        | {158: "0258", 229: high("i", 100_000, 2000, 30_000, 500)},
        "volts power_factor",
    ),
    (  # As it leaves the factory: primary energy, secondary power; PT 480:120 and CT 400:5.
        "accuenergy-acuvim2",
        3,
        ACUVIM
        | each(high, "f", {0x4008: 69.25, 0x4022: 150, 0x402A: 43.75, 0x4032: 156.25})
        | {0x4048: high("I", 10**6, 20_000, 300_000, 5000)},
        "",
    ),
    (  # Secondary energy, primary power.
        "accuenergy-acuvim2",
        3,
        ACUVIM
        | each(high, "f", {0x4008: 277, 0x4022: 48e3, 0x402A: 14e3, 0x4032: 50e3})
        | {0x1019: "0001", 0x101D: "0001", 0x4048: high("I", 312_500, 6250, 93_750, 1562)},
        "",
    ),
    (  # A millivolt CT, whose divisor is not known.
        "accuenergy-acuvim2",
        3,
        ACUVIM
        | each(high, "f", {0x4008: 69.25, 0x4022: 150})
        | {0x1009: high("H", 333), 0x4048: high("I", 10**6, 20_000, 300_000, 5000)},
        NO_POWER,
    ),
    (
        "accuenergy-acurev1310",
        3,
        each(high, "f", {0x2008: 277, 0x2018: 60, 0x2032: 0.96})
        | each(high, "I", {0x204E: 10**7, 0x2046: 200_000, 0x93C: 3 * 10**6, 0x946: 50_000}),
        NO_POWER,
    ),
    (
        "ccs-wattnode",
        3,
        each(low, "f", {1008: 48e3, 1016: 277, 1138: 0.96, 1146: 14e3, 1154: 50e3})
        | {1206: "4240 000F", 1220: "0258", 1314: low("i", -20_000)},
        "import_varh",
    ),
    (
        "eig-shark100",
        3,
        SHARK | {1017: high("f", 48e3), 1099: high("i", 10**6, -20_000), 1107: high("i", 300_000, -5000)},
        "",
    ),
    (  # Viewed as a generator.
        "eig-shark100",
        3,
        SHARK
        | {1017: high("f", -48e3), 1099: high("i", -(10**6), 20_000), 1107: high("i", 300_000, -5000)}
        | {30014: "0384"},
        "",
    ),
    (
        "veris-e50",
        3,
        {0: high("I", 10**6), 28: high("I", 300_000), 140: "FFFF"}
        | {260: high("f", 48, 14, 50, 0.96, 480, 277), 306: high("f", 60)},
        "export_wh",
    ),
    (
        "veris-e51",
        3,
        {2: high("I", 10**6, 20_000, 290_000, 10_000, 1000, 4000), 140: "FFFF"}
        | {276: high("f", 48, 14, 50, 0.96, 480, 277, 60.1, 60)},
        "",
    ),
    (
        "dent-powerscout3037",
        3,
        {4601: "0003", 6000: "4240 000F 01E0", 6007: "93E0 0004 008C", 6012: "01F4", 6014: "0060"}
        | {6016: "12C0 0AD2", 6021: "0258"},
        "export_wh",
    ),
    ("siemens-pac2200", 3, SIEMENS, "import_varh"),
    ("siemens-pac3200", 3, SIEMENS | {817: high("d", 2e7, 1e7, 4e5, 1e5)}, ""),
    (
        "abb-b23",
        3,
        each(high, "Q", {0x5000: 10**7, 0x5004: 200_000, 0x500C: 3 * 10**6, 0x5010: 50_000})
        | each(high, "i", {0x5B00: 2770, 0x5B14: 4_800_000, 0x5B1C: 1_400_000, 0x5B24: 5_000_000})
        | {0x5B2C: "1770", 0x5B3A: "03C0"},
        "",
    ),
    (
        "janitza-umg",
        3,
        each(high, "f", {19000: 277, 19026: 48e3, 19034: 50e3, 19042: 14e3, 19050: 60})
        | each(high, "f", {19068: 1e8, 19076: 2e6, 19100: 3e7, 19108: 5e5}),
        "power_factor",
    ),
    ("carlo-gavazzi-em300", 3, GAVAZZI_300, ""),
    ("carlo-gavazzi-em24-ethernet", 3, GAVAZZI_300, ""),
    (
        "carlo-gavazzi-em24",
        3,
        GAVAZZI | {0x35: "03C0", 0x37: "0258", 0x3E: low("i", 10**6, 300_000), 0x5C: low("i", 20_000, 5000)},
        "",
    ),
    (
        "carlo-gavazzi-em500",
        3,
        GAVAZZI
        | {0x31: "03C0", 0x33: "0258", 0x500: "E100 05F5 0000 0000"}
        | each(low, "q", {0x504: 30_000_000, 0x51C: 2_000_000, 0x524: 500_000}),
        "",
    ),
    (
        "shelly-pro3em",
        4,
        each(low, "f", {1013: 48e3, 1015: 50e3, 1020: 277, 1033: 60, 1162: 1e8, 1164: 2e6})
        | {1178: low("f", 9e6, 1e5), 1198: low("f", 1e7, 1e5), 1218: low("f", 11e6, 3e5)},
        "kvar power_factor import_varh",
    ),
    ("pulse-counter-16", 3, {0: "C350 7530"}, f"{NO_POWER} power_factor volts hertz export_wh"),
    ("pulse-counter-32", 3, {0: "0000 C350 0000 7530"}, f"{NO_POWER} power_factor volts hertz export_wh"),
]


def test_every_profile_has_a_case_a_source_and_a_row_in_the_manual():
    assert {case[0] for case in CASES} == set(builtin_ids())
    manual = (ROOT / "docs/meters.md").read_text()
    for name in builtin_ids():
        profile = load_profile(name)
        assert profile.source
        assert profile.pulses or profile.evidence != "none"
        [row] = [line for line in manual.splitlines() if line.startswith(f"| `{name}` |")]
        assert f"| {profile.evidence} |" in row


@pytest.mark.parametrize(("name", "function", "words", "lacks"), CASES, ids=[case[0] for case in CASES])
def test_reads_the_site(name, function, words, lacks):
    expected = {key: value for key, value in SITE.items() if key not in lacks.split()}
    reading = meter(name, **PULSES if "pulse" in name else {}).read(Words(words, function))
    assert flat(reading) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "function", "words"),
    [case[:3] for case in CASES if "import_varh" not in case[3] and "export_wh" not in case[3]],
)
def test_reversed_takes_the_counters_of_the_other_direction(name, function, words):
    found = flat(meter(name, reversed=True).read(Words(words, function)))
    assert (found["import_wh"], found["export_wh"]) == pytest.approx((2e6, 100e6))
    assert found["import_varh"] == pytest.approx(500e3, rel=1e-3)
    assert found.get("kw", -48) == pytest.approx(-48)


@pytest.mark.parametrize(
    ("name", "limit"),
    [("eastron-sdm630", 80), ("carlo-gavazzi-em24", 11), ("carlo-gavazzi-em500", 20), ("sunspec", 125)],
)
def test_requests_keep_to_the_meters_limit(name, limit):
    _, function, words, _ = [case for case in CASES if case[0] == name][-1]
    device = Words(words, function)
    meter(name).read(device)
    assert max(size for _, size in device.requests) <= limit


def test_the_manual_says_of_every_profile_whether_it_is_netted():
    section = (ROOT / "docs/meters.md").read_text().partition("## Phases that flow opposite ways")[2]
    rows = [line.split("|") for line in section.partition("\n## ")[0].splitlines() if line.startswith("| ")]
    netted = {name: row[3].strip() == "yes" for row in rows for name in re.findall("`(.+?)`", row[4])}
    assert netted == {name: load_profile(name).phases_apart for name in builtin_ids()}


@pytest.mark.parametrize(("setting", "nets"), [(None, False), (True, True)])
def test_a_profile_of_ones_own_is_netted_only_on_request(tmp_path, setting, nets):
    profile = own_profile(tmp_path, 'import_wh = { address = 0, type = "u32" }')
    assert meter(profile, net_phases=setting).nets_phases is nets


# The checksums that release 733fabf stores with a meter's counts. Under another, the counts are not compared.
RELEASED_COUNTERS = {
    "abb-b23": "0d02e85d",
    "accuenergy-acurev1310": "40f36eed",
    "accuenergy-acuvim2": "6f9ef5e4",
    "carlo-gavazzi-em24-ethernet": "48a1a4c9",
    "carlo-gavazzi-em24": "3c45c6b3",
    "carlo-gavazzi-em300": "48a1a4c9",
    "carlo-gavazzi-em500": "d386aef4",
    "ccs-wattnode": "5f71d852",
    "dent-powerscout3037": "0a1bb7a3",
    "eastron-sdm120": "ff7b1f24",
    "eastron-sdm230": "ff7b1f24",
    "eastron-sdm630": "ff7b1f24",
    "eastron-sdm72": "cb2562ec",
    "eig-shark100": "01037eaa",
    "janitza-umg": "62dd8f92",
    "pulse-counter-16": "666689cc",
    "pulse-counter-32": "07aeb872",
    "schneider-iem3000": "867c4dd5",
    "schneider-ion6200": "00cc074d",
    "schneider-ion8650": "8de233bf",
    "schneider-pm2000": "867c4dd5",
    "schneider-pm5000": "867c4dd5",
    "shelly-pro3em": "5a5d2df3",
    "siemens-pac2200": "71c5c93a",
    "siemens-pac3200": "7306ae43",
    "sunspec": "02505792",
    "veris-e50": "4962fd42",
    "veris-e51": "aceb4eec",
}


@pytest.mark.parametrize(("name", "checksum"), RELEASED_COUNTERS.items())
def test_counters_keep_their_released_identity(name, checksum):
    assert meter(name, **PULSES if "pulse" in name else {}).scale_identity.endswith(f" counters={checksum}")


def test_the_example_in_dents_guide():
    reading = meter("dent-powerscout3037").read(Words({4601: "0003", 6000: high("H", 5013, 13)}))
    assert reading.counters["import_wh"] == pytest.approx((85_698_100, 100, 2**32 * 100))
