"""The likelihood of any Gaussian model of regions, with case weights and missing responses.

With precision Q, the observed values have the log-determinant log|Q| − log|Qₘₘ|, and their
quadratic form is the least that the missing ones, m, can make of the whole.
"""

from functools import cached_property
from itertools import product
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from scipy import sparse

from spatlat import _core
from spatlat._types import Array
from spatlat.engine.estimator import Correction, Estimate
from spatlat.engine.gram import Forms, Solved
from spatlat.engine.optimise import Jet
from spatlat.engine.search import Parts, differenced
from spatlat.methods.mixed.blocks import Combination
from spatlat.methods.regions.base import FilterLikelihood
from spatlat.methods.regions.information import expected
from spatlat.models.regions.filter import Factor
from spatlat.models.regions.law import WeightsLaw

_DENSE = 500  # sites; beyond, the information is the observed one


class GeneralLikelihood(FilterLikelihood):
    """The Gram matrix is a polynomial in ρ and λ, whose terms are gathered once.

    `y` and `columns` have a row for each site; where it is not `seen`, `y` is a stand-in.
    """

    def __init__(
        self, model: WeightsLaw, y: Array, columns: Array, seen: Array, root: Array
    ) -> None:
        super().__init__(model, y, columns)
        self.seen, self.nobs, self.gaps = seen, int(seen.sum()), np.flatnonzero(~seen)
        self.noise, W = model.noise_parts(root), self.weights.W
        own, design = self.noise[0].diagonal(), columns[:, 1:]
        self.variance = float(np.mean(own * columns[:, 0] ** 2)) or 1.0
        self._constant = -float(np.log(own).sum())
        self._powers = np.array([2 if kind == "lag" else model.power for kind in model.structure])
        self._log_dets: dict[float, float | None] = {}
        self._expected: tuple[bytes, Any] = b"", None
        lagged, self.absorbed = np.zeros(len(y)), np.zeros(design.shape[1])
        if model.spills:  # the mean absorbs a part of Wy, which may be huge
            self.absorbed = np.linalg.lstsq(design, lagged := W @ y)[0]
        stack = np.column_stack([columns, lagged - design @ self.absorbed])
        weighed = [part @ stack for part in self.noise]
        self._grams = np.array([stack.T @ x for x in weighed])
        if len(self.gaps):
            picks = [sparse.eye_array(len(y), format="csc")[:, self.gaps]]
            picks += [-W @ picks[0]] * model.spills
            self._cross = np.array([[pick.T @ x for x in weighed] for pick in picks])
            self._orders = np.array(
                [(a + b, j) for a, b, j in np.ndindex(len(picks), len(picks), len(weighed))]
            )
            blocks = [a.T @ (part @ b) for a, b, part in product(picks, picks, self.noise)]
            #: Qₘₘ at (ρ, λ).
            self.among = Combination(blocks, lambda x: np.prod(x**self._orders, axis=1)[None])
            rows, columns = np.divmod(self.among.places, len(self.gaps))
            first = np.searchsorted(rows, np.arange(len(self.gaps) + 1))
            self._cholesky, self._diagonal = _core.SparseCholesky(first, columns), rows == columns

    @cached_property
    def factor(self) -> Factor:
        return Factor(self.weights)

    def forms(self, phi: Array) -> Forms | None:
        log_dets: list[Any] = [self._log_det(x) for x in phi]
        if None in log_dets or (found := self._reduced(phi)) is None:
            return None
        return Forms(found[0].log_det - self._powers @ log_dets, found[0].products)

    def parts(self, phi: Array, level: int) -> Parts | None:
        """The filters' determinants have exact derivatives. The rest is cheap to difference."""
        filters = np.zeros((3, len(phi)))
        for i, x in enumerate(phi):
            if (log_det := self._log_det(x)) is None:
                return None
            filters[:, i] = -log_det, *self._traces(x, exact=False)
        value, slope, bend = filters * self._powers / self.weight
        unit = 1e5 * self._steps(phi)  # `differenced` moves by 1e-5
        around = SimpleNamespace(heights=lambda u: self._rest(phi + unit * u))
        if (found := differenced(cast(Any, around), 0 * phi)) is None:
            return None
        a, b = (Jet(x.value, x.gradient / unit, x.hessian / np.outer(unit, unit)) for x in found)
        return Parts(Jet(a.value + value.sum(), a.gradient + slope, a.hessian + np.diag(bend)), b)

    def correction(self, theta: Array) -> Correction:
        _, cov, _ = super().correction(theta)
        phi = theta[:-1]
        if not self.model.spills:
            return Correction(self._shift(phi), cov)
        if self._dense:
            return Correction(self._shift(phi), cov, self._by_expectation(theta)[1])
        moves = np.diag(self._steps(phi))
        pulls = [(self._shift(phi + h) - self._shift(phi - h)) / (2 * h.sum()) for h in moves]
        return Correction(self._shift(phi), cov, np.column_stack([*pulls, 0 * pulls[0]]))

    def information(self, theta: Array) -> Array:
        if self._dense:
            return self._by_expectation(theta)[0]
        for x in theta[:-1]:
            self._traces(x, exact=True)
        self.forget()
        return self.curvature(theta)

    def doubts(self, estimate: Estimate) -> list[str]:
        doubts = super().doubts(estimate)
        if len(self._powers) > 1 and estimate.cov.diagonal()[:2].all():
            trend = self._trend(self._shift(estimate.theta[:-1]))
            design, spilled = self.columns[:, 1:], self.weights.W @ trend
            left = spilled - design @ np.linalg.lstsq(design, spilled)[0]
            doubts += [
                "Without covariates, rho and lambda can trade places and fit as well. Add "
                "covariates, or use a lag or an error model."
            ] * bool(left @ left <= 1e-20 * (spilled @ spilled))
        return doubts

    def conditional(self, theta: Array, shift: Array | None = None) -> tuple[Array, Array, Array]:
        """For the gaps: the mean; its variance given the coefficients; and what their error adds.

        By default the coefficients are the best at θ.
        """
        if (found := self._reduced(phi := theta[:-1])) is None or not theta[-1] > 0:
            raise self.refusal(theta)
        solved, pull = Solved.of(found[0]), found[1]
        rho = self.model.coefficients(phi)[0]
        mix = solved.weights if shift is None else np.append(1, -shift - rho * self.absorbed)
        own = self._cholesky.selected_inverse()[self._diagonal]
        added = np.sum((pull[:, 1:] @ solved.inverse) * pull[:, 1:], axis=1)
        return self.y[self.gaps] - pull @ mix, theta[-1] * own, theta[-1] * added

    @property
    def _dense(self) -> bool:
        return bool(self.model.structure) and self.weights.small and len(self.y) <= _DENSE

    def _by_expectation(self, theta: Array) -> tuple[Array, Array]:
        if self._expected[0] != (key := theta.tobytes() + bytes([self.reml])):
            mean = self.columns[:, 1:], self._trend(self._shift(theta[:-1]))
            found = expected(self.model, theta, self.noise, *mean, self.seen, self.reml)
            self._expected = key, found
        return self._expected[1]

    def _trend(self, shift: Array) -> Array:
        return self.y - self.columns[:, 0] + self.columns[:, 1:] @ shift

    def _shift(self, phi: Array) -> Array:
        if (found := self._reduced(phi)) is None:
            raise self.refusal(phi)
        return -Solved.of(found[0]).weights[1:] - self.model.coefficients(phi)[0] * self.absorbed

    def _reduced(self, phi: Array) -> tuple[Forms, Array] | None:
        """The forms without the filters' determinants, and each column's pull on the gaps."""
        rho, lam = self.model.coefficients(phi)
        mix = np.eye(self.columns.shape[1] + 1, self.columns.shape[1])
        mix[-1, 0], powers = -rho, lam ** np.arange(len(self.noise))
        products = mix.T @ (self._grams.T @ powers) @ mix
        if not len(self.gaps):
            return Forms(self._constant, products), np.zeros((0, len(products)))
        if not self._cholesky.factorise(self.among.entries(np.array([rho, lam]), False)[0]):
            return None
        powers = np.outer(rho ** np.arange(len(self._cross)), powers)
        cross = np.tensordot(powers, self._cross, 2) @ mix
        pull = self._cholesky.solve(cross)
        return Forms(self._constant + self._cholesky.log_det, products - cross.T @ pull), pull

    def _rest(self, phi: Array) -> tuple[float, float] | None:
        if (found := self._reduced(phi)) is None:
            return None
        solved = Solved.of(found[0])
        lost = np.linalg.slogdet(solved.products[1:, 1:])[1] if self.reml else 0
        return (solved.log_det + lost) / self.weight, solved.squares / self.weight

    def _steps(self, phi: Array) -> Array:
        rooms = [np.abs(np.subtract(self.weights.interval, x)).min() for x in phi]
        return np.array([min(1e-4 / self.weights.norm, room / 300) for room in rooms])

    def _log_det(self, x: float) -> float | None:
        if self.by_spectrum:
            return self.weights.spectrum.log_det(x) if self.weights.allows(x) else None
        if x not in self._log_dets:
            self._log_dets[x] = self.factor.log_det if self.factor.move(x) else None
        return self._log_dets[x]

    def _traces(self, x: float, exact: bool) -> tuple[float, float]:
        if self.by_spectrum:
            return self.weights.spectrum.trace(x), self.weights.spectrum.trace(x, 2)
        return self.factor.traces(x, False, exact)
