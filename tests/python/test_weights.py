"""Spatial lag and error models, against other packages and against dense algebra."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree
from scipy.stats import multivariate_normal

import spatlat as sl
from spatlat import _core
from spatlat.models.regions import filter as weights_filter

both = pytest.mark.parametrize("kind", [sl.SpatialLag, sl.SpatialError])
SHAPE, N = (15, 20), 300
ROOK = sl.lattice_weights(SHAPE, standardize=True)


def nearest():
    points = np.random.default_rng(1).random((N, 2))
    W = np.zeros((N, N))
    np.put_along_axis(W, KDTree(points).query(points, 7)[1][:, 1:], 1 / 6, axis=1)
    return W


def uneven(low):
    return ROOK.toarray() * np.random.default_rng(2).uniform(low, 3, (N, N))


KEPT = np.arange(N) % 7 > 0
GRAPHS = {
    "standardised": (ROOK.toarray(), 0.7),
    "strong": (ROOK.toarray(), 0.98),
    "independent": (ROOK.toarray(), 0.0),
    "binary": (sl.lattice_weights(SHAPE).toarray(), 0.22),
    "queen below -1": (sl.lattice_weights(SHAPE, "queen", standardize=True).toarray(), -1.5),
    "nearest": (nearest(), 0.6),
    "nearest below -1": (nearest(), -1.4),
    "uneven": (uneven(0), 0.5),
    "signed": (uneven(-3), 0.4),
    "islands": (ROOK.toarray() * np.outer(KEPT, KEPT), 0.6),
    "one way": (np.eye(N, k=-1), 0.6),
    "pairs": (np.kron(np.eye(N // 2), [[0, 1], [1, 0]]), 0.5),
}


@pytest.fixture(params=["eigenvalues", "factorisations"])
def rtol(request, monkeypatch):
    """Runs a test by each algorithm, and gives the accuracy of its standard errors."""
    if request.param == "eigenvalues":
        return 1e-6
    monkeypatch.setattr(weights_filter, "DENSE_SITES", 0)
    return 0.02


def sample(kind, W, rho):
    x, noise = np.random.default_rng(3).normal(size=(2, N))
    A, X = np.eye(N) - rho * W, np.column_stack([np.ones(N), x])
    trend = X @ [1, 2]
    return np.linalg.solve(A, noise + (trend if kind is sl.SpatialLag else A @ trend)), X


def moments(kind, W, X, theta):
    inverse = np.linalg.inv(np.eye(N) - theta[0] * W)
    mean = X @ theta[2:]
    return inverse @ mean if kind is sl.SpatialLag else mean, theta[1] * inverse @ inverse.T


def jacobian(function, theta):
    steps = 1e-6 * np.eye(len(theta))
    return np.array([(function(theta + h) - function(theta - h)) / 2e-6 for h in steps])


def information(kind, W, X, theta):
    precision = np.linalg.inv(moments(kind, W, X, theta)[1])
    mean = jacobian(lambda t: moments(kind, W, X, t)[0], theta)
    cov = precision @ jacobian(lambda t: moments(kind, W, X, t)[1], theta)
    return mean @ precision @ mean.T + np.einsum("aij,bji->ab", cov, cov) / 2


# spatialreg 1.2.6: lagsarlm and errorsarlm(grain ~ row + col, style "W", method "eigen"), with rows
# and columns counted from 1. spreg 1.9.0's ML_Lag and ML_Error give the same to 2e-7.
# The figures are rho, const, row and col; their standard errors; sigma2 and the log-likelihood.
WHEAT = {
    sl.SpatialLag: (
        [0.55188551376, 1.8956786762, -0.0017194117199, -0.0083659191463],
        [0.047078811164, 0.20425581397, 0.0029156293343, 0.0024835496939],
        [0.14080637604, -241.5932896741],
    ),
    sl.SpatialError: (
        [0.55170258119, 4.2261629244, -0.0038915331114, -0.018303366634],
        [0.047089967594, 0.10209114531, 0.0064143466816, 0.0051511748437],
        [0.14089498782, -241.7341870234],
    ),
}


@both
def test_wheat_equals_spatialreg_and_spreg(kind, wheat):
    row, col = np.indices(wheat.shape) + 1
    model = kind(sl.lattice_weights(wheat.shape, standardize=True))
    res = sl.fit(model, wheat, exog={"row": row, "col": col})
    params, bse, rest = WHEAT[kind]
    assert_allclose(res.params.drop("sigma2"), params, rtol=2e-6)
    assert_allclose(res.bse.drop("sigma2"), bse, rtol=2e-6)
    assert_allclose([res.params["sigma2"], res.llf], rest, rtol=2e-6)
    assert res.method == "exact"
    assert "rows sum to 1" in str(res.summary())


@both
@pytest.mark.parametrize("graph", GRAPHS)
def test_fit_equals_dense_maximum_likelihood(kind, graph, rtol):
    W, rho = GRAPHS[graph]
    y, X = sample(kind, W, rho)
    model, exog = kind(sparse.coo_matrix(W)), {"x": X[:, 1]}
    res = sl.fit(model, y, exog=exog)
    theta = res.params.to_numpy()

    def deviance(rho):
        A = np.eye(N) - rho * W
        squares = np.linalg.lstsq(X if kind is sl.SpatialLag else A @ X, A @ y)[1][0]
        return N * np.log(squares) - 2 * np.linalg.slogdet(A)[1]

    best = minimize_scalar(deviance, (rho - 1e-3, rho), tol=1e-9).x
    assert theta[0] == pytest.approx(best, abs=max(1e-7, rtol * res.bse["rho"] / 10))
    mean, cov = moments(kind, W, X, theta)
    llf = multivariate_normal(mean, cov).logpdf(y)
    assert res.llf == pytest.approx(llf, abs=1e-5)
    assert sl.loglike(model, res.params, y, exog=exog) == pytest.approx(llf, abs=1e-6)
    expected = np.linalg.inv(information(kind, W, X, theta))
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(res.cov_params() / scale, expected / scale, atol=2 * rtol)
    assert_allclose(res.resid, y - mean, atol=1e-8)
    assert_allclose(res.innovations, res.resid - theta[0] * W @ res.resid, atol=1e-8)
    assert res.converged
    assert not res.warnings


@both
@pytest.mark.parametrize("graph", ["binary", "nearest", "islands"])
def test_impacts_equal_dense_impacts(kind, graph, rtol):
    W, rho = GRAPHS[graph]
    y, X = sample(kind, W, rho)
    res = sl.fit(kind(W), y, exog={"x": X[:, 1]})

    def impacts(theta):
        S = theta[3] * np.linalg.inv(np.eye(N) - theta[0] * W * (kind is sl.SpatialLag))
        return np.array([S.trace(), S.sum() - S.trace(), S.sum()]) / N

    theta, table = res.params.to_numpy(), pickle.loads(pickle.dumps(res)).impacts()
    slopes = jacobian(impacts, theta)
    errors = np.sqrt(np.diag(slopes.T @ res.cov_params().to_numpy() @ slopes))
    assert list(table.index) == ["x"]
    assert_allclose(table.iloc[0, :3], impacts(theta), rtol=1e-5, atol=1e-12)
    assert_allclose(table.iloc[0, 3:], errors, rtol=rtol, atol=1e-8)


@both
@pytest.mark.parametrize(
    "fixed", [{"rho": 0.3}, {"sigma2": 2.0}, {"x": 1.5}, {"const": 0.5, "x": 1.5, "rho": -0.2}]
)
def test_fixed_parameters_leave_a_maximum_over_the_rest(kind, fixed, rtol):
    W, rho = GRAPHS["nearest"]
    y, X = sample(kind, W, rho)
    res = sl.fit(kind(W), y, exog={"x": X[:, 1]}, fixed=fixed, start={"rho": -0.5, "sigma2": 9})
    theta, free = res.params.to_numpy(), ~res.params.index.isin(list(fixed))
    assert res.params[list(fixed)].to_dict() == fixed
    assert not res.bse[list(fixed)].any()
    score = jacobian(lambda t: multivariate_normal(*moments(kind, W, X, t)).logpdf(y), theta)
    assert_allclose(score * res.bse, 0, atol=1e-3)
    cov = np.linalg.inv(information(kind, W, X, theta)[np.ix_(free, free)])
    assert_allclose(res.bse[free], np.sqrt(np.diag(cov)), rtol=rtol)
    assert res.aic == pytest.approx(2 * free.sum() - 2 * res.llf)


@both
@pytest.mark.parametrize(("scale", "shift"), [(1e-40, 0), (1e40, 0), (1, 1e8)])
def test_scale_and_shift_change_nothing(kind, scale, shift, rtol):
    y, X = sample(kind, *GRAPHS["standardised"])
    plain, moved = (sl.fit(kind(ROOK), v, exog={"x": X[:, 1]}) for v in (y, scale * y + shift))
    units = [1, scale**2, scale]
    assert_allclose(moved.params.drop("const") / units, plain.params.drop("const"), rtol=1e-5)
    assert_allclose(moved.bse.drop("const") / units, plain.bse.drop("const"), rtol=1e-4)


@both
def test_no_mean_and_scaled_weights(kind, rtol):
    y = kind(ROOK).simulate({"rho": 0.5, "sigma2": 1}, seed=0)
    plain, scaled = (sl.fit(kind(W), y, mean=False) for W in (ROOK, 1e6 * ROOK))
    assert_allclose(scaled.params * [1e6, 1], plain.params, rtol=1e-6)
    assert plain.impacts().empty
    assert "rows do not sum to 1" in str(scaled.summary())


@both
def test_an_estimate_at_the_boundary_warns(kind, rtol):
    checks = np.indices(SHAPE).sum(axis=0) % 2
    with pytest.warns(sl.FitWarning, match="boundary"):
        res = sl.fit(kind(ROOK), checks)
    assert res.params["rho"] == pytest.approx(-1, abs=1e-5)
    assert np.isfinite(res.bse).all()


def test_a_large_lattice_takes_few_factorisations(monkeypatch):
    model = sl.SpatialLag(sl.lattice_weights((100, 100), standardize=True))
    y = model.simulate({"rho": 0.8, "sigma2": 2, "const": 1}, seed=0)
    calls = []

    class Counted(_core.SparseCholesky):
        def factorise(self, values):
            calls.append(1)
            return super().factorise(values)

    monkeypatch.setattr(_core, "SparseCholesky", Counted)
    res = sl.fit(model, y)
    assert 1 <= len(calls) <= 4
    assert (abs(res.params - [0.8, 2, 1]) < 3 * res.bse).all()


@both
def test_gaps_may_have_weights_of_the_observed_cells(kind, wheat):
    wheat[0, 1] = wheat[1, 0] = np.nan
    with pytest.raises(sl.DataError, match="499 rows, but the data have 498 observed values among"):
        sl.fit(kind(sl.lattice_weights(499)), wheat)
    seen = ~np.isnan(wheat)
    model = kind(sl.lattice_weights(seen, standardize=True))
    res = sl.fit(model, wheat)
    assert_allclose(res.params, sl.fit(model, wheat[seen]).params)
    assert "1 with no neighbours" in str(res.summary())
    for array in (res.resid, res.innovations, res.simulate(0)):
        assert_array_equal(np.isnan(array), ~seen)


@both
def test_simulations_have_the_model_s_distribution(kind):
    W, rho = GRAPHS["nearest"]
    y, X = sample(kind, W, rho)
    res = sl.fit(kind(W), 3 * y, exog={"x": X[:, 1]})
    mean, cov = moments(kind, W, X, res.params.to_numpy())
    draws = np.array([res.simulate(seed) for seed in range(40)])
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert np.mean(white**2) == pytest.approx(1, abs=0.04)
    assert_array_equal(res.simulate(0), draws[0])


@pytest.mark.parametrize("stencil", ["rook", "queen"])
@pytest.mark.parametrize(("shape", "order"), [((6,), 2), ((4, 5), 1), ((2, 5), 3), ((3, 1, 4), 2)])
def test_lattice_weights_link_cells_within_reach(stencil, shape, order):
    keep = np.random.default_rng(0).random(shape) < 0.7
    for given, cells in ((shape, np.argwhere(np.ones(shape))), (keep, np.argwhere(keep))):
        apart = np.linalg.norm(cells[:, None] - cells, 1 if stencil == "rook" else np.inf, axis=2)
        expected = (apart > 0) & (apart <= order)
        assert_array_equal(sl.lattice_weights(given, stencil, order).toarray(), expected)


def test_libpysal_weights_are_read():
    libpysal = pytest.importorskip("libpysal")
    w = libpysal.weights.lat2W(*SHAPE)
    w.transform = "r"
    for given in (w, libpysal.graph.Graph.from_W(w)):
        assert_allclose(sl.SpatialLag(given).W.toarray(), ROOK.toarray())


def test_weights_are_copied():
    W = ROOK.copy()
    model = sl.SpatialLag(W)
    W.data[:] = model.W.data[:] = 7
    assert_array_equal(model.W.data, ROOK.data)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sl.SpatialLag(np.ones((3, 4))), "square"),
        (lambda: sl.SpatialLag([[0, np.nan], [1, 0]]), "finite"),
        (lambda: sl.SpatialLag(np.ones((3, 3))), "diagonal"),
        (lambda: sl.SpatialLag(np.zeros((3, 3))), "all zero"),
        (lambda: sl.SpatialLag("rook"), "real numbers"),
        (lambda: sl.SpatialLag(ROOK).simulate({"rho": 1, "sigma2": 1}), "between -1 and 1"),
        (lambda: sl.lattice_weights((0, 3)), "shape"),
        (lambda: sl.lattice_weights(np.ones((3, 3))), "boolean mask"),
        (lambda: sl.lattice_weights((3, 3), "bishop"), "stencil"),
        (lambda: sl.lattice_weights((3, 3), order=0), "order"),
    ],
)
def test_bad_weights_are_refused(call, cause):
    with pytest.raises(sl.ModelError, match=cause):
        call()


Y = np.random.default_rng(0).normal(size=N)


@pytest.mark.parametrize(
    ("y", "options", "error", "cause"),
    [
        (Y[1:], {}, sl.DataError, "300 rows, but the data have 299"),
        (np.ones(N), {}, sl.DataError, "constant"),
        (np.append(Y[1:], np.inf), {}, sl.DataError, "infinite"),
        (Y, {"exog": {"x": 2 * Y}}, sl.DataError, "exactly"),
        (Y, {"exog": {"rho": Y**2}}, sl.ModelError, "Rename"),
        (Y, {"fixed": {"rho": 1.0}}, sl.ModelError, "not valid"),
        (Y, {"start": {"rho": -1.2}}, sl.ModelError, "not valid"),
        (Y, {"fixed": {"sigma2": 0}}, sl.ModelError, "positive"),
        (Y, {"fixed": {"lambda": 0}}, sl.ModelError, "no parameter"),
        (Y, {"method": "whittle"}, sl.ModelError, "'exact'"),
        (Y, {"cov_type": "robust"}, sl.ModelError, "cov_type"),
        (Y, {"taper": 1}, sl.ModelError, "no option"),
    ],
)
def test_bad_requests_are_refused(y, options, error, cause, rtol):
    with pytest.raises(error, match=cause):
        sl.fit(sl.SpatialLag(ROOK), y, **options)
