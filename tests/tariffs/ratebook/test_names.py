"""A tariff's name means the same wherever it is given."""

import json

import pytest

from tariffs.model.errors import TariffError
from tariffs.ratebook import catalog
from tests.tariffs.helpers import at, plan, tariff_file

FLAT = "[prices.2026-01]\nenergy = [{ cents = 10 }]"


def codes(account):
    schedules = account.rules_at(at("2026-07-05")).contract
    return [schedule.code for schedule in schedules.schedules + schedules.riders]


@pytest.mark.parametrize("name", ["XFDT+CPP", "xfdt + cpp", "SmartPower", "alabama-power/smartpower"])
def test_a_schedule_with_its_rider(name, cli):
    assert codes(plan(name)) == codes(plan(name, riders=["CPP"])) == ["XFDT", "CPP"]
    assert codes(plan("FD", changes=[{"from": "2026-03", "tariff": f"{name}+pev"}])) == ["XFDT", "CPP", "PEV"]
    shown = json.loads(cli("tariffs", "show", name, "--json").out)
    assert [shown["id"], shown["riders"][0]["id"]] == ["alabama-power/XFDT", "alabama-power/CPP"]


def test_an_alias_may_stand_among_the_riders():
    assert codes(plan("XFDT", riders=["SmartPower"])) == ["XFDT", "CPP"]


def test_a_plus_sign_in_a_files_name_is_no_rider(tmp_path):
    assert codes(plan(tariff_file(tmp_path, FLAT, "day+night.toml"))) == ["day+night"]
    with pytest.raises(TariffError, match=r"no\+such.toml: there is no such"):
        plan(tmp_path / "no+such.toml")


def test_a_rider_is_never_dropped_in_silence(tmp_path):
    with pytest.raises(TariffError, match="XFDT with the rider CPP"):
        catalog.load(tariff_file(tmp_path, 'extends = "SmartPower"'))


@pytest.mark.parametrize(("slip", "meant"), [("lmp", "LPM"), ("LMP+RGB", "LPM"), ("smartpwr", "SmartPower")])
def test_a_slip_gets_one_suggestion(slip, meant, cli):
    with pytest.raises(TariffError, match=f"did you mean {meant}"):
        plan(slip)
    for command in (("tariffs", "show", slip), ("bill", "--tariff", slip)):
        assert f"did you mean {meant}?" in cli(*command).err
