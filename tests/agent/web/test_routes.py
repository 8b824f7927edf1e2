"""The addresses that programs read. Prices are those of the XFDT and CPP sheets of January 2020."""

from itertools import pairwise

import pytest
from prometheus_client.parser import text_string_to_metric_families

from agent.config import load_config
from agent.demo.house import House
from agent.web.server import PageServer
from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator
from tests.agent.web.served import EVENT, HEATER, fetch
from tests.broker import eventually, listening
from tests.needs import free_port
from tests.rig import CHICAGO, Agent, iso, write_config


def health(site):
    reply = site.get("/healthz")
    return reply.status, reply.text.strip()


def samples(site):
    families = list(text_string_to_metric_families(site.get("/metrics").text))
    assert len({family.name for family in families}) == len(families)
    assert all(family.documentation and family.type in ("gauge", "counter") for family in families)
    return {
        (sample.name.removeprefix("meter_agent_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_health_follows_the_meter(serve):
    site = serve()
    assert health(site) == (503, "a meter is not being read")
    site.run(60, kw=1)
    assert health(site) == (200, "ok")
    site.away.add("main")
    site.run(300, kw=1)
    assert health(site) == (503, "a meter is not being read")
    site.away.clear()
    site.run(60, kw=1)
    assert health(site) == (200, "ok")


def test_health_sees_polls_stop_and_the_work_loop_stall(serve):
    site = serve()
    site.run(60, kw=1)
    site.clock.advance(600)
    assert "the agent has stalled" in health(site)[1]
    site.site.step()
    assert health(site) == (503, "a meter is not being read")


def test_health_sees_a_ledger_that_cannot_be_written(serve):
    site = serve()
    site.run(60, kw=1)
    site.ledger.db.execute("PRAGMA query_only = ON")
    site.run(1200, kw=1)
    assert health(site) == (503, "the ledger cannot be written")
    assert "The ledger cannot be written" in site.words("banners")


def test_a_dead_broker_does_not_stop_metering(serve):
    site = serve()
    site.broker.connected, site.broker.problem = False, "refused"
    site.run(60, kw=1)
    assert health(site) == (200, "ok")
    assert samples(site)["broker_connected",] == 0


def test_metrics(serve):
    site = serve(more=f'{HEATER}\n[accounts.annex]\ntariff = "FD"')
    site.send("accounts/main/event/set", EVENT)
    site.run("2020-07-15 15:00", kw=3)
    found = samples(site)
    assert found["power_kw", "main"] == 3
    assert found["import_kwh_total", "main"] == 1006
    assert found["bill_kwh", "main"] == 6
    assert found["price_dollars_per_kwh", "main"] == 0.328961
    assert found["healthy",] == found["event_active", "main"] == found["load_shed", "water_heater"] == 1
    assert found["event_active", "annex"] == 0

    site.away.add("main")
    site.run(300, kw=3)
    found = samples(site)
    assert found["healthy",] == found["meter_online", "main"] == 0
    assert not {("power_kw", "main"), ("demand_projected_kw", "main")} & set(found)


def test_the_forecast_for_evcc_and_emhass(serve):
    site = serve()
    site.send("accounts/main/event/set", EVENT)
    site.run("2020-07-15 13:50", kw=3)
    slots = site.get("/forecast/evcc.json").json
    assert slots[:2] == [
        {"start": iso("2020-07-15 13:45"), "end": iso("2020-07-15 14:00"), "value": 0.153961},
        {"start": iso("2020-07-15 14:00"), "end": iso("2020-07-15 14:15"), "value": 0.328961},
    ]
    assert len(slots) >= 48 * 4
    assert all(one["end"] == following["start"] for one, following in pairwise(slots))
    assert site.get("/forecast/emhass.json?account=main").json == {
        "load_cost_forecast": {slot["start"]: slot["value"] for slot in slots},
        "current_period_peak": 3000,
        "capacity_cost_per_kw": 0,
        "prediction_horizon": 48,
    }


def test_emhass_plans_no_further_than_the_first_hour_with_no_price(serve):
    site = serve(account='tariff = "RTP"')
    site.send_prices({13: 0.04, 14: 0.04, 16: 0.04, 17: 0.04})
    assert site.get("/forecast/emhass.json?step_minutes=15").json["prediction_horizon"] == 7
    assert site.get("/forecast/emhass.json?step_minutes=30").status == 503
    assert site.get("/forecast/emhass.json?step_minutes=0").status == 400


def test_a_load_whose_state_is_not_heard_and_a_failed_reload_are_shown(serve):
    site = serve(more='[loads.heater]\nkw = 4\ntopic = "heater"\nstate_topic = "stat/<b>"')
    assert 'idle">Unknown' in site.get("/").text
    site.site.config_problem = "unknown key kww"
    site.run(120, kw=1)
    page = site.get("/").text
    assert 'bad">Check' in page and "Running</b>" not in page
    assert "has not reported whether it is on" in page and "new settings were not taken up" in page


def test_an_hour_with_no_price_is_never_offered_as_free(serve):
    site = serve(account='tariff = "RTP"')
    assert site.get("/forecast/evcc.json").json == []  # An error would be the last that evcc asked for.
    assert site.get("/forecast/emhass.json").status == 503
    site.send_prices({13: 0.04, 15: 0.04})
    assert [slot["start"][11:13] for slot in site.get("/forecast/evcc.json").json] == ["13"] * 4 + ["15"] * 4


def test_a_forecast_is_never_of_a_guessed_account(serve):
    site = serve(more='[accounts.annex]\ntariff = "FD"')
    for path in ("/forecast/evcc.json", "/forecast/evcc.json?account=shed", "/?account=shed"):
        reply = site.get(path)
        assert (reply.status, "main, annex" in reply.text) == (404, True)
    assert len({slot["value"] for slot in site.get("/forecast/evcc.json?account=annex").json}) == 1


def test_it_is_read_only_and_serves_no_other_file(serve):
    site = serve()
    assert {site.get(method=method).status for method in ("POST", "PUT", "DELETE")} == {405}
    assert {site.get(path).status for path in ("/ledger.db", "/../server.py", "/page.css/..")} == {404}
    assert site.get().headers["Content-Security-Policy"].startswith("default-src 'none';")


def test_a_taken_port_is_named_and_a_freed_one_serves_at_once(serve):
    site = serve()
    with pytest.raises(
        ValueError, match=rf"web\.listen: cannot listen on 127\.0\.0\.1:{site.port}: .* in use$"
    ):
        PageServer(site.config, site.clock, dict).start()
    assert site.get().status == 200
    assert site.server.alive()
    site.server.stop()
    site.serve()
    assert site.get().status == 200


@pytest.mark.parametrize(
    "tables", ['[accounts.a]\ntariff = "FD"', '[meters.m]\nprofile = "x"\nurl = "tcp://x:1"']
)
def test_before_the_first_message(tmp_path, tables):
    port, path = free_port(), tmp_path / "site.toml"
    path.write_text(f'{tables}\n[web]\nlisten = "127.0.0.1:{port}"')
    server = PageServer(load_config(path), Clock(), dict)
    server.start()
    try:
        assert [fetch(port, path).status for path in ("/", "/metrics", "/healthz")] == [200, 200, 503]
        assert "Starting" in fetch(port).text
    finally:
        server.stop()


def test_the_daemon_serves_the_page(tmp_path):
    port, clock = free_port(), Clock()
    meter = SimulatedMeter("eastron-sdm630", House(clock.time(), CHICAGO), clock)
    with Simulator("tcp://127.0.0.1:0", {1: meter}) as simulator:
        path = write_config(tmp_path, more=f'[web]\nlisten = "127.0.0.1:{port}"', url=simulator.url, poll=1)
        with Agent(path) as agent:
            eventually(lambda: listening(port) and fetch(port, "/healthz").status == 200)
            assert "Running bill" in fetch(port).text
            agent.stop()
    assert not listening(port)
