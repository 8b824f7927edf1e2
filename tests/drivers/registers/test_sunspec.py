"""Several SunSpec meters under one unit id."""

import pytest

from drivers.model.errors import MeterError, NoReplyError, ProfileError, RefusedError
from tests.drivers.support import GRID, HOUSE, SOLAR, flat, meter, solaredge


@pytest.mark.parametrize(
    ("choice", "wh"),
    [(1, 12_000), (2, 7e6), ("3", 9e6), ("export+import", 7e6), (" Consumption", 9e6), ("606002", 7e6)],
)
def test_one_is_chosen_by_position_name_or_serial_number(choice, wh, caplog):
    assert flat(meter("sunspec", sunspec_meter=choice).read(solaredge(SOLAR, GRID, HOUSE)))["import_wh"] == wh
    assert not caplog.text


def test_with_no_choice_the_first_is_read_and_the_log_warns_once(caplog):
    reader, device = meter("sunspec"), solaredge(SOLAR, GRID)
    assert flat(reader.read(device))["import_wh"] == 12_000
    with pytest.raises(MeterError):
        reader.read(solaredge())
    reader.read(device)
    [warning] = caplog.messages
    assert all(word in warning for word in ("Production", "Export+Import", "sunspec_meter"))


@pytest.mark.parametrize(("choice", "count"), [(3, "none"), ("Grid", "none"), ("WND-3Y-400-MB", "more than")])
def test_a_choice_that_picks_no_one_meter_lists_them(choice, count):
    with pytest.raises(MeterError, match=rf"matches {count} .*Production.*Export\+Import"):
        meter("sunspec", sunspec_meter=choice).read(solaredge(SOLAR, GRID))


def test_a_name_follows_its_meter_when_another_is_removed():
    assert flat(meter("sunspec", sunspec_meter="Export+Import").read(solaredge(GRID)))["import_wh"] == 7e6


def test_a_chain_that_ends_in_silence_is_read(caplog):
    class Silent:
        def read(self, *request):
            try:
                return solaredge(GRID, ending="").read(*request)
            except RefusedError:
                raise NoReplyError from None

    assert flat(meter("sunspec").read(Silent()))["import_wh"] == 7e6
    assert not caplog.text


def test_the_choice_is_part_of_the_identity_only_when_set():
    unset, first, second = (meter("sunspec", sunspec_meter=each).scale_identity for each in (None, 1, 2))
    assert "sunspec_meter" not in unset
    assert first != second


@pytest.mark.parametrize("choice", [0, -1, "0", "", " ", True, 1.5, 606002, [1]])
def test_a_choice_that_can_mean_nothing_is_refused(choice):
    with pytest.raises(ValueError, match="position, from 1"):
        meter("sunspec", sunspec_meter=choice)


def test_another_profile_takes_no_choice():
    with pytest.raises(ProfileError, match="not a SunSpec one"):
        meter("abb-b23", sunspec_meter=2)
