"""On RTA in July, power is dear from 13:00 to 19:00. With PEV it is cheapest from 21:00 to 05:00."""

from contextlib import ExitStack

import pytest

from agent.accounts.aggregation import post_file
from agent.commands.status import _describe_plan
from agent.config import load_config
from agent.ledger.database import Ledger
from drivers.model.reading import Count, Reading
from drivers.polling import Poll
from tariffs.model.intervals import Interval, Usage
from tests import schemas
from tests.agent.control.premises import DAY, Premises, load
from tests.rig import Rig, at, iso, write_config

NEXT = "2026-07-16"
RTA = 'tariff = "RTA"\ndemand_target_kw = 10'
SUB_METER = '[meters.sub]\nprofile = "eastron-sdm630"\nurl = "tcp://127.0.0.1:2"\npoll_seconds = 60'
LEVEL = {"min_kw": 1.44, "level_topic": "car/amps"}  # The car's 6 kW are 25 A.


def car(name="car", **more):
    return load(name, 6, **{"needs_kwh": 6, "ready_by": "20:30", **more})


class Garage(Premises):
    """Its sub-meter, if it has one, is on the car."""

    car_wh = 0.0

    def amps(self):
        return [int(sent.text) for sent in self.broker.sent if sent.topic == "car/amps"]

    def _kw(self):
        for sent in self.broker.sent[self._read :]:
            if sent.topic == "car/amps":
                self.draws["car"] = 0.24 * int(sent.text)
        return super()._kw()

    def _poll(self, kw, _kvar):
        clock, car_kw = self.clock, kw - self.fixed_kw
        self.car_wh += car_kw * (clock.uptime - getattr(self, "_polled", 0)) / 3.6
        self._polled = clock.uptime
        if not self.site:
            return
        for name, now_kw, wh in (("main", kw, self.wh["main"]), ("sub", car_kw, 1e6 + self.car_wh)):
            if name in self.wh:
                reading = Reading({"kw": now_kw}, {"import_wh": Count(round(wh), 1)})
                result = (None, "no reply") if name in self.away else (reading, None)
                self.site.take_poll(Poll(name, clock.now, clock.uptime, *result))
        self.site.step()

    def plan(self, name="car"):
        message = self.broker.last(f"loads/{name}/plan")
        schemas.validate(f"meter-agent/test/loads/{name}/plan", message)
        return message

    def runs(self, name="car"):
        return [(run["start"][11:16], run["end"][11:16]) for run in self.plan(name)["runs"]]


def post(config, intervals):
    with Ledger(load_config(config).ledger_path) as ledger, ledger.transaction():
        post_file(ledger, "main", Usage.of(intervals), detailed=True)


def with_history(folder, table, until):
    """A house on RTA with the default target, which has drawn 2 kW for ten days."""
    config = write_config(folder, 'tariff = "RTA"', table, "discovery = false", poll=60)
    post(config, (Interval(t, 500) for t in range(at(until) - 10 * 86400, at(until), 900)))
    return config


@pytest.fixture
def garage(tmp_path):
    with ExitStack() as stack:

        def make(*tables, account=RTA, start="18:30", mqtt="discovery = false"):
            config = write_config(tmp_path, account, "\n".join(tables), mqtt, poll=60)
            return stack.enter_context(Garage(config, start, 1.0))

        yield make


def test_it_waits_for_the_cheap_time_and_stops_at_its_kwh(garage):
    site = garage(car())
    site.until("18:50")
    state = site.state("car")
    assert (state["cause"], state["until"]) == ("plan", iso(f"{DAY} 19:00"))
    price = site.broker.last("price")["next_price"]
    assert site.plan()["cost"] == pytest.approx(6 * price, abs=0.02)
    assert list(_describe_plan(site.plan()))[1].endswith("20:00, 6.0 kWh")
    site.until("20:15")
    assert site.switches("car") == [("18:30", "OFF"), ("19:00", "ON"), ("20:00", "OFF")]
    assert (site.plan()["state"], site.plan()["had_kwh"]) == ("done", 6)
    site.until("20:31")
    assert (site.plan()["ready_by"], site.plan()["had_kwh"]) == (iso(f"{NEXT} 20:30"), 0)


def test_the_hours_of_a_rider_count(garage):
    site = garage(car(needs_kwh=48, ready_by="07:00"), account=f'{RTA}\nriders = ["PEV"]')
    site.until("18:31")
    assert site.runs() == [("21:00", "05:00")]


def test_hourly_prices_are_waited_for_and_followed(garage):
    site = garage(car(ready_by="23:00", shed_on=[]), account='tariff = "RTP"\nthreshold_kw = 0')
    site.until("18:31")
    assert (site.plan()["state"], site.switches("car")) == ("no price", [])
    prices = zip(range(18, 23), (0.09, 0.08, 0.02, 0.07, 0.06), strict=True)
    slots = [{"start": iso(f"{DAY} {h}:00"), "end": iso(f"{DAY} {h + 1}:00"), "value": v} for h, v in prices]
    site.send("accounts/main/prices/set", slots)
    assert site.runs() == [("20:00", "20:59")]  # It has run for a minute.


def test_an_event_is_avoided_as_far_as_the_deadline_allows(garage):
    site = garage(car())
    site.until("18:31")
    site.event("19:00", "19:30", "shed")
    assert site.runs()[-1] == ("19:30", "20:15")
    site.event("19:30", "20:30", "shed")
    site.until("20:29")
    assert site.car_wh == pytest.approx(6000, abs=100)


def test_two_loads_share_the_room(garage):
    site = garage(car(ready_by="22:00"), car("van", ready_by="22:00"))
    site.until("21:59")
    assert site.car_wh == pytest.approx(12000, abs=200)
    assert max(site.quarters()) <= 10
    assert [len(site.switches(name)) for name in ("car", "van")] == [3, 3]


def test_it_gives_way_to_the_house_before_any_other_load_is_shed(garage):
    site = garage(car(ready_by="21:30"), load("pump", 1))
    site.until("19:20")
    site.until("21:29", fixed_kw=5)
    assert site.plan()["state"] == "done"
    assert max(site.quarters()) <= 10
    assert site.switches("pump") == []


def test_a_level_follows_the_headroom_and_gives_way_whatever_its_priority(garage):
    site = garage(car(ready_by="22:00", priority=2, **LEVEL), load("pump", 1))
    site.until("19:30", fixed_kw=5)
    site.until("20:00", fixed_kw=7)
    site.until("21:59", fixed_kw=5)
    assert [command for _, command in site.switches("car")] == ["OFF", "ON", "OFF"]
    assert site.switches("pump") == []
    assert site.car_wh == pytest.approx(6000 + 3483, abs=150)  # The pump has had 1 kW for 209 minutes.
    assert 9.5 < max(site.quarters()) <= 10


def test_a_level_goes_over_the_target_by_little_more_than_its_deadline_needs(garage):
    # From 18:30 to 20:30, 6 kWh need 3 kW on top of the house's 9. Flat out would be 15 kW.
    site = garage(car(**LEVEL))
    site.until("20:30", fixed_kw=9)
    assert site.car_wh == pytest.approx(6000, abs=100)
    assert max(site.quarters()) < 13


@pytest.mark.slow
def test_its_own_run_does_not_raise_the_peak_that_it_keeps_to(tmp_path):
    # By 05:00, 15 kWh need 3 kW on top of the house's 2, and a little more for the pauses' timing.
    config = with_history(tmp_path, car(needs_kwh=15, ready_by="05:00"), f"{DAY} 00:00")
    with Garage(config, "00:00", 2.0) as site:
        site.until("05:00")
        assert site.car_wh == pytest.approx(15000, abs=150)
        assert max(site.quarters()) < 5.7


def test_a_planned_run_does_not_raise_the_target_above_the_peak_that_it_sets(tmp_path):
    # The house draws 4 kW, and 9 from 18:00. The car's 6 set a peak of 10, and say nothing of the evening.
    config = write_config(tmp_path, 'tariff = "RTA"', car(ready_by="01:00"), "discovery = false", poll=60)
    midnight = at(f"{DAY} 00:00")
    past = range(midnight - 10 * 86400, midnight, 900)
    post(config, (Interval(t, 2250 if (t - midnight) % 86400 >= 18 * 3600 else 1000) for t in past))
    with Garage(config, "00:00", 4.0) as site:
        site.until("00:50")
        assert site.broker.last("demand")["target_kw"] == pytest.approx(10, abs=0.01)


def test_no_run_begins_that_would_reach_into_an_event(garage):
    # There is room for seven minutes in fifteen, so the next run would begin at 19:53.
    site = garage(car(ready_by="23:30", needs_kwh=4.5), start="19:30")
    site.event("20:00", "22:00", "shed")
    site.until("21:59", fixed_kw=7.1)
    assert [time for time, _ in site.switches("car") if time > "19:45"] == []


def test_a_long_minimum_run_does_not_keep_it_from_starting(garage):
    site = garage(car(ready_by="22:00", min_run_minutes=60))
    site.until("21:00")
    assert site.plan()["state"] == "done"


def test_no_run_begins_in_the_last_minutes_of_an_interval_where_room_is_short(garage):
    site = garage(car(ready_by="22:00", needs_kwh=9), start="19:00")
    site.until("19:09", fixed_kw=7.1)
    site.until("19:29", fixed_kw=5.2)
    assert [time for time, command in site.switches("car") if command == "ON" and time < "19:15"] == []
    assert site.switches("car")[-1][1] == "ON"


def test_a_dry_run_plans_and_counts_and_sends_nothing(garage):
    site = garage(car(dry_run=True, **LEVEL))
    site.until("20:15")
    assert [action for action, _ in site.actions("car")] == ["shed", "restore", "shed"]
    assert (site.plan()["state"], site.commands("car"), site.amps()) == ("done", [], [])


def test_solar_power_that_would_be_exported_comes_before_cheap_hours(tmp_path):
    account = f'{RTA}\n[[accounts.main.adjustments]]\nfrom = "2026-01"\nexport_per_kwh = 0.03'
    config = write_config(tmp_path, account, car(ready_by="23:00"), "discovery = false", poll=60)
    sunny = range(at("2026-07-14 14:00"), at("2026-07-14 15:00"), 900)
    day = range(at("2026-07-14 00:00"), at(f"{DAY} 00:00"), 900)
    post(config, (Interval(t, 0, export_wh=1750) if t in sunny else Interval(t, 250) for t in day))
    with Garage(config, "09:00", 1.0) as site:
        site.until("09:01")
        assert site.runs() == [("14:00", "15:00")]
        assert site.plan()["cost"] == pytest.approx(6 * 0.03, abs=0.011)


def test_the_plan_is_withdrawn_when_ready_by_leaves_the_config(garage):
    site = garage(car())
    site.stop()
    write_config(site.config.path.parent, RTA, load("car", 6), "discovery = false")
    site.start()
    last = [sent for sent in site.broker.sent if sent.topic.endswith("loads/car/plan")][-1]
    assert (last.text, last.retain) == ("", True)


@pytest.mark.parametrize("level", [{}, LEVEL])
def test_the_deadline_wins_over_the_peak(garage, level):
    site = garage(car(**level))
    site.until("20:29", fixed_kw=12)
    assert 6000 <= round(site.car_wh) < 7000  # Its last minimum run is 1 kWh, needed or not.


def test_the_deadline_wins_over_the_stagger(garage):
    site = garage("[control]\nstagger_seconds = 3600", car(shed_on=[]), car("van", shed_on=[]))
    site.until("20:29")
    assert [site.plan(name)["state"] for name in ("car", "van")] == ["done", "done"]


def test_a_plug_that_has_left_the_config_is_forgotten(garage):
    site = garage(car(plug_topic="car/plug"))
    site.send("/car/plug", "off")
    site.stop()
    site.config.path.write_text(site.config.path.read_text().replace('plug_topic = "car/plug"', ""))
    site.start()
    assert site.plan()["state"] == "planned"


def test_a_car_that_is_plugged_in_late_charges_past_the_deadline(garage):
    site = garage(car(plug_topic="car/plug"), start="19:50")
    site.send("/car/plug", "disconnected")
    site.until("20:10")
    assert (site.plan()["state"], site.plan()["had_kwh"]) == ("unplugged", 0)
    site.send("/car/plug", "connected")
    assert site.plan()["can_meet"] is False
    site.until("21:15")
    assert site.switches("car") == [("21:10", "OFF")]


def test_a_sub_meter_shows_an_absent_car_and_a_slow_one(garage):
    site = garage(SUB_METER, car(meter="sub", ready_by="22:00"), start="19:00")
    site.draws["car"] = 0
    site.until("19:55")
    assert (site.plan()["state"], site.plan()["had_kwh"], site.state("car")["state"]) == (
        "idle",
        0,
        "running",
    )
    site.draws["car"] = 4
    site.until("21:59")
    assert site.car_wh == pytest.approx(6000, abs=100)


def test_a_lost_sub_meter_or_clock_gives_it_power(garage):
    site = garage(SUB_METER, car(meter="sub", ready_by="07:00"))
    site.until("18:45")
    site.away.add("sub")
    site.until("19:10")
    assert (site.plan()["state"], site.state("car")["state"]) == ("no meter", "running")
    site.away.clear()
    site.until("19:30")
    assert site.plan()["had_kwh"] == pytest.approx(site.car_wh / 1000, abs=0.11)
    assert site.state("car")["state"] == "shed"
    site.clock.now = 1000
    site.run(600, 1)
    assert (site.plan()["state"], site.state("car")["state"]) == ("no clock", "running")


def test_it_is_free_until_hold_from(garage):
    site = garage(car(hold_from="18:45"))
    site.until("19:01")
    assert site.switches("car") == [("18:45", "OFF"), ("19:00", "ON")]
    assert site.plan()["had_kwh"] == 0


def test_its_holds_count_against_no_daily_limit(garage):
    site = garage(car(max_sheds_per_day=1, max_shed_hours_per_day=0.25))
    site.until("19:10")
    site.kill()
    site.start()
    site.until("20:15")
    assert [command for _, command in site.switches("car")] == ["OFF", "ON", "OFF"]
    assert site.switches("car")[1] == ("19:00", "ON")
    assert site.site.controller.loads["car"].today.spans == []


def test_an_override_outranks_the_plan_and_counts(garage):
    site = garage(car())
    site.until("18:35")
    site.send("loads/car/override/set", {"run_minutes": 15})
    site.until("19:00")
    assert site.plan()["had_kwh"] == 1.5


def test_a_change_and_the_count_outlast_a_crash(garage):
    site = garage(car(ready_by="23:00"))
    site.send("loads/car/plan/set", {"ready_by": "20:00", "needs_kwh": 4.5})
    assert ("plan", "4.5 kWh by 2026-07-15 20:00, by MQTT") in site.actions("car")
    site.until("19:20")
    site.kill()
    site.start()
    assert (site.plan()["ready_by"], site.plan()["had_kwh"]) == (iso(f"{DAY} 20:00"), 1.5)
    site.until("20:01")
    assert (site.plan()["ready_by"], site.plan()["needs_kwh"]) == (iso(f"{NEXT} 23:00"), 6)
    site.stop()
    assert site.commands("car")[-1][1] == "ON"


@pytest.mark.parametrize(
    "message", [[], {"ready_by": 7}, {"ready_by": "25:00"}, {"needs_kwh": True}, {"x": 1}]
)
def test_a_bad_change_changes_nothing(garage, message, caplog):
    site = garage(car())
    before = site.plan()
    site.send("loads/car/plan/set", message)
    assert site.plan() == before
    assert "was ignored" in caplog.text


@pytest.mark.parametrize(("evening", "hours"), [("2026-03-07 22:00", 8), ("2026-10-31 22:00", 10)])
def test_the_deadline_is_on_the_local_clock(garage, evening, hours):
    need = garage(car(ready_by="07:00")).site.controller.needs["car"]
    need.follow_deadline(at(evening))
    assert need.record.deadline - at(evening) == 3600 * hours


def test_a_restart_on_a_cycles_first_day_keeps_the_target_below_the_cars_rating(tmp_path):
    config = with_history(tmp_path, car(), "2026-07-01 00:00")
    with Rig(config, "2026-07-01 00:00") as site:
        assert site.broker.last("demand")["target_kw"] == 2


def test_home_assistant_is_told_of_the_plan(garage):
    site = garage(car(), mqtt="")
    assert any('"state_topic":"~/plan"' in sent.text.replace(" ", "") for sent in site.broker.sent)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (load("car", 6, needs_kwh=5), "need each other"),
        (load("car", 6, plug_topic="a"), "need ready_by"),
        (car(ready_by="7 pm"), "24-hour clock"),
        (car(needs_kwh=21000), "gives in a day"),
        (car(meter="main"), "not a sub-meter"),
        (car(plug_entity="binary_sensor.plug"), "home_assistant"),
        (car(shed_on=["plan"]), "shed_on"),
    ],
)
def test_a_bad_config_is_refused(tmp_path, table, words):
    with pytest.raises(ValueError, match=words):
        load_config(write_config(tmp_path, RTA, table))


def test_a_plan_that_goes_over_the_target_is_made_again_when_the_house_draws_less(garage):
    site = garage(car(ready_by="21:00", needs_kwh=4.5), start="19:14")
    site.until("19:18", fixed_kw=9.5)
    assert site.plan()["over_target_kw"] > 0
    site.until("19:22", fixed_kw=1)
    assert not site.plan()["over_target_kw"]
