"""Where a search at points may begin."""

import numpy as np

from spatlat._types import Array
from spatlat.methods.points.setting import PointSetting
from spatlat.models.points.carma_term import CarmaTerm
from spatlat.models.points.simple import Noise


def plain_starts(problem: PointSetting, peaked: bool = False) -> list[Array]:
    """The data's own covariance, shared among the components, at a ladder of lengths."""
    field, scales = problem.field, problem.scales
    covariance = _correlation(problem) * np.outer(scales.spread, scales.spread)
    smooth = [part for part in field.parts if not isinstance(part, Noise)]
    starts = []
    for length in np.geomspace(scales.diameter / 4, scales.spacing / 3, 6):
        for noise in (0.05, 0.4) if field.has_noise else (0.0,):
            pieces = [
                part.start(length, (noise if smooth else 1) * covariance)
                if isinstance(part, Noise)
                else (part.peaked_start if peaked and isinstance(part, CarmaTerm) else part.start)(
                    length / 6 ** (len(smooth) - 1 - smooth.index(part)),
                    (1 - noise) / len(smooth) * covariance,
                )
                for part in field.parts
            ]
            shapes = [part.shaped(x, scales) for part, x in zip(field.parts, pieces, strict=True)]
            for i in range(max(map(len, shapes))):
                starts.append(with_choices(problem, np.concatenate([x[-i] for x in shapes])))
    return starts


def with_choices(problem: PointSetting, theta: Array) -> Array:
    """With the user's `start` and `fixed` values put in."""
    given = problem.spec.start | problem.spec.fixed
    return np.array([given.get(k, x) for k, x in zip(problem.field.labels, theta, strict=True)])


def _correlation(problem: PointSetting) -> Array:
    """Among the variables, over the rows that they share, and pulled towards none."""
    if problem.data.nvars == 1 or problem.spec.fixed or problem.spec.start:
        return np.eye(problem.data.nvars)
    residuals = problem.at(problem.sites, problem.regression.residuals / problem.scales.spread)
    table = np.zeros((len(problem.sites.firsts), problem.data.nvars))
    table[problem.sites.visit, problem.sites.variable] = residuals
    products = table.T @ table
    sizes = np.sqrt(np.diag(products)) + 1e-300
    return 0.9 * products / sizes / sizes[:, None] + 0.1 * np.eye(len(sizes))
