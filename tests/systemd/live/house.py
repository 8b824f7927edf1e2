"""Runs in the container: a house with a heater on a relay, and a Modbus meter and a Shelly that measure it.

usage: house.py START [SPEED ANCHOR]. The counters read zero at START. With SPEED, the clock starts there too.
"""

import sys
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from drivers.model.clock import Clock, FastClock
from drivers.simulator import SimulatedMeter, Simulator
from drivers.simulator.devices.device import DeviceSetup, simulated_device
from drivers.simulator.loads import LoadState

BASE_KW, HEATER_KW = 3.5, 4.5


class House:
    def __init__(self, start):
        self._latest = (start, 0.0, BASE_KW + HEATER_KW)

    def state(self, at):
        since, wh, kw = self._latest
        return LoadState(kw, 0, wh + kw * (at - since) / 3.6, 0, 0)

    def switch_heater(self, at, on):
        self._latest = (at, self.state(at).import_wh, BASE_KW + HEATER_KW * on)


def main(start, *fast):
    clock, house = FastClock(start, *fast) if fast else Clock(), House(start)
    shelly = simulated_device(DeviceSetup("shelly-gen2", house, clock, Path(), "http://127.0.0.1:8081"))
    shelly.password = "shelly"
    shelly.start()

    def greet(client, *_):
        client.subscribe("heater", qos=1)
        client.publish("heater/state", "ON" if house.state(clock.time()).kw > BASE_KW else "OFF", retain=True)

    def obey(client, _userdata, message):
        house.switch_heater(clock.time(), on=message.payload == b"ON")
        client.publish("heater/state", message.payload, retain=True)
        print(message.payload.decode(), flush=True)

    relay = Client(CallbackAPIVersion.VERSION2)
    relay.on_connect = greet
    relay.on_message = obey
    relay.reconnect_delay_set(1, 1)
    relay.connect_async("127.0.0.1")
    with Simulator("tcp://127.0.0.1:5020", {1: SimulatedMeter("eastron-sdm630", house, clock)}):
        relay.loop_forever(retry_first_connection=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
