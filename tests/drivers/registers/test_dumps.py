"""Published read-outs of real meters, served over Modbus."""

import json

import pytest

from drivers.modbus.client import ModbusClient
from drivers.model.errors import MeterError
from drivers.probe import probe
from drivers.simulator import Simulator
from tests.drivers.support import LOOPBACK, Words, flat, meter, own_profile
from tests.needs import shared

DUMPS = {dump["id"]: dump for dump in json.loads(shared("meters/dumps.json").read_text())["dumps"]}
PROFILES = {
    "sunspec-veris-e51c2": "sunspec",
    "sunspec-elkor-wattson2": "sunspec",
    "sunspec-acurev-1312": "sunspec",
    "sunspec-acuvim2": "accuenergy-acuvim2",
    "schneider-pm5330": "schneider-pm5000",
    "schneider-iem3255": "schneider-iem3000",
    "schneider-ion6200": "schneider-ion6200",
    "eig-shark100": "eig-shark100",
    "wattnode-vendor-frame": "ccs-wattnode",
    "eastron-manual-frame": "eastron-sdm120",
}
# Our name for each stated quantity, and how to get from the stated value to ours.
OURS = {
    **dict.fromkeys(("W", "w"), ("kw", lambda watts: watts / 1000)),
    **dict.fromkeys(("VAR", "var"), ("kvar", lambda var: var / 1000)),
    **dict.fromkeys(("VA", "va"), ("kva", lambda va: va / 1000)),
    **dict.fromkeys(("PhV", "v_ln_avg", "v_an", "v_l1"), ("volts", float)),
    **dict.fromkeys(("Hz", "hz"), ("hertz", float)),
    **dict.fromkeys(("PF", "pf"), ("power_factor", lambda pf: abs(pf) / (100 if abs(pf) > 1 else 1))),
    "pf_raw": ("power_factor", lambda code: 2 - code if code > 1 else abs(code)),
    **dict.fromkeys(("TotWhImp", "import_wh", "import_wh_nonresettable", "wh_received"), ("import_wh", abs)),
    **dict.fromkeys(("TotWhExp", "export_wh", "wh_delivered"), ("export_wh", abs)),
    **dict.fromkeys(("TotVArhImpQ1", "import_varh", "varh_positive"), ("import_varh", abs)),
}
WITH_VALUES = [name for name, dump in DUMPS.items() if dump["checks"]]


def serve(name, strict):
    dump = DUMPS[name]
    words = {block["address"]: "".join(block["words"]) for block in dump["blocks"]}
    return Simulator(LOOPBACK, {1: Words(words, dump["function"], strict)})


def read(profile, url):
    reader = meter(profile, url, timeout_seconds=10)
    with ModbusClient(reader.url) as link:
        return flat(reader.read(link))


@pytest.mark.parametrize("strict", [False, True], ids=["gaps read zero", "gaps refused"])
@pytest.mark.parametrize("name", WITH_VALUES)
def test_reads_to_its_stated_values(name, strict):
    expected = {}
    for check in DUMPS[name]["checks"]:
        if check["quantity"] in OURS:
            ours, convert = OURS[check["quantity"]]
            expected[ours] = convert(check["expected"])
    if name == "eig-shark100":
        expected["kw"] *= -1  # It is set to view the site as a generator.
    if name == "sunspec-elkor-wattson2":
        del expected["import_varh"]  # Zero, which SunSpec defines as not implemented.
    with serve(name, strict) as simulator:
        if strict and name == "eastron-manual-frame":
            with pytest.raises(MeterError, match="illegal address"):  # It holds a voltage and no more.
                read(PROFILES[name], simulator.url)
            return
        found = read(PROFILES[name], simulator.url)
    for key, value in expected.items():
        assert found[key] == pytest.approx(value, rel=1e-12 if key.endswith("h") else 1e-6), key


@pytest.mark.parametrize("name", WITH_VALUES)
def test_a_users_profile_reaches_every_other_stated_value(name, tmp_path):
    with serve(name, strict=True) as simulator:
        for check in DUMPS[name]["checks"]:
            point = (
                f'kw = {{ address = {check["address"]}, type = "{check["type"]}", scale = {check["scale"]} }}'
            )
            order = check["word_order"].replace("_", "-")
            top = f'function = {DUMPS[name]["function"]}\nword_order = "{order}"'
            found = read(own_profile(tmp_path, point, top), simulator.url)
            assert found["kw"] == pytest.approx(check["expected"], rel=1e-6)


def test_the_acuvims_odd_sunspec_model_is_refused_with_the_reason():
    with (
        serve("sunspec-acuvim2", strict=True) as simulator,
        pytest.raises(MeterError, match="model 204 has length 81, not the standard 105"),
    ):
        read("sunspec", simulator.url)


@pytest.mark.parametrize("strict", [False, True], ids=["gaps read zero", "gaps refused"])
@pytest.mark.parametrize("name", DUMPS)
def test_probe_names_its_profile(name, strict):
    with serve(name, strict) as simulator:
        [finding] = probe(simulator.url, timeout_seconds=10)
    assert finding.profile == PROFILES[name]
