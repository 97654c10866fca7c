import datetime
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spatlat import DataError, Grid
from spatlat.files.reading import read
from spatlat.files.table_output import write_frame, write_grid_table
from spatlat.files.tables import read_frame

openpyxl = pytest.importorskip("openpyxl")
ROWS = [["Row", "Col", "grain"], [1, 1, 3.5], [1, 2, 4], [2, 1, "NA"], [2, 2, 0.25]]
VALUES = [[3.5, 4], [np.nan, 0.25]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()  # Its first sheet stays empty.
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def edit(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))


def filled(tmp_path, text, name="out.csv", **options):
    """Fill with 9.5, and a standard deviation of 0.5."""
    (path := tmp_path / "in.csv").write_text(text, encoding="utf-8")
    grid = read(path, **options)
    gaps = np.isnan(grid.values)
    whole = write_grid_table(tmp_path / name, grid, np.where(gaps, 9.5, grid.values), gaps / 2)
    return whole, tmp_path / name


def test_a_sheet_is_read_like_text(tmp_path):
    rows = [["Trial, 1910"], [], *([None, *row] for row in ROWS), [], ["Source: field book"]]
    assert_array_equal(read(workbook(tmp_path / "a.xlsx", trial=rows)).values, VALUES)


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", notes=[["hello"]], Trial=ROWS)
    with pytest.raises(DataError, match="notes, Trial; choose one with --sheet"):
        read(path)
    with pytest.raises(DataError, match="no sheet 'b'"):
        read(path, sheet="b")
    assert_array_equal(read(path, sheet="trial").values, VALUES)


def test_date_cells_leave_no_doubt(tmp_path):
    days = [datetime.datetime(2020, month, 2) for month in (1, 2, 3)]
    path = workbook(tmp_path / "a.xlsx", a=[["when", "A"], *([day, 1.5] for day in days)])
    assert list(read(path).times) == list(read_frame(path)["when"]) == days


def test_formulas_give_their_saved_results(tmp_path):
    path = workbook(tmp_path / "a.xlsx", a=[*ROWS[:-1], [2, 2, "=1/4"]])
    with pytest.raises(DataError, match="C5 has no saved result"):
        read(path)
    edit(path, b"<f>1/4</f>", b"<f>1/4</f><v>0.25</v>")
    assert_array_equal(read(path).values, VALUES)


def test_the_size_of_a_sheet_is_checked_not_trusted(tmp_path):
    path = workbook(tmp_path / "a.xlsx", a=ROWS)
    edit(path, b"A1:C5", b"A1:XFD1048576")
    assert_array_equal(read(path).values, VALUES)
    edit(path, b'r="C5"', b'r="XFD5"')
    edit(path, b'<row r="5"', b'<row r="100000"')
    with pytest.raises(DataError, match="spans over"):
        read(path)


@pytest.mark.parametrize("keep", [0, 1000])
def test_a_damaged_workbook_is_refused(tmp_path, keep):
    path = workbook(tmp_path / "a.xlsx", a=ROWS)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(DataError, match="cut short"):
        read(path)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".xlsx"])
def test_a_frame_comes_back_exactly_and_holds_no_formula(tmp_path, suffix):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=40) * 10.0 ** rng.integers(-15, 15, 40)
    words = ["=1+1", "+x", "@x", "-x", "'=x", 'a "b"; c,d', "<script>", "Bär"] * 5
    frame = pd.DataFrame({"=1+1": numbers, "<script>": words, "-x": range(-20, 20)})
    write_frame(path := tmp_path / f"a{suffix}", frame)
    assert read_frame(path).to_dict("list") == frame.to_dict("list")
    if suffix == ".xlsx":
        assert {c.data_type for row in openpyxl.load_workbook(path).active for c in row} == {*"sn"}
    else:
        raw = pd.read_csv(path, sep="," if suffix == ".csv" else "\t")
        assert not any(cell[0] in "=+-@" for cell in [*raw.columns, *raw.iloc[:, 1]])


def test_a_long_table_comes_back_in_its_own_form(tmp_path):
    text = "Row;COL;Ertrag;Block;id\n2;1;3,25;1;007\n1;1;-9999;2;008\n1;2;0,1;2;009\n"
    whole, path = filled(tmp_path, text, value="ertrag", missing=-9999)
    assert whole
    assert path.read_text().splitlines() == [
        "Row;COL;Ertrag;Ertrag_std;Block;id",
        "2;1;3,25;0,0;1;007",
        "1;1;9,5;0,5;2;008",
        "1;2;0,1;0,0;2;009",
        "2;2;9,5;0,5;;",
    ]


def test_absent_dates_are_written_as_dates(tmp_path):
    text = "date,v\n30/01/2020,1.5\n31/01/2020,2.5\n02/02/2020,3.5\n"
    lines = filled(tmp_path, text, axes="date")[1].read_text().splitlines()
    assert (lines[1], lines[-1]) == ("30/01/2020,1.5,0.0", "01/02/2020,9.5,0.5")


@pytest.mark.parametrize(
    "text",
    [
        "3.5,NA\n1.25,2.5\n",
        "3.5\nNA\n2.5\n",
        "3.5 NA 2.5\n",
        ",1,2,3\n10,3.5,NA,0.5\n20,1.25,2.5,7.5\n",
        ";-1,5;-0,5;0,5\n2,5;3,5;NA;0,5\n1,5;1,25;2,5;7,5\n",
        "bed,V1,V2\nnorth,3.5,NA\nsouth,1.25,2.5\n",
        "A,3.5,NA\nB,1.25,2.5\n",
    ],
)
def test_a_matrix_comes_back_with_its_labels(tmp_path, text):
    whole, path = filled(tmp_path, text)
    assert not whole
    assert path.read_text() == text.replace("NA", "9,5" if ";" in text else "9.5")


def test_a_matrix_in_a_workbook_gains_skipped_rows_and_a_second_sheet(tmp_path):
    whole, path = filled(tmp_path, ",C1,C2\nR4,5.5,6.5\nR1,1.5,2.5\nR2,3.5,NA\n", "out.xlsx")
    sheets = pd.read_excel(path, sheet_name=None, index_col=0)
    assert whole
    assert sheets["values"]["C2"].to_dict() == {"R1": 2.5, "R2": 9.5, "R3": 9.5, "R4": 6.5}
    assert sheets["std"]["C1"].to_dict() == {"R1": 0, "R2": 0, "R3": 0.5, "R4": 0}


def test_any_other_grid_becomes_a_long_table(tmp_path):
    grid = Grid([[1.5, 2.5]], coords={"y": [7], "x": [20, 10]})
    assert write_grid_table(path := tmp_path / "a.csv", grid, grid.values, None)
    assert path.read_text().splitlines() == ["y,x,value", "7,20,1.5", "7,10,2.5"]
