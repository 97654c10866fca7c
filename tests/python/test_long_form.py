import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatlat.data.parsing.long_form import even_spacing, place_rows
from spatlat.errors import DataError


def along(positions):
    table = pd.DataFrame({"x": positions, "v": np.arange(len(positions))})
    values, coords, _ = place_rows(table, "v", ["x"])
    return values, coords["x"]


@pytest.mark.parametrize(
    ("positions", "step"),
    [
        ([7], 1),
        ([10, 8, 6], 2),
        (np.array([9, 6, 3], dtype=np.uint8), 3),
        (np.round(np.arange(25) / 12, 2), 1 / 12),
        ((120 + 0.01 * np.arange(500)).astype(np.float32), 0.01),
    ],
)
def test_even_spacing(positions, step):
    assert even_spacing("x", np.asarray(positions)) == pytest.approx(step, rel=1e-4)


@pytest.mark.parametrize("positions", [[0, 1, 3], [1, 1], [0, 2, 1], [0, np.nan], ["a", "b"]])
def test_uneven_positions_are_refused(positions):
    with pytest.raises(DataError, match="'depth'"):
        even_spacing("depth", np.asarray(positions))


def test_shuffled_rows_with_absent_cells_and_an_absent_row():
    table = pd.DataFrame({"r": [40, 10, 20, 10], "c": [0.5, 0.75, 0.5, 0.5], "v": [1, 2, 3, 4]})
    values, coords, cells = place_rows(table, "v", ["r", "c"])
    assert_array_equal(values, [[4, 2], [3, np.nan], [np.nan, np.nan], [1, np.nan]])
    assert_array_equal(coords["r"], [10, 20, 30, 40], strict=True)
    assert_array_equal(coords["c"], [0.5, 0.75], strict=True)
    assert_array_equal(cells, [6, 1, 2, 0])


@pytest.mark.parametrize(
    ("positions", "index"),
    [
        ([1, 3, 6], [0, 2, 5]),
        ([0, 0.33, 0.67, 1.33], [0, 1, 2, 4]),
        ([0, 33, 67, 133], [0, 1, 2, 4]),
        ([0.001, 0.002, 0.003, 0.031], [0, 1, 2, 30]),
        (["2", "4", "8"], [0, 1, 3]),
    ],
)
def test_gaps_are_counted_in_steps(positions, index):
    values, coords = along(positions)
    assert_array_equal(np.flatnonzero(~np.isnan(values)), index)
    assert_array_equal(coords[index], np.asarray(positions, dtype=float))


@pytest.mark.parametrize("noisy", [lambda x: x + 1e-15, np.float32, lambda x: np.round(x, 2)])
def test_one_position_rounded_two_ways_is_one_position(noisy):
    x = np.arange(4) / 3
    table = pd.DataFrame({"y": [0] * 4 + [1] * 4, "x": [*x, *noisy(x)], "v": range(8)})
    values, coords, _ = place_rows(table, "v", ["y", "x"])
    assert_array_equal(values, np.arange(8).reshape(2, 4))
    assert_allclose(coords["x"], x, atol=0.005)


def test_nullable_and_categorical_columns():
    table = pd.DataFrame({"x": pd.Categorical([3, 1, 2]), "v": pd.array([5, None, 7], "Int64")})
    assert_array_equal(place_rows(table, "v", ["x"])[0], [np.nan, 7, 5])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": [1], "w": [1]}, "no column 'v'; its columns are x, w"),
        ({"x": [], "v": []}, "no rows"),
        ({"x": [1, 2], "v": [1, "lost"]}, "'v' holds 'lost'"),
        ({"x": [1, "2b"], "v": [1, 2]}, "'x' holds '2b'"),
        ({"x": pd.date_range("2020", periods=2), "v": [1, 2]}, "'x' holds datetime"),
        ({"x": [1, None], "v": [1, 2]}, "missing or infinite position in row 2"),
        ({"x": [1, 2, 2], "v": [1, 2, 3]}, "x=2 is given more than once"),
        ({"x": [1, 2, 3.5], "v": [1, 2, 3]}, "'x' are not on a lattice"),
        ({"x": [1, 2, 1e9], "v": [1, 2, 3]}, "limit of 10,000,000"),
    ],
)
def test_bad_tables_are_refused(columns, message):
    with pytest.raises(DataError, match=message):
        place_rows(pd.DataFrame(columns), "v", ["x"])


def test_a_column_has_one_role():
    with pytest.raises(DataError, match="column of their own"):
        place_rows(pd.DataFrame({"x": [1], "v": [1]}), "v", ["x", "x"])
