"""Summaries, counters and day numbers are not read as data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import spatlat as sl
from spatlat.files.table_output import write_grid_table

VALUES = np.random.default_rng(0).normal(10, 1, (6, 4)).round(2)
DAYS = pd.date_range("2021-01-01", periods=6, name="date")
FIGURES = {"Mean": "mean", "TOTAL:": "sum", "SD": "std", "Min": "min", "Grand total": "sum"}
FIGURES |= {"Average (t/ha)": "mean", "Std. Dev.": "std", "max": "max"}


@pytest.fixture
def read(tmp_path):
    def read(table, index=True, **options):
        table.to_csv(tmp_path / "in.csv", index=index)
        return sl.read(tmp_path / "in.csv", **options)

    return read


@pytest.mark.parametrize("word", FIGURES)
@pytest.mark.parametrize("labels", [list("ABCDEF"), range(1, 7), DAYS], ids=["A", "1", "date"])
@pytest.mark.parametrize("at", [0, 3, 6])
def test_a_summary_row_is_skipped(read, word, labels, at):
    table = pd.DataFrame(VALUES, pd.Index(labels).astype(str), ["V1", "V2", "V3", "V4"])
    row = table.agg([FIGURES[word]]).round(2).set_axis([word])
    with pytest.warns(sl.FitWarning, match="Skipped the row"):
        assert_array_equal(read(pd.concat([table[:at], row, table[at:]])).values, VALUES)


@pytest.mark.parametrize("word", FIGURES)
@pytest.mark.parametrize("names", [[1, 2, 3, 4], list("ABCD"), ["Cork", "Birr", "Ely", "Rye"]])
def test_a_summary_column_is_skipped(read, word, names):
    table = pd.DataFrame(VALUES, DAYS if "Cork" in names else range(1, 7), names)
    table[word] = table.agg(FIGURES[word], axis=1).round(2)
    with pytest.warns(sl.FitWarning, match="Skipped the column"):
        assert_array_equal(read(table).values, VALUES)


@pytest.mark.filterwarnings("ignore:Skipped the")
def test_both_margins_of_a_matrix_come_back_as_typed(read, tmp_path):
    table = pd.DataFrame(VALUES, list("ABCDEF"), range(1, 5))
    table["Mean"] = table.mean(axis=1)
    grid = read(pd.concat([table, table.agg(["mean", "std", "min"])]))
    assert_array_equal(grid.values, VALUES)
    write_grid_table(tmp_path / "out.csv", grid, grid.values, None)
    assert (tmp_path / "out.csv").read_text() == (tmp_path / "in.csv").read_text()


@pytest.mark.parametrize("word", FIGURES)
def test_summaries_of_points_and_of_long_tables(read, word):
    points = pd.DataFrame(VALUES[:, :3], pd.Index(list("pqrstu"), name="id"), ["x", "y", "v"])
    points.loc[word] = points.agg(FIGURES[word]).round(2)
    with pytest.warns(sl.FitWarning, match="Skipped the row"):
        assert_array_equal(read(points).values[:, 0], VALUES[:, 2])
    with pytest.warns(sl.FitWarning, match="Skipped the row"):
        assert len(read(points.assign(name=points.index), index=False)) == 6
    plots = (
        pd.DataFrame(VALUES).rename_axis(index="row", columns="col").stack().reset_index(name="v")
    )
    plots = pd.concat([plots.astype(str), pd.DataFrame({"row": [word], "v": 10.5})])
    with pytest.warns(sl.FitWarning, match="Skipped the row"):
        assert_array_equal(read(plots, index=False).values, VALUES)
    wide = pd.DataFrame(VALUES, DAYS, pd.Index(list("ABCD"), name="site"))
    wide[word] = wide.agg(FIGURES[word], axis=1).round(2)
    with pytest.warns(sl.FitWarning, match="Skipped the"):
        assert_array_equal(read(wide.stack().rename("v")).values, VALUES)


def test_a_first_column_of_means_and_a_row_of_counts(read):
    table = pd.DataFrame(VALUES, VALUES.mean(axis=1), list("ABCD")).rename_axis("Mean")
    with pytest.warns(sl.FitWarning, match="Skipped the column 'Mean'"):
        assert_array_equal(read(table).values, VALUES)
    table = table.set_axis(range(6))
    table.loc["N"] = 6
    with pytest.warns(sl.FitWarning, match="Skipped the row 'N'"):
        assert_array_equal(read(table).values, VALUES)


def test_names_that_only_look_like_summaries_are_data(read):
    table = pd.DataFrame(VALUES, DAYS, ["ND", "SD", "Total Creek", "Max"])
    with pytest.warns(sl.FitWarning, match="'Max' is read as data"):
        assert_array_equal(read(table).values, VALUES)
    assert read(table.stack().rename_axis(["date", "site"]).rename("v")[:-1].drop("Max", level=1))


@pytest.mark.parametrize("name", ["Obs", "ID", "No.", "Unnamed: 0", "lfd"])
@pytest.mark.parametrize("first", [0, 101])
def test_a_counter_is_not_a_site(read, name, first):
    table = pd.DataFrame(VALUES, DAYS, list("pqrs")).reset_index()
    table.insert(0, name, first + np.arange(6))
    with pytest.warns(sl.FitWarning, match="count the rows"):
        assert_array_equal(read(table, index=False).values, VALUES)


def test_a_counter_is_not_the_value(read):
    table = pd.DataFrame({"Obs": range(1, 7), "x": VALUES[:, 0], "y": VALUES[:, 1]})
    with pytest.raises(sl.DataError, match="'Obs' only counts"):
        read(table, index=False)
    with pytest.warns(sl.FitWarning, match="'Obs'"):
        assert read(table.assign(v=VALUES[:, 2]), index=False).columns == ("v",)


@pytest.mark.parametrize("name", ["date", "Sample Date", "Datum"])
@pytest.mark.parametrize(("step", "unit"), [(1, "D"), (1 / 24, "h")])
def test_day_numbers_are_dates_under_such_a_name(read, name, step, unit):
    table = pd.DataFrame(VALUES, (44197 + step * np.arange(6)).round(4), list("pqrs"))
    with pytest.warns(sl.FitWarning, match="spreadsheet's dates"):
        times = read(table.rename_axis(name)).times
    assert list(times) == list(pd.date_range("2021-01-01", periods=6, freq=unit))
    assert read(table.rename_axis("time")).times[0] == 44197
