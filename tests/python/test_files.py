import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spatlat.data.origin import origin
from spatlat.errors import DataError
from spatlat.files.reading import read as read_file

VALUES = np.array([[3.5, 4.25, -1.5], [1204.5, np.nan, 4.75], [2.5, 5.0, 0.25], [6.5, 1.75, 3.0]])
FRAME = pd.DataFrame(VALUES, index=[1, 2, 3, 4], columns=[1, 2, 3])
MATRIX = FRAME.to_csv(header=False, index=False, na_rep="NA", lineterminator="\n")
LONG = "row,col,variety,grain\n" + "".join(
    f"{i + 1},{j + 1},{'Bär' if j else 'Old Red'},{value}\n".replace("nan", "NA")
    for (i, j), value in np.ndenumerate(VALUES)
)


@pytest.fixture
def read(tmp_path):
    def read(content, name="field.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_file(path, **options)

    return read


SAVED = {
    "clean": lambda t: t,
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "windows": lambda t: t.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda t: t.replace("\n", "\r"),
    "tabs": lambda t: t.replace(",", "\t"),
    "spaces": lambda t: t.replace("Old Red", '"Old Red"').replace(",", "   "),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "thousands": lambda t: t.replace("1204.5", '"1,204.5"'),
    "padding": lambda t: t.replace(",", " , "),
    "capitals": lambda t: t.replace("row,col", "Row,COL"),
    "title": lambda t: "Wheat trial 1910,,\n\n" + t,
    "comment and note": lambda t: "# Harvest, 1910\n" + t + "Source: field book\n",
    "empty rows": lambda t: t.replace("\n", "\n\n") + ",,\n",
    "margins": lambda t: "".join(f",{line},\n" for line in t.splitlines()),
    "line break in a cell": lambda t: t.replace("Old Red", '"Old\nRed"'),
    "units": lambda t: t.replace("grain\n", "grain\n,,,kg\n"),
    "dashes for units": lambda t: t.replace("grain\n", "grain\n-,-,,-\n"),
    "dot": lambda t: t.replace("NA", "."),
    "blank": lambda t: t.replace("NA", ""),
    "decomposed accents": lambda t: t.replace("ä", "a\u0308", 1),
    "one stray byte": lambda t: t.encode().replace("ä".encode(), b"\xe4", 1),
    "separator hint": lambda t: "sep=;\n" + t.replace(",", ";"),
    "minus sign": lambda t: t.replace("-", "−"),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_long_form_however_it_was_saved(read, save):
    grid = read(save(LONG))
    assert_array_equal(grid.values, VALUES)
    assert {k: v.tolist() for k, v in grid.coords.items()} == {
        "row": [1, 2, 3, 4],
        "col": [1, 2, 3],
    }
    assert origin(grid).table["variety"].tolist() == ["Old Red", "Bär", "Bär"] * 4


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_matrix_however_it_was_saved(read, save):
    assert_array_equal(read(save(MATRIX)).values, VALUES)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(index_label="row"),
        FRAME.to_csv(index=False),
        FRAME.to_csv(header=False),
        FRAME.iloc[[2, 0, 3, 1]].to_csv(),
        FRAME.add_prefix("V").to_csv(),
        FRAME.add_prefix("V").to_csv(index=False),
        FRAME.add_prefix("V").to_csv(index_label=False, sep=" ", na_rep="NA"),
        FRAME.set_axis(list("ABC"), axis=1).to_csv(index=False),
        FRAME.set_axis(list("ABCD")).to_csv(),
        FRAME.set_axis(list("ABCD")).to_csv(header=False),
    ],
)
def test_labels_of_a_matrix_are_not_data(read, text):
    assert_array_equal(read(text).values, VALUES)


def test_labels_of_a_matrix_are_its_positions(read):
    grid = read(FRAME.set_axis([10, 20, 40, 50]).to_csv())
    assert_array_equal(grid.values, np.insert(VALUES, 2, np.nan, axis=0))
    assert grid.spacing == (10, 1)


@pytest.mark.parametrize("missing", ["", "NA"])
def test_a_missing_first_cell_is_not_a_corner(read, missing):
    grid = read(MATRIX.replace("3.5", missing))
    assert_array_equal(grid.values, np.where(VALUES == 3.5, np.nan, VALUES))


def test_named_columns_in_any_case_and_rows_in_any_order(read):
    text = "Bed,Plant,Height,Mass\n2,1,5,50\n1,2,6,60\n1,1,7,70\n"
    grid = read(text, value="mass", axes=["bed", "PLANT"])
    assert_array_equal(grid.values, [[70, 60], [50, np.nan]])
    assert origin(grid).table["Height"].to_dict() == {2: 5, 1: 6, 0: 7}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("row,col,grain\n", "no rows of numbers"),
        (bytes(range(256)), "binary"),
        (LONG.encode("utf-16")[:-1], "cut short"),
        (LONG[:-8], "Line 13 has 3 cells"),
        ("a,b,v\n1,1,2.5\n1,2,3.5\n", "a, b, v hold the positions; add --axes"),
        ("row,col,grain,straw\n1,1,2,3\n1,2,4,5\n", "grain, straw to fit; add --value"),
        ("row,col,v\n1,1,2,5\n1,2,3,5\n", "header has 3 cells"),
        ("row\tcol\tv\n1\t1\t1,250\n1\t2\t2,500\n", "decimals or thousands"),
        (LONG.replace("4.25", "4.2S"), "'4.2S'"),
        (MATRIX.replace("4.75", "4.7S"), "Line 2 holds '4.7S'"),
        (MATRIX.replace("3.5", "3.S"), "Line 1 holds '3.S'"),
        (MATRIX.replace("NA", "-999"), "-999, .* code for missing"),
        (MATRIX.replace("\n", "\n,,\n", 1), "Line 2 has only empty cells"),
        ("1,1,3.5\n1,2,2.5\n2,1,4.5\n2,2,1.5\n", "positions of a long table"),
        ("1,2,3\n7,4,9\n5,8,2\n", "labels or data"),
    ],
)
def test_doubtful_text_is_refused(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_other_mistakes_are_refused(read, tmp_path):
    with pytest.raises(DataError, match=r"Cannot read .*absent\.csv"):
        read_file(tmp_path / "absent.csv")
    with pytest.raises(DataError, match=r"must end in .*\.xlsx"):
        read(LONG, "field.xls")
    with pytest.raises(DataError, match="no header"):
        read(MATRIX, value="grain")
    with pytest.raises(DataError, match="its columns are row, col, variety, grain"):
        read(LONG, value="straw")
