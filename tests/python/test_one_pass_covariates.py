"""Covariates of a SAR or CAR in one pass: against sparse and dense algebra, and the general way."""

import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

import spatlat as sl
from spatlat import _core
from spatlat.data.products import Layers
from spatlat.methods.grids import one_pass, problem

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


def energy(model, down, across):
    """A SAR's squared innovations; a CAR's squared steps and levels."""
    eyes = [sparse.eye_array(n, format="csr") for n in SHAPE]
    if isinstance(model, sl.CAR):
        steps = [(x[1:] - x[:-1]).T @ (x[1:] - x[:-1]) for x in eyes]
        level = (1 - 2 * down - 2 * across) * sparse.kron(*eyes)
        return (
            level + down * sparse.kron(steps[0], eyes[1]) + across * sparse.kron(eyes[0], steps[1])
        )
    own, sides = [x[1:-1] for x in eyes], [x[2:] + x[:-2] for x in eyes]
    white = sparse.kron(*own) - down * sparse.kron(sides[0], own[1])
    white -= across * sparse.kron(own[0], sides[1])
    return white.T @ white


@pytest.mark.parametrize("family", [sl.SAR, sl.CAR])
@pytest.mark.parametrize(("gaps", "more"), [(0, 0), (0.08, 0), (0.08, 2)])
@pytest.mark.parametrize("fixed", [{}, {"b": -4}])
def test_small_gaps_are_integrated_out(family, gaps, more, fixed):
    y, exog = field(model := family("rook"), gaps)
    rim = np.pad(np.zeros(np.subtract(SHAPE, 2), bool), 1, constant_values=True)
    y[rim] = field(model)[0][rim]
    exog |= {f"c{i}": np.random.default_rng(i + 1).normal(size=SHAPE) for i in range(more)}
    res = sl.fit(model, y, exog=exog, fixed=fixed)
    form, lost = energy(model, *res.params.iloc[:2]).tocsr(), np.isnan(y).ravel()
    free = [name for name in exog if name not in fixed]
    columns = [y + 4 * exog["b"] * bool(fixed), np.ones(SHAPE), *(exog[k] for k in free)]
    z = np.array([(x - np.nanmean(x) * (x.std() != 0)).ravel() for x in columns]).T
    z[lost] = 0
    if gaps:
        z[lost] = -splu(form[lost][:, lost].tocsc()).solve(form[lost] @ z)
    sums = z.T @ form @ z
    cov = np.linalg.inv(sums[1:, 1:])
    errors = np.sqrt(res.params["sigma2"] * cov.diagonal()[1:])
    assert abs((res.params[free] - (cov @ sums[1:, 0])[1:]) / errors).max() < 2e-3
    np.testing.assert_allclose(res.bse[free], errors, rtol=2e-3)  # gaps are of the first turn's φ


@pytest.mark.parametrize(
    ("model", "phi"),
    [
        (sl.SAR("rook"), [0.3, 0.15]),
        (sl.CAR("rook"), [0.3, 0.19]),
        (sl.CAR("rook"), [-0.3, 0.19]),
    ],
)
def test_information_beside_a_large_gap_is_never_overstated(model, phi):
    rng, shape = np.random.default_rng(1), (24, 26)
    seen = rng.random(shape) > 0.1
    seen[5:14, 6:15] = False
    row, col = np.indices(shape)
    arrays = [np.where(seen, rng.normal(size=shape), np.nan), 1.0 * row, (-1.0) ** row + col]
    filter_ = (
        [[(1, 0), (-1, 0)], [(0, 1), (0, -1)]],
        np.r_[1, -np.array(phi)],
        isinstance(model, sl.CAR),
    )
    squares, layers = _core.squares_of(*filter_), Layers(arrays[0], arrays[1:], np.zeros(3))
    sums = layers.products([square.groups for square in squares]).sums
    form = _core.observed_form(squares, sums) + layers.gap_form(*filter_)
    sites, z = np.argwhere(seen), np.array([x[seen] for x in (*arrays, row**0)])
    sigma = model.autocovariance(
        dict(zip(model.labels, [*phi, 1], strict=True)), sites[:, None] - sites
    )
    shares = np.linalg.eigvals(np.linalg.solve(z @ np.linalg.solve(sigma, z.T), form)).real
    assert shares.min() > 0.2
    assert 0.75 < shares.max() <= 1


@pytest.mark.parametrize(
    ("model", "shape", "formula"),
    [
        (sl.SAR("queen"), (70, 80), "axis0 * axis1 + np.sqrt(axis1 + 900)"),
        (sl.CAR("rook"), (70, 80), "axis0 + I(axis1**2)"),
        (sl.SAR([(-1,), (-2,)]), (5000,), "axis0 + I(axis0**2)"),
        (sl.CAR("rook", ndim=3), (30, 40, 26), "axis0 + axis1:axis2"),
    ],
    ids=str,
)
def test_a_trend_is_fitted_as_its_columns_would_be(model, shape, formula, monkeypatch):
    rng = np.random.default_rng(2)
    y = rng.normal(size=shape) + 0.1 * np.indices(shape)[0]
    y[rng.random(shape) < 0.02] = y[:2] = np.nan
    coords = {f"axis{i}": np.arange(n) for i, n in enumerate(shape)}
    columns = sl.fit(model, sl.Grid(y, coords=coords), formula=formula)
    monkeypatch.setattr(problem, "WHOLE", 1000)
    for values in y, da.from_array(y, [n // 2 for n in shape]):
        res = sl.fit(model, sl.Grid(values, coords=coords), formula=formula)
        assert type(res._problem.design) is not type(columns._problem.design)
        assert abs((res.params - columns.params) / res.bse).max() < 1e-5
        np.testing.assert_allclose([*res.bse, res.llf], [*columns.bse, columns.llf], rtol=1e-6)
        assert "By least squares" not in res.summary()


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_the_likelihood_is_that_of_the_residuals(gaps):
    for model in sl.SAR("rook"), sl.CAR("rook"):
        y, exog = field(model, gaps)
        res = sl.fit(model, y, exog=exog)
        alone = sl.fit(model, res.resid, mean=False)
        np.testing.assert_allclose(res.params.iloc[:3], alone.params, rtol=1e-4)
        assert (res.llf, res.nobs) == (pytest.approx(alone.llf, abs=0.01), alone.nobs)


@pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
def test_under_a_long_range_the_level_is_the_plain_mean_and_the_summary_says_so():
    model, rng = sl.SAR("rook"), np.random.default_rng(0)
    y = model.simulate({"ar[1,0]": 0.2497, "ar[0,1]": 0.2497, "sigma2": 1}, SHAPE, rng)
    x = rng.normal(size=SHAPE)
    res = sl.fit(model, y + 2 * x, exog={"x": x})
    assert abs(res.resid.mean()) < 1e-9
    assert res.bse["const"] == pytest.approx(sl.fit(model, y).bse["const"], rel=0.02)
    assert abs(res.params["x"] - 2) < 3 * res.bse["x"] < 0.03
    assert "By least squares  const" in res.summary()


def test_a_car_with_negative_squares_and_gaps_takes_the_general_way(monkeypatch):
    model, rng = sl.CAR("queen"), np.random.default_rng(0)
    y = model.simulate(
        dict(zip(model.labels, [0.35, 0.35, -0.11, -0.11, 1], strict=True)), SHAPE, rng
    )
    y[20:50, 30:70], exog = np.nan, {"x": rng.normal(size=SHAPE)}
    res = sl.fit(model, y, exog=exog)
    monkeypatch.undo()
    np.testing.assert_allclose(res.params, sl.fit(model, y, exog=exog).params, atol=1e-5)
    assert "By least squares" not in res.summary()


@pytest.mark.parametrize("gaps", [0, 0.05])
@pytest.mark.parametrize("family", [sl.SAR, sl.CAR])
def test_it_agrees_with_the_general_way_and_on_dask(family, gaps, monkeypatch):
    y, exog = field(model := family("rook"), gaps)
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


def islands():
    rng, isle = np.random.default_rng(0), np.zeros(SHAPE, bool)
    isle[22:48:4, 22:48:4] = True
    y = sl.SAR().simulate({"ar[1,0]": 0.2, "ar[0,1]": 0.2, "sigma2": 1}, SHAPE, rng) + 5 * isle
    y[20:50, 20:50][~isle[20:50, 20:50]] = np.nan
    return y, {"isle": isle}


@pytest.mark.parametrize("family", [sl.SAR, sl.CAR])
def test_a_covariate_that_lies_beside_gaps_takes_the_general_way(family):
    y, exog = islands()
    res = sl.fit(family(), y, exog=exog)
    assert abs(res.params["isle"] - 5) < 3 * res.bse["isle"] < 1


@pytest.mark.parametrize(
    ("model", "words"), [(sl.SAR(), "far less certain"), (sl.CAR(order=2), "may be too small")]
)
@pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
def test_beyond_memory_it_says_what_it_could_not_do(model, words, monkeypatch):
    for module in problem, one_pass:
        monkeypatch.setattr(module, "LOADABLE", 1000)
    y, exog = islands()
    assert any(words in x for x in sl.fit(model, y, exog=exog).warnings)


def test_a_covariate_may_have_the_name_of_an_absent_intercept():
    y, exog = field(model := sl.SAR("rook"))
    y, a = y - 0.5e6 + 4 * exog["b"], exog["a"] - 1e6
    res = sl.fit(model, y, exog={"const": a}, mean=False)
    assert abs(res.params["const"] - 0.5) < 3 * res.bse["const"] < 0.05
    own = sl.fit(model, y, exog={"const": np.ones(SHAPE), "a": a}, mean=False)
    assert abs((own.params - sl.fit(model, y, exog={"a": a}).params) / own.bse).max() < 0.6


def test_what_lies_under_a_missing_middle_is_no_typical_value():
    y, exog = field(model := sl.SAR("rook"))
    y[40:60, 50:70] = np.nan
    res = sl.fit(model, y, exog=exog)
    exog["b"][40:60, 50:70] = -9999
    other = sl.fit(model, da.from_array(y, 50), exog=exog)
    assert other._problem._one_pass
    assert abs((other.params - res.params) / res.bse).max() < 1e-4


def test_faults_of_the_arrays_are_named():
    y, exog = field(model := sl.SAR("rook"))
    masked = da.from_array(np.ma.masked_less(exog["b"], 0), 50)
    with pytest.raises(sl.DataError, match="'b' is missing"):
        sl.fit(model, da.from_array(y, 50), exog={"b": masked})
    res = sl.fit(model, y, exog=exog)
    exog["b"] *= 2
    with pytest.raises(sl.DataError, match="'b' has been changed"):
        _ = res.resid
    y[5, 5] = np.inf
    with pytest.raises(sl.DataError, match="infinite"):
        sl.fit(model, y, exog=exog)


def test_a_trend_with_no_terms_or_a_vast_slope(monkeypatch):
    monkeypatch.setattr(problem, "WHOLE", 1000)
    y = sl.SAR().simulate({"ar[1,0]": 0.1, "ar[0,1]": 0.1, "sigma2": 1}, SHAPE, 0)
    none, plain = sl.fit(sl.SAR(), y, formula="0"), sl.fit(sl.SAR(), y, mean=False)
    np.testing.assert_allclose(none.params, plain.params, rtol=1e-6)
    steep = sl.fit(sl.SAR(), y + 1e9 * np.indices(SHAPE)[0], formula="row")
    level = sl.fit(sl.SAR(), y, formula="row")
    assert abs((steep.params - level.params - [0, 0, 0, 0, 1e9]) / level.bse).max() < 0.1
