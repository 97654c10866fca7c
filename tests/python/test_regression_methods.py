"""The estimators of Dimitriou-Fakalou (2006) and Besag, each against its equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import spatlat as sl
from cases import CASES, PAIR, pair
from reference import (
    covariance_matrix,
    frequencies,
    gaussian,
    hessian,
    least_squares,
    punch,
    rational,
    rook,
    shift,
    transfer,
)

GAPS = pytest.mark.parametrize("share", [0, 0.05])
CAR = CASES["car"].model
AXES = [[(1, 0), (-1, 0)], [(0, 1), (0, -1)]]
LAG = [(-1, 0, 0), (-1, 1, 0), (-1, -1, 0), (-1, 0, 1), (-1, 0, -1)]
TWO_LAGS = LAG + [(-2, i, j) for _, i, j in LAG]


@pytest.fixture(scope="module")
def weather():
    model = sl.SAR("space_time")
    return model.simulate(dict.fromkeys(model.labels, 0.12) | {"sigma2": 2}, (60, 5, 9), 0)


def label(offset):
    return f"ar[{','.join(map(str, offset))}]"


def inverse_filtered(x, *filters):
    shape = (128,) * x.ndim
    gain = np.prod([np.abs(transfer(f, frequencies(shape))) ** 2 for f in filters], axis=0)
    y = np.fft.ifftn(np.fft.fftn(np.nan_to_num(x), shape, range(x.ndim)) / gain).real
    return y[*map(slice, x.shape)]


def complete(x, offsets):
    """The sites from which every difference of two offsets leads to an observed cell."""
    return np.isfinite(sum(shift(x, np.subtract(a, b)) for a in offsets for b in offsets))


@GAPS
@pytest.mark.parametrize(
    ("offsets", "shape"), [([(-1,), (-3,)], 200), ([*PAIR, (-1, 1)], (15, 17)), (LAG, (12, 6, 7))]
)
def test_yule_walker_is_least_squares(offsets, shape, share):
    x = punch(np.random.default_rng(0).normal(3, size=shape), share)
    res = sl.fit(sl.SAR(offsets), x, "yule_walker")
    phi, e, z, _ = least_squares(x - np.nanmean(x), [[k] for k in offsets])
    sigma2 = np.mean(e**2)
    assert res.nobs == len(e)
    assert_allclose(res.params, [*phi, sigma2, np.nanmean(x)], atol=1e-10)
    assert_allclose(res.cov_params().iloc[:-2, :-2], sigma2 * np.linalg.inv(z.T @ z), atol=1e-12)
    assert res.llf == pytest.approx(-len(e) / 2 * (1 + np.log(2 * np.pi * sigma2)))


@GAPS
def test_errors_clustered_by_time(weather, share):
    x, labels = punch(weather, share), [label(k) for k in LAG]
    res = sl.fit(sl.SAR("space_time"), x, mean=False, cov_type="cluster")
    phi, e, z, used = least_squares(x, [[k] for k in LAG])
    times = np.nonzero(used)[0]
    sums = np.array([e[times == t] @ z[times == t] for t in np.unique(times)])
    steps, bread = len(sums), np.linalg.inv(z.T @ z)
    cov = steps / (steps - 1) * bread @ sums.T @ sums @ bread
    assert_allclose(res.cov_params().loc[labels, labels], cov, atol=1e-12)
    test = res.wald_test([f"{name} = 0" for name in labels])
    assert (res.method, test.df, test.df_denom) == ("yule_walker", 5, steps - 1)
    assert test.statistic == pytest.approx(phi @ np.linalg.solve(cov, phi) / 5)
    with pytest.raises(sl.ModelError, match="wald_test"):
        res.lr_test({labels[0]: 0})


def test_order_choice_and_the_f_test(weather):
    _, large, _, used = least_squares(weather, [[k] for k in TWO_LAGS])
    small = least_squares(weather, [[k] for k in LAG], used)[1]
    n, rss, k = used.sum(), np.array([small @ small, large @ large]), np.array([5, 10])
    models = [sl.SAR("space_time", order=p) for p in (1, 2)]
    table = sl.compare(models, weather, mean=False).loc[[repr(m) for m in models]]
    assert list(table["nobs"]) == [n, n]
    assert_allclose(table["fpe"], (1 + k / n) * rss / (n - k))
    explained = np.sum(weather[used] ** 2) - rss
    bic = (n - k) * np.log(rss / (n - k)) + k * np.log(explained / k)
    assert_allclose(table["akaike_bic"], bic + n * (1 + np.log(np.sqrt(2 * np.pi))))

    res = sl.fit(models[1], weather, "yule_walker", mean=False)
    test = res.wald_test([f"{label(k)} = 0" for k in TWO_LAGS[5:]], use_f=True)
    assert (test.df, test.df_denom) == (5, n - 10)
    assert test.statistic == pytest.approx((rss[0] - rss[1]) / 5 / (rss[1] / (n - 10)))
    ratio = res.lr_test(sl.fit(models[0], weather, "yule_walker", mean=False))
    assert ratio.statistic == pytest.approx(n * np.log(rss[0] / rss[1]))


def test_the_final_prediction_error_counts_only_free_coefficients(wheat):
    model, fixed = sl.SAR(PAIR), {"ar[0,-1]": 0}
    res = sl.fit(model, wheat, "yule_walker", fixed=fixed)
    wanted = res.params["sigma2"] * (res.nobs + 1) / (res.nobs - 1)
    assert sl.compare([model], wheat, fixed=fixed)["fpe"].item() == pytest.approx(wanted)


def test_an_explosive_regression_is_reported():
    x = 1.05 ** np.arange(100) + np.random.default_rng(0).normal(size=100)
    with pytest.warns(sl.FitWarning) as caught:
        sl.fit(sl.SAR([(-1,)]), x, "yule_walker", mean=False)
    assert any("not causal" in str(w.message) for w in caught)


def test_moving_average_moments_solve_their_equations():
    x = CASES["ma"].simulate((30, 32))
    res = sl.fit(CASES["ma"].model, x, "moments", mean=False)
    t = pair(*res.params.iloc[:2])
    y, used = inverse_filtered(x, t), complete(x, t)
    assert res.nobs == used.sum() == 28 * 30
    assert_allclose([np.mean((x * shift(y, k))[used]) for k in PAIR], 0, atol=1e-6)
    w = np.fft.ifftn(np.abs(transfer(t, frequencies((64, 64)))) ** -2).real
    lags = {(a[0] - b[0], a[1] - b[1]) for a in t for b in t}
    sigma2 = sum(w[h] * np.mean((x * shift(x, h))[used]) for h in lags)
    assert res.params["sigma2"] == pytest.approx(sigma2)
    assert_allclose(res.bse.iloc[:2], res.nobs**-0.5, rtol=1e-4)


@pytest.mark.parametrize("share", [0, 0.01])
@pytest.mark.parametrize(
    ("name", "p", "t"),
    [
        ("ma", {(0, 0): 1}, pair(0.3, 0.2)),
        ("arma", pair(-0.3, -0.2), pair(0.2, 0.3)),
        ("rook_ma", {(0, 0): 1}, rook(-0.1, 0.15)),
        ("sar", rook(0.2, -0.1), {(0, 0): 1}),
        ("arma_1d", {(0,): 1, (-1,): -0.6}, {(0,): 1, (-1,): 0.3}),
    ],
)
def test_modified_loglike(name, p, t, share):
    case = CASES[name]
    x = punch(case.simulate((30, 32) if case.model.ndim == 2 else 60), share)
    m = sum(p[a] * p[b] * shift(x, np.subtract(a, b)) for a in p for b in p)
    used = complete(m, [np.add(a, b) for a in p for b in t])
    q = np.log(case.spectrum(frequencies((128,) * x.ndim))).mean()
    q += np.mean((m * inverse_filtered(m, p, t))[used]) / 1.7
    wanted = -used.sum() / 2 * (q + np.log(2 * np.pi))
    assert sl.loglike(case.model, case.params, x, "modified") == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(("name", "method"), [("arma", "modified"), ("rook_ma", "moments")])
def test_an_empty_interior(wheat, name, method):
    with pytest.raises(sl.DataError, match="too small"):
        sl.fit(CASES[name].model, wheat[:4], method)


def test_pseudo_and_the_independence_test():
    x = CASES["car"].simulate((25, 30))
    phi, e, z, used = least_squares(x - x.mean(), AXES)
    res, bread, sigma2, n = sl.fit(CAR, x, "pseudo"), np.linalg.inv(z.T @ z), e @ e / len(e), len(e)
    assert_allclose(res.params.iloc[:3], [*phi, sigma2])
    assert_allclose(res.cov_params().iloc[:2, :2], 4 * n * sigma2**2 * bread @ bread)
    assert res.bse["sigma2"] ** 2 == pytest.approx(2 * sigma2**2 * (1 + 2 * phi @ phi) / n)
    assert np.isnan([res.llf, res.aic, res.bic]).all()
    test = sl.independence_test(x)
    assert (test.statistic, test.df) == (pytest.approx(n * phi @ phi), 2)

    sites, scores = np.argwhere(used), z * e[:, None]
    meat = scores.T @ (np.abs(sites[:, None] - sites).sum(axis=-1) <= 1) @ scores
    robust = sl.fit(CAR, x, "pseudo", cov_type="robust")
    assert_allclose(robust.cov_params().iloc[:2, :2], bread @ meat @ bread)


@GAPS
@pytest.mark.parametrize("color", [0, 1])
def test_coding(color, share):
    x = punch(CASES["car"].simulate((25, 30)), share)
    phi, e, z, _ = least_squares(x, AXES, np.indices(x.shape).sum(axis=0) % 2 == color)
    res, sigma2 = sl.fit(CAR, x, "coding", mean=False, color=color), np.mean(e**2)
    assert_allclose(res.params, [*phi, sigma2])
    variances = [*np.diag(sigma2 * np.linalg.inv(z.T @ z)), 2 * sigma2**2 / len(e)]
    assert_allclose(res.bse**2, variances)


def test_a_queen_stencil_has_four_colours():
    x, model = CASES["car"].simulate((40, 42)), sl.CAR("queen", tie="all")
    assert [sl.fit(model, x, "coding", color=c).nobs for c in range(4)] == [19 * 20] * 4
    with pytest.raises(sl.ModelError, match="0 to 3"):
        sl.fit(model, x, "coding", color=4)


@GAPS
def test_car_moments_solve_their_equations(share):
    x = punch(CASES["car"].simulate((40, 42)), share)
    res = sl.fit(CAR, x, "moments", mean=False)
    a, b, sigma2 = res.params
    e = sum(w * shift(x, k) for k, w in rook(a, b).items())
    assert sigma2 == pytest.approx(np.nanmean(e**2))
    assert_allclose([np.nanmean(e * shift(e, k)) / sigma2 for k in PAIR], [-a, -b], atol=1e-7)
    if not share:
        omega = frequencies((8, 8)).reshape(-1, 2)
        u = transfer(rook(a, b), omega).real * (np.cos(omega) + np.array([a, b])).T
        assert_allclose(res.cov_params().iloc[:2, :2], 2 * u @ u.T / 64 / res.nobs)


@pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
@pytest.mark.parametrize("fixed", [{}, {"ar[1,0]": 0.3}, {"sigma2": 1.0}], ids=str)
def test_car_moments_on_small_grids_are_stationary_and_say_when_they_are_no_root(fixed):
    seen = set()
    for seed in range(60):
        x = CAR.simulate({"ar[1,0]": 0.3, "ar[0,1]": 0.18, "sigma2": 1}, (9, 11), seed)
        res, pseudo = (sl.fit(CAR, x, m, mean=False, fixed=fixed) for m in ("moments", "pseudo"))
        a, b, sigma2 = res.params
        assert abs(a) + abs(b) < 0.5
        assert res.converged
        assert np.isfinite(res.bse).all()
        assert all(res.params[label] == value for label, value in fixed.items())
        e = sum(w * shift(x, k) for k, w in rook(a, b).items())
        assert sigma2 == pytest.approx(fixed.get("sigma2", np.nanmean(e**2)))
        misfit = np.array([np.nanmean(e * shift(e, k)) / sigma2 for k in PAIR]) + np.array([a, b])
        is_root = abs(misfit[int("ar[1,0]" in fixed) :]).max() < 1e-7
        said = " ".join(res.warnings)
        assert ("No stationary root" in said) != is_root
        if not is_root and pseudo.params.iloc[:2].abs().sum() < 0.5:
            assert_allclose([res.params, res.bse], [pseudo.params, pseudo.bse])
        elif not is_root:
            assert abs(a) + abs(b) == pytest.approx(0.495, abs=1e-4)
            assert "to make them stationary" in said
        seen.add((is_root, "to make them stationary" in said))
    assert len(seen) == 3


def given_the_boundary(x, weights, sigma2, within=()):
    """The stationary density of all the cells, over that of the cells that are not inner."""
    observed = np.isfinite(x)
    outer = np.isnan(sum(shift(x, k) for k in [*weights, *within]))[observed]
    cov = covariance_matrix(rational(sigma2, (weights, -1)), np.argwhere(observed), 64)
    return gaussian(x[observed], cov) - gaussian(x[observed][outer], cov[np.ix_(outer, outer)])


@GAPS
def test_conditional_is_the_likelihood_given_the_boundary(share):
    x = punch(CASES["car"].simulate((13, 15)), share) + 3
    res = sl.fit(CAR, x, "conditional")
    theta = res.params.to_numpy()[:3]

    def dense(theta):
        return given_the_boundary(x - np.nanmean(x), rook(*theta[:2]), theta[2])

    assert res.nobs == least_squares(x, AXES)[3].sum()
    assert res.llf == pytest.approx(dense(theta), abs=1e-7)
    best = minimize(lambda t: -dense(t), theta * 0.9, method="Nelder-Mead")
    assert_allclose(theta, best.x, atol=1e-3)
    cov = np.linalg.inv(-hessian(dense, theta, [1e-4] * 3))
    assert_allclose(res.cov_params().iloc[:3, :3], cov, rtol=1e-3)


@pytest.mark.parametrize(
    "weights",
    [{(1,): 0.3, (3,): -0.1}, {(1, 1): 0.2, (0, 2): 0.1}, {(1, 0, 0): 0.1, (0, 1, -1): 0.2}],
    ids=str,
)
def test_conditional_on_other_stencils(weights):
    both = weights | {tuple(-i for i in k): w for k, w in weights.items()}
    model = sl.CAR(list(both))
    x = np.random.default_rng(0).normal(size={1: 20, 2: (8, 9), 3: (5, 6, 5)}[model.ndim])
    params = {label(k): w for k, w in weights.items()} | {"sigma2": 1.3, "const": 0}
    wanted = given_the_boundary(x, {(0,) * x.ndim: 1} | {k: -w for k, w in both.items()}, 1.3)
    assert sl.loglike(model, params, x, "conditional") == pytest.approx(wanted, abs=1e-6)


def test_conditional_compares_models_on_the_same_sites():
    x, wide = CASES["car"].simulate((16, 17)), [*AXES[0], *AXES[1], (2, 0), (-2, 0)]
    table = sl.compare([CAR, sl.CAR(wide)], x, "conditional", mean=False)
    assert list(table["nobs"]) == [12 * 15] * 2
    best = minimize(
        lambda t: -given_the_boundary(x, rook(*t[:2]), t[2], wide),
        [0.2, 0.1, 1.7],
        method="Nelder-Mead",
    )
    assert table.loc[repr(CAR), "llf"] == pytest.approx(-best.fun, abs=1e-4)
