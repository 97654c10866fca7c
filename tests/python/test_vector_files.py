"""Vector files, and the command's maps of points."""

import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import spatlat as sl
from spatlat.cli import main

MODEL = sl.Matern(0.5) + sl.Nugget()
RNG = np.random.default_rng(0)
UNIT = RNG.uniform(0, 1, (70, 2))
XY = 1e4 * UNIT + [5e5, 6e6]
PH = 6 + MODEL.simulate({"range": 2000, "sigma2": 0.1, "nugget": 0.0}, XY, seed=2)
SAMPLES = gpd.GeoDataFrame({"ph": PH}, geometry=gpd.points_from_xy(*XY.T), crs=32633)
LON, LAT = SAMPLES.to_crs(4326).get_coordinates().to_numpy().T
TABLE = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "ph": PH})
SUFFIXES = ["gpkg", "shp", "geojson"]


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def res():
    return sl.fit(MODEL, sl.Points(XY, PH))


def fill(line):
    return main(["fill", *line.split()])


def sampled(path, at):
    with rasterio.open(path) as image:
        return np.array(list(image.sample(at))), image.crs, image.width * image.transform.a


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_gaps_are_filled_in_the_same_format(suffix):
    gappy = SAMPLES.assign(ph=np.where(np.arange(70) == 3, np.nan, PH), site=list("ab") * 35)
    gappy.to_file(f"in.{suffix}")
    points = sl.read(f"in.{suffix}")
    assert points.crs == 32633 and points.columns == ("ph",)
    assert fill(f"in.{suffix} --nu 0.5 -o out.{suffix}") == 0
    out, wanted = (
        gpd.read_file(f"out.{suffix}"),
        sl.fit(MODEL, sl.Points(XY, gappy.ph)).predict(XY[3]),
    )
    assert out.crs == 32633 and list(out.site) == list(gappy.site)
    assert_allclose(out.get_coordinates(), XY)
    assert_allclose(out.ph, gappy.ph.fillna(wanted.mean.iloc[0, 0]), 1e-5)
    assert_allclose(out.ph_std, gappy.ph.isna() * wanted.std.iloc[0, 0], 1e-3)


def test_places_keep_their_crs_between_tables_and_vector_files(res):
    TABLE.to_csv("in.csv", index=False)
    new = SAMPLES[:5].set_geometry(SAMPLES[:5].translate(100, 0))
    new.to_crs(3857).to_file("at.gpkg")
    new.to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1).to_csv("at.csv")
    wanted = res.predict(XY[:5] + np.array([100, 0])).mean.value
    for at, out in [("gpkg", "a.geojson"), ("csv", "b.gpkg"), ("gpkg", "c.csv")]:
        assert fill(f"in.csv --crs EPSG:32633 --nu 0.5 --at at.{at} -o {out}") == 0
    SAMPLES.to_file("in.gpkg")
    assert fill("in.gpkg --nu 0.5 --at at.csv -o d.csv") == 0
    assert_allclose(pd.read_csv("d.csv").ph, wanted, 1e-5)
    assert gpd.read_file("a.geojson").crs == 3857
    assert_allclose(gpd.read_file("a.geojson").ph_mean, wanted, 1e-5)
    assert_allclose(gpd.read_file("b.gpkg").ph, wanted, 1e-5)
    assert gpd.read_file("b.gpkg").to_crs(32633).distance(new).max() < 1e-3
    assert_allclose(pd.read_csv("c.csv").ph_mean, wanted, 1e-5)


@pytest.mark.parametrize(
    ("table", "flags", "crs"),
    [
        (TABLE, "--crs EPSG:32633", 32633),
        (TABLE.assign(lon=LON, lat=LAT), "", 4326),
        (pd.DataFrame({"decimalLatitude": LAT, "decimalLongitude": LON, "ph": PH}), "", 4326),
    ],
)
def test_a_table_becomes_a_map(table, flags, crs):
    table.to_csv("in.csv", index=False)
    assert fill(f"in.csv -o map.tif {flags}") == 0
    bands, found, _ = sampled("map.tif", SAMPLES.to_crs(crs).get_coordinates().to_numpy())
    assert found.to_epsg() == crs
    assert np.corrcoef(bands[:, 0], PH)[0, 1] > 0.95 and (bands[:, 1] < PH.std()).all()


@pytest.mark.parametrize(("west", "start"), [(175, -180), (175, 0), (-5, 0), (-5, -180)])
def test_a_map_is_in_one_piece(west, start):
    lon, lat = west + 10 * UNIT[:, 0], 60 + 5 * UNIT[:, 1]
    written = (lon - start) % 360 + start
    pd.DataFrame({"lon": written, "lat": lat, "ph": PH}).to_csv("in.csv", index=False)
    assert fill("in.csv -o map.tif --nu 0.5") == 0
    bands, _, width = sampled("map.tif", np.c_[lon, lat])
    assert np.corrcoef(bands[:, 0], PH)[0, 1] > 0.95 and width < 10.2


@pytest.mark.parametrize("turn", [0, 30])
def test_an_image_in_another_crs_lends_its_grid(res, turn):
    SAMPLES.to_file("in.gpkg")
    c, s = 2e3 * np.cos(np.radians(turn)), 2e3 * np.sin(np.radians(turn))
    place = rasterio.Affine(c, s, 1.672e6, s, -c, 7.21e6)
    size = {"width": 4, "height": 3, "count": 1, "dtype": "uint8"}
    with rasterio.open("at.tif", "w", crs="EPSG:3857", transform=place, **size) as image:
        image.write(np.ones((1, 3, 4), "uint8"))
    assert fill("in.gpkg --nu 0.5 --at at.tif -o map.tif") == 0
    cells = np.transpose(rasterio.transform.xy(place, *np.indices((3, 4)).reshape(2, -1)))
    moved = gpd.GeoSeries.from_xy(*cells.T, crs=3857).to_crs(32633).get_coordinates()
    bands, crs, _ = sampled("map.tif", cells)
    assert crs.to_epsg() == 3857
    assert_allclose(bands[:, 0], res.predict(moved).mean.value, 1e-5)


def test_the_height_of_a_gps_does_not_stop_a_map(capsys):
    SAMPLES.set_geometry(SAMPLES.force_3d(np.arange(70))).to_file("in.gpkg")
    assert sl.read("in.gpkg").ndim == 3 and sl.read("in.gpkg", coords=["x", "y"]).crs == 32633
    assert fill("in.gpkg --nu 0.5 -o map.nc --bounds none 8") == 0
    assert "no Z" in capsys.readouterr().err
    with xr.open_dataset("map.nc") as cube:
        assert cube.ph.dims == ("y", "x") and cube.ph.max() <= 8
        assert "UTM zone 33N" in cube.spatial_ref.crs_wkt


def test_polygons_get_their_means():
    SAMPLES.to_file("in.shp")
    fields = gpd.GeoDataFrame({"name": ["a", "b"]}, geometry=SAMPLES[:2].buffer(800))
    fields.to_crs(4326).to_file("at.geojson")
    assert fill("in.shp --at at.geojson -o out.gpkg") == 0
    out, fit = gpd.read_file("out.gpkg"), sl.fill(sl.Points(XY, PH), progress=False).results
    assert list(out.geom_type) == ["Polygon"] * 2 and list(out.name) == ["a", "b"]
    for shape, mean in zip(fields.sample_points(4000, rng=0), out.ph, strict=True):
        inside = fit.predict(shapely.get_coordinates(shape)).mean.value
        assert mean == pytest.approx(inside.mean(), abs=0.01)


def test_constant_data_give_a_flat_map(capsys):
    SAMPLES.assign(ph=7.0).to_file("in.gpkg")
    assert fill("in.gpkg -o map.tif --json --save fit.json") == 0
    assert (sampled("map.tif", XY)[0] == [7, 0]).all()
    assert "fit.json is not written" in capsys.readouterr().err


def test_a_model_is_simulated_at_features():
    SAMPLES.to_file("at.gpkg")
    params = {"range": 2000, "sigma2": 1, "nugget": 0.1}
    words = [f"{name}={x}" for name, x in params.items()]
    flags = ["--nu", "0.5", "--seed", "1", "--at", "at.gpkg", "-o", "out.shp"]
    assert main(["simulate", "--params", *words, *flags]) == 0
    assert_allclose(gpd.read_file("out.shp").value1, MODEL.simulate(params, XY, 1))


def test_errors_limits_and_dates_are_read():
    Path("in.csv").write_text(
        "lat;lon;day;Cd;sd;flag\n46,1;7,2;13/01/1970;< 0,05;0,1;\n46,2;7,1;14/01/1970;1,5;0,2;<\n"
        "46,4;7,6;15/01/1970;2,5;0,3;no\n46,7;7,3;16/01/1970;NA;;\n"
    )
    points = sl.read("in.csv", coords=["lat", "day", "lon"], error="SD", below="flag")
    assert points.lonlat and points.columns == ("Cd",)
    assert_allclose(points.coords[:2], [[7.2, 46.1, 12], [7.1, 46.2, 13]])
    assert_allclose(points.values.ravel(), [0.05, 1.5, 2.5, np.nan])
    assert_allclose(points.error.ravel(), [0.1, 0.2, 0.3, 0])
    assert points.below.ravel().tolist() == [True, True, False, False]
    with pytest.raises(sl.DataError, match="--below needs"):
        sl.read("in.csv", "Cd", below="sd")


def test_a_shapefile_keeps_long_names_apart_and_loses_old_parts(capsys):
    SAMPLES.rename(columns={"ph": "acidity_topsoil"}).to_file("in.gpkg")
    SAMPLES.to_file("out.shp", SPATIAL_INDEX="YES")
    assert fill("in.gpkg --nu 0.5 -o out.shp --force") == 0
    assert list(gpd.read_file("out.shp")) == ["acidity_to", "acidit_std", "geometry"]
    assert "acidit_std" in capsys.readouterr().err and not Path("out.qix").exists()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failure_leaves_the_old_files(suffix, monkeypatch):
    SAMPLES.to_file("in.gpkg")
    SAMPLES[:3].to_file(f"out.{suffix}")
    before = {path: path.read_bytes() for path in Path().iterdir()}

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    assert fill(f"in.gpkg --nu 0.5 -o out.{suffix} --force") == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_file_that_is_cut_short_is_refused(suffix, share):
    SAMPLES.to_file(path := Path(f"in.{suffix}"))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(sl.DataError, match=r"damaged|is no point"):
        sl.read(path)


def test_doubts_about_a_file_are_named(monkeypatch, capsys):
    SAMPLES.to_file("two.gpkg", layer="soil")
    SAMPLES.set_geometry(shapely.buffer(SAMPLES.geometry, 9)).to_file("two.gpkg", layer="plots")
    SAMPLES.to_file("in.shp")
    Path("in.dbf").unlink()
    Path("in.geojson").write_text(SAMPLES.to_json().replace('"Feature"', '"feature "', 1))
    assert len(sl.read("two.gpkg", sheet="soil")) == 70
    for path, options, cause in [
        ("two.gpkg", {}, "soil, plots; add --sheet"),
        ("two.gpkg", {"sheet": "plots", "kind": "points"}, "row 1 is no point"),
        ("two.gpkg", {"sheet": "soil", "crs": 4326}, "UTM zone 33N"),
        ("in.geojson", {}, "1 of the features"),
        ("in.shp", {}, r"\.dbf file is missing"),
    ]:
        with pytest.raises(sl.DataError, match=cause):
            sl.read(path, **options)
    monkeypatch.setitem(sys.modules, "geopandas", None)
    assert fill("two.gpkg -o map.tif") == 2 and "[geo]" in capsys.readouterr().err
