import pytest

from agent.metering.clock_steps import ClockCheck, ClockReading, ClockState, ClockStepTracker
from agent.metering.interval_cursor import IntervalCursor, Totals

NOON = 1_800_014_400
DAY = 86400


def cursor_at(time):
    return IntervalCursor(time, Totals(0, 0, 0), Totals(0, 0, 0))


def check(wall_seconds, real_seconds, resumed=False):
    now = ClockReading(NOON + wall_seconds, 5000 + real_seconds)
    return ClockCheck(ClockReading(NOON, 5000), now, resumed)


@pytest.mark.parametrize(
    ("wall_seconds", "real_seconds", "resumed", "state"),
    [
        (10, 10, False, ClockState.STEADY),
        (130, 10, False, ClockState.STEADY),
        (131, 10, False, ClockState.STEPPED),
        (180, 300, False, ClockState.STEADY),
        (179, 300, False, ClockState.STEPPED),
        (0, 10, False, ClockState.BEHIND),
        (602, 600, True, ClockState.STEADY),
        (603, 600, True, ClockState.REBOOTED),
        (600, -4000, True, ClockState.REBOOTED),
        (-600, -4000, True, ClockState.BEHIND),
    ],
)
def test_how_the_clock_stands(wall_seconds, real_seconds, resumed, state):
    verdict = ClockStepTracker().judge(cursor_at(NOON), check(wall_seconds, real_seconds, resumed))
    assert verdict == (state, None, None)


def test_the_clock_before_there_is_an_interval():
    assert ClockStepTracker().judge(None, check(20 - NOON, 10)).state is ClockState.NOT_SET
    assert ClockStepTracker().judge(None, check(10, 10)).state is ClockState.FIRST_TIME


@pytest.mark.parametrize(
    ("real_seconds", "state"), [(3599, ClockState.FIRST_TIME_CORRECTED), (3600, ClockState.BEHIND)]
)
def test_the_first_time_can_be_corrected_for_an_hour(real_seconds, state):
    tracker = ClockStepTracker()
    tracker.began(cursor_at(NOON), 5000)
    assert tracker.judge(cursor_at(NOON), check(-2 * DAY, real_seconds)).state is state


def test_a_step_back_that_a_slow_poll_half_hides_can_be_taken_back():
    noon = 1_800_014_400
    at_noon = IntervalCursor(noon, Totals(0, 0, 0), Totals(0, 0, 0))
    tracker = ClockStepTracker()
    # A step of 129 s shows as only 69 s behind, a minute later.
    tracker.judge(at_noon, ClockCheck(ClockReading(noon, 0), ClockReading(noon - 69, 60)))
    later = at_noon._replace(time=noon + 1071)
    put_right = ClockCheck(ClockReading(noon + 1071, 1200), ClockReading(noon + 1260, 1260))
    assert tracker.judge(later, put_right).rollback_to == at_noon
