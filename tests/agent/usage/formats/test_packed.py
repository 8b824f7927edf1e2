import pytest

from agent.usage.formats.packed import column_of, packed, picked
from agent.usage.model.series import compact

# Rows of every width from none to four, and then pages that lack the later columns.
ROWS = [[f"{row}é{cell}" for cell in range(row % 5 if row < 300 else 1)] for row in range(600)]


def test_packed_rows_read_as_the_list_did():
    rows = packed(iter(ROWS), 4)
    assert (list(rows), rows[-1], rows[100::53]) == (ROWS, ROWS[-1], ROWS[100::53])


@pytest.mark.parametrize("chosen", [range(600), range(129, 513), [3, 4, 599], list(range(1, 600, 2))])
def test_a_column_has_blanks_where_rows_are_short(chosen):
    expected = [f"{row}é2" if row < 300 and row % 5 > 2 else "" for row in chosen]
    column = column_of(packed(iter(ROWS), 4), 2, chosen)
    assert list(column) == column[:] == expected
    assert list(picked(column, [2, 0])) == [expected[2], expected[0]]


def test_what_is_too_large_to_pack_is_kept_whole():
    rows = [*ROWS, list("abcde"), *ROWS]
    assert packed(iter(rows), 4) == rows
    numbers = [*range(1500), 2**70, *range(1500)]
    assert compact(numbers) == numbers
