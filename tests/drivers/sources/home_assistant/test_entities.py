import threading

import pytest

from drivers.model.errors import LinkError, MeterError, ProfileError
from drivers.settings import MeterSettings
from drivers.sources.home_assistant.entities import open_source
from drivers.sources.source import Sample, SourceSetup
from tests.broker import PATIENCE
from tests.simulated_home_assistant import ha_fixture  # noqa: F401

A, B = "sensor.a", "sensor.b"


def source_of(login, folder, entities, **keys):
    settings = MeterSettings(profile="home-assistant", entities=entities, **keys)
    return open_source(SourceSetup(settings, folder, folder, home_assistant=lambda: login))


@pytest.fixture
def meter(ha, tmp_path):
    made = []

    def make(entities=ha.tables["meter"]["entities"]):
        made.append(source_of(ha.login, tmp_path, entities))
        return made[-1]

    yield make
    for source in made:
        source.close()


def show(ha, entity, state, unit="kWh", **attributes):
    ha.set_state(entity, state, {"unit_of_measurement": unit, **attributes})
    ha.wait_until_taken()


def values(source):
    return {(sample.quantity, sample.channel): sample.value for sample in source.fetch()}


def test_the_first_fetch_has_every_value_and_later_ones_what_changed(ha, meter):
    source = meter()
    assert values(source) == {("kw", 0): 3.6, ("import_wh", 0): 5_000_000, ("export_wh", 0): 0}
    assert source.fetch() == []
    arrived = threading.Event()
    source.on_arrival = arrived.set
    ha.clock.now = 61
    ha.send_due()
    assert arrived.wait(PATIENCE)
    assert source.fetch() == [Sample("import_wh", 0, pytest.approx(5_000_061), 1.0, restarts=True)]


def test_an_outage_fails_the_poll_and_then_every_value_comes_again(ha, meter):
    source = meter()
    source.fetch()
    ha.online = False
    with pytest.raises(LinkError, match="restarts"):
        source.fetch()
    ha.clock.now, ha.online = 5400, True
    ha.send_due()
    assert values(source) == {("kw", 0): -1.8, ("import_wh", 0): 5_003_600, ("export_wh", 0): 900}


def test_the_unit_is_read_each_time(ha, meter):
    source = meter({"import": [A]})
    # A calorie is 4.184 J, and a Wh is 3,600 J.
    wh = {"mWh": 0.009, "MWh": 9e6, "Wh": 9, "TWh": 9e12, "MJ": 2500, "GJ": 2.5e6, "kcal": 10.46}
    for unit, expected in wh.items():
        show(ha, A, "9", unit)
        assert values(source) == {("import_wh", 0): pytest.approx(expected)}


def test_each_entity_is_a_channel_and_one_without_a_value_gives_none(ha, meter):
    show(ha, A, "-1500", "W")
    show(ha, B, "2500000", "mW")
    source = meter({"power": [A, B], "import": ["sensor.grid_import"]})
    assert values(source) == pytest.approx({("kw", 0): -1.5, ("kw", 1): 2.5, ("import_wh", 0): 5e6})
    show(ha, B, "unavailable", None)
    assert values(source) == {("kw", 1): None}
    show(ha, "sensor.grid_import", "unknown")
    with pytest.raises(MeterError, match=r"sensor\.b is unavailable, sensor\.grid_import is unknown"):
        source.fetch()


def test_the_step_is_the_finest_digit_seen_less_the_noise_of_floats(ha, meter):
    source = meter({"import": [A]})
    for state, step in [("12", 1000), ("12.299999999999999", 100), ("12.31", 10), ("12.4", 10)]:
        show(ha, A, state)
        assert source.fetch()[0].step == pytest.approx(step)


@pytest.mark.parametrize(
    ("attributes", "export", "quantity", "restarts"),
    [
        ({"state_class": "total"}, [], "net_wh", False),
        ({"state_class": "total"}, ["sensor.grid_export"], "import_wh", False),
        ({"state_class": "total", "last_reset": "2026-07-01T05:00:00+00:00"}, [], "import_wh", True),
        ({"state_class": "total_increasing"}, [], "import_wh", True),
        ({}, [], "import_wh", False),
    ],
)
def test_the_kind_of_counter_is_told_once_it_has_a_value(ha, meter, attributes, export, quantity, restarts):
    show(ha, A, "unavailable", state_class=attributes.get("state_class"))
    source = meter({"power": ["sensor.grid_power"], "import": [A], "export": export})
    assert {sample.quantity for sample in source.fetch()} <= {"kw", "export_wh"}
    show(ha, A, "7", **attributes)
    assert source.fetch() == [Sample(quantity, 0, 7000, 1000, restarts)]


def test_a_wrong_entity_fails_the_poll_by_name_until_it_is_right(ha, meter):
    source = meter({"import": [A]})
    for state, unit, cause in [
        (None, "kWh", "has no entity sensor.a"),
        ("5", "kW", 'sensor.a is in "kW", but needs a unit of energy'),
        ("5", None, "sensor.a has no unit"),
        ("on", "kWh", 'sensor.a is "on", which is not a number'),
        ("nan", "kWh", "not a number"),
        ("1e999", "kWh", "not a number"),
        ("-5", "kWh", "sensor.a is below zero"),
    ]:
        show(ha, A, state, unit)
        with pytest.raises(MeterError, match=cause):
            source.fetch()
    show(ha, A, "5")
    assert values(source) == {("import_wh", 0): 5000}


def test_the_agents_own_entity_is_refused_whatever_it_is_called(ha, meter):
    ha.registry["sensor.grid_power"]["unique_id"] = "meter-agent/home/meters/main/power"
    with pytest.raises(MeterError, match=r"sensor\.grid_power comes from meter-agent itself"):
        meter().fetch()


@pytest.mark.parametrize(
    ("entities", "keys", "cause"),
    [
        ({"export": [A]}, {}, "needs power or import"),
        ({"power": [A], "export": [B]}, {}, "needs import too"),
        ({"power": ["Grid power"]}, {}, "not an entity id"),
        ({"import": [A], "export": [A]}, {}, "sensor.a twice"),
        ({"power": [A]}, {"channels": [0]}, "takes no channels"),
        ({"power": [A]}, {}, r"needs a \[home_assistant\] table"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, entities, keys, cause):
    with pytest.raises(ProfileError, match=cause):
        source_of(None, tmp_path, entities, **keys)
