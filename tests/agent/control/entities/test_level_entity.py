"""A level that is a number in Home Assistant, and a test of a load that is an entity."""

import time
from functools import partial

import pytest

from agent.control.manual.requests import LoadRequest
from agent.ledger.database import Ledger
from tests.agent.control.entities.house import House, calls, obey, write_config


@pytest.fixture
def charger(ha, tmp_path):
    """It is rated 3 kW, or 12 A, and its owner has set it to 10 A."""
    ha.set_state("switch.car", "on", {})
    ha.set_state("number.amps", "10", {"min": 6, "max": 32, "step": 1})
    ha.on_call = partial(obey, ha)
    config = write_config(tmp_path, ha, "switch.car", min_kw=1.44, level_entity="number.amps")
    config.write_text(config.read_text().replace('"FD"', '"FD"\ndemand_target_kw = 10'))
    with House(ha, config) as house:
        yield house


def site_kw(ha, house_kw):
    return lambda: (
        house_kw
        + 0.24 * float(ha.states["number.amps"]["state"]) * (ha.states["switch.car"]["state"] == "on")
    )


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_it_goes_back_to_what_its_owner_had_set(ha, charger, ending):
    charger.run(120, site_kw(ha, 8))
    assert calls(ha)[0] == ("number.set_value", {"value": 7})  # 2 kW is left, which is 8.3 A.
    getattr(charger, ending)()
    charger.start()
    charger.run(60, site_kw(ha, 1))
    assert float(ha.states["number.amps"]["state"]) == 10
    assert charger.on_record == {}


def test_a_test_of_an_entity_is_not_taken_for_a_persons_switching(ha, charger):
    request = LoadRequest("test", "x", None, "command", time.time())
    with Ledger(charger.config.ledger_path) as ledger:
        request.leave_in(ledger)
    charger.run(300, site_kw(ha, 1))
    result = request.answer_in(charger.ledger)
    assert (result["relay_shed"], result["relay_restored"], result["drop_kw"]) == (True, True, 2.4)
    assert charger.actions() == [("test", "test, by command"), ("restore", "test over")]
