import math
import random

import pytest

from drivers.model.reading import Count, Reading
from drivers.wiring_check import SetupCheck, cts_look_reversed

HOUR = 3600


def run(load, seconds=HOUR, poll=1, step=1, refresh=1, power=float, counts=None, skip=None, check=None):
    """The problems raised while `load`, in kW by the second, passes through a meter with these quirks."""
    check = check or SetupCheck()
    imported, exported, shown, problems = 5e6, 1e5, (5e6, 1e5), []
    for now in range(seconds):
        kw = load(now)
        if now % refresh == 0:
            shown = (imported // step * step, exported // step * step)
        if now % poll == 0 and not (skip and skip(now)):
            values = counts(now, *shown) if counts else shown
            names = ("import_wh", "export_wh")
            counters = {name: Count(value, step) for name, value in zip(names, values, strict=False)}
            check.add(now, Reading({"kw": power(kw), "hertz": 60.0}, counters))
            if check.problem and check.problem not in problems:
                problems.append(check.problem)
        imported += max(kw, 0) / 3.6
        exported += max(-kw, 0) / 3.6
    return problems


def steady(now):
    return 6.2


def cycling(now):
    chance = random.Random(now // 7)
    return 0.3 + (4.5 if now % 700 < 200 else 0) + (9 if chance.random() < 0.05 else 0)


def solar(now):
    return cycling(now) - 8 * max(math.sin(now / 86400 * 2 * math.pi), 0)


@pytest.mark.slow
@pytest.mark.parametrize("load", [steady, cycling, solar, lambda now: 0.0, lambda now: 0.4])
@pytest.mark.parametrize(
    "quirks",
    [
        {},
        {"poll": 10},
        {"poll": 60},
        {"step": 1000},
        {"step": 10_000, "poll": 10},
        {"refresh": 60},
        {"power": lambda kw: float(round(kw)), "step": 100},
        {"power": lambda kw: kw + 0.02},
        {"skip": lambda now: now % 4000 > 1500},
        {"counts": lambda now, imported, exported: (imported,)},
        {"counts": lambda now, imported, exported: (imported, 0)},
        {"counts": lambda now, *both: {0: (0, 0), 250: (4e9, both[1])}.get(now % 500, both)},
        {"counts": lambda now, imported, exported: (imported - 5e6 * (now > 999), exported)},
        {"counts": lambda now, imported, exported: (imported % 655, exported)},
    ],
)
def test_a_right_set_up_raises_no_alarm(load, quirks):
    assert run(load, 4 * HOUR, **quirks) == []


def test_power_that_trails_the_load_raises_no_alarm():
    history = []
    assert run(cycling, power=lambda kw: history.append(kw) or history[max(len(history) - 6, 0)]) == []


@pytest.mark.parametrize("load", [steady, cycling])
@pytest.mark.parametrize("step", [1, 100])
@pytest.mark.parametrize("factor", [0.001, 0.1, 0.5, 2, 80, 1000])
def test_a_wrong_scale_is_reported_once(load, step, factor):
    [problem] = run(load, 4 * HOUR, step=step, power=lambda kw: kw * factor)
    assert "CT and PT ratios" in problem


@pytest.mark.parametrize("load", [steady, lambda now: -3.3])
def test_power_of_the_wrong_sign(load):
    [problem] = run(load, power=lambda kw: -kw)
    assert "invert_power" in problem


def test_swapped_words_in_a_counter():
    def swapped(now, imported, exported):
        return (int(imported) % 65536 * 65536 + int(imported) // 65536,)

    [problem] = run(steady, 60, counts=swapped)
    assert "word_order" in problem


def test_a_counter_that_jumps_about():
    assert "word_order" in run(steady, 60, counts=lambda now, *_: (random.Random(now).random() * 1e9,))[0]


def test_a_counter_that_stands_still():
    [problem] = run(steady, counts=lambda *_: (7, 0))
    assert "move at 0 kW" in problem


def test_a_frequency_that_no_grid_has():
    check = SetupCheck()
    for now in range(3):
        check.add(now, Reading({"hertz": 2.4e-41}, {}))
    assert "word_order" in check.problem


def test_export_all_night_is_a_reversed_ct():
    assert run(lambda now: -6.2, 15 * HOUR, poll=10) == []
    [problem] = run(lambda now: -6.2, 21 * HOUR, poll=10)
    assert "reversed" in problem


def test_the_problem_clears_once_put_right():
    check = SetupCheck()
    run(steady, power=lambda kw: kw * 10, check=check)
    assert check.problem
    run(steady, check=check)
    assert check.problem is None
    assert check.agreed


@pytest.mark.parametrize(
    ("kw", "imported", "exported", "expected"),
    [
        (-2, 10, 100, True),
        (-2, 10, 99, False),
        (2, 0, 100, False),
        (None, 0, 100, False),
        (-2, 0, None, True),
        (-2, 10, None, False),
    ],
)
def test_cts_look_reversed_when_there_is_little_but_export(kw, imported, exported, expected):
    assert cts_look_reversed(kw, imported, exported) is expected
