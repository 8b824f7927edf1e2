import logging
import sys
from concurrent.futures import ThreadPoolExecutor

from agent.service.logs import DuplicateLogFilter


def test_a_line_that_comes_every_minute_for_a_week_is_logged_a_few_times(monkeypatch):
    quiet, shown = DuplicateLogFilter(), []
    for minute in range(7 * 24 * 60):
        monkeypatch.setattr("time.monotonic", lambda minute=minute: 60.0 * minute)
        record = logging.makeLogRecord({"name": "agent", "msg": "meter %s is offline", "args": ("main",)})
        if quiet.filter(record):
            shown.append((minute, record.getMessage()))
    # 10 minutes, doubling up to a day.
    assert [minute for minute, _ in shown] == [
        0,
        10,
        30,
        70,
        150,
        310,
        630,
        1270,
        2550,
        3990,
        5430,
        6870,
        8310,
        9750,
    ]
    assert shown[1][1] == "meter main is offline (and 9 more times since it was last logged)"
    assert quiet.filter(logging.makeLogRecord({"name": "agent", "msg": "something else"}))


def test_changes_of_state_are_logged_until_they_flap_and_load_actions_always():
    def shown(name):
        quiet = DuplicateLogFilter()
        records = [{"name": name, "levelno": logging.INFO, "msg": text} for text in ["off", "on"] * 100]
        return sum(quiet.filter(logging.makeLogRecord(record)) for record in records)

    assert (shown("agent.metering.meter_state"), shown("agent.control.controller")) == (10, 200)


def test_threads_can_log_many_distinct_lines_at_once():
    quiet = DuplicateLogFilter()

    def shown(thread):
        records = (logging.makeLogRecord({"name": "agent", "msg": f"{thread} {n}"}) for n in range(4000))
        return sum(map(quiet.filter, records))

    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(6) as pool:
            assert list(pool.map(shown, range(6))) == [4000] * 6
    finally:
        sys.setswitchinterval(usual)
