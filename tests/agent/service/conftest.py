import pytest

from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator, SyntheticLoad


@pytest.fixture(scope="module")
def meter_url():
    """A store's meter, in real time."""
    meter = SimulatedMeter("eastron-sdm630", SyntheticLoad("store"), Clock())
    with Simulator("tcp://127.0.0.1:0", {1: meter}) as simulator:
        yield simulator.url
