"""Each source against its simulated device."""

import pytest

from drivers.model.errors import MeterError

PROFILES = ["rainforest-eagle", "rainforest-emu2", "ieee2030.5"]


@pytest.mark.parametrize("profile", PROFILES)
def test_import_an_outage_and_export(profile, simulated, source_of, clock, no_rest):
    device, table = simulated(profile)
    source = source_of(**table)

    def after(seconds):
        clock.advance(seconds)
        device.send_due()
        return {sample.quantity: (sample.value, sample.step) for sample in source.fetch()}

    assert after(20) == {"kw": (3.6, 0), "import_wh": (5020, 1), "export_wh": (0, 1)}
    device.online = False
    with pytest.raises(MeterError):
        after(20)
    device.online = True
    assert after(20)["import_wh"] == (5060, 1)
    device.reboot()
    assert after(80) == {"kw": (-1.8, 0), "import_wh": (5100, 1), "export_wh": (20, 1)}
