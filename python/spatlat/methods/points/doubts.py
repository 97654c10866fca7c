"""Data at points that cannot be fitted, and fits that should be doubted."""

from abc import abstractmethod
from functools import partial

import numpy as np

from spatlat._types import Array
from spatlat.data.points import observed
from spatlat.engine.estimator import Estimate, Estimator
from spatlat.errors import DataError, ModelError, OfEstimates
from spatlat.methods.points import checks
from spatlat.methods.points.outliers import LeftOut, left_out
from spatlat.methods.points.setting import PointSetting
from spatlat.models.law import Domain
from spatlat.models.points.law import PointLaw
from spatlat.models.points.simple import Noise

_WHITE = (
    "The values show no spatial dependence: white noise fits them about as well. The range then "
    "means nothing, and a map is little more than the mean."
)


def check_data(problem: PointSetting) -> None:
    points, free = problem.data, len(problem.labels) - len(problem.spec.fixed)
    if not free:
        return
    least = problem.terms.shape[1] + 3
    if problem.counts.sum() < 2 * free + 2 or problem.counts.min() < least:
        fewest = points.columns[int(problem.counts.argmin())]
        raise DataError(
            f"There are too few points: the {free} parameters of {problem.model} need "
            f"{2 * free + 2} values, and {least} of each variable, but there are "
            f"{problem.counts.sum()}, and {problem.counts.min()} of {fewest!r}."
        )
    if not problem.coordinates.domains:
        return
    columns = zip(points.columns, problem.given.T, problem.regression.residuals.T, strict=True)
    for name, values, residuals in columns:
        if np.nanmax(np.abs(residuals)) <= 1e-13 * np.nanmax(np.abs(values)) or (
            np.nanmin(values) == np.nanmax(values)
        ):
            cure = ", or use sl.fill" * (points.nvars == 1 and not problem.has_limits)
            raise DataError(
                f"{name!r} is constant, or its mean explains it exactly; drop it{cure}."
            )
    smooth = any(not isinstance(part, Noise) for part in problem.field.parts)
    if smooth and _fewer_places_than(3, problem):
        raise DataError(f"The points lie at fewer than three places, too few for {problem.model}.")


def _fewer_places_than(count: int, problem: PointSetting) -> bool:
    coords, seen = problem.data.coords, observed(problem.data)
    return all(len(np.unique(coords[rows], axis=0)) < count for rows in (seen[:50], seen))


def _rows_given_twice(problem: PointSetting) -> int:
    table = problem.data.to_frame().iloc[observed(problem.data)]
    return int(table.duplicated().sum())


class PointEstimator(Estimator[PointLaw]):
    problem: PointSetting

    def domains(self) -> list[Domain]:
        problem = self.problem
        return [
            domain if sign > 0 else domain._replace(low=-domain.high, high=-domain.low)
            for part in problem.field.parts
            for domain, sign in zip(part.label_domains(problem.scales), part.signs(), strict=True)
        ]

    def refusal(self, theta: Array) -> ModelError:
        self.problem.field.check(theta)
        return ModelError(
            f"The covariance of {self.model} is singular here: some values are all but "
            "determined by others close by. Add a positive nugget, or use a rougher model."
        )

    @abstractmethod
    def precision(self, theta: Array, residuals: Array) -> tuple[Array, Array]:
        """Σ⁻¹ times the residuals, and its diagonal."""

    def validated(self, theta: Array, shift: Array) -> LeftOut:
        residuals = self.problem.centred(shift)[:, 0]
        return left_out(self.problem, theta, residuals, partial(self.precision, theta))

    def doubts(self, estimate: Estimate) -> list[str]:
        problem, theta = self.problem, estimate.theta
        assert estimate.correction
        doubts = checks.floor_doubts(problem) + checks.unit_doubts(problem, theta)
        left = self.validated(theta, estimate.correction.shift)
        doubts += checks.left_out_doubts(problem, left)
        if problem.stand_ins and not problem.stand_ins.converged:
            doubts.append("The values under the detection limits did not settle; the fit is rough.")
        searched = self.name != "whittle" and not (problem.request.fixed or left.outliers)
        if searched and checks.is_white(problem, estimate.llf):
            return [*doubts, _WHITE]
        return self._on_edge(estimate) + doubts

    def _on_edge(self, estimate: Estimate) -> list[str]:
        problem, field = self.problem, self.problem.field
        edges = [
            edge
            for (part, own), span in zip(field.each(estimate.theta), field.spans, strict=True)
            if np.diag(estimate.cov)[span].any()
            for edge in part.edges(own, problem.scales)
            if edge.partition(" =")[0] not in problem.spec.fixed
        ]
        if any("nugget" in edge for edge in edges) and (twice := _rows_given_twice(problem)):
            return [
                f"{twice:,} rows repeat another's place and values exactly, which drives the "
                "nugget to zero and spoils the predictions. Drop the duplicates."
            ]
        edges = [edge for edge in edges if not edge.startswith("nugget")]
        return [
            OfEstimates(
                f"The fit is on the boundary of its range, with {' and '.join(edges)}. "
                "Predictions are not harmed, but the standard errors cannot be trusted; go by "
                "conf_int(). Or fix that parameter, or use a simpler model."
            )
        ] * bool(edges)
