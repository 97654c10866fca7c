"""What goes into a table comes back as it was typed."""

import csv
import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spatlat as sl
from spatlat.cli import main
from spatlat.data.origin import origin
from spatlat.files.table_output import write_grid_table, write_into

openpyxl = pytest.importorskip("openpyxl")


def refill(source, out, **options):
    """Read a table, and write it with 9.5 in its gaps."""
    data = sl.read(source, **options)
    values = np.nan_to_num(data.values, nan=9.5)
    if isinstance(data, sl.Grid):
        write_grid_table(out, data, values, None)
    else:
        write_into(out, origin(data).source, values, None, data.values)
    return data


@pytest.fixture
def filled(tmp_path):
    def filled(text, **options):
        (tmp_path / "in.csv").write_text(text, encoding="utf-8")
        refill(tmp_path / "in.csv", tmp_path / "out.csv", **options)
        return (tmp_path / "out.csv").read_text(encoding="utf-8")

    return filled


AWKWARD = ["#7", "# 7", "1.1", "1.10", "007", "7", "1.50", "1e3", "NA", "", "+N", "-", " a", "TRUE"]
LABELS = st.sampled_from([*AWKWARD, "a,b", 'say "x"', "two\nlines", "Bär", "=1+1", "a;b"])
NUMBERS = st.builds(
    str.format, st.sampled_from(["{:.2f}", "{:.0f}", "{:.4e}", "{}", "{:+.1f}"]), st.floats(1, 50)
)


@st.composite
def tables(draw):
    kind, n = draw(st.sampled_from(["grid", "points", "long", "wide", "matrix"])), 12
    style = draw(st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%d %b %Y", "%Y%m%d"]))
    days = list(pd.date_range("2021-01-25", periods=n).strftime(style))

    def cells(strategy):
        return draw(st.lists(strategy, min_size=n, max_size=n))

    columns = {
        "grid": {"Row": [*"123"] * 4, "col": sorted([*"1234"] * 3)},
        "points": {"x": [f"{i**1.5:.2f}" for i in range(n)], "y": [f"{i**0.5}" for i in range(n)]},
        "long": {"date": sorted(days[:4] * 3), "site": ["007", "7", "#B"] * 4},
        "wide": {"date": days, "w": cells(NUMBERS)},
        "matrix": {"": [f"R{i}" for i in range(n)], "C1": cells(NUMBERS), "C2": cells(NUMBERS)},
    }[kind]
    if kind != "matrix":
        columns |= {"v": cells(NUMBERS), "label": cells(LABELS), "note": cells(LABELS)}
        columns = {name: columns[name] for name in draw(st.permutations(list(columns)))}
    rows = draw(st.permutations([list(row) for row in zip(*columns.values(), strict=True)]))
    options = {"matrix": {}, "wide": {"value": ["v", "w"]}}.get(kind, {"value": "v"})
    return [list(columns), *rows], options


@pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(tables(), st.sampled_from([",", ";", "\t", "xlsx"]))
def test_a_table_with_nothing_to_fill_comes_back_equal(tmp_path_factory, table, sep):
    (rows, options), folder = table, tmp_path_factory.mktemp("table")
    if sep == "xlsx":
        book = openpyxl.Workbook()
        for i, row in enumerate(rows, 1):
            for j, cell in enumerate(row, 1):
                book.active.cell(i, j, cell or None).data_type = "s" if cell else "n"
        book.save(folder / "in.xlsx")
        refill(folder / "in.xlsx", folder / "out.xlsx", **options)
        found = openpyxl.load_workbook(folder / "out.xlsx").active.values
        assert [[cell or "" for cell in row] for row in found] == rows
        return
    csv.writer(text := io.StringIO(), delimiter=sep).writerows(rows)
    (folder / "in.csv").write_bytes(text.getvalue().encode())
    refill(folder / "in.csv", folder / "out.csv", **options)
    with (folder / "out.csv").open(newline="", encoding="utf-8") as file:
        assert list(csv.reader(file, delimiter=sep)) == rows


@pytest.mark.parametrize(
    "text",
    [
        "#,row,col,v\n1,1,1,2.50\n2,1,2,NA\n",
        "entry,row,col,v\n#1,1,1,2.50\n#2,1,2,NA\n#3,1,3,1e0\n",
        "entry,row,col,v\n1,1,1,2.50\n#2,1,2,NA\n3,1,3,1e0\n",
        ",row,col,v\n0,1,1,2.50\n1,1,2,NA\n",
        'name row col v\n"a  b" 1 1 2.50\nc 1 2 NA\n',
        ",1,2,3\n#1,3.50,NA,1\n#2,1.25,2.50,7\n",
        ",1,2,3\nA,3.50,2,1\nB,1.25,2.50,7\nC,NA,NA,NA\n",
        "year,month,A,B\n2020,11,1.50,NA\n2020,12,2,3\n",
    ],
)
def test_only_the_gaps_change(filled, text):
    assert filled(text, value="v" if "col" in text else None) == text.replace("NA", "9.5")


def test_comments_are_still_skipped(filled):
    rows = "a,1,1,2.5\n# checked, twice, by, Ann\n#TODO\nb,1,2,3.5\n"
    assert filled(f"# 2020,1,2,3\ngen,row,col,v\n{rows}") == "gen,row,col,v\na,1,1,2.5\nb,1,2,3.5\n"
    with pytest.warns(sl.FitWarning, match="line 3 as a comment"):
        assert filled("row,col,v\n1,1,2.5\n#1,2,80\n1,2,3.5\n") == "row,col,v\n1,1,2.5\n1,2,3.5\n"


def test_a_long_panel_comes_back_long_with_its_absent_rows(filled):
    text = "Date,site,x,y,v\n30.1.2020,B,1.0,2,5.50\n30.1.2020,A,3.0,4,NA\n2.2.2020,A,3.0,4,7\n"
    text += "31.1.2020,A,3.0,4,6\n"
    added = ["31.1.2020,B,1.0,2", "1.2.2020,A,3.0,4", "1.2.2020,B,1.0,2", "2.2.2020,B,1.0,2"]
    assert filled(text) == text.replace("NA", "9.5") + "".join(f"{row},9.5\n" for row in added)


@pytest.mark.parametrize(
    ("head", "times"),
    [
        ("date", ["02/02/2020", "01/02/2020", "31/01/2020", "30/01/2020"]),
        ("year,month,day", ["2020,1,30", "2020,1,31", "2020,2,1", "2020,2,2"]),
        ("date,time", [f"2020-01-30,0{hour}:00" for hour in range(4)]),
        ("date", ["44197", "44198", "44199", "44200"]),
        ("year", ["1990", "1991", "1992", "1993"]),
    ],
)
@pytest.mark.filterwarnings("ignore:The numbers under")
def test_an_absent_time_takes_its_place_and_the_style_of_the_others(filled, head, times):
    lines = [f"{head},A\n", *(f"{time},9.5\n" for time in times)]
    assert filled("".join(lines[:2] + lines[3:])) == "".join(lines)


@pytest.mark.parametrize("lon", [[354, 356, 358, 0, 2, 4], [174, 176, 178, -180, -178, -176]])
def test_longitudes_cross_0_and_180(filled, tmp_path, lon):
    lines = [f"5,{x},{i}.5\n" for i, x in enumerate(lon)]
    text = "lat,lon,v\n" + "".join(lines[::2] + lines[3::2])
    assert filled(text) == f"{text}5,{lon[1]},9.5\n"
    grid = sl.read(tmp_path / "in.csv")
    np.testing.assert_array_equal(grid.values, [[0.5, np.nan, 2.5, 3.5, 4.5, 5.5]])
    np.testing.assert_array_equal(grid.coords["lon"] % 360, np.mod(lon, 360))


def test_labels_that_are_equal_as_numbers_stay_apart(tmp_path):
    (path := tmp_path / "a.csv").write_text("date,site,v\n2020,1.1,2\n2020,1.10,3\n2021,1.1,4\n")
    with pytest.warns(sl.FitWarning, match=r"1\.1 and 1\.10"):
        assert sl.read(path).sites == ("1.1", "1.10")
    path.write_text("row,col,gen,dose,v\n1,1,07,2,5\n1,2,7,2.0,6\n")
    with pytest.warns(sl.FitWarning, match="07 and 7"):
        table = origin(sl.read(path, "v")).table
    assert (table["gen"].tolist(), table["dose"].tolist()) == (["07", "7"], [2, 2])


def test_between_text_and_a_workbook_numbers_stay_numbers(tmp_path):
    (tmp_path / "a.csv").write_text("row;col;id;v\n1;1;007;2,50\n1;2;=1;NA\n")
    refill(tmp_path / "a.csv", tmp_path / "b.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "b.xlsx").active
    assert list(sheet.values)[1:] == [(1, 1, "007", 2.5), (1, 2, "=1", 9.5)]
    assert sheet["D2"].number_format == "0.00"
    sheet["E1"], sheet["E2"] = "sown", datetime.datetime(2020, 3, 1)
    sheet.parent.save(tmp_path / "b.xlsx")
    refill(tmp_path / "b.xlsx", tmp_path / "c.csv")
    lines = (tmp_path / "c.csv").read_text().splitlines()
    assert lines[1:] == ["1,1,007,2.5,2020-03-01", "1,2,'=1,9.5,"]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Мироновская", "Безостая", "Саратовская"]),
        ("cp1250", ["Łódź", "Białystok", "Świętokrzyskie"]),
        ("cp1253", ["Αθήνα", "Θεσσαλονίκη", "Ηράκλειο"]),
        ("cp932", ["コシヒカリ", "あきたこまち", "ひとめぼれ"]),
    ],
)
def test_a_code_page_keeps_its_letters(tmp_path, encoding, names):
    raw = "row,col,gen,v\n" + "".join(f"1,{i},{name},2.5\n" for i, name in enumerate(names))
    (source := tmp_path / "in.csv").write_bytes(raw.encode(encoding))
    assert origin(sl.read(source, encoding=encoding)).table["gen"].tolist() == names
    with pytest.warns(sl.FitWarning, match="--encoding"):
        refill(source, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text(encoding) == raw
    for wrong, cause in (("utf-8", "not in utf-8"), ("klingon", "no encoding")):
        with pytest.raises(sl.DataError, match=cause):
            sl.read(source, encoding=wrong)


@pytest.mark.parametrize("kind", ["grid", "points", "panel"])
def test_the_command_changes_only_the_gap(tmp_path, kind):
    rng, (a, b) = np.random.default_rng(0), np.indices((20, 3)).reshape(2, -1)
    places = {
        "grid": {"Row": a, "col": b},
        "points": {"X": rng.random(60), "Y": rng.random(60)},
        "panel": {"site": np.take([*"BAC"], b), "year": 2000 + a},
    }[kind]
    table = pd.DataFrame({"gen": ["#7", "Нива", "+N"] * 20, **places}).astype(str)
    table["v"], table["dose"] = [f"{x:.3f}" for x in rng.normal(10, 1, 60)], ["1.50", "NA"] * 30
    table.loc[31, "v"] = "-9999"
    table.to_csv(source := tmp_path / "in.csv", index=False, encoding="cp1251")
    flags = ["--value", "v", "--encoding", "cp1251", "--std", str(tmp_path / "std.csv")]
    flags += ["--model", "sar"] * (kind == "grid")
    assert main(["fill", str(source), "-o", str(tmp_path / "out.csv"), *flags]) == 0
    out, std = (
        pd.read_csv(tmp_path / name, dtype=str, keep_default_na=False, encoding="cp1251")
        for name in ("out.csv", "std.csv")
    )
    assert 7 < float(out.loc[31, "v"]) < 13
    assert out["v_std"].equals(std["v_std"])
    assert np.flatnonzero(out.pop("v_std").astype(float)).tolist() == [31]
    pd.testing.assert_frame_equal(out.drop(31), table.drop(31))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_dates_and_names_go_from_a_cube_to_a_table(tmp_path, suffix):
    xr = pytest.importorskip("xarray")
    days = pd.DatetimeIndex(["2020-02-27", "2020-02-28", "2020-03-01"])
    axes = {"time": days, "band": ["red", "blue"], "x": [0.5, 1.5]}
    cube = xr.DataArray(np.arange(12.0).reshape(3, 2, 2), axes, name="v")
    cube.to_netcdf(tmp_path / "in.nc")
    refill(tmp_path / "in.nc", out := tmp_path / f"out{suffix}")
    table = (pd.read_csv if suffix == ".csv" else pd.read_excel)(out, parse_dates=["time"])
    found = table.set_index(list(axes))["v"].to_xarray().sel(axes)
    np.testing.assert_array_equal(found, cube)
