"""What must not change a prediction at points, and awkward or bad data."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dense_points as dense
import spatlat as sl
from dense_points import MODEL, NOISE, ONE, ROUGH, TWO

AT, Y = dense.one_variable(100)
NEW = dense.scatter(6, seed=7)


@pytest.mark.parametrize(
    ("p", "method", "neighbors", "regular"),
    [(1, "exact", None, False), (1, "vecchia", 6, True), (2, "vecchia", 6, False)],
)
def test_units_origin_and_row_order_do_not_change_predictions(p, method, neighbors, regular):
    """On a regular grid, many neighbours are equally near."""
    at = np.argwhere(np.ones((12, 12))) * 0.3 if regular else dense.scatter(250, size=14)
    values = MODEL.simulate(TWO | NOISE, at, seed=2)
    values[::5, 0] = np.nan
    if p == 2:
        values = MODEL.simulate(ONE | {"nugget": 0.02}, at, seed=1)
    model, units = sl.CARMA(p, p - 1) + sl.Nugget(), np.array([1e-6, 1e5])[: values.shape[1]]
    new = np.vstack([NEW / 2, at[:3], (at[40:43] + at[53:56]) / 2])
    options = {"neighbors": neighbors} if neighbors else {}

    def predicted(scale=1, shift=0, rows=slice(None), unit=1):
        points = sl.Points(at[rows] * scale + shift, values[rows] * unit)
        found = sl.fit(model, points, method, **options).predict(new * scale + shift, **options)
        return np.array([found.mean, found.std]) / unit

    wanted = predicted()
    assert_allclose(
        predicted(rows=np.random.default_rng(0).permutation(len(at))), wanted, atol=1e-6
    )
    assert_allclose(predicted(1000, np.array([1e6, -4e6]), unit=units), wanted, atol=1e-4)


def test_the_thread_count_changes_no_bit():
    code = """
import numpy as np, spatlat as sl
at = np.random.default_rng(0).uniform(0, 30, (3200, 2))
model = sl.CARMA(1, 0) + sl.Nugget()
truth = {"lambda[1]": -1, "sigma2[1]": 1, "nugget": 0.2}
res = sl.fit(model, sl.Points(at, model.simulate(truth, at, seed=0)), neighbors=8)
found = res.predict(at[:500] + 0.1)
print(res.params.tolist(), res.bse.tolist(), np.array([found.mean, found.std]).tolist())
"""
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"OMP_NUM_THREADS": n}
        )
        for n in ("1", "3")
    }
    assert len(outputs) == 1


@pytest.mark.parametrize("options", [{}, {"neighbors": 60}], ids=str)
def test_repeated_places_have_noise_of_their_own(options):
    at = AT[[*range(30), 0, 0, 5, 6]] / 2
    values = MODEL.simulate(TWO | NOISE, at, seed=0)
    values[[1, 30], 0] = values[[5, 33], 1] = np.nan
    res = sl.fit(MODEL, sl.Points(at, values), fixed=TWO | NOISE, **options)
    assert_allclose(res.llf, dense.loglike(dense.covariance(MODEL, res.params, at), res.resid))
    new = np.vstack([NEW, at[0]])
    dense.assert_predicts(res.predict(new, **options), *dense.predict(res, at, values, new))


def test_without_a_nugget_repeats_must_agree_and_count_once():
    rows, model = [*range(100), 4, 9], sl.Matern(nu=0.5)
    once = sl.fit(model, sl.Points(AT, Y + 5), transform="log")
    twice = sl.fit(model, sl.Points(AT[rows], Y[rows] + 5), transform="log")
    assert_allclose(twice.params, once.params, rtol=1e-3)
    assert_allclose(twice.leave_one_out().scores, once.leave_one_out().scores, rtol=1e-3)
    with pytest.raises(sl.DataError, match=r"Rows (4 and 100|100 and 4) .* sl.Nugget"):
        sl.fit(model, sl.Points(AT[rows], Y[rows] + (np.arange(102) == 100)))


def test_long_and_wide_tables_are_the_same_data():
    at, values = dense.two_variables(40)
    long = sl.Points(np.vstack([at, at]), pd.concat([values[["a"]], values[["b"]]]))
    params = TWO | NOISE
    assert_allclose(
        sl.loglike(MODEL, params, long), sl.loglike(MODEL, params, sl.Points(at, values))
    )


def test_variables_that_share_no_place():
    at = dense.scatter(160, size=6)
    values = MODEL.simulate(TWO | NOISE, at, seed=0)
    values[::2, 0] = values[1::2, 1] = np.nan
    with pytest.warns(sl.FitWarning, match=r"nugget\[2,1\]"):
        res = sl.fit(MODEL, sl.Points(at, values), fixed=TWO)
    assert res.converged
    assert res.llf >= sl.loglike(MODEL, TWO | NOISE, sl.Points(at, values))
    assert np.isfinite(res.bse[["nugget[1,1]", "nugget[2,2]"]]).all()
    dense.assert_predicts(res.predict(NEW), *dense.predict(res, at, values, NEW))
    # Nothing is known of the noise that they would share, so none may be carried across.
    dense.assert_predicts(res.predict(at[:4]), *dense.predict(res, at, values, at[:4]), atol=1e-4)


@pytest.mark.parametrize("direction", [(1, 0), (0.6, 0.8)])
@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_points_on_one_line_fit_as_they_do_in_one_dimension(direction, method):
    t, y = dense.one_variable(100, ndim=1)
    line, plane = (sl.fit(ROUGH, sl.Points(at, y), method) for at in (t[:, 0], t * direction))
    assert_allclose((plane.params - line.params) / line.bse, 0, atol=0.05)
    new = np.array([0.5, 4, 11])
    assert_allclose(plane.predict(np.outer(new, direction)).mean, line.predict(new).mean, atol=0.01)


def test_anisotropy_on_one_line_is_doubted():
    t, y = dense.one_variable(100, ndim=1)
    with pytest.warns(sl.FitWarning, match="cannot identify"):
        sl.fit(sl.Matern(nu=0.5, anisotropic=True) + sl.Nugget(), sl.Points(t * [0.6, 0.8], y))


def test_a_root_at_its_limit_is_reported():
    """Data that are smoother than two distinct roots allow."""
    at = dense.scatter(60, 1)
    y = sl.Matern(nu=6).simulate({"range": 1, "sigma2": 1}, at, seed=0)
    with pytest.warns(sl.FitWarning) as caught:
        sl.fit(sl.CARMA(2, 0) + sl.Nugget(), sl.Points(at, y), fixed={"nugget": 1e-3})
    assert "next to the following root" in str(caught[0].message)


@pytest.mark.parametrize("names", [("lat", "lon"), ("Y", "X"), ("Latitude", "other")])
def test_degrees_that_are_named_may_come_in_either_order(names):
    points = sl.Points(dict(zip(names, AT.T, strict=True)), {"a": Y}, lonlat=True)
    assert_array_equal(points.coords, AT[:, ::-1])
    assert points.axes == names[::-1]


def test_gaps_may_be_masked_or_nullable_and_the_input_is_left_alone():
    gaps, at, y = np.arange(100) % 7 == 0, AT.copy(), Y.copy()
    wanted = sl.fit(ROUGH, sl.Points(at[~gaps], y[~gaps])).params
    for values in (np.ma.array(y, mask=gaps), pd.Series(y, dtype="Float64").mask(gaps)):
        assert_allclose(sl.fit(ROUGH, sl.Points(at, values)).params, wanted, rtol=1e-6)
    assert_array_equal(np.c_[at, y], np.c_[AT, Y])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sl.Points([[0, 0], [np.nan, 1]], [1, 2]), "missing .* row 1"),
        (lambda: sl.Points([[0, 0], [None, 1]], [1, 2]), "missing .* row 1"),
        (lambda: sl.Points([[40, -105]], [1], lonlat=True), "latitude of -105 .* longitude, then"),
        (lambda: sl.Points([[5e5, 40]], [1], lonlat=True), "longitude"),
        (lambda: sl.Points(pd.DataFrame(AT, columns=["x", "x"]), Y), "different names"),
        (lambda: sl.Points(AT, {"a": Y, "b": Y[1:]}), "one length"),
        (lambda: sl.Points(AT.T, Y), "a row for each point"),
        (lambda: sl.Points(AT, Y[1:]), "100 rows .* 99"),
        (lambda: sl.Points(np.zeros((0, 2)), []), "no points"),
        (lambda: sl.Points(AT, Y * np.nan), "missing"),
        (lambda: sl.Points(AT, Y * np.inf), "infinite"),
        (lambda: sl.Points(AT, pd.DataFrame({"a": Y, "b": "<0.1"})), "'b'"),
        (lambda: sl.Points(pd.DataFrame(AT)[::-1], pd.Series(Y).rename({3: -3})), "lack -3"),
        (lambda: sl.Points.from_table(pd.DataFrame({"x": Y}), "zinc", "x"), "no column 'zinc'"),
        (lambda: sl.fit(MODEL, sl.Points(AT[:1], Y[:1])), "too few"),
        (lambda: sl.fit(MODEL, sl.Points(AT[:8], Y[:8])), "too few"),
        (lambda: sl.fit(MODEL, sl.Points(AT * 0, Y)), "fewer than three places"),
        (lambda: sl.fit(MODEL, sl.Points(AT, Y * 0 + 3)), "constant"),
        (lambda: sl.fit(MODEL, sl.Points(AT[:, [0, 0]], Y), formula="x + y"), "collinear"),
        (lambda: sl.fit(MODEL, AT), "sl.Points"),
    ],
)
def test_bad_data_are_explained(call, message):
    with pytest.raises(sl.DataError, match=message):
        call()


def test_us_precipitation():
    rain = sl.datasets.us_precipitation()
    table = rain.to_frame()
    assert (len(rain), rain.lonlat) == (7010, True)
    assert list(table) == ["lon", "lat", "nov", "dec", "jan"]
    assert table.index.is_unique
    assert (table["lon"].between(-125, -66) & table["lat"].between(24, 50)).all()
    assert table[["nov", "dec", "jan"]].min().tolist() == [0, 0, 0]


def test_us_precipitation_is_its_source(data_file):
    source = pd.read_csv(data_file("us_precipitation.csv"))
    assert_array_equal(sl.datasets.us_precipitation().to_frame(), source.iloc[:, -5:])


@pytest.mark.parametrize("model", [sl.CARMA(1, 0), sl.Matern(0.5)])
def test_the_distance_between_clusters_does_not_matter(model):
    def llf(apart):
        return sl.fit(model + sl.Nugget(), sl.Points(np.r_[AT[:50], AT[50:] + apart], Y)).llf

    assert_allclose(llf(1e5), llf(100), atol=1e-3)


def test_duplicated_rows_are_named_as_the_cause_of_a_vanishing_nugget():
    with pytest.warns(sl.FitWarning) as caught:
        sl.fit(sl.Matern(0.5) + sl.Nugget(), sl.Points(np.r_[AT, AT[:9]], np.r_[Y, Y[:9]]))
    assert "9 rows repeat" in str(caught[0].message)


def test_without_a_nugget_a_repeated_value_counts_once():
    once, twice = (
        sl.fit(sl.Matern(0.5), sl.Points(AT[rows], np.exp(Y[rows])), transform="log")
        for rows in (np.r_[:100], np.r_[:100, :2])
    )
    assert twice.nobs == 100
    assert_allclose(twice.llf, once.llf, atol=1e-4)


def test_calls_for_grids_are_refused():
    points = sl.Points(AT, Y)
    with pytest.raises(sl.DataError, match="needs a grid"):
        sl.independence_test(points)
