"""The worked examples in the docstrings give the figures that they state."""

import doctest

import pytest

from agent.metering import clock_steps, counter, integrator
from agent.metering.checks import power_witness
from agent.metering.interval_cursor import IntervalCursor
from agent.metering.registers import netting


@pytest.mark.parametrize(
    "module", [clock_steps, counter, integrator, netting, power_witness], ids=lambda module: module.__name__
)
def test_the_example_in_a_modules_docstring(module):
    result = doctest.testmod(module, verbose=False)
    assert result.attempted > 0
    assert result.failed == 0


def test_a_load_switch_is_found_from_plain_tuples():
    # 36 kW for 4 s is 40 Wh, and 360 kW for 6 s is 600 Wh.
    time, totals = IntervalCursor(0, (0, 0, 0), (0, 0, 0)).knee(10, (640, 0, 0), 36, 360)
    assert (time, *totals) == pytest.approx((4, 40, 0, 0))
