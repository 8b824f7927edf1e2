"""`import --meter`, and how a sub-meter is tied to its account."""

import pytest

from agent.config import load_config
from agent.ledger.intervals import Source
from tariffs.model.intervals import Quality
from tests.rig import Rig, at, steady_file, write_config

OVEN = '[meters.oven]\nprofile = "eastron-sdm630"\nurl = "tcp://127.0.0.1:2"\npoll_seconds = 60\n'
SHOP = '[accounts.shop]\ntariff = "LPS"\ntimezone = "America/New_York"\n'


def test_history_goes_in_once_comes_back_and_changes_no_bill(cli, tmp_path):
    config = write_config(tmp_path, more=OVEN)
    cli("import", "--config", config, steady_file(tmp_path / "all.csv", "2026-07-01", "2026-07-03", 8))
    bills = cli("bill", "--config", config, "--json").out
    oven = steady_file(tmp_path / "oven.csv", "2026-06-30", "2026-07-02", 2)

    assert "192 added" in cli("import", "--config", config, "--meter", "oven", oven).out
    assert "0 added, 0 improved, 192 there" in cli("import", "--config", config, "--meter", "oven", oven).out
    assert cli("bill", "--config", config, "--json").out == bills
    back = tmp_path / "back.csv"
    cli("export", "--config", config, "--meter", "oven", "--output", back)
    assert "0 added, 0 improved, 192 there" in cli("import", "--config", config, "--meter", "oven", back).out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--meter", "main"], "main is billed"),
        (["--meter", "stove"], "one of: oven"),
        (["--meter", ""], "one of: oven"),
        (["--meter", "oven", "--prices"], "holds prices"),
    ],
)
def test_only_a_sub_meters_usage_is_taken(cli, tmp_path, flags, words):
    file = steady_file(tmp_path / "oven.csv", "2026-07-01", "2026-07-02", 2)
    assert words in cli("import", "--config", write_config(tmp_path, more=OVEN), *flags, file).err
    assert not (tmp_path / "ledger.db").exists()


def test_a_file_outranks_the_daemons_estimates_but_not_its_measurements(cli, tmp_path):
    config = write_config(tmp_path, more=OVEN, poll=60)
    with Rig(config, "2026-07-01 00:00") as rig:
        rig.run("2026-07-01 00:31", 4)
        rig.stop()
        file = steady_file(tmp_path / "oven.csv", "2026-07-01 00:15", "2026-07-01 01:30", 2)
        cli("import", "--config", config, "--meter", "oven", file)
        rig.run("2026-07-01 02:00", 4)
        rig.start()
        rig.run("2026-07-01 02:20", 4)
        held = {each.start: each for each in rig.ledger.intervals.between(Source("meter", "oven"))}
    found = [held[at(f"2026-07-01 {time}")] for time in ("00:15", "01:00", "01:30")]
    assert [(each.kw, each.quality) for each in found] == [
        (4, Quality.MEASURED),
        (2, Quality.IMPORTED),
        (4, Quality.ESTIMATED),
    ]


def test_among_several_accounts_a_sub_meter_names_its_own(tmp_path):
    def sub_meters(more):
        config = load_config(write_config(tmp_path, more=more))
        return [config.account(name).sub_meters for name in config.accounts]

    assert sub_meters(OVEN) == [("oven",)]
    assert sub_meters(OVEN + SHOP) == [(), ()]
    assert sub_meters(f'{OVEN}part_of = "shop"\n{SHOP}') == [(), ("oven",)]
    with pytest.raises(ValueError, match="part_of: there is no account 'shed'"):
        sub_meters(f'{OVEN}part_of = "shed"')
    with pytest.raises(ValueError, match="part_of is for a sub-meter"):
        sub_meters(f'{OVEN}part_of = "main"\naccount = "main"')
