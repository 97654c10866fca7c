"""What is observed, given its linear predictor: the checks, the constants and the draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, expit, gammaln, logit, xlogy

from spatlat._types import Array
from spatlat.data.transform import Log, Transform, named_cells
from spatlat.engine.spec import FAMILIES, Spec
from spatlat.errors import DataError, ModelError

#: The argument that gives each family's sizes.
_SIZES = {"gaussian": "weights", "poisson": "exposure", "negbin": "exposure", "binomial": "trials"}
_BIASED = (
    "{}, and there Laplace's approximation is biased: the field's variance comes out too small, "
    "and the intervals too narrow. Pool the places or the periods, if that is possible."
)


class Logit(Transform):
    name, floor = "logit", 0.0
    _scores, _weights = np.polynomial.hermite_e.hermegauss(40)

    def back(self, latent: Array) -> Array:
        return expit(latent)

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        centre, sums = expit(mean), np.zeros((2, *np.shape(mean)))
        for score, weight in zip(self._scores, self._weights / self._weights.sum(), strict=True):
            gap = expit(mean + score * std) - centre
            sums += weight * np.array([gap, gap**2])
        return centre + sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0))

    def cut(self, level: Any) -> Array:
        return logit(np.clip(level, 0.0, 1.0))


@dataclass(frozen=True)
class Counts:
    """A flat array of each. `y` is NaN where nothing is known, as at an exposure of zero."""

    family: str
    y: Array
    size: Array

    @classmethod
    def of(cls, data: Any, spec: Spec) -> "Counts":
        family, own = spec.family, _SIZES[spec.family]
        if extra := [name for name in spec.columns if name != own]:
            takers = " or ".join(repr(k) for k, name in _SIZES.items() if name == extra[0])
            raise ModelError(f"{extra[0]}= is for family={takers}, not {family!r}.")
        y = np.array(data.values, float).ravel()
        size = np.ones(len(y)) if (given := getattr(spec, own)) is None else given.ravel()

        def refuse(bad: Array, fault: str) -> None:
            if (bad := bad & ~np.isnan(y)).any():
                raise DataError(fault.format(named_cells(data, bad.reshape(data.values.shape))))

        refuse(np.isinf(y), "The values are infinite in {}; set them to NaN if they are missing.")
        refuse(~(size >= 0) | np.isinf(size), f"{own}= is missing, negative or infinite in {{}}.")
        if family == "gaussian":
            refuse(size == 0, "weights= is zero in {}; set those values to NaN instead.")
            return cls(family, y, size)
        refuse(y < 0, "The counts are negative in {}; set them to NaN if that means missing.")
        refuse(
            np.abs(y - np.round(y)) > 1e-6,
            f"The counts are not whole numbers in {{}}. For rates or shares, give the counts "
            f"themselves, and their {own}=.",
        )
        refuse((size == 0) & (y > 0), f"The count is positive, but {own}= is zero, in {{}}.")
        if family == "binomial":
            refuse(np.abs(size - np.round(size)) > 1e-6, "trials= is no whole number in {}.")
            hint = "; give trials=" if given is None else ""
            refuse(y > size + 1e-6, "There are more successes than trials in {}" + hint + ".")
        return cls(family, np.where(size > 0, np.round(y), np.nan), size)

    @property
    def code(self) -> int:
        return FAMILIES.index(self.family)

    @property
    def link(self) -> Transform:
        return {"gaussian": Transform, "binomial": Logit}.get(self.family, Log)()

    def take(self, rows: Array) -> "Counts":
        return Counts(self.family, self.y[rows], self.size[rows])

    def empirical(self) -> tuple[Array, Array]:
        """Each value on the link's scale, drawn a little towards the whole; and its variance."""
        if self.family == "gaussian":
            return self.y, 0 * self.y
        rate = np.nansum(self.y) / np.sum(self.size, where=~np.isnan(self.y))
        if self.family != "binomial":
            return np.log((self.y + 0.5) / (self.size + 0.5 / rate)), 1 / (self.y + 0.5)
        share = (self.y + rate) / (self.size + 1)
        return logit(share), 1 / ((self.size + 1) * share * (1 - share))

    def constant(self, spread: float) -> float:
        """What the core's log-density leaves out."""
        y, size = self.y[seen := ~np.isnan(self.y)], self.size[seen]
        if self.family == "gaussian":
            return float(np.log(size / (2 * np.pi * spread)).sum() / 2)
        if self.family == "poisson":
            return float(np.sum(xlogy(y, size) - gammaln(y + 1)))
        if self.family == "binomial":
            return float(-np.sum(betaln(y + 1, size - y + 1) + np.log1p(size)))
        ways = -betaln(y + 1, 1 / spread) - np.log(y + 1 / spread)
        return float(np.sum(ways + xlogy(y, spread * size)))

    def moments(self, eta: Array, spread: float) -> tuple[Array, Array]:
        """The mean and the variance of each value."""
        if self.family == "gaussian":
            return eta, spread / self.size
        mean = self.size * self.link.back(eta)
        return mean, mean * (expit(-eta) if self.family == "binomial" else 1 + spread * mean)

    def draw(self, eta: Array, spread: float, rng: np.random.Generator) -> Array:
        """Where the data have values."""
        found, own = np.full(len(eta), np.nan), self.take(seen := ~np.isnan(self.y))
        mean, variance = own.moments(eta[seen], spread)
        if self.family == "gaussian":
            found[seen] = rng.normal(mean, np.sqrt(variance))
        elif self.family == "binomial":
            found[seen] = rng.binomial(np.round(own.size).astype(int), expit(eta[seen]))
        else:
            mean = rng.gamma(1 / spread, spread * mean) if spread else mean
            found[seen] = rng.poisson(np.minimum(mean, 1e18))
        return found

    def check_told(self) -> None:
        """Refuse data that say nothing of the rate's level."""
        y, size = self.y[seen := ~np.isnan(self.y)], self.size[seen]
        if len(y) < 5:
            raise DataError(f"{len(y)} values are too few to fit a field to.")
        if self.family == "gaussian" and y.min() == y.max():
            raise DataError(f"Every value is {y[0]:g}, so there is no correlation to estimate.")
        if not y.any() or (self.family == "binomial" and (y == np.round(size)).all()):
            what = "a success in every trial" if y.any() else "zero"
            raise DataError(f"Every count is {what}, so the rate has no finite estimate.")

    def doubts(self) -> list[str]:
        y, size = self.y[seen := ~np.isnan(self.y)], self.size[seen]
        if self.family == "gaussian":
            return []
        if self.family == "binomial" and np.median(size) <= 2:
            return [_BIASED.format("The data are binary, or nearly so")]
        extreme = np.mean((y == 0) | ((y == size) & (self.family == "binomial")))
        what = "all or none of their trials" if self.family == "binomial" else "zero"
        return [_BIASED.format(f"{extreme:.0%} of the counts are {what}")] * bool(extreme > 0.5)
