"""A site with no broker, whose loads are entities of a simulated Home Assistant on a real socket."""

import json

from agent.config import load_config
from agent.control.actuator import entities_of, restores_on_record
from agent.control.entities.link import HomeAssistantLink
from agent.control.entities.switch import EntitySwitch
from agent.ledger.database import Ledger
from agent.service.site import Site
from tests.broker import PATIENCE, eventually
from tests.rig import Rig, iso

DAY = "2026-07-15"
LIMITS = {"min_temp": 45, "max_temp": 92, "hvac_modes": ["off", "heat", "cool", "heat_cool"]}
PRESETS = {"preset_modes": ["none", "eco"], "preset_mode": "none"}
COOLING = ("climate.hall", "cool", LIMITS | PRESETS | {"temperature": 75})
HEATING = ("climate.hall", "heat", LIMITS | {"temperature": 68})
BOTH = ("climate.hall", "heat_cool", LIMITS | {"target_temp_low": 66, "target_temp_high": 76})
TANK = ("water_heater.tank", "electric", {"operation_list": ["eco", "electric", "off"], "temperature": 130})
AMPS = ("number.amps", "32.0", {"min": 0, "max": 48, "unit_of_measurement": "A"})
CAR = ("switch.car", "on", {})


def write_config(folder, ha, entity, name="x", **keys):
    table = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    path = folder / "meter-agent.toml"
    path.write_text(
        f'[home_assistant]\nurl = "{ha.url}"\ntoken_file = "ha-token"\n[accounts.main]\ntariff = "FD"\n'
        '[meters.main]\nprofile = "eastron-sdm630"\naccount = "main"\nurl = "tcp://127.0.0.1:1"\n'
        "poll_seconds = 30\n" + (f'[loads.{name}]\nkw = 3\nentity = "{entity}"\n{table}' if entity else "")
    )
    return path


def obey(ha, call):
    """Do as a device would."""
    entity, data = call["target"]["entity_id"], dict(call["service_data"])
    old = ha.states[entity]
    modes = [data.pop(key) for key in ("hvac_mode", "operation_mode", "value") if key in data]
    state = {"turn_on": "on", "turn_off": "off"}.get(call["service"], modes[0] if modes else old["state"])
    ha.set_state(entity, str(state), old["attributes"] | data)


def calls(ha):
    return [(f"{call['domain']}.{call['service']}", call["service_data"]) for call in ha.calls]


class House(Rig):
    def __init__(self, ha, config):
        self.ha = ha
        super().__init__(config, f"{DAY} 10:00")

    def start(self):
        self.config = load_config(self.config.path)
        self.ledger = Ledger(self.config.ledger_path)
        self.ledger.db.execute("PRAGMA synchronous = OFF")
        entities = {load.entity for load in self.config.loads.values()}
        entities |= {load.level_entity for load in self.config.loads.values() if load.level_entity}
        entities |= {load.plug_entity for load in self.config.loads.values() if load.plug_entity}
        entities |= entities_of(restores_on_record(self.ledger))
        self.link = HomeAssistantLink(self.config.home_assistant_login(), entities)
        self.switch = EntitySwitch(self.link, self.ledger, self.clock)
        self.site = Site(self.config, self.ledger, None, self.clock, entities=self.switch)
        self.link.start()
        assert self.link.tried.wait(PATIENCE)
        self.settle()

    def stop(self):
        self.site.stop()
        self.site.controller.actuator.wait_for_restores(PATIENCE)
        self.kill()

    def kill(self):
        self.link.stop()
        super().kill()

    def settle(self):
        self.site.step()
        while self.switch.had_calls():
            eventually(lambda: not self.switch.had_calls())
            self.site.step()

    def until(self, time):
        self.run(f"{DAY} {time}", 1)

    def event(self, start, end):
        message = {"kind": "shed", "start": iso(f"{DAY} {start}"), "end": iso(f"{DAY} {end}")}
        handler = self.site.command_handler
        handler._change_events("main", lambda store: [store.take(message, self.clock.now, False)])
        self.settle()

    def shows(self, entity, state=None, **attributes):
        """The entity changes, and not by the agent's doing."""
        old = self.ha.states[entity]
        self.ha.set_state(entity, state or old["state"], old["attributes"] | attributes)
        new = self.ha.states[entity]
        eventually(lambda: self.link.states[entity][:2] == (new["state"], new["attributes"]))
        self.settle()

    def connect(self, online):
        self.ha.online = online
        eventually(lambda: online == (not self.link.problem))
        self.settle()

    @property
    def health(self):
        return self.site.publisher.latest["health"]

    @property
    def on_record(self):
        return self.ledger.state.all("load")

    def actions(self):
        return [(action.action, action.reason) for action in self.ledger.actions.latest()]

    def _poll(self, kw, kvar):
        super()._poll(kw, kvar)
        self.settle()
