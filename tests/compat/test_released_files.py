"""What users stored under a release opens whole, and gives the figures that the release gave."""

import json
from pathlib import Path

import pytest

from agent.config import load_config
from agent.ledger.intervals import Source
from tests.compat import record
from tests.compat.record import BEGAN, KILLED, METERS, counter, poll_until
from tests.compat.released import RELEASES, unpack, without_additions
from tests.rig import Rig, at


def answers(name):
    return [
        pytest.param(release, question, answer, id=f"{release.name} {question}")
        for release in RELEASES
        for question, answer in json.loads((release / f"{name}.json").read_text()).items()
    ]


@pytest.fixture
def site(release, tmp_path, cli):
    """The release's files, in the folder that commands run in. Only the ledger may be rewritten."""
    yield unpack(release, tmp_path)
    for path in release.glob("*.toml"):
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(("release", "name", "then"), answers("settings"))
def test_a_config_means_what_it_meant(site, name, then):
    assert without_additions(record.settings(name), then) == then
    config = load_config(Path(name))
    assert all(map(config.meter, config.meters)) and all(map(config.plan, config.accounts))


@pytest.mark.parametrize(("release", "command", "then"), answers("commands"))
def test_a_command_prints_the_same_figures(site, command, then):
    record.write_usage(site.parent)
    today = record.printed_by(command)
    if "--json" not in command:
        assert f"{today[0]},".startswith(f"{then[0]},"), "new columns go last"
        today, then = record.rows(today), record.rows(then)
    assert without_additions(today, then) == then


@pytest.mark.parametrize(("release", "profile", "then"), answers("readings"))
def test_a_users_profile_reads_the_same(site, profile, then):
    assert without_additions(record.decoded(profile), then) == then


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
class TestTheSiteGoesOn:
    """From a daemon killed in mid quarter hour, with two loads shed for an event until 16:00."""

    @pytest.mark.parametrize("restart", ["2025-07-16 14:39", "2025-07-16 15:20"])
    def test_no_energy_is_lost_or_counted_twice(self, site, restart, monkeypatch):
        # The house imports and exports at once. Netting would rightly cancel that, and hide a lost Wh.
        monkeypatch.setattr("drivers.meter.Meter.nets_phases", False)
        end = "2025-07-16 15:45"
        with Rig(site, restart) as rig:
            poll_until(rig, "2025-07-16 15:50")
            for kind, name, meter in [
                *(("meter", meter, meter) for meter in METERS),
                ("account", "home", "house"),
                ("account", "store", "shop"),
            ]:
                intervals = list(rig.ledger.intervals.between(Source(kind, name)))
                assert [each.start for each in intervals] == list(range(at(BEGAN), at(end), 900))
                for key, kw in METERS[meter].items():
                    stored = sum(getattr(each, key.removeprefix("import_")) for each in intervals)
                    assert stored == counter(kw, at(end)) - counter(kw, at(BEGAN)), (name, key)

    def test_the_quarter_hour_that_was_open_is_finished_as_measured(self, site):
        start, kw = at(KILLED) // 900 * 900, METERS["shop"]["import_wh"]
        with Rig(site, "2025-07-16 14:38") as rig:
            poll_until(rig, "2025-07-16 14:50")
        sent = rig.broker.last("accounts/store/interval")
        wh = counter(kw, start + 900) - counter(kw, start)
        assert (sent["start"][11:16], sent["kwh"], sent["quality"]) == ("14:30", wh / 1000, "measured")

    def test_the_loads_that_were_shed_are_restored(self, site):
        with Rig(site, "2025-07-16 16:05") as rig:
            poll_until(rig, "2025-07-16 16:10")
        assert set(rig.broker.payloads("cmnd/heater/POWER")) == {"ON"}
        assert set(rig.broker.payloads("thermostat/hall/setpoint/set")) == {"75"}
        assert rig.broker.payloads("store/ice/switch") == []
