import json
import shlex
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import spatlat as sl
from spatlat.cli import main
from spatlat.cli.arguments import parser


def run(*words):
    return main([str(word) for word in words])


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
    source, table, std = (tmp_path / name for name in ("x.npy", "out.csv", "x_std.npy"))
    np.save(source, wheat)
    wanted = sl.fill(wheat)

    assert run("fill", source, "-o", source) == 2
    assert "--force" in capsys.readouterr().err
    assert run("fill", source, "-o", tmp_path / "nowhere" / "x.npy") == 2
    assert run("fill", source, "-o", table) == 0
    written = pd.read_csv(table)
    assert_allclose(sl.Grid.from_table(written, "value", ["row", "col"]).values, wanted.mean)
    assert_allclose(written["value_std"], wanted.std.ravel())

    assert run("fill", source, "-o", source, "--force") == 0
    assert_allclose(np.load(source), wanted.mean)
    assert_allclose(np.load(std), wanted.std)
    assert sorted(tmp_path.iterdir()) == [table, source, std]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("luxembourg_elev.tif", []),
        ("oisst_2deg.nc", ["--value", "sst"]),
        ("bcsd_obs_1999.nc", ["--value", "tas", "--select", "time=6"]),
    ],
)
def test_real_images_fill_and_keep_what_was_observed(name, flags, data_file, tmp_path):
    source, out = data_file(name), tmp_path / name
    assert run("fill", source, *flags, "--nu", 0.5, "-o", out) == 0
    select = {"time": 6} if "--select" in flags else None
    before, after = sl.read(source, flags[1:2], select=select), sl.read(out)
    seen = ~np.isnan(before.values)
    assert np.isfinite(after.values).all()
    assert np.array_equal(after.values[seen], before.values[seen])
    assert_allclose(*(np.concatenate([*grid.coords.values()]) for grid in (before, after)))


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A folder with a file of each kind of data."""
    monkeypatch.chdir(tmp_path)
    wheat, rng = sl.datasets.wheat(), np.random.default_rng(0)
    wheat[3, 4:7] = np.nan
    np.save("grid.npy", wheat)
    places = np.argwhere(np.ones((8, 9))) + rng.uniform(-0.4, 0.4, (72, 2))
    points = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "=z": wheat[:8, :9].ravel()})
    points.to_csv("points.csv", index=False)
    days = pd.date_range("2020-01-01", periods=125, name="date")
    pd.DataFrame(wheat.T.reshape(-1, 4), days, list("abcd")).to_csv("panel.csv")
    return tmp_path


@pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
def test_points_are_filled_mapped_and_predicted_at_places(here):
    points, flags = sl.read("points.csv"), ["points.csv", "--load", "fit.json"]
    assert run("fit", "points.csv", "--nu", 0.5, "--save", "fit.json") == 0
    res, gaps = sl.fit(sl.Matern(0.5) + sl.Nugget(), points), np.isnan(points.values[:, 0])

    assert run("fill", *flags, "-o", "own.csv") == 0
    filled = sl.read("own.csv", ["=z", "=z_std"]).values
    assert np.array_equal(filled[~gaps, 0], points.values[~gaps, 0])
    assert_allclose(filled[gaps, 1], res.predict().std["=z"][gaps])

    (here / "at.csv").write_text("Y;X\n1,5;2\n3;4,25\n")
    assert run("fill", *flags, "--at", "at.csv", "-o", "new.csv") == 0
    wanted = res.predict([[2, 1.5], [4.25, 3]]).mean["=z"]
    assert_allclose(pd.read_csv("new.csv").iloc[:, 2], wanted)

    assert run("fill", *flags, "--cells", 12, "-o", "map.tif") == 0
    image = sl.read("map.tif")
    assert_allclose(image.values, res.predict(grid=image).mean["=z"], rtol=1e-6)


def test_a_table_of_points_keeps_its_form_and_its_own_columns(here):
    table = pd.read_csv("points.csv").rename(columns={"=z": "Cd"}).assign(Cd_std=0.125)
    table[["Cd", "x", "y", "Cd_std"]].to_csv("lab.csv", sep=";", decimal=",", index=False)
    assert run("fill", "lab.csv", "--nu", 0.5, "-o", "out.csv", "--std", "std.csv") == 0
    written = pd.read_csv("out.csv", sep=";", decimal=",")
    assert list(written) == ["Cd", "Cd_std_", "x", "y", "Cd_std"]
    assert (written["Cd_std"] == 0.125).all()
    assert pd.read_csv("std.csv", sep=";", decimal=",")["Cd_std_"].equals(written["Cd_std_"])


def test_a_map_takes_only_its_place_from_a_template(here):
    pd.read_csv("points.csv").set_axis(["lon", "lat", "Cd"], axis=1).to_csv("p.csv", index=False)
    axes = {"lat": np.arange(5.0), "lon": np.arange(6.0)}
    xr.DataArray(np.ones((5, 6)), axes, name="h", attrs={"units": "m"}).to_netcdf("at.nc")
    assert run("fill", "p.csv", "--nu", 0.5, "--at", "at.nc", "-o", "a.nc", "--std", "b.tif") == 0
    written = xr.load_dataset("a.nc")
    assert (set(written), written["Cd"].attrs.get("units")) == ({"Cd", "Cd_std"}, None)
    with rasterio.open("b.tif") as image:
        assert (image.descriptions, image.crs.to_epsg()) == (("Cd_std",), 4326)
    assert run("fill", "points.csv", "--at", "at.nc", "-o", "c.nc") == 2  # planar, and degrees


def test_an_array_named_z_is_data_and_its_errors_never_replace_the_input(here, capsys):
    np.savez("z.npz", z=np.load("grid.npy"))
    assert run("fill", "z.npz", "--model", "sar", "-o", "out.npz") == 0
    assert sl.read("out.npz").values.min() > 2
    source = (here / "grid.npy").rename("k_std.npy")
    before = source.read_bytes()
    assert run("fill", source, "--model", "sar", "-o", "k.npy", "--force") == 0
    assert "not written" in capsys.readouterr().err
    assert source.read_bytes() == before
    np.save("coded.npy", np.nan_to_num(np.load(source), nan=-9999))
    assert run("fit", "coded.npy") == 2


def test_a_panel_is_filled_forecast_and_simulated(here):
    res = sl.fit(sl.SiteAR(2, 0, 0), sl.read("panel.csv"))
    for command, flags, wanted in [
        ("fill", [], res.predict().mean),
        ("fill", ["--steps", 3], res.predict(3).mean),
        ("simulate", ["--steps", 3, "--seed", 1], res.simulate(1, steps=3)),
    ]:
        flags += ["--order", 2, "--neighbors", 0, "-o", "out.csv", "--force"]
        assert run(command, "panel.csv", *flags) == 0
        written = pd.read_csv("out.csv", index_col="date", parse_dates=True)
        assert_allclose(written[list("abcd")], wanted)
        assert list(written.index) == list(wanted.index)


def test_compare(here, capsys):
    assert run("compare", "grid.npy", "--models", "sar", "sar:queen", "SAR:rook:2", "--json") == 0
    models = [sl.SAR(), sl.SAR("queen"), sl.SAR(order=2)]
    found = {row["model"]: row["aic"] for row in json.loads(capsys.readouterr().out)["models"]}
    assert found == pytest.approx(sl.compare(models, np.load("grid.npy"))["aic"].to_dict())
    assert run("compare", "panel.csv") == 0
    assert "SiteAR(3, None, None)" in capsys.readouterr().out


def test_simulate_from_parameters_and_from_a_saved_fit(here):
    size = ["--shape", 6, 7, "--seed", 3, "--force", "-o", "out.npy"]
    assert run("simulate", "--tie", "all", "--params", "ar=0.2", "sigma2=2", *size) == 0
    wanted = sl.SAR(tie="all").simulate({"ar": 0.2, "sigma2": 2}, (6, 7), 3)
    assert_allclose(np.load("out.npy"), wanted)
    assert run("fit", "grid.npy", "--transform", "log", "--save", "fit.json") == 0
    assert run("simulate", "--load", "fit.json", *size) == 0
    wanted = sl.SAR().simulate(sl.load("fit.json").params, (6, 7), 3)
    assert_allclose(np.load("out.npy"), np.exp(wanted))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit grid.npy --model carma", "read as a grid"),
        ("fit points.csv --model sar", "read as scattered points"),
        ("fit grid.npy --nu 1", "--nu does not apply"),
        ("fit grid.npy --report grid.npy --force", "must end in .html"),
        ("fit grid.npy --load x.json --model car", "saved fit"),
        ("fit grid.npy --missing x", "missing must be"),
        ("fill grid.npy -o out.npy --steps 3", "--steps does not apply"),
        ("fill grid.npy -o out.npy --std out.npy", "same file"),
        ("fill grid.npy -o grid.npy --force --select row=0", "would lose the rest"),
        ("fill panel.csv -o panel.csv --force", "would lose the rest"),
        ("fill points.csv -o out.csv --at panel.csv", "must have the data's x, y"),
        ("fill panel.csv -o out.tif", "is a table"),
        ("fill points.csv -o out.tif --at points.csv", "leave out --at"),
        ("compare grid.npy --models matern:rook", "Cannot read the model"),
        ("simulate -o out.npy", "Give a FILE"),
        ("simulate grid.npy -o out.npy --seed -1", "--seed must be"),
        ("simulate -o out.npy --shape 5 5 --params ar", "NAME=VALUE"),
    ],
)
def test_flags_that_do_not_fit_are_refused_before_anything_is_written(line, cause, here, capsys):
    assert run(*line.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert len(list(here.iterdir())) == 3


def test_the_examples_in_the_help_are_valid(capsys):
    for command in ("demo", "fit", "fill", "compare", "simulate"):
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])
        for line in capsys.readouterr().out.partition("examples:\n")[2].splitlines():
            assert parser().parse_args(shlex.split(line)[1:]).command == command
