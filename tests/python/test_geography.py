"""Reference systems, geometries and polygons, as data and as places to predict at."""

import json
import pickle
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from scipy.spatial import KDTree

import spatlat as sl
from spatlat.errors import MissingExtra, quietly
from spatlat.prediction.targets import Targets

MODEL = sl.Matern(0.5) + sl.Nugget()
KNOWN = {"range": 3000.0, "sigma2": 1.0, "nugget": 0.01}
RNG = np.random.default_rng(0)
XY, NEW = (RNG.uniform(0, 1e4, (n, 2)) + np.array([5e5, 6e6]) for n in (60, 12))
Z = MODEL.simulate(KNOWN, XY, seed=1)
TO_DEGREES = pyproj.Transformer.from_crs(32633, 4326, always_xy=True)


def degrees(at):
    return np.column_stack(TO_DEGREES.transform(*at.T))


def frame(at, crs=32633, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*at.T), crs=crs)


def fitted(data, **options):
    with quietly():  # KNOWN does not suit all the data
        return sl.fit(MODEL, data, fixed=KNOWN, **options)


def targets(res, places):
    return Targets(res._problem, places, None, None)


@pytest.fixture(scope="module")
def res():
    return fitted(sl.Points(XY, Z, crs=32633))


@pytest.fixture(scope="module")
def right():
    return fitted(sl.Points(XY, Z)).predict(NEW).mean.to_numpy()


@pytest.mark.parametrize(
    "make",
    [
        lambda: sl.Points(frame(XY), Z),
        lambda: sl.Points(frame(XY).geometry, Z, crs="EPSG:32633"),
        lambda: sl.Points(frame(XY).geometry.values, Z),
        lambda: sl.Points(list(shapely.multipoints(shapely.points(XY)[:, None])), Z, crs=32633),
        lambda: sl.Points(frame(XY), frame(XY, x=Z)),
        lambda: sl.Points({"north": XY[:, 1], "east": XY[:, 0]}, Z, crs=32633),
        lambda: sl.Points.from_table(frame(XY, y=Z), "y"),
        lambda: sl.Points.from_table(frame(XY, z=Z, E=XY[:, 0], N=XY[:, 1]), "z", ["E", "N"]),
        lambda: sl.Points.from_table(frame(np.c_[XY, np.zeros(60)], z=Z), "z"),
    ],
)
def test_data_keep_their_crs(make, right):
    points = pickle.loads(pickle.dumps(make()))
    assert points.crs == 32633 and not points.lonlat
    np.testing.assert_array_equal(points.coords, XY)
    np.testing.assert_allclose(fitted(points).predict(frame(NEW).to_crs(4326)).mean, right)


def test_contradictions_are_refused():
    assert sl.Points(degrees(XY), Z, crs=4326).lonlat
    for coords, given, cause in [
        (degrees(XY), {"crs": 4326, "lonlat": False}, "contradicts"),
        (frame(XY), {"lonlat": True}, "contradicts"),
        (frame(XY), {"crs": 3857}, "to_crs"),
        (XY, {"crs": 4326}, "past 90"),
        ({"lon": Z, "lat": Z}, {"crs": 32633}, "look like degrees"),
        (XY, {"crs": "metres"}, "not a known CRS"),
        (degrees(XY), {"crs": 4807}, "nor in degrees"),
        (frame(XY).buffer(1), {}, "row 0 is no point"),
    ]:
        with pytest.raises(sl.DataError, match=cause):
            sl.Points(coords, Z, **given)


@pytest.mark.parametrize(
    "places",
    [
        frame(NEW).to_crs(3857).geometry,
        frame(NEW, crs=None),
        list(shapely.points(NEW)),
        sl.Points(degrees(NEW), np.zeros(12), lonlat=True),
        sl.Points(frame(NEW).to_crs(3035), np.zeros(12)),
        pd.DataFrame(degrees(NEW)[:, ::-1], columns=["Latitude", "Longitude"]),
    ],
)
def test_places_are_reprojected(res, right, places):
    np.testing.assert_allclose(res.predict(places).mean, right, atol=1e-5)


def test_projected_places_for_plain_degrees():
    res = sl.fit(MODEL, sl.Points(degrees(XY), Z, lonlat=True), fixed=KNOWN | {"range": 3})
    np.testing.assert_allclose(res.predict(frame(NEW)).mean, res.predict(degrees(NEW)).mean)
    with pytest.raises(sl.DataError, match="crs="):
        fitted(sl.Points(XY, Z)).predict(frame(NEW).to_crs(4326))


def test_a_data_array_in_another_crs(res):
    x, y = np.linspace(1.672e6, 1.684e6, 4), np.linspace(7.21e6, 7.2e6, 3)
    mapping = xr.DataArray(0, attrs={"crs_wkt": pyproj.CRS(3857).to_wkt()})
    image = xr.DataArray(np.zeros((3, 4)), {"y": y, "x": x, "spatial_ref": mapping}, ("y", "x"))
    cells = frame(np.array([(a, b) for b in y for a in x]), 3857).to_crs(32633)
    wanted = res.predict(cells.get_coordinates().to_numpy()).mean.to_numpy().reshape(3, 4)
    np.testing.assert_allclose(res.predict(image).mean["value"], wanted)


def test_a_formula_may_name_columns_x_and_y():
    x = np.random.default_rng(1).normal(size=60)
    res = fitted(frame(XY, y=Z + 2 * x, x=x), formula="y ~ x")
    assert res.params["x"] == pytest.approx(2, abs=0.2)
    low, high = (res.predict(frame(NEW, x=np.full(12, k))).mean for k in (0, 1))
    np.testing.assert_allclose(high - low, res.params["x"])


def test_a_saved_fit_keeps_its_crs(res, right, tmp_path):
    res.save(path := tmp_path / "fit.json")
    assert pyproj.CRS(json.loads(path.read_text())["data"]["crs"]) == 32633
    for data in (sl.Points(XY, Z), sl.Points(frame(XY).to_crs(4326), Z)):
        found = sl.load(path, data).predict(frame(NEW).to_crs(3857))
        np.testing.assert_allclose(found.mean, right, atol=1e-6)


def test_models_simulate_at_geometries():
    np.testing.assert_array_equal(MODEL.simulate(KNOWN, frame(XY).geometry, seed=1), Z)
    model, params = sl.CARMA(1, 0), {"lambda[1]": -0.3, "sigma2[1]": 1}
    wanted = model.simulate(params, degrees(XY), 1, lonlat=True)
    np.testing.assert_allclose(model.simulate(params, frame(XY).to_crs(4326), 1), wanted)


@pytest.mark.parametrize(
    ("places", "cause"),
    [(degrees(NEW), "far outside"), (NEW / 1000, "far outside"), (NEW[:, ::-1], "swapped")],
)
def test_stray_places_are_doubted(res, places, cause):
    with pytest.warns(sl.FitWarning, match=cause):
        assert res.predict(places).warnings


def test_near_places_are_not_doubted():
    corner = XY.min(axis=0)
    res = fitted(sl.Points(XY - corner, Z))
    assert not res.predict(grid=dict.fromkeys("xy", np.linspace(-2e4, 3e4, 20))).warnings
    with pytest.warns(sl.FitWarning, match="1,000 times"):
        res.predict((NEW - corner) / 1000)


@pytest.mark.parametrize("names", [("lon", "lat"), ("decimalLongitude", "Latitude (°N)")])
def test_degrees_are_not_a_plane_in_silence(names):
    places = pd.DataFrame(degrees(XY), columns=names)
    for given, lonlat, doubted in [
        (places, None, True),
        (places, False, False),
        (pd.DataFrame(XY, columns=names), None, False),
    ]:
        assert ("lonlat=True" in str(fitted(sl.Points(given, Z, lonlat)).warnings)) == doubted
    assert "km" in str(sl.fill(sl.Points(places, Z), progress=False).results.summary())
    table = places.assign(z=Z)
    assert "km" in str(fitted(table, formula="z ~ 1", coords=names[::-1]).summary())


def test_dates_are_days():
    dates = pd.Timestamp("1970-01-11 01:00", tz="Europe/Paris") + pd.to_timedelta(range(60), "h")
    table = frame(XY, z=Z, w=Z**2, when=dates, sd=np.full(60, 0.1))
    points = sl.Points.from_table(table, ["z", "w"], ["geometry", "when"], error="sd")
    np.testing.assert_allclose(points.coords, np.c_[XY, 10 + np.arange(60) / 24])
    assert (points.to_frame()["when"] == dates).all()
    res = fitted(points, formula="z ~ 1")
    assert res._problem.data.crs == 32633 and (res._problem.data.error == 0.1).all()
    found = res.predict()
    assert (found.to_frame()["when"] == dates).all() and found.plot()
    x, y = NEW[0]
    for places in (
        frame(NEW[:1], when=[pd.Timestamp("1970-01-12", tz="UTC")]).to_crs(4326),
        {"x": x, "y": y, "when": "1970-01-12 01:00"},
        [x, y, pd.Timestamp("1970-01-12 01:00")],
        [[x, y, 11]],
    ):
        np.testing.assert_allclose(targets(res, places).coords, [[x, y, 11]], rtol=1e-12)
    with pytest.raises(sl.DataError, match="column 'when'"):
        res.predict(frame(NEW))


def test_a_varying_z_is_a_third_coordinate():
    xyz = np.c_[XY, np.arange(60)]
    res = fitted(frame(xyz, z=Z), formula="z ~ 1")
    np.testing.assert_allclose(targets(res, frame(xyz[:1]).to_crs(4326)).coords, xyz[:1])


SQUARE = shapely.box(0, 0, 4000, 4000)
SHAPES = [
    SQUARE,
    SQUARE - shapely.Point(1500, 1500).buffer(1000),
    SQUARE - shapely.box(1, 1, 3999, 4000),
    shapely.LineString([(0, 0), (3000, 3100), (100, 4000)]).buffer(0.5),
    shapely.MultiPolygon([shapely.box(0, 0, 900, 900), shapely.box(9000, 9000, 9100, 9100)]),
]


@pytest.mark.parametrize("crs", [32633, 4326])
def test_points_stand_for_polygons(res, crs):
    """Their second moments, against those of a triangulation."""
    shapes = gpd.GeoSeries(SHAPES, list("abcde"), crs=32633).translate(5e5, 6e6)
    found = targets(res, shapes.segmentize(100).to_crs(crs))
    assert found.shape == (5,) and found.geometry.crs == crs
    assert list(found.wrap(np.zeros((5, 1))).index) == list("abcde")
    assert (abs(np.diff(found.areas.indptr) - 600) < 150).all()
    np.testing.assert_allclose(found.areas.sum(axis=1), 1)
    np.testing.assert_allclose(found.labelled_coords["x"], shapes.centroid.x, atol=1)
    for shape, moment in zip(SHAPES, found.areas @ (found.coords - [5e5, 6e6]) ** 2, strict=True):
        parts = shapely.get_parts(shapely.constrained_delaunay_triangles(shape))
        corners = shapely.get_coordinates(parts).reshape(-1, 4, 2)
        squares = (((corners[:, 1:] + corners[:, :-1]) / 2) ** 2).mean(axis=1)
        assert moment == pytest.approx(shapely.area(parts) @ squares / shape.area, rel=2e-3)


def test_points_in_a_polygon_are_even_and_outnumber_the_data():
    res = fitted(sl.Points(RNG.uniform(0, 4000, (400, 2)), RNG.normal(size=400)))
    found = targets(res, SQUARE).coords
    assert len(found) == pytest.approx(1600, rel=0.15)
    assert KDTree(found).query(RNG.uniform(0, 4000, (2000, 2)))[0].max() < 110


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(170, 0, 190, 80),
        shapely.box(170, 0, -170, 80),
        shapely.box(170, 0, 180, 80) | shapely.box(-180, 0, -170, 80),
    ],
)
def test_polygons_in_degrees_across_the_date_line(shape):
    at = np.c_[RNG.uniform(170, 190, 60), RNG.uniform(0, 80, 60)]
    found = targets(fitted(sl.Points(at, Z, lonlat=True)), shape)
    sines = np.sin(np.radians(found.coords[:, 1]))  # uniform over a sphere's surface
    assert found.areas @ sines == pytest.approx(np.sin(np.radians(80)) / 2, rel=1e-3)
    assert found.labelled_coords["lon"] % 360 == pytest.approx(180, abs=0.01)
    assert (abs(found.coords[:, 0] % 360 - 180) < 10).all() and not found.warnings


def test_polygons_have_covariates():
    res = fitted(frame(XY, z=Z, dose=RNG.normal(size=60)), formula="z ~ dose + center(x)")
    fields = frame(NEW[:3], dose=[1, 2, np.nan])
    found = targets(res, fields.set_geometry(fields.buffer(300)))
    wanted = np.c_[[1, 1], [1, 2], NEW[:2, 0] - XY[:, 0].mean()]
    np.testing.assert_allclose((found.areas @ found.terms)[:2], wanted, atol=1e-3)
    assert found.warnings[0].startswith("1 places lack")


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        ([SQUARE, shapely.Point(0, 0)], "row 1 is no polygon"),
        ([SQUARE, None], "row 1 is no polygon"),
        ([SQUARE, shapely.Polygon()], "row 1 has no area"),
        ([shapely.box(0, 0, 0, 1)], "row 0 has no area"),
        ([SQUARE.boundary], "row 0 is no point"),
    ],
)
def test_odd_shapes_are_named(res, shapes, cause):
    with pytest.raises(sl.DataError, match=cause):
        res.predict(shapes)


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(MissingExtra, match=r"\[geo\]"):
        sl.Points(XY, Z, crs=32633)
