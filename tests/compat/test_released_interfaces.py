"""Each command, flag, config key, topic, field and route that a release offered is still there."""

import re
import tomllib

import pytest

from tests.agent.web.served import Served
from tests.compat import record
from tests.compat.released import RELEASES, unpack
from tests.rig import Agent, Rig, iso, write_config

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def offered(release, what):
    return tomllib.loads((release / "offered.toml").read_text())[what]


def gone(then, today):
    return [name for name in then if name not in today] + [
        f"{name}: {word}"
        for name in then
        if name in today
        for word in then[name].split()
        if word not in today[name]
    ]


def test_commands_and_flags(release):
    assert gone(offered(release, "commands"), record.commands()) == []


def test_config_keys(release):
    assert gone(offered(release, "config"), record.config_keys()) == []


def test_documented_topics_and_fields(release):
    today = record.topics()
    for topic, fields in today.items():
        # A field that we send may become certain, and one that we take may become optional.
        if topic.endswith("/set"):
            fields += [field.removesuffix("?") for field in fields]
        else:
            fields += [f"{field}?" for field in fields]
    assert gone(offered(release, "topics"), today) == []


def fields_of(payload, prefix=""):
    if isinstance(payload, list):
        return {field for each in payload for field in fields_of(each, prefix)}
    if not isinstance(payload, dict):
        return set()
    inner = (fields_of(value, f"{prefix}{key}.") for key, value in payload.items())
    return {prefix + key for key in payload}.union(*inner)


def test_the_site_takes_and_publishes_them(release, tmp_path):
    hour = {"start": iso("2025-07-17 14:00"), "end": iso("2025-07-17 15:00")}
    with Rig(unpack(release, tmp_path), "2025-07-16 15:55") as rig:
        record.poll_until(rig, "2025-07-16 15:57")
        rig.send("accounts/home/event/set", {"id": "next", "kind": "shed", **hour})
        rig.send("accounts/home/prices/set", [{"value": 0.05, **hour}])
        rig.send("loads/water_heater/override/set", {"run_minutes": 60})
        record.poll_until(rig, "2025-07-16 16:20")
    assert rig.broker.last("event/result")["accepted"]
    assert rig.broker.last("loads/water_heater/state")["override"]

    today = {}
    for topic in {each.topic for each in rig.broker.sent if each.topic.startswith("meter-agent/test/")}:
        name = re.sub(r"^(\w+)/\w+/", r"\1/<id>/", topic.removeprefix("meter-agent/test/"))
        today.setdefault(name, set()).update(fields_of(rig.broker.payloads(topic)))
    certain = {
        topic: re.sub(r"\S+\?|ratchet\.\S+", "", fields)
        for topic, fields in offered(release, "topics").items()
        if topic != "status" and not topic.endswith("/set")
    }
    assert gone(certain, today) == []


def test_the_daemon_says_that_it_is_online_and_offline(release, tmp_path, mosquitto, listener):
    with Agent(write_config(tmp_path, broker=mosquitto.url)) as agent:
        assert listener.wait("meter-agent/test/status") == "online"
        agent.stop()
    assert listener.wait("meter-agent/test/status", lambda said: said != "online") == "offline"


def test_routes(release, tmp_path):
    routes = offered(release, "routes").split()
    with Served(tmp_path) as site:
        site.run(120, kw=3)
        assert {route: site.get(route).status for route in routes} == dict.fromkeys(routes, 200)
        assert site.get("/forecast/evcc.json?account=main").json[0].keys() >= {"start", "end", "value"}
        assert site.get("/forecast/emhass.json").json.keys() >= {"load_cost_forecast", "current_period_peak"}
