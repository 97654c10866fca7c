import json
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatlat as sl
from spatlat.cli import main


def test_demo(capsys):
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    assert "0.2306" in out
    assert "std err" in out
    assert err == ""


@pytest.mark.parametrize("kind", ["npy", "matrix", "long"])
def test_each_kind_of_file_gives_the_fit_of_the_array(kind, wheat, tmp_path, capsys):
    np.save(tmp_path / "x.npy", wheat)
    np.savetxt(tmp_path / "x.csv", wheat, delimiter=",")
    long = files("spatlat.datasets") / "wheat.csv"
    path = {"npy": tmp_path / "x.npy", "matrix": tmp_path / "x.csv", "long": long}[kind]
    assert main(["fit", str(path), "--model", "car", "--stencil", "queen", "--json"]) == 0
    report, wanted = json.loads(capsys.readouterr().out), sl.fit(sl.CAR("queen"), wheat)
    assert report["params"] == pytest.approx(wanted.params.to_dict())
    assert report["bse"] == pytest.approx(wanted.bse.to_dict())


def test_warnings_go_to_stderr(tmp_path, capsys):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(50, 50)).cumsum(0).cumsum(1))
    assert main(["fit", str(tmp_path / "x.npy"), "--model", "car", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["warnings"][0] in err


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [("absent.csv", [], "absent.csv"), ("x.npy", [], "constant"), ("x.npy", ["--tie", "x"], "tie")],
)
def test_bad_input_exits_2_with_one_line(name, flags, cause, tmp_path, capsys):
    np.save(tmp_path / "x.npy", np.ones((9, 9)))
    assert main(["fit", str(tmp_path / name), *flags]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert cause in err
    assert err.count("\n") == 1


def test_fit_takes_a_formula_and_other_models(wheat, tmp_path, capsys):
    np.save(tmp_path / "x.npy", wheat)
    assert (
        main(["fit", str(tmp_path / "x.npy"), "--model", "ma", "--formula", "col", "--json"]) == 0
    )
    wanted = sl.fit(sl.ARMA(ma="rook"), wheat, formula="col")
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(wanted.params.to_dict())


def test_fill_writes_arrays_and_tables_and_replaces_nothing_unasked(wheat, tmp_path, capsys):
    wheat = wheat[:12, :14]
    wheat[3:6, 4:9] = np.nan
    source, table, std = (tmp_path / name for name in ("x.npy", "out.csv", "std.npy"))
    np.save(source, wheat)
    wanted = sl.fill(wheat)

    assert main(["fill", str(source), "-o", str(source)]) == 2
    assert "--force" in capsys.readouterr().err
    assert main(["fill", str(source), "-o", str(tmp_path / "nowhere" / "x.npy")]) == 2
    assert main(["fill", str(source), "-o", str(table), "--std", str(std)]) == 0
    written = pd.read_csv(table)
    assert_allclose(sl.Grid.from_table(written, "mean", ["row", "col"]).values, wanted.mean)
    assert_allclose(written["std"], wanted.std.ravel())
    assert_allclose(np.load(std), wanted.std)

    assert main(["fill", str(source), "-o", str(source), "--force"]) == 0
    assert_allclose(np.load(source), wanted.mean)
    assert sorted(tmp_path.iterdir()) == [table, std, source]
