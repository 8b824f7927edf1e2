"""The examples of docs/python.md print what the page says, and its table is what the packages offer."""

import os
import re
import subprocess
import sys
from decimal import Decimal
from importlib import import_module

import pytest

from drivers.model.clock import Clock
from drivers.simulator import LoadState, SimulatedMeter, Simulator
from tests.needs import ROOT

PAGE = (ROOT / "docs/python.md").read_text()
SECTIONS = dict(re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", PAGE))
EXAMPLES = ("Bill usage", "Quote a price", "Read a meter")
PACKAGES = ("tariffs", "drivers")


class SteadyLoad:
    def state(self, at):
        return LoadState(kw=2.4, kvar=0, import_wh=1_234_500, export_wh=0, import_varh=0)


def block(heading, language):
    (text,) = re.findall(rf"(?ms)^```{language}\n(.*?)^```", SECTIONS[heading])
    return text


def python(folder, *arguments):
    """Run Python outside the project's folder, as a user would, and return what it prints."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    return result.stdout


def test_every_example_is_tried():
    assert PAGE.count("```python") == len(EXAMPLES)


def test_billing_usage(tmp_path):
    printed = python(tmp_path, "-c", block("Bill usage", "python"))
    assert printed == block("Bill usage", "text")
    # Rate FD in summer: $14.50, then 10.0511 cents for the first 1,000 kWh and 10.304 for the rest.
    kwh = 2 * 24 * 31
    lines = [Decimal("14.50"), 1000 * Decimal("0.100511"), (kwh - 1000) * Decimal("0.10304")]
    amounts = [round(amount, 2) for amount in lines]
    assert re.findall(r"\$(\S+)", printed) == [str(amount) for amount in (sum(amounts), *amounts)]


def test_quoting_a_price(tmp_path):
    printed = python(tmp_path, "-c", block("Quote a price", "python"))
    assert printed == block("Quote a price", "text")
    # Rate RTA in summer: 22.6557 cents on weekdays from 13:00 to 19:00, and 7.6557 at other hours.
    assert re.findall(r"\d[\d.:]*", printed) == ["0.226557", "19:00", "0.076557", str(24 - (19 - 13)), "24"]


def test_reading_a_meter(tmp_path):
    meter = SimulatedMeter("eastron-sdm630", SteadyLoad(), Clock())
    with Simulator("tcp://127.0.0.1:0", {1: meter}) as simulator:
        program, replaced = re.subn(r'tcp://[^"]+', simulator.url, block("Read a meter", "python"))
        assert replaced == 1
        assert python(tmp_path, "-c", program) == block("Read a meter", "text")


@pytest.mark.parametrize("name", PACKAGES)
def test_the_table_lists_what_is_offered(name):
    package = import_module(name)
    listed = re.findall(rf"(?m)^\| `{name}\.(\w+)` \|", SECTIONS["The names"])
    assert sorted(listed) == sorted(package.__all__)
    assert [getattr(package, each).__name__ for each in listed] == listed
    assert not hasattr(package, "never_offered")


def test_a_small_module_loads_nothing_heavy(tmp_path):
    program = "import sys, drivers.model.errors, tariffs.model.time_units; print(*sys.modules)"
    loaded = set(python(tmp_path, "-c", program).split())
    assert loaded & {"pymodbus", "pydantic", "tariffs.engine", "drivers.meter"} == set()


@pytest.mark.slow
def test_a_users_program_passes_strict_type_checks(tmp_path):
    for number, heading in enumerate(EXAMPLES):
        (tmp_path / f"example_{number}.py").write_text(block(heading, "python"))
    for name in PACKAGES:
        offered = ", ".join(import_module(name).__all__)
        # Under --strict a needless `ignore` is an error, so this proves that a misspelt name is caught.
        misspelt = f"from {name} import never_offered  # type: ignore[attr-defined]"
        (tmp_path / f"all_of_{name}.py").write_text(f"from {name} import {offered}\n{misspelt}\n")
    assert python(tmp_path, "-m", "mypy", "--strict", "--config-file=", ".").startswith("Success")
