"""A 32 A charger at 240 V, so 0.24 kW an amp, on a site with a target of 10 kW."""

import random
from itertools import pairwise

import pytest
from pydantic import ValidationError

from agent.control.settings import LoadSettings
from tests.agent.control.premises import DAY, Premises, load, time_of_day
from tests.rig import at, write_config
from tests.schemas import validate

CAR = {"min_kw": 1.44, "level_topic": "car/amps"}
NO_MINIMUMS = {"min_run_minutes": 0, "min_shed_minutes": 0}


class Garage(Premises):
    """The car takes `lag` seconds to follow its level."""

    lag = 0

    def amps(self):
        return [(sent.time, int(sent.text)) for sent in self.broker.sent if sent.topic == "car/amps"]

    def levels(self):
        return [(time_of_day(time), amps) for time, amps in self.amps()]

    def _kw(self):
        new = self.broker.sent[self._read :]
        self.coming += [(sent.time, int(sent.text)) for sent in new if sent.topic == "car/amps"]
        while self.coming and self.coming[0][0] + self.lag <= self.clock.now:
            self.draws["car"] = 0.24 * self.coming.pop(0)[1]
        return super()._kw()


@pytest.fixture
def garage(tmp_path):
    made = []

    def make(*others, poll=10, kw=1.0, **car):
        tables = "\n".join((load("car", 7.68, **CAR, **NO_MINIMUMS, **car), *others))
        account = 'tariff = "XFDT"\ndemand_target_kw = 10'
        made.append(
            Garage(write_config(tmp_path, account, tables, "discovery = false", poll=poll), "10:00", kw)
        )
        made[0].coming = []
        return made[0]

    yield make
    made[0].kill()


def test_it_is_turned_down_at_once_and_comes_up_by_steps(garage):
    site = garage(kw=6)
    site.until("10:14")
    # At the second reading 3.96 kW is left, which is 16.5 A, less 0.75 A to spare.
    assert site.levels()[0] == ("10:00:10", 15)
    assert site.commands("car") == []
    validate("meter-agent/test/loads/car/state", site.state("car"))
    assert (site.state("car")["state"], site.state("car")["level"]) == ("running", site.amps()[-1][1])
    site.until("10:15")
    assert 9.85 < site.quarters()[0] <= 10
    site.until("10:20", 1)
    (first, part), (second, full) = site.amps()[-2:]
    assert part < full == 32 and second - first >= 60
    assert [action for action, _ in site.actions("car")] == ["turn_down", "withheld", "withheld", "turn_up"]
    assert site.ledger.state.all("load") == {}


@pytest.mark.parametrize(("priority", "heater_shed"), [(0, True), (1, False), (2, False)])
def test_it_is_turned_down_before_loads_of_its_priority_are_shed(garage, priority, heater_shed):
    site = garage(load("heater", 4.5, priority=priority))
    site.until("10:02")
    assert (bool(site.commands("heater")), bool(site.amps())) == (heater_shed, not heater_shed)


def test_it_is_shed_only_when_its_least_does_not_fit_and_comes_back_turned_down(garage):
    site = garage(kw=8.4)
    site.until("10:15")
    assert site.commands("car") == []
    site.until("10:30", 10.5)
    assert site.switches("car")[0] == ("10:15:10", "OFF")
    site.until("10:45", 6)
    assert site.switches("car")[-1][1] == "ON"
    assert max(amps for _, amps in site.amps()) < 32
    assert 9.7 < site.quarters()[2] <= 10


def test_it_gives_way_to_a_shed_load_of_higher_priority(garage):
    site = garage(load("heater", 4.5, priority=2, **NO_MINIMUMS), kw=9.5)
    site.until("10:14")
    assert site.state("heater")["state"] == "shed"
    site.until("10:30", 2)
    assert (site.state("heater")["state"], site.state("car")["state"]) == ("running", "running")
    assert site.quarters()[1] <= 10


def test_an_event_sheds_it_and_no_level_is_sent_meanwhile(garage):
    site = garage(kw=6)
    site.event("10:05", "10:25", "shed")
    site.until("10:26")
    assert site.switches("car") == [("10:05", "OFF"), ("10:25", "ON")]
    assert not [time for time, _ in site.levels() if "10:05" < time < "10:25"]


@pytest.mark.parametrize("what", ["stop", "crash", "meter lost", "override"])
def test_full_level_comes_back(garage, what):
    site = garage(kw=6)
    site.until("10:02")
    assert site.ledger.state.all("load") == {"car.level": ["car/amps", "32"]}
    if what == "stop":
        site.stop()
    elif what == "crash":
        site.kill()
        site.start()
    elif what == "meter lost":
        site.away.add("main")
        site.until("10:03")
    else:
        site.send("loads/car/override/set", {"run_minutes": 5})
    assert site.amps()[-1][1] == 32
    assert not any("car.level" in sent.topic for sent in site.broker.sent)


def test_a_dry_run_sends_nothing_and_settles_where_a_real_one_would(garage):
    site = garage(kw=6, dry_run=True)
    site.until("10:10")
    assert (site.amps(), site.commands("car"), site.state("car")["state"]) == ([], [], "running")
    assert site.state("car")["level"] in (16, 17)


@pytest.mark.slow
def test_under_a_moving_house_it_holds_the_target_and_withholds_little(garage):
    site, dice = garage(poll=2), random.Random(2)
    site.lag = 4
    house = []
    for _ in range(8 * 90):
        if not house or dice.random() < 0.06:  # An appliance switches about every three minutes.
            appliances_kw = dice.choice([1, 2.5, 4, 5.5, 7])
        site.fixed_kw = appliances_kw + dice.uniform(-0.2, 0.2)
        house.append(site.fixed_kw)
        site.run(10, site._kw)
    assert site.clock.now == at(f"{DAY} 12:00")
    house_kw = [sum(house[start : start + 90]) / 90 for start in range(0, len(house), 90)]
    # With foresight the car gets all that the house leaves, up to its rating.
    best = sum(min(7.68, 10 - kw) for kw in house_kw)
    got = sum(site.quarters()) - sum(house_kw)
    rises = [later for earlier, later in pairwise(site.amps()) if later[1] > earlier[1]]
    assert len(site.quarters()) == 8 and max(site.quarters()) <= 10.02
    assert got >= 0.95 * best
    assert len(site.amps()) <= 120 and len(rises) <= 60


@pytest.mark.parametrize(
    ("keys", "least", "full"),
    [
        ({"kw": 11.5, "min_kw": 1.4}, 6, 48),
        ({"kw": 11, "min_kw": 4.2, "volts": 230, "phases": 3}, 6, 16),
        ({"kw": 3, "min_kw": 0.6, "kw_per_step": 0.03}, 20, 100),
    ],
)
def test_ratings_become_whole_steps(keys, least, full):
    settings = LoadSettings(topic="car", level_topic="car/amps", **keys)
    assert (settings.least_level, settings.full_level) == (least, full)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"min_kw": 1.4}, "either a level_topic"),
        ({"level_topic": "a"}, "level_topic needs min_kw"),
        (CAR | {"min_kw": 7}, "at least one step"),
        (CAR | {"level_payload": "16"}, "where the number goes"),
        (CAR | {"kw_per_step": 1, "volts": 230}, "either kw_per_step"),
        ({"min_kw": 1.4, "level_entity": "switch.car"}, "id of a number"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, words):
    with pytest.raises(ValidationError, match=words):
        LoadSettings(kw=7, topic="car", **keys)
