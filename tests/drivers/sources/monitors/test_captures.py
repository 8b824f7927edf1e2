"""Replies captured from real devices give the values that were worked out for them."""

import json

import pytest

from tests.drivers.sources.monitors.support import SCRIPT_METER, heard, monitor, polled, totals
from tests.needs import shared

PAYLOADS = shared("sources/payloads")
EXPECTED = json.loads((PAYLOADS / "expected.json").read_text())["files"]


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.startswith(("shelly", "tasmota"))])
def test_a_capture_gives_its_values_by_http_and_by_mqtt(name, tmp_path):
    payload = (PAYLOADS / name).read_bytes()
    document, channels = json.loads(payload), None
    if "gen1" in name:
        profile, channels = "shelly-gen1", [0]
        fields = ("power", "total", "total_returned")
        messages = {f"a/b/emeter/0/{field}": document["emeters"][0][field] for field in fields}
    elif name.startswith("shelly"):
        profile, messages = "shelly-gen2", {f"a/b/status/{key}": part for key, part in document.items()}
    else:
        profile, messages = "tasmota", {"a/b/SENSOR": document["StatusSNS"]}
    if "script" in name:
        profile = tmp_path / "script.toml"
        profile.write_text(SCRIPT_METER)
    figures = EXPECTED[name]
    wanted = {"kw": figures["kw"], "import_wh": 1000 * figures["import_kwh"]}
    if figures["export_kwh"] is not None:
        wanted["export_wh"] = 1000 * figures["export_kwh"]

    assert totals(polled(profile, payload, channels=channels), channels) == pytest.approx(wanted, rel=1e-12)
    assert totals(heard(monitor(profile, topic="a/b"), messages)) == pytest.approx(wanted, rel=1e-12)
