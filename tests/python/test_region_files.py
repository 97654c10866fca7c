"""Regions from vector files, their maps, and the commands on them."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import pyplot
from numpy.testing import assert_allclose

import spatlat as sl
from spatlat.cli import main
from spatlat.plots.charts import figure
from spatlat.plots.regions import Regions

RNG = np.random.default_rng(0)
X, Y = np.divmod(np.arange(36), 6)
WARDS = gpd.GeoDataFrame(
    {"ward": [f"{i:03}" for i in range(36)], "inc": RNG.normal(size=36), "pop": 100 + 9 * X},
    geometry=shapely.box(X, Y, X + 1, Y + 1),
    crs=32633,
)
WARDS["rent"] = (5 + WARDS["inc"] + np.sin(X) + RNG.normal(0, 0.3, 36)).round(2)
WARDS["ill"] = RNG.poisson(WARDS["pop"] * np.exp(np.sin(X) / 2 + RNG.normal(-2, 0.3, 36)))
COUNTS = "--value ill --family poisson --exposure pop"


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def run(line):
    return main(line.split())


def untidy():
    rents = WARDS["rent"].astype(str).mask(X + Y == 0, "").mask(X + Y == 10, "-9999")
    return WARDS.assign(rent=rents, town="Łódź", flats=pd.array([None, *range(35)], "Int64"))


def test_polygons_are_read_as_a_table():
    untidy().to_file("in.shp", encoding="cp1250")
    Path("in.cpg").unlink()
    with pytest.warns(sl.FitWarning, match="-9999"):
        table = sl.read("in.shp", encoding="cp1250")
    assert table.crs == 32633 and table.geom_equals(WARDS.set_axis(table.index).normalize()).all()
    assert list(table.loc[2, ["ward", "town", "rent"]]) == ["001", "Łódź", WARDS["rent"][1]]
    assert list(table.index[table["rent"].isna()]) == [1, 36]
    with pytest.raises(sl.DataError, match=r"'town' holds .* in feature 1"):
        sl.read("in.shp", "town")


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_gaps_are_filled_and_all_else_is_kept(suffix):
    untidy().to_file(f"in.{suffix}")
    assert run(f"fill in.{suffix} --model lag --formula rent~inc -o out.{suffix}") == 0
    gappy = WARDS.assign(rent=WARDS["rent"].mask((X + Y) % 10 == 0))
    wanted = sl.fit(sl.SpatialLag(sl.region_weights(gappy)), gappy, formula="rent ~ inc").predict()
    out, before = gpd.read_file(f"out.{suffix}"), gpd.read_file(f"in.{suffix}")
    assert_allclose(out[["rent", "rent_std"]].T, [wanted.mean, wanted.std], 1e-6)
    assert out.drop(columns=["rent", "rent_std"]).equals(before.drop(columns="rent"))
    assert out.crs == 32633
    assert wanted.to_frame().crs == 32633
    assert gpd.read_file(f"out.{suffix}", rows=slice(1, 3))["flats"].dtype.kind == "i"


@pytest.mark.parametrize(
    "flags, model, options",
    [
        ("--model durbin", lambda W: sl.SpatialLag(W, durbin=True), {}),
        ("--model slx --neighbors 4", sl.SLX, {"kind": "knn", "k": 4}),
        (
            "--model car --stencil rook --binary",
            sl.SpatialCAR,
            {"kind": "rook", "standardize": False},
        ),
        ("--distance 2", sl.SpatialError, {"kind": "distance", "distance": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore:rho is within")
def test_flags_choose_the_model_and_its_neighbours(flags, model, options, capsys):
    WARDS.to_file("in.gpkg")
    assert run(f"fit in.gpkg --formula rent~inc --json {flags}") == 0
    printed = json.loads(capsys.readouterr().out)
    res = sl.fit(model(sl.region_weights(WARDS, **options)), WARDS, formula="rent ~ inc")
    assert printed["params"] == pytest.approx(dict(res.params))
    assert ("impacts" in printed) == ("W.inc" in res.params)
    assert "pvalue" in printed["dependence_tests"]["moran"]


def test_counts_get_rates_from_a_fit_or_a_saved_one():
    WARDS.to_file("in.gpkg")
    assert run(f"fill in.gpkg {COUNTS} --threshold 0.15 -o out.shp --save fit.json") == 0
    assert run("fill in.gpkg --value ill --load fit.json -o out.csv") == 0
    model, out = sl.BYM(sl.region_weights(WARDS)), gpd.read_file("out.shp")
    res = sl.fit(model, WARDS, formula="ill ~ 1", family="poisson", exposure="pop")
    rates = res.predict()
    wanted = [WARDS["ill"], rates.mean, rates.std, *rates.conf_int(), rates.exceedance(0.15)]
    names = ["ill", "rate", "rate_std", "rate_low", "rate_high", "p_exceed"]
    assert_allclose(out[names].T, wanted, 1e-4, 1e-9)
    assert_allclose(pd.read_csv("out.csv")["rate"], rates.mean, 1e-4)
    for whole, panel in (res.plot(), 1), (rates.plot(), 0):
        assert_allclose(whole.axes[panel].collections[0].get_array(), rates.mean)


def test_counts_at_points_stay_beside_their_rates():
    table = WARDS[["pop", "ill"]].assign(x=X + Y / 7, y=Y + X / 9, rate=1)[:20]
    table.to_csv("in.csv", index=False)
    assert run(f"fill in.csv {COUNTS} --kind points --nu 0.5 --no-nugget -o out.csv") == 0
    out = pd.read_csv("out.csv")
    assert_allclose(out[list(table)], table)
    assert out["rate_"] @ out["pop"] == pytest.approx(out["ill"].sum(), rel=0.05)


@pytest.mark.parametrize(
    "line, cause",
    [
        ("fit in.gpkg", "add --value"),
        ("fit in.gpkg --value rent", "geometry of 007 is empty"),
        ("fit in.gpkg --value rent --id pop", "'pop' repeats 100"),
        ("fit in.gpkg --value rent --model matern", "holds regions"),
        ("fit in.gpkg --value rent --nu 1", "--nu does not apply to regions"),
        ("fit in.gpkg --value rent --neighbors 2 --distance 1", "Give one of"),
        ("fill in.gpkg --value rent --threshold 1 -o out.gpkg", "except to counts"),
        ("fill in.gpkg --value rent -o out.tif", ".gpkg"),
        ("fit in.gpkg --formula rent~area", "'12 ha' in feature 1"),
        ("fit in.csv --model lag", "give a vector file"),
    ],
)
def test_what_cannot_be_done_is_named(line, cause, capsys):
    table = WARDS.assign(area=["12 ha", *map(str, range(35))])
    table.set_geometry(WARDS.geometry.mask(WARDS.index == 7)).to_file("in.gpkg")
    assert run(line) == 2 and cause in capsys.readouterr().err
    assert not list(Path().glob("out*"))


def test_a_map_keeps_holes_and_parts_across_the_date_line():
    ring = shapely.Polygon(
        shapely.box(170, 50, 179, 59).exterior, [shapely.box(172, 52, 177, 57).exterior]
    )
    pair = shapely.MultiPolygon([shapely.box(-179, 50, -175, 54), shapely.box(-174, 55, -170, 59)])
    regions = Regions(gpd.GeoSeries([ring, None, pair], crs=4326))
    whole = figure([regions.map("", "data", np.array([0, 0.5, 1]))])
    whole.canvas.draw()
    pixels, axes = np.asarray(whole.canvas.buffer_rgba())[::-1], whole.axes[0]
    at = axes.transData.transform([(171, 51), (174, 54), (183, 52), (188, 57)]).astype(int)
    assert list(pixels[at[:, 1], at[:, 0], 1]) == [1, 255, 231, 231]  # viridis's green, or white
    assert axes.get_aspect() == pytest.approx(1 / np.cos(np.radians(54.5)))
