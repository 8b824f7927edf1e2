"""An upgrade that is called off leaves the first release a ledger that it can start on."""

import json
import subprocess
import sys

import pytest

from agent.metering.integrator import Integrator
from drivers.model.reading import Count, Reading
from tests.needs import ROOT
from tests.rig import at

CARRY_ON = """
import json, sys
from agent.metering.integrator import Integrator
from drivers.reading import Count, Reading
integrator = Integrator(10, "main", json.load(sys.stdin))
for second in range(100, 140, 10):
    reading = Reading({{"kw": 3.6}}, {{"import_wh": Count(5000 + second, 1)}})
    integrator.add({start} + second, second, reading)
print(integrator.open_interval.wh)
"""


@pytest.mark.slow
def test_the_first_release_carries_on_from_what_this_one_saved_of_a_meter(tmp_path):
    archive = subprocess.run(["git", "archive", "733fabf"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy of the source has no git history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=tmp_path, check=True)
    start = at("2026-07-15 14:00")
    integrator = Integrator(10, "main")
    for second in range(0, 60, 10):
        # The last poll lacks its count, which is saved too.
        counters = {"import_wh": Count(5000 + second, 1)} if second < 50 else {}
        integrator.add(start + second, second, Reading({"kw": 3.6}, counters))
    command = [sys.executable, "-E", "-c", CARRY_ON.format(start=start)]
    saved = json.dumps(integrator.saved())
    # 3.6 kW is a Wh each second, from second 0 to second 130.
    assert subprocess.check_output(command, input=saved, cwd=tmp_path, text=True) == "130\n"
