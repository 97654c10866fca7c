"""`whittle` at points: the shape from the periodogram, then the scale and nugget by Vecchia."""

import numpy as np
from scipy import special

from spatlat._types import Array
from spatlat.engine.estimator import Correction, Estimate, Request
from spatlat.engine.linear import invert
from spatlat.errors import DataError, ModelError, OfEstimates
from spatlat.methods.points.doubts import PointEstimator
from spatlat.methods.points.setting import PointSetting
from spatlat.methods.points.starts import plain_starts
from spatlat.methods.points.vecchia import PointVecchia
from spatlat.methods.points.whittle.likelihood import Peak, PointWhittle
from spatlat.methods.points.whittle.mean import least_squares_covariance
from spatlat.methods.points.whittle.sandwich import whittle_covariance
from spatlat.methods.points.whittle.scale import local_problem, recover, singular
from spatlat.models.points.simple import Noise

_VISITS = 6000
_CHECKED_VALUES = 20_000  # beyond these, leaving each out would cost more than the fit
_FEWEST_FOR_A_START = 200


class TwoStepWhittle(PointEstimator):
    """`taper` is the share of each axis under a split cosine; by default 2/√(points across).

    `cutoff` is the highest |ω|, in radians per unit of distance; by default π over the spacing.
    """

    name = "whittle"

    def __init__(
        self, problem: PointSetting, taper: float | None = None, cutoff: float | None = None
    ) -> None:
        if problem.has_limits or problem.known_errors.any():
            raise ModelError("method='whittle' takes neither error= nor below=; use 'vecchia'.")
        if problem.data.lonlat and problem.data.ndim == 3:
            raise ModelError("method='whittle' takes no third axis beside degrees; use 'vecchia'.")
        self.problem, self.model, self.nobs = problem, problem.model, int(problem.counts.sum())
        self.whittle = PointWhittle(problem, taper, cutoff)

    def loglike(self, theta: Array) -> float:
        """At the best scale and bias, so that neither the mean nor the nugget changes it."""
        return self.whittle.profile(theta).llf

    def doubts(self, estimate: Estimate) -> list[str]:
        few = self.nobs <= _CHECKED_VALUES
        return super().doubts(estimate) if few else self._on_edge(estimate)

    def precision(self, theta: Array, residuals: Array) -> tuple[Array, Array]:
        (vecchia := PointVecchia(self.problem)).follow(theta)
        return vecchia.precision(theta, residuals)

    def estimate(self, request: Request) -> Estimate:
        problem, whittle, m = self.problem, self.whittle, self.problem.data.nvars
        families = _families(local := local_problem(whittle))
        peak = whittle.maximise(families, 1e-5)
        shape = peak.theta if request.fixed else problem.field.canonical(peak.theta)
        vecchia = PointVecchia(local, max(6, round(15 / m**0.75)), visits=_VISITS // m)
        theta, factor, converged = recover(whittle, vecchia, shape, families[0])
        peak = peak._replace(theta=theta * ~whittle.noise, tau=peak.tau / factor)
        if local is problem:
            mean = PointVecchia(problem).correction(theta)
        else:
            cov = least_squares_covariance(whittle, theta)
            mean = Correction(np.zeros(len(cov)), cov)
        converged &= peak.converged
        found = Estimate(theta, np.zeros((len(theta),) * 2), peak.llf, converged, correction=mean)
        if problem.coordinates.domains:
            residuals = problem.centred(mean.shift) if local is problem else local.columns
            _add_errors(found, whittle, peak, vecchia, residuals[:, 0])
        return found


def whittle_start(problem: PointSetting) -> Array | None:
    """A rough estimate for other methods to start from; None where the data do not allow one."""
    if problem.counts.min() < _FEWEST_FOR_A_START or (
        problem.data.lonlat and problem.data.ndim > 2
    ):
        return None
    try:
        with np.errstate(all="ignore"):
            whittle, families = PointWhittle(problem, None, None), _families(problem)
            theta = whittle.maximise(families, 0.5).theta
            # The nugget is what the field leaves of the variance, and at least a twentieth of it.
            total = problem.scales.spread**2
            left = np.diag(np.maximum(total - np.diag(problem.field.variance(theta)), total / 20))
            theta = np.concatenate(
                [
                    part.start(1.0, left) if isinstance(part, Noise) else own
                    for part, own in problem.field.each(theta)
                ]
            )
    except (DataError, ModelError, np.linalg.LinAlgError, ImportError):  # finufft may be absent
        return None
    return theta if np.isfinite(theta).all() else None


def _families(problem: PointSetting) -> list[list[Array]]:
    plain, peaked = plain_starts(problem), plain_starts(problem, peaked=True)
    step = 1 + problem.field.has_noise  # the likelihood cannot tell starts apart by their nugget
    return [plain[::step]] + [peaked[::step]] * (not np.array_equal(plain, peaked))


def _add_errors(
    fit: Estimate, whittle: PointWhittle, peak: Peak, vecchia: PointVecchia, residuals: Array
) -> None:
    """The error of the shape carries into the scale and the nugget, which add one of their own.

    The two are uncorrelated, since the shape's estimate is consistent at any scale and nugget.
    """
    problem, theta, coordinates = whittle.problem, fit.theta, whittle.problem.coordinates
    u, robust = coordinates.of(theta), problem.spec.cov_type == "robust"
    noise = np.zeros(len(u), dtype=bool)
    for part, span in zip(problem.field.parts, coordinates.spans, strict=True):
        noise[span] = isinstance(part, Noise)
    first = np.zeros((len(u), len(u)))
    first[np.ix_(~noise, ~noise)] = whittle_covariance(whittle, peak, theta, robust)
    # The directions in which Vecchia's likelihood was searched.
    searched = np.eye(len(u))[:, noise]
    if not whittle.pinned:
        up, down = (coordinates.of(whittle.rescaled(theta, 1 + h)) for h in (1e-4, -1e-4))
        searched = np.column_stack([(up - down) / 2e-4, searched])
    information, scores, _ = vecchia.by_visit(theta, coordinates.slopes(u), residuals)
    if not np.isfinite(information).all():
        raise singular(problem)
    second = searched @ invert(searched.T @ information @ searched) @ searched.T
    carry = np.eye(len(u)) - second @ information
    regional = vecchia.by_region(scores)
    meat = regional.T @ regional * len(regional) / max(len(regional) - 1, 1)
    cov = carry @ first @ carry.T + (second @ meat @ second if robust else second)
    jacobian = coordinates.jacobian(u)
    fit.cov = jacobian @ cov @ jacobian.T
    lost = np.diag(fit.cov) < 0  # to the rounding of a huge variance
    fit.cov[lost] = fit.cov[:, lost] = np.nan

    informed = np.diag(information) > 0
    excess = np.sqrt(np.median(np.diag(meat)[informed] / np.diag(information)[informed]))
    if not robust and excess > 1.7 and len(scores) >= 200:
        fit.warnings.append(
            OfEstimates(
                "The data are far from Gaussian, or vary more in some regions than in others, so "
                "these standard errors may be too small. Use cov_type='robust'."
            )
        )
    # Were the shape right, Vecchia's score for it would be no larger than both errors explain.
    score = scores.sum(axis=0)
    spread = information @ cov @ information + information + meat
    if special.chdtrc(len(u), score @ invert(spread) @ score) < 1e-4:
        fit.warnings.append(
            "Near neighbours contradict the estimate from the periodogram: the model does not fit, "
            "or the points are too clustered or too regular for it. Use method='vecchia'."
        )
