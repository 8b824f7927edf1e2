"""Every public name of each release still imports from its old place, and takes the same arguments."""

import subprocess
import sys
from functools import reduce
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from unittest import mock

import pytest

from tests.compat.surface import arguments
from tests.needs import ROOT

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


def takes_the_same(old, new):
    """Each old argument keeps its name, place and default, and any new one has a default."""

    def by_position(taken):
        return [each.rstrip("=") for each in takewhile(lambda each: not each.startswith("*"), taken)]

    kept = all(each in new or f"{each}=" in new or each == "*" for each in old)
    none_needed = all(each in old for each in new if not each.endswith("=") and not each.startswith("*"))
    return kept and none_needed and by_position(new)[: len(by_position(old))] == by_position(old)


def problem_with(line):
    place, _, taken = line.partition("(")
    module, _, path = place.partition(":")
    try:
        found = reduce(getattr, filter(None, path.split(".")), import_module(module))
    except (ImportError, AttributeError) as error:
        return f"{line}: {error}"
    if taken and not takes_the_same(taken.rstrip(")").replace(",", "").split(), arguments(found) or []):
        return f"{line} now takes {arguments(found)}"
    return None


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_is_there(release):
    assert list(filter(None, map(problem_with, release.read_text().splitlines()))) == []


@pytest.mark.parametrize(
    "line",
    [
        "tariffs.never_was",
        "tariffs.tally:Never",
        "tariffs.tally:Tally.never(self)",
        "tariffs.usage:quarter_start(moment)",
        "tariffs.usage:quarter_start()",
        "tariffs.usage:quarter_start(instant=)",
        "tariffs.billing:bill_usage(usage, plan, market)",
    ],
)
def test_a_broken_promise_is_noticed(line):
    assert problem_with(line)


def test_an_old_name_is_the_same_object():
    from tariffs.billing import Page

    from tariffs import billing
    from tariffs.engine import biller

    assert billing is biller
    assert Page is biller.CycleState
    assert biller.__spec__.name == "tariffs.engine.biller"
    assert biller.Biller.page_at is biller.Biller.cycle_state_at


def test_patching_an_old_name_reaches_todays_code(monkeypatch):
    from agent.ledger import daemon_requests

    monkeypatch.setattr("agent.ledger.asking.PATIENCE_SECONDS", 0.125)
    with mock.patch("agent.ledger.asking.PATIENCE_SECONDS", 0.25):
        assert daemon_requests.TIMEOUT_SECONDS == 0.25
    assert daemon_requests.TIMEOUT_SECONDS == 0.125


@pytest.mark.parametrize(
    "program",
    [
        "import tariffs.usage; assert tariffs.usage.HOUR == 3600",
        "import tariffs.billing; tariffs.plan.Plan",
        "from tariffs.usage import *; Usage, QUARTER_HOUR",
        "from drivers.link import Link; import sys; assert not {'agent', 'tariffs'} & set(sys.modules)",
        "from agent.ledger import safety; safety.sole_owner, safety.find_damage, safety.Backups",
    ],
)
def test_an_old_import_can_be_a_programs_first(program):
    subprocess.run([sys.executable, "-W", "error", "-c", program], cwd=ROOT, check=True)
