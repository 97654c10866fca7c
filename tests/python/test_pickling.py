"""Every result can be sent to another process, and works there."""

import pickle

import dask.array
import numpy as np
import pytest
import xarray as xr

import spatlat as sl

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")

WHEAT = sl.datasets.wheat()
GAPPY = np.where(np.indices(WHEAT.shape).sum(axis=0) % 31 == 7, np.nan, WHEAT)
POINTS = sl.Points(np.indices((8, 9)).reshape(2, -1).T, WHEAT[:8, :9].ravel())
CAUSAL = [(-1, 0), (0, -1)]
FITS = {
    **{
        method: lambda method=method: sl.fit(sl.CAR(), WHEAT, method)
        for method in ("guyon", "pseudo", "taper", "circulant", "finite", "tiles")
    },
    "cluster": lambda: sl.fit(sl.SAR(CAUSAL), GAPPY, cov_type="cluster"),
    "formula": lambda: sl.fit(sl.SAR(), GAPPY, formula="I(row - row.mean())", transform="log"),
    "vecchia": lambda: sl.fit(sl.Matern(0.5) + sl.Nugget(), xr.DataArray(GAPPY), "vecchia"),
    "arma": lambda: sl.fit(sl.ARMA(CAUSAL, CAUSAL), WHEAT, "modified"),
    "dask": lambda: sl.fit(sl.SAR(), dask.array.from_array(GAPPY, 10)),
    "points": lambda: sl.fit(sl.Matern(0.5), POINTS, formula="center(x)"),
    "panel": lambda: sl.fit(sl.SiteAR(1, 0, 0), sl.Panel(GAPPY.reshape(-1, 4))),
    "regions": lambda: sl.fit(sl.SpatialLag(sl.lattice_weights(WHEAT.shape)), WHEAT),
}


def copied(item):
    return pickle.loads(pickle.dumps(item))


@pytest.mark.parametrize("name", FITS)
def test_a_fit_and_its_prediction(name):
    res = FITS[name]()
    summary, resid, innovations = str(res.summary()), res.resid, res.innovations
    found = res.predict() if name != "regions" else None
    copy = copied(res)
    assert str(copy.summary()) == summary
    np.testing.assert_array_equal(copy.resid, resid)
    np.testing.assert_array_equal(copy.innovations, innovations)
    np.testing.assert_array_equal(copy.simulate(seed=1), res.simulate(seed=1))
    if found:
        np.testing.assert_array_equal(copy.predict().std, found.std)
        np.testing.assert_allclose(copied(found).quantile(0.9), found.quantile(0.9), 1e-9)


def test_the_other_results(tmp_path):
    filled, res = sl.fill(GAPPY), FITS["points"]()
    assert copied(filled).results.llf == filled.results.llf
    assert copied(res.leave_one_out()).scores.equals(res.leave_one_out().scores)
    assert copied(test := res.goodness_of_fit()) == test
    assert copied(res.summary())._repr_html_() == res.summary()._repr_html_()
    on_grid = res.predict(grid={"x": np.arange(3.0), "y": np.arange(4.0)})
    np.testing.assert_array_equal(
        copied(on_grid).quantile(0.2)["value"], on_grid.quantile(0.2)["value"]
    )
    res.save(tmp_path / "fit.json")
    assert copied(sl.load(tmp_path / "fit.json")).params.equals(res.params)
    windows = sl.fit_windows(sl.SAR(), WHEAT, 10)
    assert repr(copied(windows)) == repr(windows)
