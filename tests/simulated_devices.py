"""The simulated meters without Modbus, with the faults and further models that only tests need."""

from drivers.simulator.devices.device import simulated_device
from drivers.simulator.devices.emu2 import SimulatedEmu2
from drivers.simulator.devices.monitor import ClampState, EmporiaVue, ShellyProEm, SimulatedMonitor, float32
from tests.simulated_home_assistant import ScriptedHomeAssistant


class PluggableEmu2(SimulatedEmu2):
    @property
    def online(self):
        """Setting this unplugs the device, or plugs it in."""
        return self._thread is not None

    @online.setter
    def online(self, plugged_in):
        if plugged_in and not self._thread:
            self.start()
        elif not plugged_in:
            self.stop()

    def reboot(self):
        if self.online:
            self.stop()
            self.start()


class ShellyPro3Em(ShellyProEm):
    name = "Shelly Pro 3EM"

    def _components(self):
        legs = (*self._legs(), ClampState(0.0, 0.0, 0.0))
        watts, import_wh, export_wh = (round(sum(column), 2) for column in zip(*legs, strict=True))
        power, counts = {"total_act_power": watts}, {"total_act": import_wh, "total_act_ret": export_wh}
        for phase, leg in zip("abc", legs, strict=True):
            power[f"{phase}_act_power"] = leg.watts
            counts[f"{phase}_total_act_energy"] = leg.import_wh
            counts[f"{phase}_total_act_ret_energy"] = leg.export_wh
        return {"em:0": power, "emdata:0": counts}


class VueUtilityConnect(SimulatedMonitor):
    name = "Emporia Vue Utility Connect"
    status = EmporiaVue.status
    retains = True
    serves_http = False

    def _messages(self):
        kw, _, import_wh, export_wh, _ = self._setup.load.state(self._setup.clock.time())
        sensors = {"power": 1000 * kw, "energy_import": import_wh, "energy_export": export_wh}
        return {f"sensor/{name}/state": round(float32(value)) for name, value in sensors.items()}


def device_with_faults(setup):
    """The profile's device, which heeds `online` and `reboot`."""
    models = {"home-assistant": ScriptedHomeAssistant, "rainforest-emu2": PluggableEmu2}
    return models.get(setup.profile, simulated_device)(setup)
