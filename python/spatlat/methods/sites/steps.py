"""The lags and the precision that maximise the likelihood of a Gram matrix."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky

from spatlat import _core
from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.methods.sites import information as info
from spatlat.methods.sites.setting import Block, PanelSetting
from spatlat.models.sites.dynamics import Dynamics, inverse

_TOLERANCE = 1e-10  # in the log-likelihood, for each parameter
_MANY = 500  # entries of the precision, beyond which a Newton step is found by iteration


def is_rough(problem: PanelSetting) -> bool:
    """Whether there are gaps, and so many parameters that each step counts."""
    return len(problem.record.cells) > 0 and len(problem.blocks[1].entries.rows) > _MANY


def maximise(problem: PanelSetting, theta: Array, gram: Array) -> tuple[Array, bool]:
    """Each is found in turn, given the other. A singular problem raises `LinAlgError`.

    With gaps another round will follow, so a large network takes one rough turn in each.
    """
    lags, precision, _ = problem.blocks
    enough = 2 * _TOLERANCE * len(theta) / problem.times
    if rough := is_rough(problem):
        enough = 1e-3 * len(problem.data.sites)
    for turn in range(300):
        dynamics = problem.model.dynamics(theta)
        score = info.lag_score(lags, dynamics, gram)
        step = info.lag_inverse(lags, dynamics, gram) @ score
        theta = lags.moved(theta, step)
        errors = info.error_covariance(problem.model.dynamics(theta), gram)
        theta, gain = _precision(problem, precision, theta, errors, max(enough, step @ score / 100))
        if rough or (turn and step @ score + gain < enough):
            return theta, True
    return theta, False


def _precision(
    problem: PanelSetting, block: Block, theta: Array, errors: Array, enough: float
) -> tuple[Array, float]:
    """Newton's method, until twice what it could gain at each time is less than `enough`."""
    sites, (j, k) = len(errors), (block.entries.rows, block.entries.cols)
    if block.is_plain and block.size == sites * (sites + 1) // 2:
        root = cholesky(errors, lower=True, check_finite=False)
        if (root.diagonal() ** 2 < 1e-13 * errors.diagonal()).any():
            raise np.linalg.LinAlgError
        return block.moved(theta, inverse(root)[j, k] - theta[block.span]), 0.0

    def height(dynamics: Dynamics) -> float:
        try:
            return (dynamics.log_det - float(np.vdot(dynamics.precision, errors))) / 2
        except ModelError:
            return -np.inf

    here, gain = problem.model.dynamics(theta), 0.0
    for _ in range(100 if block.size else 0):
        covariance = inverse(here.root)
        score = info.precision_score(block, covariance - errors)
        step = _newton_step(block, here, covariance, score)
        gain = float(step @ score)
        for length in 0.5 ** np.arange(60):
            there = problem.model.dynamics(moved := block.moved(theta, length * step))
            # So near the top a full step is safe, and rounding would hide its gain.
            if height(there) > (height(here) if gain > 1e-6 else -np.inf):
                break
        else:
            raise np.linalg.LinAlgError
        theta, here = moved, there
        if gain < enough:
            break
    return theta, gain


def _newton_step(block: Block, dynamics: Dynamics, covariance: Array, score: Array) -> Array:
    if len(block.entries.rows) <= _MANY:
        return info.precision_inverse(block, dynamics) @ score
    j, k, sites = block.entries.rows, block.entries.cols, dynamics.sites

    def curvature(vector: Array) -> Array:
        entries = info.halves(block) * (block.spread @ vector)
        upper = sparse.csr_array((entries, (j, k)), shape=(sites, sites))
        right = np.ascontiguousarray(((upper + upper.T) @ covariance).T)
        if len(j) > 30 * sites:
            return info.precision_score(block, covariance @ right.T)
        dots = _core.paired_sums(covariance, right, j, k, [0, sites])[0]
        return block.spread.T @ (dots * info.halves(block))

    return _conjugate_gradients(
        curvature, info.Wishart(block, dynamics.precision).__matmul__, score
    )


def _conjugate_gradients(
    times: Callable[[Array], Array], guess: Callable[[Array], Array], right: Array
) -> Array:
    """SciPy's stops by a norm that would depend on the units of each site."""
    x, left = np.zeros(len(right)), right.copy()
    direction = guess(left)
    size = first = left @ direction
    for _ in range(200):
        if size <= 1e-3 * first:
            break
        bent = times(direction)
        x += (length := size / (direction @ bent)) * direction
        left -= length * bent
        turned = guess(left)
        size, before = left @ turned, size
        direction = turned + size / before * direction
    return x
