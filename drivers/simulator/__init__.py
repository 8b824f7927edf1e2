"""A simulated meter: a load, encoded as any profile's registers, behind a real Modbus server.

meter = SimulatedMeter("eastron-sdm630", SyntheticLoad("home"), Clock())
with Simulator("tcp://127.0.0.1:0", {1: meter}) as simulator:
    print(simulator.url)
"""

from drivers.simulator.loads import LoadState, RecordedLoad, SimulatedLoad, SyntheticLoad
from drivers.simulator.registers import SimulatedMeter
from drivers.simulator.server import Simulator

__all__ = ["LoadState", "RecordedLoad", "SimulatedLoad", "SimulatedMeter", "Simulator", "SyntheticLoad"]
