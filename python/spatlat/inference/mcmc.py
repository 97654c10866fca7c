"""Posterior draws, by emcee's ensemble sampler."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spatlat._extras import require
from spatlat._types import Array, Seed
from spatlat.errors import ModelError, whole_number
from spatlat.estimators.problem import Fit
from spatlat.estimators.solution import Solution
from spatlat.inference.comparison import inflation
from spatlat.inference.intervals import likelihood_of
from spatlat.models.law import Domain

Prior = Callable[[dict[str, float]], float]


class Surface(NamedTuple):
    """A fit, and its log-likelihood over the model's own parameters."""

    solution: Solution
    loglike: Callable[[Array], float]
    domains: list[Domain]


def grid_surface(fit: Fit) -> Surface:
    likelihood, model, count = (
        likelihood_of(fit, "Sampling"),
        fit.problem.model,
        len(fit.estimate.theta),
    )
    domains = model.domains(fit.estimator.cells.variance)
    temperature = inflation(fit, list(fit.problem.request.free(count)))
    return Surface(
        fit.solution(),
        lambda theta: likelihood.loglike(theta, refine=False) / temperature,
        domains or [*[Domain()] * (count - 1), Domain(0, log=True)],
    )


def posterior(surface: Surface, draws: int, tune: int, prior: Prior | None, seed: Seed) -> Any:
    emcee, arviz = require("emcee", "bayes"), require("arviz", "bayes")
    draws, tune = whole_number("draws", draws, 1, 10**7), whole_number("tune", tune, 0, 10**7)
    fit, count = surface.solution, len(surface.domains)
    model, (theta, beta) = fit.model, np.split(fit.values, [count])
    variances, beta_cov = np.diag(fit.cov)[:count], fit.cov[count:, count:]
    if not (free := variances != 0).any():
        raise ModelError("Every parameter of the model is fixed, so there is nothing to sample.")
    low, high, log, _ = np.array(surface.domains, dtype=float)[free].T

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
        return belief + surface.loglike(point)

    rng = np.random.default_rng(seed)
    spread = np.nan_to_num(np.sqrt(variances), nan=1e-3)[free]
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
    chains = sampler.get_chain(discard=tune).T
    found = dict(zip(np.array(model.labels)[free].tolist(), chains, strict=True))

    # The mean is nearly independent of the rest; its variance follows the scale.
    scale = np.sqrt(found["sigma2"] / theta[-1]) if model.scaled and free[-1] else 1
    errors = rng.standard_normal((*chains.shape[1:], len(beta)))
    moving = np.diag(beta_cov) > 0
    errors = errors[..., moving] @ np.linalg.cholesky(beta_cov[np.ix_(moving, moving)]).T
    for i, label in enumerate(np.array(fit.labels[count:])[moving].tolist()):
        found[label] = beta[moving][i] + scale * errors[..., i]
    groups = {"posterior": found, "sample_stats": {"lp": sampler.get_log_prob(discard=tune).T}}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains")  # a guess that the axes are swapped
        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)


def _near(
    centre: Array, spread: Array, density: Callable[[Array], float], rng: np.random.Generator
) -> Array:
    for halvings in range(50):
        point = centre + spread * rng.standard_normal(len(centre)) / 2**halvings
        if density(point) > -math.inf:
            return point
    raise ModelError("The prior is zero near the maximum of the likelihood, where sampling starts.")
