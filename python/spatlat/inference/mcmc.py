"""Posterior draws, by emcee's ensemble sampler."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from spatlat._extras import require
from spatlat._types import Array, Seed
from spatlat.engine.fit import Fit
from spatlat.engine.gram import GramLikelihood
from spatlat.engine.linear import invert
from spatlat.errors import ModelError, whole_number
from spatlat.inference.comparison import inflation
from spatlat.inference.profiles import with_likelihood

Prior = Callable[[dict[str, float]], float]
_MOST = 100  # parameters; an ensemble mixes too slowly beyond them


def posterior(fit: Fit[Any], draws: int, tune: int, prior: Prior | None, seed: Seed) -> Any:
    """Where there is a Gram matrix, the mean is integrated out under a flat prior."""
    emcee, arviz = require("emcee", "bayes"), require("arviz", "bayes")
    draws, tune = whole_number("draws", draws, 1, 10**7), whole_number("tune", tune, 0, 10**7)
    fit, likelihood = with_likelihood(fit, "Sampling")
    model, theta, count = fit.problem.model, fit.theta, len(fit.theta)
    if not (free := fit.problem.request.free(count)).any():
        raise ModelError("Every parameter of the model is fixed, so there is nothing to sample.")
    if free.sum() > _MOST:
        raise ModelError(f"{model} has over {_MOST} parameters; use conf_int(method='bootstrap').")
    cov, temperature = fit.solution.cov, inflation(fit, free)
    cov = cov if isinstance(cov, np.ndarray) else cov @ np.eye(len(fit.solution.labels))
    if isinstance(likelihood, GramLikelihood):
        likelihood = fit.settled.changed(reml=True).estimator()
    low, high, log, _ = np.array(likelihood.domains(), dtype=float)[free].T

    def log_posterior(x: Array) -> float:
        if (x <= low).any() or (x >= high).any():
            return -math.inf
        point = theta.copy()
        point[free] = x
        belief = (
            prior(dict(zip(model.labels, point, strict=True)))
            if prior
            else -np.log(np.abs(x[log > 0])).sum()
        )
        return belief + likelihood.quick_loglike(point) / temperature

    rng = np.random.default_rng(seed)
    spread = np.nan_to_num(np.sqrt(np.diag(cov)[:count]), nan=1e-3)[free]
    walkers = [
        _near(theta[free], spread, log_posterior, rng) for _ in range(4 * max(free.sum(), 3))
    ]
    sampler = emcee.EnsembleSampler(
        len(walkers), free.sum(), log_posterior, moves=emcee.moves.DEMove()
    )
    state = emcee.State(
        walkers, random_state=np.random.RandomState(rng.integers(2**32)).get_state()
    )
    sampler.run_mcmc(state, tune + draws, skip_initial_state_check=True)
    chains = sampler.get_chain(discard=tune).swapaxes(0, 1)
    # Given the rest, the mean is nearly Gaussian, with a variance that follows the scale.
    own, moving = np.flatnonzero(free), count + np.flatnonzero(np.isnan(fit.problem.held))
    cov = np.nan_to_num(cov)
    slopes = invert(cov[np.ix_(own, own)]) @ cov[np.ix_(own, moving)]
    root = np.linalg.cholesky(cov[np.ix_(moving, moving)] - cov[np.ix_(moving, own)] @ slopes)
    scale = np.sqrt(chains[..., -1:] / theta[-1]) if model.scaled and free[-1] else 1
    errors = scale * rng.standard_normal((*chains.shape[:2], len(moving))) @ root.T
    means = fit.solution.values[moving] + (chains - theta[own]) @ slopes + errors
    labels = [fit.solution.labels[i] for i in (*own, *moving)]
    found = dict(zip(labels, np.moveaxis(np.dstack([chains, means]), 2, 0), strict=True))
    groups = {"posterior": found, "sample_stats": {"lp": sampler.get_log_prob(discard=tune).T}}
    return _inference_data(arviz, groups)


def _inference_data(arviz: Any, groups: dict[str, dict[str, Array]]) -> Any:
    """Built by xarray, since ArviZ warns of any array with more chains than draws."""
    xarray, sets = require("xarray", "bayes"), {}
    for name, arrays in groups.items():
        chains, draws = next(iter(arrays.values())).shape
        variables = {label: (("chain", "draw"), array) for label, array in arrays.items()}
        sets[name] = xarray.Dataset(variables, {"chain": range(chains), "draw": range(draws)})
    old = arviz.__version__.startswith("0.")
    return arviz.InferenceData(**sets) if old else xarray.DataTree.from_dict(sets)


def _near(
    centre: Array, spread: Array, density: Callable[[Array], float], rng: np.random.Generator
) -> Array:
    for halvings in range(50):
        point = centre + spread * rng.standard_normal(len(centre)) / 2**halvings
        if density(point) > -math.inf:
            return point
    raise ModelError("The prior is zero near the maximum of the likelihood, where sampling starts.")
