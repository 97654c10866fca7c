"""`exact` and `finite` against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatlat as sl
from cases import CASES, PAIR, noise
from reference import covariance_matrix, filter_matrix, gaussian, gls, params, punch, rook

GAPS = pytest.mark.parametrize("share", [0, 0.15])


def dense(model, p, x):
    sites = np.argwhere(np.isfinite(x))
    return x[np.isfinite(x)], model.autocovariance(p, sites[:, None] - sites)


@GAPS
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_exact_loglike(case, share):
    x = punch(noise(case.model.ndim), share)
    sigma = covariance_matrix(
        case.spectrum, np.argwhere(np.isfinite(x)), 32 if x.ndim == 3 else 256
    )
    found = sl.loglike(case.model, case.params | {"const": 0.3}, x, "exact")
    assert found == pytest.approx(gaussian(x[np.isfinite(x)] - 0.3, sigma), abs=1e-6)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("name", "share"), [("sar", 0.1), ("product", 0), ("ma", 0.1), ("spectral", 0), ("ma_3d", 0)]
)
def test_an_exact_fit_is_the_dense_maximum(name, share, reml):
    model = CASES[name].model
    x = punch(CASES[name].simulate((11, 13) if model.ndim == 2 else (8, 5, 4)) + 4, share)
    res = sl.fit(model, x, "exact", reml=reml)

    def height(p):
        y, sigma = dense(model, p, x)
        mean, variance = gls(y, sigma)
        return gaussian(y - mean, sigma) + reml * np.log(variance) / 2

    y, sigma = dense(model, res.params, x)
    assert_allclose([res.params["const"], res.bse["const"] ** 2], gls(y, sigma), rtol=1e-6)
    assert res.llf == pytest.approx(gaussian(y - res.params["const"], sigma), abs=1e-6)
    for label in model.labels:
        step = 0.01 * res.bse * (res.bse.index == label)
        assert max(height(res.params + step), height(res.params - step)) < height(res.params)


def test_dense_standard_errors_are_those_of_the_expected_information(wheat):
    model, x = sl.SAR("rook"), punch(wheat[:10, :12], 0.1)
    res = sl.fit(model, x, "exact", reml=False)
    sigma = dense(model, res.params, x)[1]
    turned = [
        np.linalg.solve(sigma, dense(model, res.params + step, x)[1] - sigma) / 1e-7
        for step in 1e-7 * np.eye(4)[:3]
    ]
    information = [[np.trace(a @ b) / 2 for a in turned] for b in turned]
    assert_allclose(res.bse.iloc[:3] ** 2, np.diag(np.linalg.inv(information)), rtol=1e-4)


@pytest.mark.parametrize("name", ["product", "ma"])
def test_structured_models_pass_the_dense_limit(name):
    res = sl.fit(CASES[name].model, CASES[name].simulate((200, 30)), "exact", mean=False)
    assert (abs(res.params - list(CASES[name].params.values())) < 3.5 * res.bse).all()


@pytest.mark.parametrize(("name", "share"), [("sar", 0), ("product", 0.01), ("spectral", 0)])
def test_exact_refuses_a_large_grid(name, share):
    with pytest.raises(sl.DataError, match=r"5,000.*debiased"):
        sl.fit(CASES[name].model, punch(CASES[name].simulate((80, 80)), share), "exact")


@GAPS
@pytest.mark.parametrize(
    ("model", "values", "weights"),
    [
        (sl.SAR("rook"), [0.2, -0.1], rook(0.2, -0.1)),
        (sl.CAR("rook"), [0.2, -0.1], rook(0.2, -0.1)),
        (sl.SAR(PAIR), [0.4, 0.3], {(0, 0): 1, (-1, 0): -0.4, (0, -1): -0.3}),
        (sl.SAR([(1, 0), (-1, 0)]), [0.6, 0.1], {(0, 0): 1, (1, 0): -0.6, (-1, 0): -0.1}),
        (sl.CAR([(1, 1), (-1, -1)]), [0.3], {(0, 0): 1, (1, 1): -0.3, (-1, -1): -0.3}),
        (sl.CAR([(2,), (-2,)]), [0.3], {(0,): 1, (2,): -0.3, (-2,): -0.3}),
        (
            sl.SAR("queen", ndim=3, tie="all"),
            [0.03],
            {(i - 1, j - 1, k - 1): -0.03 for i, j, k in np.ndindex(3, 3, 3)} | {(0, 0, 0): 1},
        ),
    ],
)
def test_finite_loglike(model, values, weights, share):
    x = punch(noise(model.ndim), share)
    seen = np.isfinite(x).ravel()
    b = filter_matrix(weights, x.shape, False)[np.ix_(seen, seen)]
    sigma = 1.7 * np.linalg.inv(b if isinstance(model, sl.CAR) else b.T @ b)
    found = sl.loglike(model, params(model, *values, 1.7, 0.3), x, "finite")
    assert found == pytest.approx(gaussian(x.ravel()[seen] - 0.3, sigma), abs=1e-6)


@pytest.mark.parametrize(
    ("family", "values", "errors", "llf"),
    [  # R's spatialreg 1.2.6: spautolm(grain ~ 1), with binary rook weights
        (sl.SAR, [0.16057883, 0.13943881, 3.94284985], [0.01097788, 0.04260034], -244.9682952),
        (sl.CAR, [0.23853477, 0.13213703, 3.93699440], [0.00787331, 0.05455414], -243.9050612),
    ],
)
def test_finite_equals_spautolm(wheat, family, values, errors, llf):
    res = sl.fit(family("rook", tie="all"), wheat, "finite")
    assert_allclose(res.params, values, atol=1e-6)
    assert_allclose(res.bse[["ar", "const"]], errors, rtol=1e-3)
    assert res.llf == pytest.approx(llf, abs=1e-6)


@pytest.mark.parametrize("share", [0, 0.02])
@pytest.mark.parametrize("family", [sl.SAR, sl.CAR])
def test_finite_refuses_coefficients_past_the_singular_one(family, share):
    with pytest.raises(sl.ModelError, match="no likelihood"):
        sl.loglike(
            family("rook", tie="all"), {"ar": 0.3, "sigma2": 1}, punch(noise(2), share), "finite"
        )
