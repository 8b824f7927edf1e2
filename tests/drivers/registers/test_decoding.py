import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.model.errors import MeterError
from drivers.registers.profile_loader import builtin_ids
from tests.drivers.support import Words, flat, meter, own_profile

KW = 'kw = { address = 10, type = "i16" }\n'


def read(folder, points, words, top="", **keys):
    return meter(own_profile(folder, points, top), **keys).read(Words(words))


def counter(kind, more=""):
    return f'import_wh = {{ address = 0, type = "{kind}"{more} }}'


def test_low_word_first(tmp_path):
    low = 'word_order = "low-first"'
    assert read(tmp_path, 'kw = { address = 0, type = "i32" }', {0: "FA24 FFFF"}, low).values == {"kw": -1500}
    pair = counter("i32") + '\nexport_wh = { address = 2, type = "i32" }'
    assert flat(read(tmp_path, pair, {0: "0001 0000 0002 0000"}, low)) == {"import_wh": 1, "export_wh": 2}


@pytest.mark.parametrize("order", ["high-first", "low-first"])
@pytest.mark.parametrize("kind", ["u32", "i32", "f32", "u64", "i64", "f64"])
@pytest.mark.parametrize("words", ["FFFF FFFF", "7FC0 0000", "FFC0 0000", "8000 8000"])
def test_a_counter_marked_unavailable_is_left_out(tmp_path, words, kind, order):
    if order == "low-first":
        words = " ".join(reversed(words.split()))
    reading = read(tmp_path, KW + counter(kind), {0: f"{words} {words}", 10: "0007"}, word_order=order)
    assert flat(reading) == {"kw": 7}


@pytest.mark.parametrize("words", ["7FC0 0000 0000 0000", "0000 0000 FFC0 0000", "7FFF FFFF FFFF FFFF"])
def test_a_nan_in_either_half_of_an_int64_is_left_out(tmp_path, words):
    assert not read(tmp_path, KW + counter("i64"), {0: words}).counters


@pytest.mark.parametrize(
    ("kind", "words"),
    [("i16", "8000"), ("u16", "FFFF"), ("i32", "7FFF FFFF"), ("f32", "8000 8000"), ("f32", "7F80 0000")],
)
def test_a_value_marked_unavailable_is_left_out(tmp_path, kind, words):
    points = f'kw = {{ address = 10, type = "{kind}" }}\n' + counter("u32")
    assert flat(read(tmp_path, points, {0: "0000 0005", 10: words})) == {"import_wh": 5}


@pytest.mark.parametrize("name", ["eastron-sdm630", "carlo-gavazzi-em300", "schneider-pm5000", "abb-b23"])
def test_a_reply_of_all_ones_is_a_failed_poll(name):
    reader = meter(name)
    with pytest.raises(MeterError, match="neither power nor imported energy"):
        reader.read(Words({0: "FFFF" * 30000}, reader.profile.function))


def test_a_profiles_own_sentinel(tmp_path):
    assert not read(tmp_path, KW + counter("u32", ', sentinels = ["7FFF 0000"]'), {0: "7FFF 0000"}).counters


def test_a_sum_is_left_out_if_a_part_is_missing(tmp_path):
    points = KW + 'import_wh = { address = [0, 2], type = "u32" }'
    assert flat(read(tmp_path, points, {0: "0000 0005 0000 0006"}))["import_wh"] == 11
    assert not read(tmp_path, points, {0: "0000 0005 FFFF FFFF"}).counters


@pytest.mark.parametrize(
    ("point", "words", "multiplier", "count"),
    [
        (counter("u32"), "FFFF FFFA", 1, (4294967290, 1, 2**32)),
        (counter("u16", ", scale = 10"), "FFFF", 1, (655350, 10, 655360)),
        (counter("i32", ", scale = 100, rollover = 1e9"), "0000 0007", 40, (28000, 4000, 4e12)),
        (counter("f32", ", scale = 1000"), "497F FFF0", 1, (1048575e3, 62.5, None)),
        (counter("f32", ", scale = 1000"), "4980 0008", 1, (1048577e3, 125, None)),
        (counter("f32", ", scale = 1000"), "4B00 0001", 2, (2 * 8388609e3, 2000, None)),
        (counter("f32", ", scale = 1000, step = 0.01"), "4120 0000", 1, (10e3, 10, None)),
    ],
)
def test_value_resolution_and_rollover(tmp_path, point, words, multiplier, count):
    assert read(tmp_path, point, {0: words}, multiplier=multiplier).counters["import_wh"] == count


def test_scale_registers_are_followed_from_poll_to_poll():
    shark, device = meter("eig-shark100"), Words({1099: "0000 0007", 30005: "3362"})
    assert shark.read(device).counters["import_wh"] == pytest.approx((70_000, 10_000, 1e12))
    device.set({30005: "0031"})
    assert shark.read(device).counters["import_wh"] == pytest.approx((700, 100, 1e7))
    device.set({30005: "0051"})  # No such prefix.
    assert not shark.read(device).counters


def test_a_counter_refreshed_each_minute_steps_by_a_minutes_energy(tmp_path):
    reading = read(tmp_path, KW + counter("u32"), {10: "0006"}, "update_seconds = 60")
    assert reading.counters["import_wh"].resolution == pytest.approx(100)


class Noise:
    def __init__(self, data):
        self.data = data * 125

    def read(self, unit, function, address, size, timeout):
        return self.data[: 2 * size]


@pytest.mark.parametrize("name", builtin_ids())
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(data=st.binary(min_size=2, max_size=60))
def test_any_registers_give_finite_values_or_a_failed_poll(name, data):
    try:
        reading = meter(name, kwh_per_pulse=1 if "pulse" in name else None).read(Noise(data))
    except MeterError:
        return
    json.dumps(reading, allow_nan=False)
    assert all(count.value >= 0 and 0 < count.resolution < math.inf for count in reading.counters.values())
