import subprocess
import sys

import pytest

from tests.needs import free_port

pytestmark = pytest.mark.slow


def test_the_demo_shows_a_critical_peak_and_what_shedding_saved():
    ports = ["--mqtt-port", str(free_port()), "--web-port", str(free_port())]
    command = [sys.executable, "-m", "agent", "demo", "--speed", "2500", *ports]
    result = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True)
    story = [
        "mosquitto_sub",
        "announces",
        "critical-peak begins: $0.4007",  # (35.6541¢ + 2.8792¢ of fuel) x 1.04
        "water heater shed",
        "saved $",
        "Total",
    ]
    places = [result.stdout.index(words) for words in story]
    assert places == sorted(places)
    assert result.stderr == ""
