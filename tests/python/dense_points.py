"""Dense algebra at scattered points, and seeded data, for the tests to compare with."""

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

import spatlat as sl

ONE = {"lambda[1]": -3.951, "lambda[2]": -0.619, "phi[1,1]": 0.822, "sigma2[1]": 1.3}
TWO = ONE | {"phi[2,1]": 1.2, "phi[2,2]": 0.7, "psi[2,1]": 0.16, "sigma2[2]": 0.8}
NOISE = {"nugget[1,1]": 0.06, "nugget[2,1]": 0.04, "nugget[2,2]": 0.1}
MODEL = sl.CARMA(2, 1) + sl.Nugget()
ROUGH = sl.Matern(nu=0.5) + sl.Nugget()


def scatter(n, ndim=2, seed=0, size=10):
    return np.random.default_rng(seed).uniform(0, size, (n, ndim))


def one_variable(n, seed=0, ndim=2):
    """Coordinates and values, drawn with no help from the package."""
    at = scatter(n, ndim, seed)
    cov = np.exp(-np.linalg.norm(at[:, None] - at, axis=2) / 2) + 0.2 * np.eye(n)
    return at, 5 + np.linalg.cholesky(cov) @ np.random.default_rng(seed + 1).normal(size=n)


def two_variables(n, seed=0, size=10):
    """A fifth of the rows lack `a`, and another fifth lack `b`."""
    at = scatter(n, 2, seed, size)
    values = MODEL.simulate(TWO | NOISE, at, seed=seed) + np.array([3, -1])
    values[0::5, 0] = values[1::5, 1] = np.nan
    return at, pd.DataFrame(values, columns=["a", "b"])


def covariance(model, params, at):
    """Of the table [rows, variables], flattened. Each row has noise of its own."""
    params, n = pd.Series(params), len(at)
    noisy = params.index.str.startswith("nugget")
    blocks = model.autocovariance(params * ~noisy, at[:, None] - at)
    blocks[range(n), range(n)] = model.autocovariance(params, np.zeros(at.shape[1]))
    return blocks.swapaxes(1, 2).reshape(n * blocks.shape[-1], -1)


def design(terms, nvars):
    """For the flattened table, with each variable's coefficients in turn."""
    return np.einsum("pq,nk->npqk", np.eye(nvars), terms).reshape(len(terms) * nvars, -1)


def loglike(cov, residuals):
    seen = ~np.isnan(flat := np.ravel(residuals))
    return multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(flat[seen])


def krige(cov, x, flat, wanted):
    """The mean and error covariance at `wanted`, from the bordered system of universal kriging."""
    seen, k = np.flatnonzero(~np.isnan(flat)), x.shape[1]
    system = np.block([[cov[np.ix_(seen, seen)], x[seen]], [x[seen].T, np.zeros((k, k))]])
    right = np.vstack([cov[np.ix_(seen, wanted)], x[wanted].T])
    weights = np.linalg.solve(system, right)
    return weights[: len(seen)].T @ flat[seen], cov[np.ix_(wanted, wanted)] - weights.T @ right


def predict(res, at, values, new, terms=None, signal=False):
    """The means [new, variables] and their error covariance; `terms` covers `at`, then `new`."""
    values = np.reshape(values, (len(at), -1))
    both, m = np.vstack([at, new]), values.shape[1]
    cov = covariance(res.model, res.params, both)
    if signal:
        smooth = res.params * ~res.params.index.str.startswith("nugget")
        cov[values.size :, values.size :] = covariance(res.model, smooth, new)
    x = design(np.ones((len(both), 1)) if terms is None else terms, m)
    flat = np.append(values, np.full(len(new) * m, np.nan))
    mean, errors = krige(cov, x, flat, np.arange(values.size, len(flat)))
    return mean.reshape(-1, m), errors


def assert_predicts(found, mean, errors, atol=1e-7):
    np.testing.assert_allclose(found.mean, mean, atol=atol)
    np.testing.assert_allclose(found.std, np.sqrt(np.diag(errors)).reshape(mean.shape), atol=atol)


def assert_scatters(draws, mean, cov):
    """Each mean and covariance of the draws is within 4.5 of its standard errors."""
    draws, variances = draws.reshape(len(draws), -1), np.diag(cov)
    assert np.abs((draws.mean(0) - np.ravel(mean)) / np.sqrt(variances / len(draws))).max() < 4.5
    spread = np.sqrt((np.outer(variances, variances) + cov**2) / len(draws))
    assert np.abs((np.cov(draws.T) - cov) / spread).max() < 4.5


def on_globe(degrees):
    lon, lat = np.radians(degrees).T
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return 6371.0088 * np.column_stack(unit)
