"""Covariates of a SAR or CAR in one pass: against filtering by hand, and the general way."""

import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import spatlat as sl
from spatlat.methods.grids import problem

SHAPE = 90, 110


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(problem, "LARGE", 1000)


def field(model, gaps=0.0):
    rng = np.random.default_rng(0)
    exog = {
        "a": 1e6 + rng.normal(size=SHAPE),
        "b": ndimage.gaussian_filter(rng.normal(size=SHAPE), 3, mode="wrap"),
    }
    params = dict(zip(model.labels, [0.25, 0.15, 2.0], strict=True))
    y = model.simulate(params, SHAPE, rng) + 0.5 * exog["a"] - 4 * exog["b"]
    return np.where(rng.random(SHAPE) < gaps, np.nan, y), exog


@pytest.mark.parametrize("gaps", [0, 0.05])
@pytest.mark.parametrize("fixed", [{}, {"b": -4}])
def test_a_sar_is_least_squares_on_the_filtered_arrays(gaps, fixed):
    y, exog = field(model := sl.SAR("rook"), gaps)
    res = sl.fit(model, y, exog=exog, fixed=fixed)
    down, across = res.params.iloc[:2]
    kernel = np.array([[0, -down, 0], [-across, 1, -across], [0, -down, 0]])
    columns = [y + 4 * exog["b"] * bool(fixed), np.ones(SHAPE), exog["a"] - 1e6, exog["b"]]
    white = np.array([ndimage.correlate(x, kernel)[1:-1, 1:-1].ravel() for x in columns])
    white = white[: 4 - len(fixed), ~np.isnan(white[0])]
    cov = np.linalg.inv(white[1:] @ white[1:].T)
    free = ["a", "b"][: 2 - len(fixed)]
    np.testing.assert_allclose(res.params[free], (cov @ white[1:] @ white[0])[1:], rtol=1e-6)
    np.testing.assert_allclose(
        res.bse[free] ** 2, res.params["sigma2"] * cov.diagonal()[1:], rtol=1e-6
    )


@pytest.mark.parametrize("family", [sl.SAR, sl.CAR])
def test_it_agrees_with_the_general_way_and_on_dask(family, monkeypatch):
    y, exog = field(model := family("rook"))
    res = sl.fit(model, y, exog=exog)
    assert res._problem._one_pass
    lazy = {name: da.from_array(x, (40, 64)) for name, x in exog.items()}
    by_formula = sl.fit(model, y, exog=exog, formula="a + b")
    for other in (
        sl.fit(model, da.from_array(y, 50), exog=lazy),
        by_formula,
        pickle.loads(pickle.dumps(res)),
    ):
        assert abs((other.params - res.params) / res.bse).max() < 1e-4
        np.testing.assert_allclose(other.conf_int(), res.conf_int(), rtol=1e-2, atol=1e-2)
    np.testing.assert_allclose(
        res.resid,
        y - res.params["const"] - sum(res.params[k] * x for k, x in exog.items()),
        atol=1e-6,
    )
    monkeypatch.undo()
    general = sl.fit(model, y, exog=exog)
    assert abs((general.params - res.params) / res.bse).max() < 0.6  # 4% of the cells are edge
    np.testing.assert_allclose(res.bse, general.bse, rtol=0.05)


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: da.from_array(x, 50)])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: np.where(np.eye(*SHAPE) > 0, np.nan, x), "missing at 90"),
        (lambda x: np.where(np.eye(*SHAPE) > 0, np.inf, x), "not finite"),
        (lambda x: 0 * x, "collinear"),
    ],
)
def test_a_bad_covariate_is_named(wrap, spoil, message):
    y, exog = field(model := sl.SAR("rook"))
    with pytest.raises(sl.DataError, match=message):
        sl.fit(model, wrap(y), exog=exog | {"b": wrap(spoil(exog["b"]))})


def test_tiles_with_covariates_predict_and_are_saved(tmp_path):
    y, exog = field(model := sl.SAR("rook"), 0.01)
    lazy = {name: da.from_array(x, 50) for name, x in exog.items()}
    res = sl.fit(model, da.from_array(y, 50), exog=lazy)
    res.save(tmp_path / "fit.json")
    again = sl.load(tmp_path / "fit.json", y, exog=exog)
    np.testing.assert_allclose(res.predict().mean, again.predict().mean)
