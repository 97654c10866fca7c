import json
from importlib.resources import files

import numpy as np
import pytest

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
